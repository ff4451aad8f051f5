"""Tardis trades and quotes.

- Rows come in the order in which they were received. `timestamp` is the exchange's time, and sets the order.
- An empty price means that the side of the book is empty, not that it is unchanged.
"""

from collections.abc import Iterator

import polars as pl

from mtdg_stream.config import Settings
from mtdg_stream.feeds import table
from mtdg_stream.feeds.source import Notes, Source


def read(source: Source, settings: Settings, notes: Notes) -> Iterator[pl.DataFrame]:
    for frame in table.read(source, settings, notes):
        yield frame.with_columns(pl.col(side).fill_null(0) for side in ("bid", "ask") if side in frame)
