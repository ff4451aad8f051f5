"""LOBSTER: a message file and an orderbook file, row for row, at any depth.

- A book row is the state after its message, so an execution comes before its row's quote.
- The direction is the resting order's: -1 on an execution is a buy.
- Only visible executions (type 4) are trades. Hidden ones (5) have carried no usable direction since July 2014,
  and auctions (6) have no aggressor. A halt (7) repeats the book.
- Prices are dollars times 10,000, and an empty level holds ±9999999999.
- Times are seconds after New York midnight, on the date in the file name.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import date

import polars as pl

from mtdg_stream.config import DAY, SECOND, Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.containers import Frames
from mtdg_stream.tapes.delimited import numbered_rows
from mtdg_stream.tapes.files import ROW, File, Notes, refuse
from mtdg_stream.tapes.formats import Format
from mtdg_stream.tapes.times import date_in_name, localise
from mtdg_stream.tapes.values import divided

NAME = re.compile(r"(?P<symbol>.+?)_\d{4}-\d\d-\d\d_.*(?:message|orderbook)")
HOURS, ZONE = "09:30-16:00", "America/New_York"
_EMPTY = 9_999_999_999
_NOT_TRADES = {5: "hidden_execution", 6: "auction", 7: "halt"}


def half(file: File, which: str) -> File:
    """The pair's "message" or "orderbook" file."""
    name = re.sub(r"(.*)(message|orderbook)", rf"\1{which}", file.member or file.path.name)
    return replace(file, member=name) if file.member else File(file.path.with_name(name))


def midnight(name: str) -> int:
    """The date in a file's name, as nanoseconds on the wall clock."""
    try:
        return (date.fromisoformat(date_in_name(name) or "") - date(1970, 1, 1)).days * DAY
    except ValueError:
        raise InputError("the file's name must hold its date, as the vendor named it") from None


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    start, partner = midnight(file.name), half(file, "orderbook")
    if partner == file or not partner.path.exists() or not file.path.exists():
        raise InputError(f"a LOBSTER tape is a pair of files: {file.name} and {partner.name}")
    notes.zone, notes.hours, notes.day_zone = ZONE, HOURS, ZONE
    books = _books(partner, settings)
    book = pl.DataFrame()
    for messages in numbered_rows(file, ["time", "type", "id", "size", "price", "direction"], settings, notes):
        while len(book) < len(messages):
            more = next(books, None)
            if more is None:
                raise InputError(f"it has more rows than {partner.name}: one of the two is truncated")
            book = pl.concat([book, more]) if len(book) else more
        quotes, book = book.head(len(messages)), book.slice(len(messages))
        yield _interleave(messages, quotes, start, settings, notes)
    if len(book) or any(len(more) for more in books):
        raise InputError(f"it has fewer rows than {partner.name}: one of the two is truncated")


def _books(partner: File, settings: Reading) -> Iterator[pl.DataFrame]:
    try:
        yield from numbered_rows(partner, ["ask", "ask_size", "bid", "bid_size"], settings, Notes())
    except InputError as error:
        raise InputError(f"in {partner.name}, {error}") from None


def _interleave(
    messages: pl.DataFrame, quotes: pl.DataFrame, start: int, settings: Reading, notes: Notes
) -> pl.DataFrame:
    time, kind, direction = messages["time"], messages["type"], messages["direction"]
    refuse(messages, ~time.is_between(0, 86_400), time, "is not seconds after midnight")
    refuse(messages, ~kind.is_between(1, 7), kind, "is not a LOBSTER event type")
    refuse(messages, (kind == 4) & (direction.abs() != 1), direction, "is not 1 or -1")
    kept = [4, 5, 6] if settings.conditions == "all" else [4]
    for number in _NOT_TRADES.keys() - kept:
        notes.drop(messages, _NOT_TRADES[number], kind == number)
    # Below 86,400 a float holds a time to 1e-11, so rounding gives the nanosecond back exactly.
    ts = localise(messages, (time * SECOND).round().cast(pl.Int64) + start, ZONE, time)
    messages = messages.with_columns(
        divided(messages["price"], 1e4), ts=ts, side=(-direction.sign() * (kind == 4)).cast(pl.Int8)
    )
    trades = messages.filter(kind.cast(pl.Int64).is_in(kept)).select(ROW, "ts", "price", "size", "side")
    prices = (divided(quotes[side].replace([-_EMPTY, _EMPTY], 0), 1e4) for side in ("bid", "ask"))
    quotes = quotes.with_columns(*prices, messages[ROW], ts=ts)
    return pl.concat([trades, quotes], how="diagonal").sort(ROW, maintain_order=True)


def _symbol(file: File) -> str | None:
    return found["symbol"] if (found := NAME.match(file.name)) and file.name.lower().endswith(".csv") else None


FORMAT = Format(
    lambda preview: _symbol(preview.file),
    read,
    symbol=_symbol,
    main_file=lambda file: half(file, "message"),
)
