"""Files that differ only in a number: the pieces of one instrument's tape, or instruments with numbered tickers?

Pieces are counted from 0 or 1, or named after a time, and follow one another. Instruments trade at the same time.
"""

import re
from collections import defaultdict
from itertools import combinations

import numpy as np
import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import table
from mtdg_stream.tapes.files import File, Notes
from mtdg_stream.tapes.naming import stem_of, symbol_from_name

_LAST_NUMBER = re.compile(r"(.*?)[-_. #]*(\d+)(\D*)")
_TRIED = 3


def symbols(files: list[File], settings: Reading) -> dict[File, str]:
    """The symbol of each file that is a piece."""
    groups: dict[object, list[tuple[int, File, str]]] = defaultdict(list)
    for file in files:
        if found := _LAST_NUMBER.fullmatch(stem_of(file)):
            folder = file.path if file.member else file.path.parent
            groups[folder, found[1], found[3]].append((int(found[2]), file, found[1] + found[3]))
    joined: dict[File, str] = {}
    for group in groups.values():
        first, *_ = ordered = sorted(group, key=lambda piece: piece[0])
        if (
            len(group) > 1
            and (first[0] <= 1 or first[0] >= 10**9)
            and len({symbol_from_name(f) for _, f, _ in group}) > 1
        ):
            spans = [_span(file, settings) for _, file, _ in ordered[:_TRIED]]
            if all(a and b and _follow(a, b) for a, b in combinations(spans, 2)):
                joined |= {file: symbol_from_name(file, rest) for _, file, rest in group}
    return joined


def _follow(a: tuple[int, int, float], b: tuple[int, int, float]) -> bool:
    return (a[1] <= b[0] or b[1] <= a[0]) and 0.8 < a[2] / b[2] < 1.25


def _span(file: File, settings: Reading) -> tuple[int, int, float] | None:
    """The first and last time, and a typical price. None if its rows name their symbol, or it does not read."""
    times, prices = [], []
    try:
        for frame in table.read(file, settings, Notes()):
            if "symbol" in frame:
                return None
            times += [np.min(ts), np.max(ts)] if len(ts := frame["ts"].to_numpy()) else []
            prices += [
                p for name in ("price", "bid") if name in frame for p in frame[name].drop_nulls().head(9) if p > 0
            ]
    except (InputError, pl.exceptions.PolarsError):
        return None
    return (int(min(times)), int(max(times)), float(np.median(prices))) if prices else None
