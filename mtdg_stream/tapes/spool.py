"""Where rows wait between being read and being replayed: in memory up to a budget, then in a temporary file."""

import tempfile
from collections import defaultdict
from dataclasses import dataclass, field
from typing import IO, NamedTuple

import numpy as np

from mtdg_stream.config import DAY
from mtdg_stream.tapes.arrays import Arrays, in_order, joined, taken
from mtdg_stream.tapes.files import Notes

MEMORY_BUDGET = 192 << 20
_EVIDENCE = {"trades": "price", "quotes": "bid"}


class _Spilled(NamedTuple):
    offset: int
    rows: int
    dtypes: dict[str, np.dtype[np.generic]]


class Spool:
    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._in_memory = 0

    def keep(self, arrays: Arrays) -> Arrays | _Spilled:
        size = sum(column.nbytes for column in arrays.values())
        if self._in_memory + size <= MEMORY_BUDGET:
            self._in_memory += size
            return arrays
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        offset = self._file.seek(0, 2)
        for column in arrays.values():
            self._file.write(np.ascontiguousarray(column).data)
        return _Spilled(offset, len(arrays["ts"]), {name: column.dtype for name, column in arrays.items()})

    def fetch(self, piece: Arrays | _Spilled) -> Arrays:
        if not isinstance(piece, _Spilled):
            return piece
        assert self._file
        self._file.seek(piece.offset)
        return {name: np.fromfile(self._file, kind, piece.rows) for name, kind in piece.dtypes.items()}

    def close(self) -> None:
        if self._file:
            self._file.close()


@dataclass(eq=False)
class Part:
    """One file's share of one symbol, by UTC day."""

    name: str
    format: str
    notes: Notes
    spool: Spool
    days: dict[int, list[Arrays | _Spilled]] = field(default_factory=lambda: defaultdict(list))
    rows: int = 0
    has: set[str] = field(default_factory=set)  # of "trades", "quotes" and "sides"
    _rises: int = 0  # steps forward in time, less steps back
    _last_ts: int = 0

    def add(self, arrays: Arrays) -> None:
        if not len(ts := arrays["ts"]):
            return
        for what, name in _EVIDENCE.items():
            if what not in self.has and name in arrays and (arrays[name] > 0).any():
                self.has.add(what)
        self.has |= {"sides"} if "side" in arrays and arrays["side"].any() else set()
        self._rises += int(np.count_nonzero(ts[1:] > ts[:-1]) - np.count_nonzero(ts[1:] < ts[:-1]))
        self._rises += int(np.sign(ts[0] - (self._last_ts or ts[0])))
        self.rows, self._last_ts = self.rows + len(ts), int(ts[-1])
        if ts.min() // DAY == ts.max() // DAY:
            self.days[int(ts[0] // DAY)].append(self.spool.keep(arrays))
            return
        days = (np.maximum.accumulate(ts) if self.notes.keep_order and self._rises > 0 else ts) // DAY
        order = np.argsort(days, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(days[order])) + 1):
            self.days[int(days[rows[0]])].append(self.spool.keep(taken(arrays, rows)))

    def day(self, day: int) -> Arrays:
        """Oldest first. A file that runs backwards is reversed, so that rows of one timestamp turn round too."""
        arrays = joined([self.spool.fetch(piece) for piece in self.days[day]])
        if self._rises < 0:
            return in_order(taken(arrays, slice(None, None, -1)))
        return arrays if self.notes.keep_order else in_order(arrays)
