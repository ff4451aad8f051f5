"""Tardis trades and quotes.

- Rows come in the order in which they were received. `timestamp` is the exchange's time, and sets the order.
- An empty price means that the side of the book is empty, not that it is unchanged.
"""

import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.tapes import table
from mtdg_stream.tapes.columns import lacking
from mtdg_stream.tapes.files import File, Notes
from mtdg_stream.tapes.formats import Format, Frames, Preview


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    for frame in table.read(file, settings, notes):
        yield frame.with_columns(pl.col(side).fill_null(0) for side in ("bid", "ask") if side in frame)


def _recognises(preview: Preview) -> bool:
    return preview.is_delimited and {"exchange", "local_timestamp"} <= set(preview.names) and not lacking(preview.roles)


FORMAT = Format(_recognises, read, table.has_symbols)
