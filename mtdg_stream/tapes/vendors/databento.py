"""Databento: DBN, through Databento's own decoder, and CSV. Schemas TBBO, MBP-1, MBP-10 and trades.

- Action T is a trade. Its side is the aggressor's: B bought, A sold, N is unknown. Its book is the one before it.
- Prices are decimals, or integers in units of 1e-9 where the largest int64 means undefined.
- Times are the exchange's, `ts_event`.
- Each publisher has a book of its own, but in the consolidated schemas, which name the publisher of each side.
"""

import csv
import io
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice

import databento_dbn as dbn
import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import best, values
from mtdg_stream.tapes.containers import Frames
from mtdg_stream.tapes.delimited import find_header, head_lines, text_blocks
from mtdg_stream.tapes.files import ROW, File, NotATape, Notes, refuse
from mtdg_stream.tapes.formats import Format, Preview
from mtdg_stream.tapes.prints import is_among
from mtdg_stream.tapes.times import TimeReader
from mtdg_stream.tapes.vendors.dialects import DATABENTO_OFF_EXCHANGE
from mtdg_stream.text import decode

_NUMBERS = {"price": "price", "size": "size", "bid": "bid_px_00", "ask": "ask_px_00"}
_NUMBERS |= {"bid_size": "bid_sz_00", "ask_size": "ask_sz_00"}
_SCHEMAS = {
    "mbp-1": dbn.MBP1Msg,
    "cmbp-1": dbn.CMBP1Msg,
    "mbp-10": dbn.MBP10Msg,
    "trades": dbn.TradeMsg,
    "mbo": dbn.MBOMsg,
}


def _own_name(name: str) -> str:
    """A column's name as Databento writes it."""
    return name.lower().replace(" ", "_")


def _schema(file: File) -> dbn.Schema | None:
    """The live client writes none into the header, and mixes records: the richest kind among the first is taken."""
    decoder, kinds = dbn.DBNDecoder(), set[object]()
    for block in islice(file.blocks(1 << 20), 4):
        decoder.write(block)
        for record in decoder.decode():
            if isinstance(record, dbn.Metadata) and record.schema is not None:
                return dbn.Schema(str(record.schema))
            kinds.add(type(record))
    return next((dbn.Schema(schema) for schema, kind in _SCHEMAS.items() if kind in kinds), None)


def _as_csv(file: File) -> Generator[bytes, None, None]:
    text = io.BytesIO()
    try:
        schema = _schema(file) or dbn.Schema("trades")
        options = dbn.Encoding("csv"), dbn.Compression("none")
        transcoder = dbn.Transcoder(text, *options, pretty_px=False, pretty_ts=False, map_symbols=True, schema=schema)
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


def _symbology(file: File) -> dict[tuple[str, str], str]:
    """A batch download's symbols, by instrument id and date."""
    if not (path := file.path.with_name("symbology.csv")).exists():
        return {}
    rows = csv.DictReader(decode(path.read_bytes()).splitlines())
    return {(row.get("instrument_id", ""), row.get("date", "")): row.get("raw_symbol", "") for row in rows}


def _symbols(frame: pl.DataFrame, ts: pl.Series, known: dict[tuple[str, str], str]) -> pl.Series:
    names = [frame[name].str.strip_chars() for name in ("symbol", "instrument_id") if name in frame]
    if known and "instrument_id" in frame:
        keys = names[-1] + " " + ts.cast(pl.Datetime("ns")).dt.date().cast(pl.String)
        names.insert(-1, keys.replace_strict({" ".join(key): name for key, name in known.items()}, default=None))
    symbols = pl.select(pl.coalesce(names)).to_series()
    refuse(frame, symbols.is_null(), names[0], "a row needs a symbol")
    return symbols


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    is_dbn = file.head().startswith(b"DBN")
    blocks = text_blocks(_as_csv(file), None, notes) if is_dbn else text_blocks(file.blocks(), settings.encoding, notes)
    return _frames(blocks, is_dbn, _symbology(file), settings, notes)


def of_records(records: bytes, notes: Notes) -> Frames:
    """MBP-1 records with no metadata, as a live session has them. Their symbols are their instrument ids."""
    text, options = io.BytesIO(), (dbn.Encoding("csv"), dbn.Compression("none"))
    transcoder = dbn.Transcoder(
        text,
        *options,
        False,
        False,
        False,
        has_metadata=False,
        schema=dbn.Schema("mbp-1"),
        input_version=dbn.DBN_VERSION,
    )
    transcoder.write(records)
    transcoder.flush()
    return _frames(iter([text.getvalue()]), True, {}, Reading(), notes)


