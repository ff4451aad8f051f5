"""Where rows wait between being read and being replayed: in memory up to a budget, then in a temporary file."""

import tempfile
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np

from mtdg_stream.config import DAY
from mtdg_stream.tapes.arrays import Arrays, in_order, joined, taken
from mtdg_stream.tapes.files import Notes

MEMORY_BUDGET, SPAN_ROWS, _STRIDE = 192 << 20, 1_000_000, 1000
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


class _Piece(NamedTuple):
    """`marks` are every _STRIDE-th of its times."""

    rows: Arrays | _Spilled
    first: int
    last: int
    marks: np.ndarray


def spans(parts: "list[Part]", day: int) -> list[tuple[int, int]]:
    """Stretches of time that cover a day, each with about SPAN_ROWS rows. A recording keeps its order, and is whole."""
    marks = np.sort(np.concatenate([piece.marks for part in parts for piece in part.days[day]]))
    step = max(SPAN_ROWS // _STRIDE, 1)
    cuts = [] if any(part.notes.keep_order for part in parts) else np.unique(marks[step::step]).tolist()
    return list(pairwise([0, *cuts, 2**63 - 1]))


@dataclass(eq=False)
class Part:
    """One file's share of one symbol, by UTC day."""

    name: str
    format: str
    notes: Notes
    spool: Spool
    days: dict[int, list[_Piece]] = field(default_factory=lambda: defaultdict(list))
    rows: int = 0
    has: set[str] = field(default_factory=set)  # of "trades", "quotes" and "sides"
    _rises: int = 0  # steps forward in time, less steps back
    _last_ts: int = 0

    def add(self, arrays: Arrays) -> None:
        if not len(ts := arrays["ts"]):
            return None
        for what, name in _EVIDENCE.items():
            if what not in self.has and name in arrays and (arrays[name] > 0).any():
                self.has.add(what)
        self.has |= {"sides"} if "side" in arrays and arrays["side"].any() else set()
        self._rises += int(np.count_nonzero(ts[1:] > ts[:-1]) - np.count_nonzero(ts[1:] < ts[:-1]))
        self._rises += int(np.sign(ts[0] - (self._last_ts or ts[0])))
        self.rows, self._last_ts = self.rows + len(ts), int(ts[-1])
        if ts.min() // DAY == ts.max() // DAY:
            return self._keep(int(ts[0] // DAY), arrays)
        days = (np.maximum.accumulate(ts) if self.notes.keep_order and self._rises > 0 else ts) // DAY
        order = np.argsort(days, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(days[order])) + 1):
            self._keep(int(days[rows[0]]), taken(arrays, rows))
        return None

    def _keep(self, day: int, arrays: Arrays) -> None:
        ts = arrays["ts"]
        self.days[day].append(_Piece(self.spool.keep(arrays), int(ts.min()), int(ts.max()), ts[::_STRIDE].copy()))

    def day(self, day: int, start: int, stop: int) -> Arrays | None:
        """Oldest first. A file that runs backwards is reversed, so that rows of one timestamp turn round too."""
        pieces = []
        for rows, first, last, _ in self.days[day]:
            if first < stop and last >= start:
                arrays = self.spool.fetch(rows)
                is_inside = start <= first and last < stop
                pieces.append(arrays if is_inside else taken(arrays, (arrays["ts"] >= start) & (arrays["ts"] < stop)))
        if not any(len(piece["ts"]) for piece in pieces):
            return None
        arrays = joined(pieces)
        if self._rises < 0:
            return in_order(taken(arrays, slice(None, None, -1)))
        return arrays if self.notes.keep_order else in_order(arrays)
