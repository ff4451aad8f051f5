"""A tape's rows as named NumPy arrays, from a reader's frame to the engine's columns."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from mtdg_stream.config import SECOND
from mtdg_stream.messages import MAX_PRICE, MAX_SIZE, MIN_PRICE, Columns
from mtdg_stream.tapes.best import Book
from mtdg_stream.tapes.columns import NUMBERS
from mtdg_stream.tapes.files import Notes, refuse

Arrays = dict[str, np.ndarray]
#: The last quote before some rows of a day, by column. Empty if there is none.
Standing = dict[str, float]
_QUOTE = ("bid", "ask", "bid_size", "ask_size")
_STALE_QUOTES, _STALE_TRADES = 60 * SECOND, 20
_WHOLE = {"side": np.int8, "venue": np.int32}
_SAMPLE = 5000  # rows


def checked(frame: pl.DataFrame, notes: Notes) -> Arrays:
    """A reader's frame as arrays in which every row is a usable trade or quote."""
    arrays = {name: frame[name].to_numpy(writable=True) for name in ("ts", "seq", "venue", *NUMBERS) if name in frame}
    if "side" in frame:
        arrays["side"] = frame["side"].fill_null(0).to_numpy(writable=True)
    for name in (name for name in NUMBERS if name in arrays and len(frame)):
        limit = MAX_SIZE if name.endswith("size") else MAX_PRICE
        least = np.fmin.reduce(arrays[name])
        if least < 0 or np.fmax.reduce(arrays[name]) > limit:
            refuse(frame, pl.Series(arrays[name] < 0), frame[name], "is negative")
            refuse(frame, pl.Series(arrays[name] > limit), frame[name], f"is above the limit of {limit:g}")
        if limit == MAX_PRICE and least < MIN_PRICE:
            cause = f"is below the smallest price, {MIN_PRICE:g}: scale the prices up"
            refuse(frame, pl.Series((arrays[name] < MIN_PRICE) & (arrays[name] > 0)), frame[name], cause)
    usable = np.zeros(len(frame), bool)
    for side in (side for side in ("bid", "ask") if side in arrays):
        usable |= arrays[side] >= 0
    if "price" in arrays:
        price = arrays["price"]
        price[price == 0] = np.nan
        if "size" in arrays and (priceless := np.count_nonzero(usable & np.isnan(price) & (arrays["size"] > 0))):
            notes.skipped["no_price"] += int(priceless)  # the row's quote is still taken
        usable |= price > 0
    if usable.all():
        return arrays
    notes.skipped["no_price"] += int((~usable).sum())
    return taken(arrays, usable)


def taken(arrays: Arrays, rows: np.ndarray | slice) -> Arrays:
    return {name: column[rows] for name, column in arrays.items()}


def _column(arrays: Arrays, name: str) -> np.ndarray:
    if name in arrays:
        return arrays[name]
    return np.zeros(len(arrays["ts"]), _WHOLE[name]) if name in _WHOLE else np.full(len(arrays["ts"]), np.nan)


def joined(pieces: list[Arrays]) -> Arrays:
    if len(pieces) == 1:
        return pieces[0]
    names = {name for piece in pieces for name in piece}
    return {name: np.concatenate([_column(piece, name) for piece in pieces]) for name in names}


def in_order(arrays: Arrays) -> Arrays:
    ts = arrays["ts"]
    return arrays if (ts[1:] >= ts[:-1]).all() else taken(arrays, np.argsort(ts, kind="stable"))


def repeats(arrays: Arrays) -> np.ndarray:
    """Which rows of a recorded feed have the seq and ts of an earlier one."""
    order = np.lexsort((arrays["seq"], arrays["ts"]))
    repeated = np.zeros(len(order), bool)
    repeated[order[1:]] = (np.diff(arrays["seq"][order]) == 0) & (np.diff(arrays["ts"][order]) == 0)
    return repeated


def _latest(absent: np.ndarray) -> np.ndarray:
    """For each row, the last one up to it that is not absent, or -1."""
    return np.maximum.accumulate(np.where(absent, -1, np.arange(len(absent))))


def complete(arrays: Arrays, book: Book, standing: Standing) -> Columns:
    """Every column, and both sides of the best quote: the side that a row leaves out stands as it was."""
    names = (*Columns._fields, *{"venue"} & arrays.keys())
    arrays = {name: np.require(_column(arrays, name), None, ["C", "W"]) for name in names}
    if "venue" in arrays:
        book.consolidate(arrays)
        del arrays["venue"]
    absent = {side: np.isnan(arrays[side]) for side in ("bid", "ask")}
    for side, other in () if np.array_equal(absent["bid"], absent["ask"]) else (("bid", "ask"), ("ask", "bid")):
        if (gaps := absent[side] & ~absent[other]).any():
            latest = _latest(absent[side])[gaps]
            for name in (side, f"{side}_size"):
                arrays[name][gaps] = np.where(latest < 0, standing.get(name, 0), arrays[name][latest])
    return Columns(**arrays)


def last_quote(columns: Columns) -> Standing:
    at = len(columns.ts) - 1 - int(np.argmin(np.isnan(columns.bid[::-1])))
    return {} if np.isnan(columns.bid[at]) else {name: getattr(columns, name)[at] for name in ("ts", *_QUOTE)}


def attach_quotes(columns: Columns, standing: Standing) -> None:
    """Give each trade the quote that stood before it, as a file of both would. It tells the engine nothing
    new, except at an open: the first trades meet the book that was left standing from before it."""
    trades = np.flatnonzero(absent := np.isnan(columns.bid))
    latest = _latest(absent)[trades]
    for name in _QUOTE:
        column = getattr(columns, name)
        column[trades] = np.where(latest < 0, standing.get(name, np.nan), column[latest])


def trades_after_quotes(columns: Columns, last: Standing) -> int:
    """The trades that come long after the last quote, if there are enough to matter."""
    if not np.isnan(columns.bid[-1]):
        return 0
    count = int(np.count_nonzero(columns.ts > last["ts"] + _STALE_QUOTES)) if last else len(columns.ts)
    return count if count >= min(_STALE_TRADES, len(columns.ts)) else 0


def doubts(columns: Columns, has_quotes: bool) -> Iterator[str]:
    """What a sample of the day's trades suggests has been misread."""
    trades = np.flatnonzero(columns.price[:_SAMPLE] > 0)
    moves = np.diff(np.log(columns.price[trades]))
    if len(moves) >= 20 and np.mean(np.abs(moves) > 0.2) > 0.1:
        yield "the price often jumps by over 20%, as if instruments were mixed: give --column symbol=NAME"
    votes = np.sign(moves) * columns.side[trades[1:]]
    if not has_quotes and (votes < 0).sum() > 20 + 2 * (votes > 0).sum():
        yield "buys mostly lower the price: if the sides are the resting order's, give --column maker_side=NAME"
