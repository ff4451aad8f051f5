"""The flags that stand for settings, declared once for all commands, and how help lists them."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand

from mtdg_stream.config import ModelName, load_config
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import vendors

Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Files, or folders to search.", show_default=False)
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
MODELS_HELP = f"One of {', '.join(get_args(ModelName))}. The first is the default."

#: Setting: flag, placeholder, help. One without a placeholder is a switch.
_FLAGS = {
    "model": ("--model", "NAME", MODELS_HELP),
    "order": ("--order", "P", "How many past events a forecast uses (100)."),
    "window": ("--window", "DAYS", "How many days a model is fitted on (10)."),
    "horizons": ("--horizons", "H,H", "Also forecast this many trades ahead."),
    "min_revision": ("--min-revision", "P", "Hold back revisions that move no probability by this much."),
    "lead": ("--lead", "10ms", "How late the subscriber gets a forecast. Scores, and book's fit, are for that."),
    "within": ("--within", "100ms,1s", "With book: also the chance of a trade, and of a move, in these times."),
    "model_file": ("--model-file", "FILE", "Start from this model. A folder has SYMBOL.json for each."),
    "refit": ("--refit", "never", "Keep the model for good."),
    "calendar": ("--calendar", "XNYS", "An exchange's hours, zone, breaks and holidays."),
    "reorder": ("--reorder", "20ms", "Hold an MQTT or stdin feed this long, and sort it by time."),
    "symbols": ("--symbol", "NAME", "Only this symbol, or the name for a tape of one. Repeatable."),
    "hours": ("--hours", "09:30-16:00", "Trading hours, with commas between spans. Without them, all day."),
    "tz": ("--tz", "ZONE", "Zone of the hours, and of times that name none (UTC)."),
    "price_change": ("--price-change", "RULE", "mid, or trade-price for a feed with no quotes."),
    "merge_window": ("--merge-window", "1ms", "Fills of one sign this close together are one event (0)."),
    "tick_rule": ("--tick-rule", "", "Sign by the tick rule the trades that nothing else signs."),
    "format": ("--format", "NAME", f"One of table, {', '.join(vendors.NAMES)}."),
    "columns": (
        "--column",
        "ROLE=NAME",
        "A table's column, by name or by position from 1: price=PX, time=1. Repeatable.",
    ),
    "venue": ("--venue", "NAME", "Take only this venue's trades and quotes."),
    "conditions": ("--conditions", "all", "Keep the prints that are no market trades."),
    "date_order": ("--date-order", "dmy|mdy", "How to read 01/02/2024."),
    "decimal": ("--decimal", ".|,", "The decimal mark, where a file leaves it open."),
    "encoding": ("--encoding", "NAME", "The code page of a file that is not Unicode."),
    "hold": ("--hold", "200ms", "How long an exchange's messages wait to be put in order."),
    "broker": ("--broker", "URL", "mqtt://HOST:PORT, or mqtts, ws or wss; or kafka://HOST:PORT,HOST:PORT."),
    "prefix": ("--prefix", "TOPIC", "The start of every topic (mtdg)."),
    "listen": ("--listen", "HOST:PORT", "The embedded broker's address (127.0.0.1:1883)."),
    "instance": ("--instance", "NAME", "This instance's name, when several share a broker."),
    "state_dir": ("--state-dir", "DIR", "Where the state is kept (the platform's state folder)."),
    "history": ("--history", "PATH...", "Tapes that fill the window before the first forecast."),
    "feeds": (
        "--feed",
        "SOURCE",
        "VENUE:SYMBOLS, of binance, binance-futures, coinbase, bybit, bybit-spot, okx or databento:DATASET; or -.",
    ),
    "swap": ("--swap", "MODE", "when-ready (default), or at-boundary: messages wait for each fit."),
    "out": ("--out", "FILE|-", "Append forecasts as JSON lines. A broker is then used only if asked for."),
    "http": ("--http", "HOST:PORT", "Serve forecasts, the live page, /metrics, /healthz and /readyz."),
    "record": ("--record", "DIR", "Keep the accepted feed as a tape."),
    "conflate": ("--conflate", "", "When behind, leave out revisions that are already superseded."),
    "mqtt_version": ("--mqtt-version", "5|3.1.1", "Speak only this version of the protocol."),
    "batch": ("--batch", "", "Publish forecasts in arrays."),
}
_REPEATABLE = ("symbols", "columns", "history", "feeds")
LABELLING = ("symbols", "hours", "tz", "calendar", "price_change", "merge_window", "tick_rule")
READING = ("format", "columns", "date_order", "decimal", "encoding", "venue", "conditions", "hold")
CONNECTING = ("broker", "prefix", "mqtt_version")

#: The headings of a command's help, and the parameters under each. Any other is under "Options".
_HEADINGS = {
    "Feed": ("feeds", "history", "reorder"),
    "Output": ("out", "report", "json", "http", "record", "batch", "conflate"),
    "Model": ("model", "order", "window", "model_file", "refit", "swap"),
    "Forecasts and scores": ("horizons", "within", "lead", "latency", "min_revision", "in_sample"),
    "Symbols, hours and labelling": LABELLING,
    "Broker": (*CONNECTING, "listen"),
    "State": ("state_dir", "instance"),
    "Parallel work": ("jobs", "scheduler"),
    "Reading tapes": READING,
}
_FEW = 8  # so few flags are easier to read as one list


class Command(TyperCommand):
    """Plain help with the flags under headings. The epilog is examples, one a line, which are never wrapped."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        shown = [(parameter, row) for parameter in self.get_params(ctx) if (row := parameter.get_help_record(ctx))]
        options = {parameter.name: row for parameter, row in shown if parameter.param_type_name == "option"}
        sections = {"Arguments": [row for parameter, row in shown if parameter.param_type_name == "argument"]}
        if len(options) > _FEW:
            for heading, names in _HEADINGS.items():
                sections[heading] = [options.pop(name) for name in names if name in options]
        for heading, rows in (sections | {"Options": list(options.values())}).items():
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        if examples := (self.epilog or "").splitlines():
            with formatter.section("Examples" if len(examples) > 1 else "Example"):
                formatter.write("".join(f"  {example}\n" for example in examples))


