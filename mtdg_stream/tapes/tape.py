"""A tape: each symbol's rows from all its files, a day at a time, in exchange order.

Files come in any order, hold any days and symbols, and may run backwards. So all are read first, and their
rows spooled by symbol and UTC day. The spool spills to a temporary file, which keeps memory to about one day.
"""

import os
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from os import PathLike
from typing import Self

import polars as pl

from mtdg_stream.config import Reading, Settings
from mtdg_stream.errors import InputError
from mtdg_stream.messages import symbol_fault
from mtdg_stream.tapes import table
from mtdg_stream.tapes.arrays import Arrays, checked
from mtdg_stream.tapes.containers import DAMAGE
from mtdg_stream.tapes.files import Notes
from mtdg_stream.tapes.finding import FORMATS, TapeFile, discover
from mtdg_stream.tapes.merge import SymbolTape
from mtdg_stream.tapes.spool import Part, Spool
from mtdg_stream.tapes.times import NO_ZONE, localise

#: Told what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]
Read = Callable[[Notes], Iterator[pl.DataFrame]]
_FILES_AHEAD = min((os.cpu_count() or 1) + 1, 4)


def no_progress(what: str, done: int, total: int) -> None:
    pass


class _ReadAhead:
    """One file, read a block ahead in another thread. polars and the decompressors release the GIL."""

    def __init__(
        self, name: str, format: str, symbol: str, read: Read, settings: Settings, pool: ThreadPoolExecutor
    ) -> None:
        self._settings = settings
        self.name, self.format, self.symbol, self.notes, self._pool = name, format, symbol, Notes(), pool
        self._blocks = self._split(read)
        self._ahead = pool.submit(next, self._blocks, None)

    def _split(self, read: Read) -> Iterator[dict[str, Arrays]]:
        for frame in read(self.notes):
            groups = {(self.symbol,): frame}
            if "symbol" in frame:
                is_one = len(frame) and (frame["symbol"] == frame["symbol"][0]).all()
                groups = {(frame["symbol"][0],): frame} if is_one else frame.partition_by("symbol", as_dict=True)
            yield {symbol: checked(self._in_its_zone(symbol, rows), self.notes) for (symbol,), rows in groups.items()}

    def _in_its_zone(self, symbol: str, rows: pl.DataFrame) -> pl.DataFrame:
        """Times that name no zone are in that of their symbol's market."""
        if not self.notes.is_local or (zone := self._settings.of(symbol).reading.tz or "UTC") == self.notes.zone:
            return rows
        wall = (
            rows["ts"].cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(self.notes.zone).dt.replace_time_zone(None)
        )
        return rows.with_columns(ts=localise(rows, wall.cast(pl.Int64), zone, wall))

    def __iter__(self) -> Iterator[tuple[str, Arrays]]:
        while (block := self._ahead.result()) is not None:
            self._ahead = self._pool.submit(next, self._blocks, None)
            yield from block.items()


