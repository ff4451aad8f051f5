"""Any table of trades, quotes or both: CSV and its kin, Parquet, Feather, JSON lines, or a data frame."""

import io
import re
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np
import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import values
from mtdg_stream.tapes.columns import NUMBERS, lacking, require_roles
from mtdg_stream.tapes.delimited import Layout, cells, find_header, head_lines, text_blocks
from mtdg_stream.tapes.files import ROW, File, Notes, refuse
from mtdg_stream.tapes.formats import COLUMNAR, JSON, Format, Frames, Preview
from mtdg_stream.tapes.times import TimeReader, date_in_name

_ROWS = 250_000


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    head = file.head()
    lines = head_lines(head, settings.encoding)
    text = "".join(lines).strip()
    if head.startswith(COLUMNAR):
        frames = _columnar(file, head)
    elif JSON.match(text):
        frames = _json(text_blocks(file.blocks(), settings.encoding, notes), is_array=text[0] == "[")
    elif not text:
        raise InputError("the file is empty")
    else:
        return read_delimited(file, find_header(lines, settings), lines, settings, notes)
    return interpret(frames, settings, notes, date_in_name(file.name))


def read_delimited(file: File, layout: Layout, lines: list[str], settings: Reading, notes: Notes) -> Frames:
    roles = require_roles(layout.names, settings.columns)
    wanted: dict[str, type[pl.DataType]] = dict.fromkeys(roles.values(), pl.String)
    if settings.decimal == "." or (settings.decimal is None and layout.delimiter != ";"):
        wanted |= {roles[role]: pl.Float64 for role in NUMBERS if role in roles}
    first_row = cells(lines[layout.skip], layout.delimiter) if len(lines) > layout.skip else []
    if dict(zip(layout.names, first_row, strict=False)).get(roles["time"], "").isdigit():
        wanted[roles["time"]] = pl.Int64
    if "seq" in layout.names:
        wanted["seq"] = pl.String
    frames = layout.frames(text_blocks(file.blocks(), settings.encoding, notes), wanted, notes)
    unused = [name for name in layout.names if name and name not in wanted]
    if unused:
        notes.columns["unused"] = " ".join(unused[:12])
    venue = next((k for k, name in enumerate(layout.names) if name.lower() in ("ex", "exchange", "venue")), None)
    if venue is not None and "price" not in roles and not re.match("best|nbb", roles["bid"], re.I):
        rows = (cells(line, layout.delimiter) for line in lines[layout.skip : -1])
        if len({row[venue] for row in rows if len(row) > venue}) > 1:
            notes.warn("the quotes name several venues, and are taken as one book: they must be the best across all")
    return interpret(frames, settings, notes, date_in_name(file.name), roles, layout.delimiter == ";")


def _columnar(file: File, head: bytes) -> Frames:
    with file.path.open("rb") as raw:
        is_plain = file.member is None and raw.read(4) == head[:4]
    data = file.path if is_plain else io.BytesIO(b"".join(file.blocks()))
    table = pl.scan_parquet(data, glob=False) if head.startswith(b"PAR1") else pl.scan_ipc(data, glob=False)
    for start in range(0, table.select(pl.len()).collect().item(), _ROWS):
        yield table.slice(start, _ROWS).collect().with_row_index(ROW, start + 1)


def _json(blocks: Iterable[bytes], is_array: bool) -> Frames:
    if is_array:
        yield pl.read_json(b"".join(blocks), infer_schema_length=None).with_row_index(ROW, 1)
        return
    first = 1
    for block in blocks:
        if b"NaN" in block:  # as Python writes a missing number
            block = re.sub(rb'(?<=":)\s*NaN', b"null", block)
        lines = {number: line for number, line in enumerate(block.split(b"\n"), first) if line.strip()}
        first += block.count(b"\n")
        if not lines:
            continue
        try:
            frame = pl.read_ndjson(b"\n".join(lines.values()), infer_schema_length=None)
            yield frame.with_columns(pl.Series(ROW, list(lines)))
        except pl.exceptions.PolarsError:
            for number, line in lines.items():
                try:
                    msgspec.json.decode(line, type=dict)
                except (msgspec.DecodeError, RecursionError) as error:
                    raise InputError(f"row {number}: {error}") from None
            raise


