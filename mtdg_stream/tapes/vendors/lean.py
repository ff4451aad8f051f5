"""QuantConnect LEAN equity ticks: one zip of trades and one of quotes per day.

- A quote row holds one side only; the other is 0, and stands as it was.
- Prices are dollars times 10,000. Times are milliseconds after New York midnight, on the date in the name.
- Off-exchange rows (exchange D) never met the book, and suspicious rows are the vendor's own rejects.
"""

import re
from pathlib import Path

import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.columns import lacking
from mtdg_stream.tapes.delimited import numbered_rows
from mtdg_stream.tapes.files import File, Notes, refuse
from mtdg_stream.tapes.formats import Format, Frames, Preview
from mtdg_stream.tapes.naming import symbol_from_name
from mtdg_stream.tapes.times import localise
from mtdg_stream.tapes.values import divided
from mtdg_stream.tapes.vendors.lobster import HOURS, ZONE, midnight

NAME = re.compile(r"\d{8}_(?:(?P<symbol>.+?)_(?:tick_)?)(?P<kind>trade|quote)(?:_tick)?\.csv", re.I)
ARCHIVE = re.compile(r"(\d{8})_(trade|quote)\.zip")
_COLUMNS = {"trade": ["price", "size"], "quote": ["bid", "bid_size", "ask", "ask_size"]}


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    kind = re.findall("trade|quote", file.name.lower())
    if not kind or re.search("_(second|minute|hour|daily)_", file.name.lower()):
        raise InputError("only LEAN's tick files hold trades and quotes, and their names must say which")
    notes.zone, start = ZONE, midnight(file.name)
    names = ["time", *_COLUMNS[kind[-1]], "exchange", "condition", "suspicious"]
    for frame in numbered_rows(file, names, settings, notes, texts=("exchange", "condition")):
        refuse(frame, ~frame["time"].is_between(0, 86_400_000), frame["time"], "is not milliseconds after midnight")
        frame = notes.drop(frame, "off_exchange", pl.col("exchange").str.strip_chars() == "D")
        frame = notes.drop(frame, "suspicious", pl.col("suspicious") != 0)
        ts = localise(frame, (frame["time"] * 1e6).round().cast(pl.Int64) + start, ZONE, frame["time"])
        prices = [divided(frame[name].replace(0, None), 1e4) for name in ("price", "bid", "ask") if name in frame]
        yield frame.with_columns(*prices, ts=ts)


def _is_named(file: File) -> object:
    return NAME.match(file.name) or ARCHIVE.match(file.path.name)


def _symbol(file: File) -> str | None:
    found = NAME.match(file.name)
    return (found["symbol"] if found else symbol_from_name(file)).upper() if _is_named(file) else None


def _companions(path: Path) -> list[Path]:
    names = [f"{day[1]}_{kind}.zip" for kind in _COLUMNS] if (day := ARCHIVE.fullmatch(path.name)) else []
    return [path.with_name(name) for name in names if path.with_name(name).exists()]


def _recognises(preview: Preview) -> object:
    return _is_named(preview.file) and preview.is_delimited and lacking(preview.roles)


FORMAT = Format(_recognises, read, symbol=_symbol, companions=_companions, hours=HOURS, zone=ZONE)
