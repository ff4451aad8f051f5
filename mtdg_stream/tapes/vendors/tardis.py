"""Tardis trades, quotes and book snapshots. dialects.py has its files that are no tapes.

- Rows come in the order in which they were received. `timestamp` is the exchange's time, and sets the order.
- An empty price means that the side of the book is empty, not that it is unchanged.
"""

import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.tapes import table
from mtdg_stream.tapes.containers import Frames
from mtdg_stream.tapes.files import File, Notes
from mtdg_stream.tapes.formats import Format, Preview


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    for frame in table.read(file, settings, notes):
        yield frame.with_columns(pl.col(side).fill_null(0) for side in ("bid", "ask") if side in frame)


def _recognises(preview: Preview) -> object:
    return (
        preview.is_delimited
        and {"exchange", "local_timestamp"} <= set(preview.names)
        and table.FORMAT.recognises(preview)
    )


FORMAT = Format(_recognises, read, table.has_symbols)
