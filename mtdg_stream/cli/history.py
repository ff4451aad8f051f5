"""The cold start from files."""

import logging
from pathlib import Path

from mtdg_stream.config import Config
from mtdg_stream.engine.machine import Engine
from mtdg_stream.errors import InputError
from mtdg_stream.service.seams import Notebook
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.tapes.history import run_over
from mtdg_stream.tapes.merge import SymbolTape
from mtdg_stream.tapes.tape import open_tapes

log = logging.getLogger(__name__)


def load_history(config: Config, symbols: Symbols, notes: Notebook) -> None:
    """Fill the windows of the symbols that have taken no message yet. Their fits are then due."""
    wanted, paths, read_before = config.serving.symbols, config.serving.history, notes.recall("history", list[str])
    if any(worker.engine.date for worker in symbols.values()):
        gone = [p for p in paths if not Path(p).expanduser().exists() and (read_before is None or p in read_before)]
        for path in gone:
            log.info("the history %s is gone; the state folder has what it took from it", path)
        paths = tuple(path for path in paths if path not in gone)
    if paths and not (wanted and all(name in symbols.stopped or symbols[name].engine.date for name in wanted)):
        _fill(config, symbols, paths)
    notes.remember("history", config.serving.history)


def load_pasts(config: Config, symbols: Symbols) -> None:
    """For a service that learns only later which symbols it has, and which of those have no state."""
    with open_tapes(config.serving.history, config) as tapes:
        symbols.pasts = {tape.symbol: _past(tape, config, symbols) for tape in tapes}


def _past(tape: SymbolTape, config: Config, symbols: Symbols) -> Engine:
    if (engine := run_over(tape, config)).ts > symbols.clock():
        raise InputError(f"the history of {tape.symbol} reaches into the future: check its times, and --tz")
    return engine


def _fill(config: Config, symbols: Symbols, paths: tuple[str, ...]) -> None:
    wanted = config.serving.symbols
    with open_tapes(paths, config, wanted if len(wanted) == 1 else ()) as tapes:
        for tape in (tape for tape in tapes if symbols.owns(tape.symbol) and tape.symbol not in symbols.stopped):
            name = tape.symbol
            if name in symbols and symbols[name].engine.date:
                log.info("%s: the state folder has this symbol, so its history is not used", name)
                continue
            engine = _past(tape, config, symbols)
            (symbols.get(name) or symbols.add(name)).start_from(engine, resume_day=symbols.clock() < engine.close)
            log.info("%s: the history has %d events; the window takes %d days", name, engine.scored, len(engine.window))
