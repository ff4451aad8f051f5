"""A tape: each symbol's rows from all its files, a day at a time, in exchange order.

Files come in any order, hold any days and symbols, and may run backwards. So all are read first, and their
rows shelved by symbol and UTC day. The shelf spills to a temporary file, which keeps memory to about one day.
"""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from os import PathLike
from typing import IO, Any, NamedTuple, Self

import msgspec
import numpy as np
import polars as pl

from mtdg_stream.config import DAY, SECOND, Settings
from mtdg_stream.errors import InputError
from mtdg_stream.feeds import table
from mtdg_stream.feeds.columns import NUMBERS
from mtdg_stream.feeds.formats import READERS, SESSIONS, TapeFile, discover
from mtdg_stream.feeds.source import Notes, refuse
from mtdg_stream.messages import MAX_PRICE, MAX_SIZE, Columns, symbol_fault

MEMORY_BUDGET = 128 << 20
_STALE_QUOTES, _STALE_TRADES = 60 * SECOND, 20
Arrays = dict[str, np.ndarray]
#: Told what is being done, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]


def no_progress(what: str, done: int, total: int) -> None:
    pass


class _Shelved(NamedTuple):
    offset: int
    rows: int
    dtypes: dict[str, np.dtype[Any]]


@dataclass(eq=False)
class _Part:
    """One file's share of one symbol."""

    name: str
    format: str
    notes: Notes
    days: dict[int, list[Arrays | _Shelved]] = field(default_factory=lambda: defaultdict(list))
    rows: int = 0
    rises: int = 0  # steps forward in time, less steps back
    last_ts: int | None = None
    has: set[str] = field(default_factory=set)  # of "trades", "quotes", "sides" and "sizes"


class SymbolTape:
    """One symbol. `skipped` and `warnings` are complete once `days` has run to its end."""

    def __init__(self, symbol: str, tape: "Tape") -> None:
        self.symbol, self._tape = symbol, tape
        self.parts: list[_Part] = []
        self.fault: str | None = None
        self.skipped: Counter[str] = Counter()
        self.warnings: list[str] = []

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    def has(self, what: str) -> bool:
        return any(what in part.has for part in self.parts)

    def settings(self, models: Collection[str] = ()) -> Settings:
        """The caller's settings, with what they leave open settled by the files. Raises what is wrong."""
        if self.fault:
            raise InputError(self.fault)
        given, name = self._tape.settings, self.parts[0].name
        if not self.has("trades"):
            unused = self.parts[0].notes.columns.get("unused")
            raise InputError(
                f"{name}: no trades"
                + (f"; if one of {unused} is the price, give --column price=NAME" if unused else "")
            )
        if not self.has("quotes"):
            if given.price_change == "mid":
                raise InputError(f"{name}: no quotes, so the mid is unknown: give --price-change trade-price")
            if not self.has("sides") and not given.tick_rule:
                raise InputError(
                    f"{name}: no quotes and no sides, so trades have no sign: give --tick-rule, or --column side=NAME"
                )
            if given.price_change is None:
                self._warn("no quotes: price changes follow the trade-price rule")
        if "book" in (given.model, *models) and not self.has("sizes"):
            self._warn("no quote sizes: book uses only prices and the trades")
        hours, zone = SESSIONS.get(self.parts[0].format, (None, None))
        if hours and given.hours is None and given.tz not in (None, zone):
            raise InputError(f"{name}: its default hours are {hours} in {zone}: give --hours with --tz {given.tz}")
        rule = given.price_change or ("mid" if self.has("quotes") else "trade-price")
        return msgspec.structs.replace(given, hours=given.hours or hours, tz=given.tz or zone, price_change=rule)

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def days(self) -> Iterator[Columns]:
        """One UTC day after another."""
        stale: list[tuple[int, int]] = []
        for day in sorted({day for part in self.parts for day in part.days}):
            pieces = self._without_copies([(part, self._load(part, day)) for part in self.parts if day in part.days])
            # At one timestamp a trade goes before the quotes of another file, which it may have caused.
            pieces.sort(key=lambda piece: ("trades" not in piece[0].has, piece[1]["ts"][0]))
            arrays = _joined([arrays for _, arrays in pieces])
            columns = _complete(arrays if len(pieces) == 1 else _in_order(arrays))
            if self.has("quotes") and (unquoted := _trades_after_quotes(columns)):
                stale.append((day, unquoted))
            if any("trades" not in part.has for part, _ in pieces):
                _attach_quotes(columns)
            yield columns
        if stale:
            first = datetime.fromtimestamp(stale[0][0] * 86_400, UTC).date()
            self._warn(
                f"the quotes end long before the trades on {len(stale)} day(s), first on {first}: "
                f"{sum(count for _, count in stale):,} trades meet a stale mid or none; cut them off with --hours, "
                "or give --price-change trade-price"
            )

    def _load(self, part: _Part, day: int) -> Arrays:
        arrays = _joined([self._tape.fetch(piece) for piece in part.days[day]])
        if part.rises < 0:
            arrays = {name: column[::-1] for name, column in arrays.items()}
        return arrays if part.notes.keep_order and part.rises >= 0 else _in_order(arrays)

    def _without_copies(self, pieces: list[tuple[_Part, Arrays]]) -> list[tuple[_Part, Arrays]]:
        """Where two files hold the same trades, such as trades and aggTrades, keep the richer one's."""
        if sum("trades" in part.has for part, _ in pieces) < 2:
            return pieces
        kept: list[tuple[_Part, Arrays]] = []
        spans: list[tuple[_Part, np.ndarray]] = []
        for part, arrays in sorted(pieces, key=lambda piece: ("quotes" not in piece[0].has, -piece[0].rows)):
            times = arrays["ts"][~np.isnan(arrays["price"])] if "price" in arrays else np.empty(0)
            for other, theirs in spans:
                shared = times[(times >= theirs[0]) & (times <= theirs[-1])]
                if not len(shared) or ((times[0] == theirs[-1] or times[-1] == theirs[0]) and times[0] != theirs[0]):
                    continue
                if np.isin(shared, theirs).mean() < 0.9:
                    self._warn(f"{part.name} and {other.name} overlap in time with different trades, and were merged")
                    continue
                self._warn(f"{part.name} repeats trades of {other.name}; the repeats were skipped")
                fresh = (arrays["ts"] < min(theirs[0], shared[0])) | (arrays["ts"] > theirs[-1])
                self.skipped["repeated_in_other_file"] += int((~fresh).sum())
                arrays = {name: column[fresh] for name, column in arrays.items()}
            if len(arrays["ts"]):
                kept.append((part, arrays))
                spans += [(part, times)] if len(times) else []
        return kept


