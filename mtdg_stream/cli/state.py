"""`mtdg state`: look into a state folder, and change it."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mtdg_stream.cli.flags import Command, Json, configured
from mtdg_stream.config import Config
from mtdg_stream.errors import InputError
from mtdg_stream.text import printable
from mtdg_stream.transport.clients import is_kafka

if TYPE_CHECKING:
    from mtdg_stream.store.folder import Folder

app = typer.Typer(
    help="Look into a state folder, or change it while its service is stopped.",
    epilog="Example: mtdg state show",
    no_args_is_help=True,
)
Symbol = Annotated[str, typer.Argument(metavar="SYMBOL", show_default=False)]
ModelId = Annotated[str | None, typer.Option("--id", metavar="ID", help="One of the models that `show SYMBOL` lists.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before destroying data.")]


def command(example: str) -> Callable[[Callable[..., None]], None]:
    def add(function: Callable[..., None]) -> None:
        app.command(cls=Command, epilog=example)(configured("state_dir", "instance")(function))

    return add


def _folder(config: Config) -> "Folder":
    from mtdg_stream.store.folder import Folder, state_folder

    if is_kafka(config.broker):
        raise InputError("mtdg state is for state folders, and workers on Kafka have none")
    return Folder(state_folder(config.storage))


def _asking(yes: bool) -> Callable[[str], None]:
    def confirm(what: str) -> None:
        text = printable(f"this destroys {what}")
        if yes:
            print(f"note: {text}", file=sys.stderr)
        elif not sys.stdin.isatty():
            raise InputError(f"{text}: give --yes to go ahead")
        elif not typer.confirm(f"{text}; go ahead?", err=True):
            raise InputError("nothing was changed")

    return confirm


def _done(json: bool, text: str, **facts: object) -> None:
    from mtdg_stream.cli.terminal import print_json

    print_json(facts | {"message": text}) if json else print(printable(text))


@command("mtdg state show K.TO")
def show(
    config: Config, symbol: Annotated[str | None, typer.Argument(metavar="[SYMBOL]")] = None, json: Json = False
) -> None:
    """List the symbols, or one symbol's days and models. Safe while the service runs."""
    from mtdg_stream.cli import terminal, views
    from mtdg_stream.store import steering

    found = steering.show(_folder(config), symbol)
    if json:
        terminal.print_json({"symbols": found})
    else:
        terminal.console().print(*views.stored(found, symbol is not None))


@command("mtdg state export K.TO --out K.json")
def export(
    config: Config,
    symbol: Symbol,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The model file.")],
    model_id: ModelId = None,
    json: Json = False,
) -> None:
    """Write the model in service, or an earlier one, to a file."""
    from mtdg_stream.store import steering

    model = steering.export(folder := _folder(config), symbol, model_id)
    _check_outside(out, folder)
    model.save(out)
    _done(json, f"wrote {model.id} to {out}", symbol=symbol, model=model.id, file=str(out))


@command("mtdg state rollback K.TO")
def rollback(config: Config, symbol: Symbol, model_id: ModelId = None, json: Json = False) -> None:
    """Serve the previous model, or another, until the next refit."""
    from mtdg_stream.store import steering

    model = steering.rollback(_folder(config), symbol, model_id)
    _done(json, f"{symbol}: {model} serves from the next start, until the next refit", symbol=symbol, model=model)


@command("mtdg state forget K.TO 2007-05-22")
def forget(
    config: Config,
    symbol: Symbol,
    date: Annotated[str, typer.Argument(metavar="YYYY-MM-DD")],
    yes: Yes = False,
    json: Json = False,
) -> None:
    """Take a day out of a symbol's window."""
    from mtdg_stream.store import steering

    is_used = steering.forget(_folder(config), symbol, date, _asking(yes))
    text = f"{symbol}: {date} is forgotten" + "; the model was fitted on it, so the next start fits again" * is_used
    _done(json, text, symbol=symbol, date=date, refit=is_used)


@command("mtdg state remove K.TO --yes")
def remove(config: Config, symbol: Symbol, yes: Yes = False, json: Json = False) -> None:
    """Retire a symbol. The next start clears its retained topics."""
    from mtdg_stream.store import steering

    steering.remove(_folder(config), symbol, _asking(yes))
    _done(json, f"{symbol} is removed; if its feed goes on, it starts afresh", symbol=symbol)


@command("mtdg state move K.TO --instance a --to state-b/")
def move(
    config: Config,
    symbol: Symbol,
    to: Annotated[Path, typer.Option(metavar="DIR", help="The other instance's state folder.")],
    yes: Annotated[bool, typer.Option("--yes", "-y", hidden=True)] = False,  # it destroys nothing
    json: Json = False,
) -> None:
    """Hand a symbol whole to another instance."""
    from mtdg_stream.store import steering
    from mtdg_stream.store.folder import Folder

    steering.move(_folder(config), symbol, Folder(to.expanduser()))
    text = (
        f"{symbol} is now in {to}; give it to that instance's --symbol, and take it from this one's. Its feed must be "
        "paused until that instance is online, or be sent again with seq"
    )
    _done(json, text, symbol=symbol, to=str(to))


@command("mtdg state backup backup.sqlite")
def backup(
    config: Config, file: Annotated[Path, typer.Argument(metavar="FILE")], yes: Yes = False, json: Json = False
) -> None:
    """Copy the database. Safe while the service runs."""
    from mtdg_stream.store import steering

    _check_outside(file, folder := _folder(config))
    if file.exists():
        _asking(yes)(f"the present {file}")
    steering.backup(folder, file)
    _done(json, f"wrote {file}; to restore it, make it the state.sqlite of an empty folder", file=str(file))


def _check_outside(target: Path, folder: "Folder") -> None:
    from mtdg_stream.backtest.export import check_target

    check_target(target)
    if target.resolve().parent == folder.folder.resolve() and target.name.startswith(("state.sqlite", "lock")):
        raise InputError(f"{target} is part of the state itself: write somewhere else")
