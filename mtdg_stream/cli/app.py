"""The commands, and their exit status."""

import os
import sys
from collections.abc import Callable
from typing import Any

import typer
from typer.core import TyperGroup

from mtdg_stream.cli import live, offline, state
from mtdg_stream.cli.flags import Command
from mtdg_stream.errors import FitError, InputError, MtdgError
from mtdg_stream.text import printable

#: Heading: each command under it, with its examples.
_COMMANDS: dict[str, dict[Callable[..., None], list[str]]] = {
    "Try it": {
        live.demo: ["mtdg demo --days 3 --keep"],
        offline.simulate: ["mtdg simulate aapl --days 12 --events 5000 --out sim.csv"],
    },
    "Your files": {
        offline.inspect: ["mtdg inspect my-tapes/ --hours 09:30-16:00 --tz America/Toronto"],
        offline.replay: [
            "mtdg replay my-tapes/ --model gmm,book --report report.html",
            "mtdg replay my-tapes/ --model book --lead 10ms",
        ],
        offline.fit: ["mtdg fit my-tapes/ --window 10 --out model.json"],
    },
    "Live": {
        live.serve: [
            "mtdg serve --feed binance:BTCUSDT --http 127.0.0.1:8080",
            "mtdg serve --broker mqtt://127.0.0.1:1883 --history my-tapes/",
            "mtdg serve --feed - --out - < feed.jsonl",
        ],
        live.play: ["mtdg play my-tapes/ --speed 60"],
        live.watch: ["mtdg watch BTCUSDT --json"],
    },
}


class _Root(TyperGroup):
    """Lists the commands under headings, each with the whole of its first sentence."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = {heading: [command.__name__ for command in commands] for heading, commands in _COMMANDS.items()}
        width = max(map(len, self.commands))
        for heading, names in (sections | {"Upkeep": ["state"]}).items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), self.commands[name].get_short_help_str(200)) for name in names])


app = typer.Typer(
    cls=_Root,
    epilog="Each command's flags, and an example: mtdg COMMAND --help",
    help="Forecast the next trade. Start with: mtdg demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _section in _COMMANDS.values():
    for _command, _examples in _section.items():
        app.command(cls=Command, epilog="\n".join(_examples))(_command)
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