def _frames(
    blocks: Iterator[bytes], is_dbn: bool, known_symbols: dict[tuple[str, str], str], settings: Reading, notes: Notes
) -> Frames:
    first = next(blocks, b"")
    layout = find_header(head_lines(first[:16_384]), Reading())
    layout = replace(layout, names=[_own_name(name) for name in layout.names])
    _check(layout.names)
    roles = {"time": "ts_event", "side": "side", "type": "action", "venue": "publisher_id", **_NUMBERS}
    roles["symbol"] = "symbol" if "symbol" in layout.names else "instrument_id"
    notes.columns = roles = {role: name for role, name in roles.items() if name in layout.names}
    wanted: dict[str, type[pl.DataType]] = dict.fromkeys(
        [*roles.values(), *{"instrument_id"} & {*layout.names}], pl.String
    )
    wanted |= {name: pl.Float64 for role, name in roles.items() if role in _NUMBERS}
    notes.unused = [name for name in layout.names if name not in wanted]
    times, scale = TimeReader(settings, notes), 1e9 if is_dbn else None
    is_by_venue = "bid" in roles and "venue" in roles and "bid_pb_00" not in layout.names

    for frame in layout.frames(chain([first], blocks), wanted, notes):
        frame = notes.drop(frame, "empty_row", pl.col("ts_event").is_null() & pl.col("action").is_null())
        if "bid" not in roles:
            frame = notes.drop(frame, "not_a_trade", values.words(frame["action"]) != "t")
        if settings.venue is not None and "venue" in roles:
            if "bid" in roles and not is_by_venue:
                raise InputError("its quotes are the best of all venues: --venue needs each venue's own")
            frame = best.of_one_venue(frame, "publisher_id", settings.venue, notes)
        elif settings.conditions != "all" and "venue" in roles:
            frame = notes.drop(frame, "off_exchange", is_among(frame["publisher_id"], DATABENTO_OFF_EXCHANGE))
        if frame.is_empty():
            continue
        mark = settings.decimal or values.decimal_mark([frame["price"]], False) or "."
        out = pl.DataFrame(
            {role: values.numbers(frame, frame[name], mark) for role, name in roles.items() if role in _NUMBERS}
        )
        prices = [role for role in ("price", "bid", "ask") if role in roles]
        out = out.with_columns(pl.when(pl.col(role) < 9e18).then(pl.col(role)).alias(role) for role in prices)
        if scale is None and len(known := pl.concat([out[role] for role in prices]).drop_nulls().abs()):
            scale = 1e9 if (known % 1 == 0).all() and (known >= 1e6).any() else 1.0
        is_trade, ts = values.words(frame["action"]) == "t", times.read(frame, "ts_event")
        side = values.words(frame["side"]).replace_strict({"b": 1, "a": -1, "n": 0}, default=None, return_dtype=pl.Int8)
        refuse(frame, side.is_null() & is_trade, frame["side"], "is not B, A or N")
        if "symbol" in roles:
            out = out.with_columns(symbol=_symbols(frame, ts, known_symbols))
        if is_by_venue:
            out = out.with_columns(venue=best.numbered(frame["publisher_id"]))
        out = out.with_columns(values.divided(out[role], scale or 1) for role in prices).with_columns(
            frame[ROW],
            *(pl.col(role).fill_null(0) for role in prices[1:]),
            price=pl.when(is_trade).then("price"),
            size=pl.when(is_trade).then("size"),
            side=side.fill_null(0),
            ts=ts,
        )
        # Spreads trade below zero, where a mid has no meaning for the labeller.
        yield notes.drop(out, "negative_price", pl.any_horizontal(pl.col(prices) < 0))


def _check(names: Iterable[str]) -> None:
    if not {"ts_event", "action", "side", "price", "size"} <= (keys := set(names)):
        what = "bars" if "high" in keys else "snapshots" if "bid_px_00" in keys else "no trades"
        raise NotATape(f"it holds {what}: of Databento's schemas, TBBO, MBP-1, MBP-10, MBO and trades are read")


def _recognises(preview: Preview) -> bool:
    if preview.head.startswith(b"DBN"):
        with closing(_as_csv(preview.file)) as blocks:
            lines = b"".join(islice(blocks, 3)).decode(errors="replace").split("\n", 2)
        if len(lines) < 3 and len(preview.head) < 16_384:
            raise NotATape("it holds no trades, only a header")
        names = lines[0].split(",")
    elif not preview.is_delimited or not {"ts_event", "publisher_id"} <= set(names := [*map(_own_name, preview.names)]):
        return False
    _check(names)
    return True


FORMAT = Format(_recognises, read, has_symbols=lambda _: True)
