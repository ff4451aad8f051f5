"""QuantConnect LEAN equity ticks: one zip of trades and one of quotes per day.

- A quote row holds one side only; the other is 0, and stands as it was.
- Prices are dollars times 10,000. Times are milliseconds after New York midnight, on the date in the name.
- Off-exchange rows (exchange D) never met the book, and suspicious rows are the vendor's own rejects.
"""

import re
from collections.abc import Iterator

import polars as pl

from mtdg_stream.config import Settings
from mtdg_stream.errors import InputError
from mtdg_stream.feeds.delimited import numbered_rows
from mtdg_stream.feeds.lobster import ZONE, midnight
from mtdg_stream.feeds.source import Notes, Source, refuse
from mtdg_stream.feeds.times import localise
from mtdg_stream.feeds.values import divided

NAME = re.compile(r"\d{8}_(?:(?P<symbol>.+?)_(?:tick_)?)(?P<kind>trade|quote)(?:_tick)?\.csv", re.I)
ARCHIVE = re.compile(r"(\d{8})_(trade|quote)\.zip")
_COLUMNS = {"trade": ["price", "size"], "quote": ["bid", "bid_size", "ask", "ask_size"]}


def read(source: Source, settings: Settings, notes: Notes) -> Iterator[pl.DataFrame]:
    kind = re.findall("trade|quote", source.name.lower())
    if not kind or re.search("_(second|minute|hour|daily)_", source.name.lower()):
        raise InputError("only LEAN's tick files hold trades and quotes, and their names must say which")
    notes.zone, start = ZONE, midnight(source.name)
    names = ["time", *_COLUMNS[kind[-1]], "exchange", "condition", "suspicious"]
    for frame in numbered_rows(source, names, settings, notes, texts=("exchange", "condition")):
        refuse(frame, ~frame["time"].is_between(0, 86_400_000), frame["time"], "is not milliseconds after midnight")
        frame = notes.drop(frame, "off_exchange", pl.col("exchange").str.strip_chars() == "D")
        frame = notes.drop(frame, "suspicious", pl.col("suspicious") != 0)
        ts = localise(frame, (frame["time"] * 1e6).round().cast(pl.Int64) + start, ZONE, frame["time"])
        prices = [divided(frame[name].replace(0, None), 1e4) for name in ("price", "bid", "ask") if name in frame]
        yield frame.with_columns(*prices, ts=ts)