def _filler(name: str, rows: int) -> np.ndarray:
    return np.zeros(rows, np.int8) if name == "side" else np.full(rows, np.nan)


def _joined(pieces: list[Arrays]) -> Arrays:
    if len(pieces) == 1:
        return pieces[0]
    names = {name for piece in pieces for name in piece}
    return {
        name: np.concatenate([p[name] if name in p else _filler(name, len(p["ts"])) for p in pieces]) for name in names
    }


def _in_order(arrays: Arrays) -> Arrays:
    if (arrays["ts"][1:] >= arrays["ts"][:-1]).all():
        return arrays
    order = np.argsort(arrays["ts"], kind="stable")
    return {name: column[order] for name, column in arrays.items()}


def _complete(arrays: Arrays) -> Columns:
    """Every column, and both sides of every quote: the side that a row leaves out stands as it was."""
    rows = len(arrays["ts"])
    arrays = {
        name: np.require(arrays[name], None, ["C", "W"]) if name in arrays else _filler(name, rows)
        for name in Columns._fields
    }
    absent = {side: np.isnan(arrays[side]) for side in ("bid", "ask")}
    for side, other in (("bid", "ask"), ("ask", "bid")):
        if (gaps := absent[side] & ~absent[other]).any():
            latest = np.maximum.accumulate(np.where(absent[side], -1, np.arange(rows)))[gaps]
            for name in (side, f"{side}_size"):
                arrays[name][gaps] = np.where(latest < 0, 0, arrays[name][latest])
    return Columns(**arrays)