def split_list(texts: list[str]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",")]


def _parameter(name: str) -> inspect.Parameter:
    flag, placeholder, text = _FLAGS[name]
    kind: Any = list[str] if name in _REPEATABLE else str if placeholder else bool
    option = typer.Option(flag, metavar=placeholder or None, help=text, show_default=False)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def configured(*names: str, file_is_argument: bool = False) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the flags for these settings and a config file. It gets them all as its first argument."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(config_file: Path | None, config_argument: Path | None = None, **arguments: Any) -> None:
            if config_file and config_argument:
                raise InputError("--config: the settings file is given twice")
            flags: dict[str, Any] = {name: arguments.pop(name) or None for name in names}
            if flags.get("horizons"):
                flags["horizons"] = split_list([flags["horizons"]])
            if flags.get("columns"):
                if bad := [text for text in flags["columns"] if "=" not in text]:
                    raise InputError(f"--column: {bad[0]!r} is not of the form price=PX")
                flags["columns"] = dict(text.split("=", 1) for text in flags["columns"])
            command(load_config(config_file or config_argument, **flags), **arguments)

        text = "A TOML file of settings."
        places = {"config_file": typer.Option("--config", metavar="FILE", help=text)}
        places |= {"config_argument": typer.Argument(metavar="[CONFIG]", help=text)} if file_is_argument else {}
        files = (
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[Path | None, place]
            )
            for name, place in places.items()
        )
        parameters = [*list(inspect.signature(command).parameters.values())[1:], *files, *map(_parameter, names)]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
