"""Databento: DBN, through Databento's own decoder, and CSV. Schemas TBBO, MBP-1, MBP-10 and trades.

- Action T is a trade. Its side is the aggressor's: B bought, A sold, N is unknown. Its book is the one before it.
- Prices are decimals, or integers in units of 1e-9 where the largest int64 means undefined.
- Times are the exchange's, `ts_event`.
"""

import io
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import databento_dbn as dbn
import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import values
from mtdg_stream.tapes.delimited import find_header, head_lines, text_blocks
from mtdg_stream.tapes.files import ROW, File, Notes, refuse
from mtdg_stream.tapes.formats import Format, Frames, Preview
from mtdg_stream.tapes.times import TimeReader

_NUMBERS = {"price": "price", "size": "size", "bid": "bid_px_00", "ask": "ask_px_00"}
_NUMBERS |= {"bid_size": "bid_sz_00", "ask_size": "ask_sz_00"}


def _own_name(name: str) -> str:
    """A column's name as Databento writes it."""
    return name.lower().replace(" ", "_")


def _as_csv(file: File) -> Iterator[bytes]:
    text = io.BytesIO()
    try:
        transcoder = dbn.Transcoder(
            text, dbn.Encoding("csv"), dbn.Compression("none"), pretty_px=False, pretty_ts=False
        )
        for block in file.blocks(2 << 20):
            transcoder.write(block)
            transcoder.flush()
            yield text.getvalue()
            text.seek(0)
            text.truncate()
    except InputError:
        raise
    except (dbn.DBNError, ValueError) as error:
        raise InputError(f"not valid DBN: {error}") from None
    if transcoder.buffer():
        raise InputError("the file is truncated: it ends inside a record")


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    is_dbn = file.head().startswith(b"DBN")
    blocks = text_blocks(_as_csv(file), None, notes) if is_dbn else text_blocks(file.blocks(), settings.encoding, notes)
    first = next(blocks, b"")
    layout = find_header(head_lines(first[:16_384]), Reading())
    layout = replace(layout, names=[_own_name(name) for name in layout.names])
    if not {"ts_event", "action", "side", "price", "size"} <= set(layout.names):
        raise InputError("not one of Databento's schemas TBBO, MBP-1, MBP-10 and trades")
    roles = {"time": "ts_event", "side": "side", "type": "action", **_NUMBERS}
    roles["symbol"] = "symbol" if "symbol" in layout.names else "instrument_id"
    notes.columns = roles = {role: name for role, name in roles.items() if name in layout.names}
    wanted: dict[str, type[pl.DataType]] = dict.fromkeys(
        [*roles.values(), *{"instrument_id"} & {*layout.names}], pl.String
    )
    wanted |= {name: pl.Float64 for role, name in roles.items() if role in _NUMBERS}
    times, scale = TimeReader(settings, notes), 1e9 if is_dbn else None

    for frame in layout.frames(chain([first], blocks), wanted, notes):
        frame = notes.drop(frame, "empty_row", pl.col("ts_event").is_null() & pl.col("action").is_null())
        if "bid" not in roles:
            frame = notes.drop(frame, "not_a_trade", values.words(frame["action"]) != "t")
        if frame.is_empty():
            continue
        mark = settings.decimal or values.decimal_mark([frame["price"]], False) or "."
        out = pl.DataFrame(
            {role: values.numbers(frame, name, mark) for role, name in roles.items() if role in _NUMBERS}
        )
        prices = [role for role in ("price", "bid", "ask") if role in roles]
        out = out.with_columns(pl.when(pl.col(role) < 9e18).then(pl.col(role)).alias(role) for role in prices)
        if scale is None and len(known := pl.concat([out[role] for role in prices]).drop_nulls().abs()):
            scale = 1e9 if (known % 1 == 0).all() and (known >= 1e6).any() else 1.0
        is_trade = values.words(frame["action"]) == "t"
        side = values.words(frame["side"]).replace_strict({"b": 1, "a": -1, "n": 0}, default=None, return_dtype=pl.Int8)
        refuse(frame, side.is_null() & is_trade, frame["side"], "is not B, A or N")
        if names := [frame[name].str.strip_chars() for name in ("symbol", "instrument_id") if name in frame]:
            out = out.with_columns(symbol=pl.coalesce(names))
            refuse(frame, out["symbol"].is_null(), names[0], "a row needs a symbol")
        out = out.with_columns(values.divided(out[role], scale or 1) for role in prices).with_columns(
            frame[ROW],
            *(pl.col(role).fill_null(0) for role in prices[1:]),
            price=pl.when(is_trade).then("price"),
            size=pl.when(is_trade).then("size"),
            side=side.fill_null(0),
            ts=times.read(frame, "ts_event"),
        )
        # Spreads trade below zero, where a mid has no meaning for the labeller.
        yield notes.drop(out, "negative_price", pl.any_horizontal(pl.col(prices) < 0))


def _recognises(preview: Preview) -> bool:
    return preview.head.startswith(b"DBN") or (
        preview.is_delimited and {"ts_event", "publisher_id"} <= set(map(_own_name, preview.names))
    )


FORMAT = Format(_recognises, read, has_symbols=lambda _: True)
