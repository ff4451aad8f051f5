"""The commands, and their exit status."""

import os
import sys

import typer

from mtdg_stream.cli import live, offline, state
from mtdg_stream.errors import FitError, InputError, MtdgError
from mtdg_stream.text import printable

app = typer.Typer(
    help="Forecast the next trade. Start with: mtdg demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (live.demo, live.serve, live.play, live.watch):
    app.command()(_command)
for _command in (offline.replay, offline.inspect, offline.fit, offline.simulate):
    app.command()(_command)
app.add_typer(state.app, name="state")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("mtdg-stream", version("mtdg-stream"))
        raise typer.Exit


@app.callback()
def _root(version: bool = typer.Option(False, "--version", help="Show the version.", callback=_show_version)) -> None:
    from mtdg_stream.cli.terminal import log_to_stderr

    log_to_stderr()


def spread_history(arguments: list[str]) -> list[str]:
    """Lets --history take several paths, as a shell pattern gives them.

    >>> spread_history(["serve", "--history", "a", "b", "--swap", "at-boundary"])
    ['serve', '--history', 'a', '--history', 'b', '--swap', 'at-boundary']
    """
    spread: list[str] = []
    for argument in arguments:
        if spread[-2:-1] == ["--history"] and not argument.startswith("-") and not argument.endswith(".toml"):
            spread.append("--history")
        spread.append(argument)
    return spread


def run() -> None:
    """Exits with 2 for bad input, and with 1 when something else fails."""
    try:
        app(spread_history(sys.argv[1:]), prog_name="mtdg")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (MtdgError, OSError) as error:
        for line in str(error).splitlines():
            print("mtdg:", printable(line), file=sys.stderr)
        is_input = isinstance(error, InputError | FitError | FileNotFoundError | IsADirectoryError | NotADirectoryError)
        sys.exit(2 if is_input else 1)