class Tape:
    """The symbols of some files, or of a data frame. A file's fault is kept for its symbols alone."""

    def __init__(self, settings: Settings, only: Collection[str] | None = None) -> None:
        self._settings, self._only = settings, only
        self._spool, self._pool = Spool(), ThreadPoolExecutor(_FILES_AHEAD, "reader")
        self.symbols: dict[str, SymbolTape] = {}
        self._empty: list[Part] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._spool.close()

    def add_files(self, files: list[TapeFile], progress: Progress = no_progress) -> Self:
        waiting, readings = deque(files), deque[_ReadAhead]()
        for done in range(len(files)):
            while waiting and len(readings) < _FILES_AHEAD:
                file = waiting.popleft()
                read = partial(_read, file, self._settings.reading)
                readings.append(_ReadAhead(str(file.file), file.format, file.symbol, read, self._settings, self._pool))
            progress("Reading", done, len(files))
            self._add(readings.popleft())
        return self

    def add_frame(self, frame: object, symbol: str) -> Self:
        self._add(
            _ReadAhead(
                "the frame",
                "table",
                symbol,
                partial(table.read_frame, frame, self._settings.reading),
                self._settings,
                self._pool,
            )
        )
        return self

    def _add(self, reading: _ReadAhead) -> None:
        name, notes, fault = reading.name, reading.notes, None
        parts: dict[str, Part] = {}
        new_part = partial(Part, name, reading.format, notes, self._spool)
        try:
            for symbol, arrays in reading:
                part = parts.get(symbol) or parts.setdefault(symbol, new_part())
                if self._only is None or symbol in self._only:
                    part.add(arrays)
        except InputError as error:
            fault = f"{name}: {error}"
        except DAMAGE as error:
            fault = f"{name}: the file is truncated, damaged or no table ({str(error).splitlines()[0]})"
        if not parts and not fault and "symbol" in notes.columns:  # its name is no symbol, and others may have rows
            self._empty.append(new_part())
            return
        for k, (symbol, part) in enumerate((parts or {reading.symbol: new_part()}).items()):
            if self._only is None or symbol in self._only:
                tape = self.symbols.setdefault(symbol, SymbolTape(symbol, self._settings))
                tape.parts.append(part)
                bad_name = symbol_fault(symbol)
                tape.fault = tape.fault or fault or (bad_name and f"{name}: {symbol[:80]!r}: {bad_name}")
                tape.skipped += notes.skipped if k == 0 else Counter()  # they are the file's, so count them once
                for text in notes.warnings:
                    if text != NO_ZONE or not self._settings.of(symbol).reading.tz:
                        tape.warn(text)

    def select(self, wanted: Collection[str]) -> list[SymbolTape]:
        """The wanted symbols, or all. One wanted name that the files do not have is given to their rows."""
        found = dict(sorted(self.symbols.items()))
        if not found and self._empty and self._only is None:
            (nothing := SymbolTape("", self._settings)).parts = self._empty
            nothing.skipped = sum((part.notes.skipped for part in self._empty), Counter())
            nothing.labelling()  # raises
        if not (absent := [symbol for symbol in wanted if symbol not in found]):
            return [found[symbol] for symbol in wanted] if wanted else list(found.values())
        parts = [part for tape in found.values() for part in tape.parts]
        days = [day for tape in found.values() if tape.has("trades") for day in {d for p in tape.parts for d in p.days}]
        from_names = not any("symbol" in part.notes.columns for part in parts)
        if len(wanted) > 1 or not (len(found) == 1 or (from_names and len(days) == len(set(days)))):
            raise InputError(f"--symbol: no {absent[0]} here; the files hold {', '.join(list(found)[:20])}")
        if fault := symbol_fault(absent[0]):
            raise InputError(f"--symbol: {fault}")
        renamed = SymbolTape(absent[0], self._settings)
        for tape in found.values():
            renamed.parts += tape.parts
            renamed.fault, renamed.skipped = renamed.fault or tape.fault, renamed.skipped + tape.skipped
            renamed.warnings += tape.warnings
        return [renamed]


def _read(file: TapeFile, settings: Reading, notes: Notes) -> Iterator[pl.DataFrame]:
    if file.fault:
        raise InputError(file.fault)
    return FORMATS[file.format].read(file.file, settings, notes)


def symbols_in(file: TapeFile, settings: Reading) -> set[str]:
    """The symbols that reading a file gives, or would have given before its fault."""
    found: set[str] = set()
    if file.has_symbols:
        with suppress(InputError, *DAMAGE):
            for frame in _read(file, settings, Notes()):
                if "symbol" not in frame:
                    break
                found.update(frame["symbol"].unique())
    return found or {file.symbol}


def relevant(files: list[TapeFile], wanted: Collection[str]) -> list[TapeFile]:
    """The files less those whose names show that they are not about a wanted symbol."""
    if wanted and set(wanted) <= {file.symbol for file in files}:
        return [file for file in files if file.has_symbols or file.symbol in wanted]
    return files


@contextmanager
def open_tapes(
    paths: Iterable[str | PathLike[str]],
    settings: Settings,
    wanted: Collection[str] = (),
    progress: Progress = no_progress,
) -> Iterator[list[SymbolTape]]:
    with Tape(settings) as tape:
        yield tape.add_files(relevant(discover(paths, settings.reading)[0], wanted), progress).select(wanted)
