"""QuantConnect LEAN ticks: one zip of trades and one of quotes per day. Times are milliseconds after midnight, on the
date in the name, and suspicious rows are the vendor's own rejects.

- Equities: New York's midnight, and prices in dollars times 10,000. Off-exchange rows (exchange D) never met the book.
  A quote row holds one side only; the other is 0, and stands as it was. The quotes are the best of all venues.
- Futures and crypto: UTC's midnight, and plain prices. A future's zip has a member for each expiry.
"""

import re
from pathlib import Path

import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.columns import lacking
from mtdg_stream.tapes.containers import Frames
from mtdg_stream.tapes.delimited import head_lines, headless, numbered_rows
from mtdg_stream.tapes.files import File, NotATape, Notes, refuse
from mtdg_stream.tapes.formats import Format, Preview
from mtdg_stream.tapes.naming import symbol_from_name
from mtdg_stream.tapes.times import localise
from mtdg_stream.tapes.values import divided
from mtdg_stream.tapes.vendors.lobster import HOURS, ZONE, midnight

NAME = re.compile(
    r"\d{8}_(?:(?P<symbol>.+?)_(?:tick_)?)(?P<kind>trade|quote)(?:_tick|_(?P<expiry>\d{6})(?:_?\d\d|_\d{8})?)?\.csv",
    re.I,
)
ARCHIVE = re.compile(r"(\d{8})_(trade|quote)(_american|_european)?\.zip")
_COLUMNS = {"trade": ["price", "size"], "quote": ["bid", "bid_size", "ask", "ask_size"]}
_IN_UTC = {"future", "crypto", "cryptofuture"}


def _tail(file: File, kind: str, width: int) -> tuple[bool, list[str]]:
    """Whether it is an equity's, and the names of the cells after the prices and sizes."""
    extra, found = width - 1 - len(_COLUMNS[kind]), NAME.match(file.name)
    folders = {name.lower() for name in file.path.absolute().parts[-5:-1]}
    if (
        folders & {"option", "indexoption", "futureoption", "forex", "cfd"}
        or re.search("_(call|put)_", file.name)
        or extra < 0
    ):
        raise InputError("of LEAN's ticks, those of equities, futures and crypto are read")
    is_equity = extra >= 3 and not folders & _IN_UTC and not (found and found["expiry"])
    return is_equity, [[], ["suspicious"], ["exchange", "suspicious"], ["exchange", "condition", "suspicious"]][
        min(extra, 3)
    ]


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    if not (kinds := re.findall("trade|quote", file.name.lower())):
        raise InputError("the name of a LEAN file must say whether it holds trades or quotes")
    kind, start, lines = kinds[-1], midnight(file.name), head_lines(file.head(), settings.encoding)
    if not any(lines):
        return
    is_equity, tail = _tail(file, kind, len(headless(lines, 3)[2]))
    if is_equity:
        notes.zone, notes.hours, notes.day_zone = ZONE, HOURS, ZONE
    names = ["time", *_COLUMNS[kind], *tail]
    optional = () if is_equity or kind == "trade" else tuple(_COLUMNS[kind])
    for frame in numbered_rows(file, names, settings, notes, ("exchange", "condition"), optional):
        refuse(frame, ~frame["time"].is_between(0, 86_400_000), frame["time"], "is not milliseconds after midnight")
        if is_equity and settings.conditions != "all":
            frame = notes.drop(frame, "off_exchange", pl.col("exchange").str.strip_chars() == "D")
        if tail and settings.conditions != "all":
            frame = notes.drop(frame, "suspicious", pl.col("suspicious") != 0)
        ts = localise(frame, (frame["time"] * 1e6).round().cast(pl.Int64) + start, notes.zone, frame["time"])
        prices = (frame[name].replace(0, None) for name in ("price", "bid", "ask") if name in frame)
        yield frame.with_columns(*(divided(column, 1e4 if is_equity else 1) for column in prices), ts=ts)


def _is_named(file: File) -> object:
    return NAME.match(file.name) or ARCHIVE.match(file.path.name)


def _symbol(file: File) -> str | None:
    found = NAME.match(file.name)
    return (
        (found["symbol"] + (found["expiry"] or "") if found else symbol_from_name(file)).upper()
        if _is_named(file)
        else None
    )


def _companions(path: Path) -> list[Path]:
    names = [f"{day[1]}_{kind}.zip" for kind in _COLUMNS] if (day := ARCHIVE.fullmatch(path.name)) else []
    return [path.with_name(name) for name in names if path.with_name(name).exists()]


def _recognises(preview: Preview) -> object:
    if not (_is_named(preview.file) and preview.is_delimited and lacking(preview.roles)):
        return False
    if re.search("_(second|minute|hour|daily)_", preview.file.name.lower()):
        raise NotATape("it holds bars: only LEAN's tick files show single trades")
    return True


FORMAT = Format(_recognises, read, symbol=_symbol, companions=_companions)