def _attach_quotes(columns: Columns) -> None:
    """Give each trade the quote that stood before it, as a file of both would. It tells the engine nothing
    new, except at an open: the first trades meet the book that was left standing from before it."""
    latest = np.maximum.accumulate(np.where(np.isnan(columns.bid), -1, np.arange(len(columns.ts))))
    trades = np.flatnonzero(np.isnan(columns.bid) & (latest >= 0))
    for column in (columns.bid, columns.ask, columns.bid_size, columns.ask_size):
        column[trades] = column[latest[trades]]


def _trades_after_quotes(columns: Columns) -> int:
    """The day's trades that come long after its last quote, if there are enough to matter."""
    if not np.isnan(columns.bid[-1]):
        return 0
    quoted = columns.ts[~np.isnan(columns.bid)]
    count = int((columns.ts > quoted[-1] + _STALE_QUOTES).sum()) if len(quoted) else len(columns.ts)
    return count if count >= min(_STALE_TRADES, len(columns.ts)) else 0


class Tape:
    """Reads files, or a data frame, when it is made. A file's fault is kept for its symbols alone."""

    def __init__(self, settings: Settings, only: Collection[str] | None = None) -> None:
        self.settings, self._only = settings, only
        self.symbols: dict[str, SymbolTape] = {}
        self._shelf: IO[bytes] | None = None
        self._in_memory = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._shelf:
            self._shelf.close()

    def add_files(self, files: list[TapeFile], progress: Progress = no_progress) -> Self:
        for done, file in enumerate(files):
            progress("Reading", done, len(files))
            self._add(str(file.source), file.format, file.symbol, partial(_read, file, self.settings))
        return self

    def add_frame(self, frame: Any, symbol: str) -> Self:
        self._add("the frame", "table", symbol, lambda notes: table.read_frame(frame, self.settings, notes))
        return self

    def _symbol(self, symbol: str) -> SymbolTape:
        return self.symbols.get(symbol) or self.symbols.setdefault(symbol, SymbolTape(symbol, self))

    def _add(self, name: str, format: str, default: str, read: Callable[[Notes], Iterator[pl.DataFrame]]) -> None:
        notes, parts, fault, first = Notes(), dict[str, _Part](), None, None
        try:
            for frame in read(notes):
                groups = frame.partition_by("symbol", as_dict=True) if "symbol" in frame else {(default,): frame}
                for (symbol,), rows in groups.items():
                    first = first or symbol
                    if self._only is None or symbol in self._only:
                        part = parts.get(symbol) or parts.setdefault(symbol, _Part(name, format, notes))
                        self._shelve(part, _checked(rows, notes))
        except InputError as error:
            fault = f"{name}: {error}"
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            fault = f"{name}: the file is truncated, damaged or no table ({str(error).splitlines()[0]})"
        if first is None and (self._only is None or default in self._only):
            parts[default] = _Part(name, format, notes)
        for symbol, part in parts.items():
            tape = self._symbol(symbol)
            tape.parts.append(part)
            tape.fault = tape.fault or fault or ((bad := symbol_fault(symbol)) and f"{name}: {symbol[:80]!r}: {bad}")
            tape.skipped += (
                notes.skipped if first in (symbol, None) else Counter()
            )  # they are the file's, so count them once
            tape.warnings += [text for text in notes.warnings if text not in tape.warnings]

    def _shelve(self, part: _Part, arrays: Arrays) -> None:
        ts = arrays["ts"]
        if not len(ts):
            return
        evidence = {"trades": "price", "quotes": "bid", "sizes": "bid_size"}
        part.has |= {
            what
            for what, name in evidence.items()
            if name in arrays and what not in part.has and (arrays[name] > 0).any()
        }
        part.has |= {"sides"} if "side" in arrays and arrays["side"].any() else set()
        part.rises += int(np.count_nonzero(ts[1:] > ts[:-1]) - np.count_nonzero(ts[1:] < ts[:-1]))
        part.rises += int(np.sign(ts[0] - (part.last_ts or ts[0])))
        part.rows, part.last_ts = part.rows + len(ts), int(ts[-1])
        if ts.min() // DAY == ts.max() // DAY:
            part.days[int(ts[0] // DAY)].append(self._keep(arrays))
            return
        days = (np.maximum.accumulate(ts) if part.notes.keep_order and part.rises > 0 else ts) // DAY
        order = np.argsort(days, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(days[order])) + 1):
            part.days[int(days[rows[0]])].append(self._keep({name: column[rows] for name, column in arrays.items()}))

    def _keep(self, arrays: Arrays) -> Arrays | _Shelved:
        size = sum(column.nbytes for column in arrays.values())
        if self._in_memory + size <= MEMORY_BUDGET:
            self._in_memory += size
            return arrays
        self._shelf = self._shelf or tempfile.TemporaryFile()  # noqa: SIM115
        offset = self._shelf.seek(0, 2)
        for column in arrays.values():
            self._shelf.write(np.ascontiguousarray(column).data)
        return _Shelved(offset, len(arrays["ts"]), {name: column.dtype for name, column in arrays.items()})

    def fetch(self, piece: Arrays | _Shelved) -> Arrays:
        if not isinstance(piece, _Shelved):
            return piece
        assert self._shelf
        self._shelf.seek(piece.offset)
        return {
            name: np.frombuffer(self._shelf.read(piece.rows * kind.itemsize), kind)
            for name, kind in piece.dtypes.items()
        }

    def select(self, wanted: Collection[str]) -> list[SymbolTape]:
        """The wanted symbols, or all. One wanted name that the files do not have is given to their rows."""
        found = dict(sorted(self.symbols.items()))
        if not (absent := [symbol for symbol in wanted if symbol not in found]):
            return [found[symbol] for symbol in wanted] if wanted else list(found.values())
        parts = [part for tape in found.values() for part in tape.parts]
        days = [day for tape in found.values() if tape.has("trades") for day in {d for p in tape.parts for d in p.days}]
        from_names = not any("symbol" in part.notes.columns for part in parts)
        if len(wanted) > 1 or not (len(found) == 1 or (from_names and len(days) == len(set(days)))):
            raise InputError(f"--symbol: no {absent[0]} here; the files hold {', '.join(list(found)[:20])}")
        if fault := symbol_fault(absent[0]):
            raise InputError(f"--symbol: {fault}")
        renamed = SymbolTape(absent[0], self)
        for tape in found.values():
            renamed.parts += tape.parts
            renamed.fault, renamed.skipped = renamed.fault or tape.fault, renamed.skipped + tape.skipped
            renamed.warnings += tape.warnings
        return [renamed]


def _read(file: TapeFile, settings: Settings, notes: Notes) -> Iterator[pl.DataFrame]:
    if file.fault:
        raise InputError(file.fault)
    return READERS[file.format](file.source, settings, notes)


def _checked(frame: pl.DataFrame, notes: Notes) -> Arrays:
    """A reader's frame as arrays in which every row is a usable trade or quote."""
    arrays = {name: frame[name].to_numpy(writable=True) for name in ("ts", *NUMBERS) if name in frame}
    if "side" in frame:
        arrays["side"] = frame["side"].fill_null(0).to_numpy(writable=True)
    for name in NUMBERS:
        limit = MAX_SIZE if name.endswith("size") else MAX_PRICE
        if name in arrays and len(frame) and (np.fmin.reduce(arrays[name]) < 0 or np.fmax.reduce(arrays[name]) > limit):
            refuse(frame, pl.Series(arrays[name] < 0), frame[name], "is negative")
            refuse(frame, pl.Series(arrays[name] > limit), frame[name], f"is above the limit of {limit:g}")
    usable = np.zeros(len(frame), bool)
    for side in ("bid", "ask"):
        usable |= arrays[side] >= 0 if side in arrays else False
    if "price" in arrays:
        price = arrays["price"]
        price[price == 0] = np.nan
        usable |= price > 0
        if "size" in arrays and (priceless := np.count_nonzero(usable & np.isnan(price) & (arrays["size"] > 0))):
            notes.skipped["no_price"] += int(priceless)
    if usable.all():
        return arrays
    notes.skipped["no_price"] += int((~usable).sum())
    return {name: column[usable] for name, column in arrays.items()}


def symbols_in(file: TapeFile, settings: Settings) -> set[str]:
    """The symbols that reading a file gives, or would have given before its fault."""
    found: set[str] = set()
    if file.has_symbols:
        with suppress(InputError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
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
        yield tape.add_files(relevant(discover(paths, settings)[0], wanted), progress).select(wanted)
