"""Recorded WebSocket traffic: each line is the time of arrival, in nanoseconds or seconds, and the payload."""

import re
from decimal import Decimal
from functools import partial

import polars as pl

from mtdg_stream.config import SECOND, Reading, nanoseconds
from mtdg_stream.errors import InputError
from mtdg_stream.messages import MIN_TS, SIGNS, Message
from mtdg_stream.tapes.columns import NUMBERS
from mtdg_stream.tapes.containers import Frames
from mtdg_stream.tapes.delimited import text_blocks
from mtdg_stream.tapes.files import ROW, File, Notes
from mtdg_stream.tapes.formats import Format, Preview
from mtdg_stream.venues.reader import Reader, Rejected
from mtdg_stream.venues.reorder import Reorder
from mtdg_stream.venues.websocket import reader_of

LINE = re.compile(rb"\s*(\d+(?:\.\d+)?):?\s+(\{.*)")
_SCHEMA = {ROW: pl.Int64, "symbol": pl.String, "ts": pl.Int64, "side": pl.Int8} | dict.fromkeys(NUMBERS, pl.Float64)


def read(venue: type[Reader], file: File, settings: Reading, notes: Notes) -> Frames:
    reorder = Reorder(
        nanoseconds(settings.hold), notes.skipped, lambda _, lost: notes.skipped.update(never_recorded=lost)
    )
    reader, number, now = venue(reorder), 0, 0
    for block in text_blocks(file.blocks(), settings.encoding, notes):
        for line in block.splitlines():
            number += 1
            if found := LINE.match(line):
                arrived = Decimal(found[1].decode())
                now = int(arrived if arrived >= MIN_TS else arrived * SECOND)
                try:
                    reader.read(now, found[2])
                except Rejected as error:
                    notes.warn(f"the venue refused a subscription: {error}")
                except InputError as error:
                    raise InputError(f"row {number}: {error}") from None
            else:
                notes.skipped["not_a_message"] += 1
        yield _frame(reorder.release(now), number)
    yield _frame(reorder.release(2**63), number)


def _frame(messages: list[tuple[str, Message]], row: int) -> pl.DataFrame:
    rows = [
        (row, name, m.ts, SIGNS[getattr(m, "side", None)], *(getattr(m, key, None) for key in NUMBERS))
        for name, m in messages
    ]
    return pl.DataFrame(rows, _SCHEMA, orient="row")


def format_of(name: str) -> Format:
    venue = reader_of(name)

    def recognises(preview: Preview) -> bool:
        found = [match for line in preview.lines[:5] if (match := LINE.match(line.encode(errors="replace")))]
        return any(re.search(venue.MARK.encode(), match[2]) for match in found)

    return Format(recognises, partial(read, venue), has_symbols=lambda _: True)