def read_frame(frame: Any, settings: Reading, notes: Notes) -> Frames:
    """A polars or pandas frame. A pandas index counts as a column."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, pl.DataFrame):
        if frame.index.name is None and frame.index.dtype.kind == "M":
            frame = frame.rename_axis("ts")
        frame = frame.reset_index(drop=any(name is None or name in frame.columns for name in frame.index.names))
        frame = pl.DataFrame({str(name): _from_pandas(column) for name, column in frame.items()})
    return interpret(frame.with_row_index(ROW, 1).iter_slices(_ROWS), settings, notes)


def _from_pandas(column: Any) -> pl.Series:
    """polars' own conversion needs pyarrow."""
    if getattr(column.dtype, "tz", None) is not None:
        return pl.Series(column.dt.tz_convert(None).to_numpy("datetime64[ns]")).dt.replace_time_zone("UTC")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
        return pl.Series(column.to_numpy("datetime64[ns]" if column.dtype.kind == "M" else None))
    return pl.Series([None if gone else str(x) for x, gone in zip(column, column.isna(), strict=True)], dtype=pl.String)


def interpret(
    frames: Iterable[pl.DataFrame],
    settings: Reading,
    notes: Notes,
    file_date: str | None = None,
    known_roles: dict[str, str] | None = None,
    semicolons: bool = False,
) -> Frames:
    """From a table's own columns to the readers' common ones."""
    times, mark, seen_signs = TimeReader(settings, notes, file_date), settings.decimal, set[int]()
    for frame in frames:
        roles = known_roles or require_roles([name for name in frame.columns if name != ROW], settings.columns)
        notes.columns |= roles
        notes.keep_order |= {"type", "ts", "seq"} <= set(frame.columns)  # a recorded feed
        if frame[roles["time"]].null_count():
            blank = pl.all_horizontal(frame[name].is_null() for name in roles.values())
            frame = notes.drop(frame, "empty_row", blank)
        if frame.is_empty():
            continue
        numeric = {role: roles[role] for role in NUMBERS if role in roles}
        mark = mark or values.decimal_mark((frame[name] for name in numeric.values()), semicolons)  # type: ignore[assignment]
        out = {ROW: frame[ROW], "ts": times.read(frame, roles["time"], roles.get("date"))}
        out |= {role: values.numbers(frame, name, mark or ".") for role, name in numeric.items()}
        if "price" in out and (role := next((r for r in ("maker_side", "side", "buyer_is_maker") if r in roles), None)):
            is_trade = out["price"].fill_nan(None) > 0
            out["side"] = values.signs(frame, roles[role], is_trade, role == "buyer_is_maker")
            out["side"] = -out["side"] if role == "maker_side" else out["side"]
            if -1 not in seen_signs:
                seen_signs.update(out["side"].filter(is_trade).unique())
        if (
            roles.get("price", "").lower().startswith("last")
            and "bid" in out
            and "type" not in roles
            and not out["price"].null_count()
        ):
            notes.warn(
                f"every row has a {roles['price']}, and is taken as a trade: if these are snapshots, that is wrong"
            )
        if notes.keep_order and "seq" in frame:
            out["seq"] = frame["seq"].cast(pl.Float64, strict=False)
        if "symbol" in roles:
            out["symbol"] = frame[roles["symbol"]].cast(pl.String).str.strip_chars()
            refuse(frame, out["symbol"].fill_null("") == "", frame[roles["symbol"]], "a row needs a symbol")
            if "symbol_suffix" in roles:
                suffix = frame[roles["symbol_suffix"]].cast(pl.String).str.strip_chars().fill_null("")
                out["symbol"] = (out["symbol"] + "." + suffix).zip_with(suffix != "", out["symbol"])
        result = pl.DataFrame(out)
        yield _by_type(result, values.words(frame[roles["type"]]), notes) if "type" in roles else result
    if seen_signs == {0, 1}:
        notes.warn("the sides are buy or unknown, never sell: if 0 means a sell, write it as -1")


def _by_type(frame: pl.DataFrame, kinds: pl.Series, notes: Notes) -> pl.DataFrame:
    """Follow a column that says what each row is. One that says anything else is about something else."""
    kinds = kinds.str.strip_prefix("best_").replace("last", "trade")
    known = kinds.is_in(["trade", "quote", "bid", "ask"])
    if not known.any() or "price" not in frame.columns:
        return frame
    for side in ("bid", "ask"):
        if (kinds == side).any() and side not in frame.columns:  # one price column serves trades and both sides
            moved = {side: "price", f"{side}_size": "size"}
            frame = frame.with_columns(
                pl.when(kinds == side).then(pl.col(old)).alias(new) for new, old in moved.items() if old in frame
            )
    frame = frame.with_columns(
        pl.when(kinds == "trade").then(pl.col(name)).alias(name) for name in ("price", "size") if name in frame
    )
    return notes.drop(frame, "other_type", ~known)


def has_symbols(preview: Preview) -> bool:
    return preview.head.startswith(COLUMNAR) or "symbol" in preview.roles


FORMAT = Format(lambda preview: preview.head.startswith(COLUMNAR) or not lacking(preview.roles), read, has_symbols)
