"""The best bid and ask across venues.

A venue's quote stands until its next, and a price of 0 empties that side. Files can lack a venue's withdrawals, so a
quote that a newer one crosses is dead, and all are after a long pause.
"""

from itertools import count

import numpy as np
import polars as pl

from mtdg_stream.config import SECOND
from mtdg_stream.errors import InputError
from mtdg_stream.jit import jit_apart
from mtdg_stream.tapes.files import Notes
from mtdg_stream.tapes.prints import code, is_among
from mtdg_stream.tapes.values import translated

_MOST, _PAUSE = 250, 4 * 3600 * SECOND
_numbers: dict[str, int] = {}
_next_number = count(1)


def numbered(venues: pl.Series) -> pl.Series:
    """A number for each venue, the same in every file. 0 is a quote that is the best of all already."""

    def number(text: str) -> int:
        return _numbers.get(name := code(text)) or _numbers.setdefault(name, next(_next_number)) if text else 0

    if venues.head(10_000).n_unique() > _MOST:
        raise InputError(f"{venues.name} names more than {_MOST} venues: if it is something else, give --column venue=")
    return translated(venues, number, pl.Int32)


def of_one_venue(frame: pl.DataFrame, name: str, venue: str | int, notes: Notes) -> pl.DataFrame:
    notes.venues.update(frame[name].cast(pl.String).drop_nulls().unique().head(30))
    return notes.drop(
        frame,
        "other_venue",
        ~is_among(frame[name].cast(pl.String).str.replace_all(" ", ""), str(venue).replace(" ", "")),
    )


class Book:
    """One symbol's venues."""

    def __init__(self) -> None:
        self._venues, self._quotes = np.zeros(_MOST, np.int32), np.zeros((_MOST, 4))
        #: The last quote's time, the number of venues, the trades, and those of them that met an invalid book.
        self._counts = np.zeros(5, np.int64)

    def consolidate(self, arrays: dict[str, np.ndarray]) -> None:
        """Put the best quote in the place of each venue's. The arrays are in order, and have every column."""
        quotes = arrays["bid"], arrays["ask"], arrays["bid_size"], arrays["ask_size"]
        _consolidate(self._venues, self._quotes, self._counts, arrays["ts"], arrays["venue"], arrays["price"], *quotes)

    @property
    def invalid_share(self) -> float:
        """Of the trades, if there are several venues."""
        _, venues, trades, invalid, _ = self._counts.tolist()
        return float(invalid / trades) if venues > 1 and trades else 0.0


@jit_apart
def _consolidate(
    venues: np.ndarray, book: np.ndarray, counts: np.ndarray, ts: np.ndarray, venue: np.ndarray, price: np.ndarray,
    bid: np.ndarray, ask: np.ndarray, bid_size: np.ndarray, ask_size: np.ndarray,
) -> None:  # fmt: skip
    last, known, trades, invalid, is_invalid = counts[0], counts[1], counts[2], counts[3], counts[4]
    for i in range(len(ts)):
        if venue[i] and not (np.isnan(bid[i]) and np.isnan(ask[i])):
            if ts[i] - last > _PAUSE:
                book[:] = 0
            last, own = ts[i], 0
            while own < known and venues[own] != venue[i]:
                own += 1
            own = min(own, len(venues) - 1)
            venues[own], known = venue[i], max(known, own + 1)
            if not np.isnan(bid[i]):
                book[own, 0], book[own, 2] = bid[i], bid_size[i]
            if not np.isnan(ask[i]):
                book[own, 1], book[own, 3] = ask[i], ask_size[i]
            low, high = book[own, 0], book[own, 1]
            kills = not 0 < high < low  # a quote that crosses itself proves nothing
            bid[i], ask[i], bid_size[i], ask_size[i] = low, high, book[own, 2], book[own, 3]
            for k in range(known):
                if k == own:
                    continue
                if kills and (0 < book[k, 1] < low or 0 < high < book[k, 0]):
                    book[k, 0] = book[k, 1] = 0
                if book[k, 0] > bid[i]:
                    bid[i], bid_size[i] = book[k, 0], book[k, 2]
                elif book[k, 0] == bid[i] > 0:
                    bid_size[i] += book[k, 2]
                if book[k, 1] > 0 and (book[k, 1] < ask[i] or not ask[i]):
                    ask[i], ask_size[i] = book[k, 1], book[k, 3]
                elif book[k, 1] == ask[i] > 0:
                    ask_size[i] += book[k, 3]
            is_invalid = not 0 < bid[i] < ask[i]
        if price[i] > 0:
            trades, invalid = trades + 1, invalid + is_invalid
    counts[0], counts[1], counts[2], counts[3], counts[4] = last, known, trades, invalid, is_invalid
