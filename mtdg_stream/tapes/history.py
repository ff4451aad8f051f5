"""Tapes as the past of a live symbol."""

import logging
from os import PathLike

from mtdg_stream.config import Settings
from mtdg_stream.engine.machine import Engine
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.finding import discover
from mtdg_stream.tapes.merge import SymbolTape
from mtdg_stream.tapes.tape import Tape, relevant

log = logging.getLogger(__name__)


def run_over(tape: SymbolTape, settings: Settings) -> Engine:
    """An engine that has taken the whole tape and closed its day, under the very rules of `settings`."""
    name, given = tape.symbol, settings.of(tape.symbol)
    engine = Engine(name, rules := tape.labelling(), given.forecasting)
    for key, attribute in (("price_change", "rule"), ("hours", "hours"), ("tz", "tz")):
        if (needed := getattr(rules, attribute)) != getattr(given.labelling, attribute):
            raise InputError(f"the history of {name} needs the setting {key} = {needed}")
    for columns in tape.days():
        for _ in engine.run(columns):
            pass
    engine.close_day()
    for warning in tape.warnings:
        log.warning("%s: %s", name, warning)
    return engine


def past_of(symbol: str, source: object, settings: Settings) -> Engine:
    with Tape(settings) as tape:
        if isinstance(source, str | PathLike | list | tuple):
            files = discover([source] if isinstance(source, str | PathLike) else source, settings.reading)[0]
            tape.add_files(relevant(files, [symbol]))
        else:
            tape.add_frame(source, symbol)
        return run_over(tape.select([symbol])[0], settings)
