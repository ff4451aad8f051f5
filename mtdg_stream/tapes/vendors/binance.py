"""Binance's archives: trades, aggTrades and bookTicker, spot and futures.

- Spot files, and futures files before 2022, have no header: their shape tells which they are.
- "The buyer is the maker" means that the aggressor sold.
- Spot times went from milliseconds to microseconds in 2025, which their size shows.
- Trade ids have gaps and repeats, so they are not used.
"""

import re

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.columns import find_roles, lacking
from mtdg_stream.tapes.containers import Frames
from mtdg_stream.tapes.delimited import Layout, cells, find_header, head_lines, headless
from mtdg_stream.tapes.files import File, Notes
from mtdg_stream.tapes.formats import Format, Preview
from mtdg_stream.tapes.table import has_symbols, read_delimited

NAME = re.compile(r"(?P<symbol>.+)-(?:trades|aggTrades|bookTicker)-\d{4}-\d\d")
# By the position of the first true or false in a row.
_HEADERS = {
    5: "id price qty quote_qty time is_buyer_maker is_best_match",
    6: "agg_trade_id price quantity first_trade_id last_trade_id transact_time is_buyer_maker is_best_match",
    None: "update_id best_bid_price best_bid_qty best_ask_price best_ask_qty transaction_time event_time",
}


def _flag_position(row: list[str]) -> int | None:
    return next((k for k, cell in enumerate(row) if cell.lower() in ("true", "false")), None)


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    lines = head_lines(file.head(), settings.encoding)
    layout = find_header(lines, settings)
    if lacking(find_roles(layout.names, settings.columns)):
        delimiter, skip, row = headless(lines, 6)
        position = _flag_position(row)
        if position not in _HEADERS or (position is None and "bookTicker" not in file.name):
            raise InputError(f"row {skip + 1}: not the shape of Binance's trades, aggTrades or bookTicker")
        layout = Layout(delimiter, (_HEADERS[position].split() + [""] * len(row))[: len(row)], skip)
    return read_delimited(file, layout, lines, settings, notes)


def _symbol(file: File) -> str | None:
    return found["symbol"] if (found := NAME.match(file.name)) else None


def _recognises(preview: Preview) -> object:
    if _symbol(preview.file) and preview.file.name.lower().endswith(".csv"):
        return True
    if not preview.is_delimited or not (first := next(filter(str.strip, preview.lines), "")):
        return False
    return _flag_position(cells(first, ",")) in (5, 6) if lacking(preview.roles) else "is_buyer_maker" in preview.names


FORMAT = Format(_recognises, read, has_symbols, _symbol)
