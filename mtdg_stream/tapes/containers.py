"""A table's own columns, out of whatever holds them. Each frame also has ROW."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
import numpy as np
import polars as pl

from mtdg_stream.errors import InputError
from mtdg_stream.tapes.delimited import text_blocks
from mtdg_stream.tapes.files import ROW, File, Notes

Frames = Iterator[pl.DataFrame]
COLUMNAR, NUMPY = (b"PAR1", b"ARROW1"), b"\x93NUMPY"
JSON = re.compile(r"\[\s*[\[{]|\{")
DAMAGE = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
_ROWS = 250_000


def typed_frames(file: File, head: bytes, text: str, encoding: str | None, notes: Notes) -> Frames | None:
    """None for delimited text. `text` is the head's, trimmed."""
    if head.startswith(COLUMNAR):
        return columnar(file, head)
    if head.startswith(NUMPY) or file.path.suffix.lower() == ".npz":
        return _numpy(file)
    if JSON.match(text):
        blocks = text_blocks(file.blocks(), encoding, notes)
        return _json_lines(blocks) if re.match(r"\{[^\n]*\}\s*\n\s*\{", text) else _json(b"".join(blocks))
    return None


def _slices(frame: pl.DataFrame) -> Frames:
    return frame.with_row_index(ROW, 1).iter_slices(_ROWS)


def columnar(file: File, head: bytes, rows: int = _ROWS) -> Frames:
    with file.path.open("rb") as raw:
        is_plain = file.member is None and raw.read(4) == head[:4]
    data = file.path if is_plain else io.BytesIO(b"".join(file.blocks()))
    table = pl.scan_parquet(data, glob=False) if head.startswith(b"PAR1") else pl.scan_ipc(data, glob=False)
    for start in range(0, table.select(pl.len()).collect().item(), rows):
        yield table.slice(start, rows).collect().with_row_index(ROW, start + 1)


def _numpy(file: File) -> Frames:
    try:
        loaded = np.load(io.BytesIO(b"".join(file.blocks())), allow_pickle=False)
        arrays = [loaded] if isinstance(loaded, np.ndarray) else list(loaded.values())
    except (ValueError, EOFError, zipfile.BadZipFile, OSError) as error:
        raise InputError(f"the array is truncated or damaged ({error})") from None
    if len(arrays) != 1 or not arrays[0].dtype.names or arrays[0].ndim != 1:
        raise InputError("a NumPy file must hold one array, with named fields")
    for start in range(0, len(rows := arrays[0]), _ROWS):
        columns = {name: np.ascontiguousarray(rows[name][start : start + _ROWS]) for name in rows.dtype.names}
        yield pl.DataFrame(columns).with_row_index(ROW, start + 1)


def _without_nan(text: bytes) -> bytes:
    """As Python writes a missing number."""
    return re.sub(rb'(?<=":)\s*NaN', b"null", text) if b"NaN" in text else text


def _json(text: bytes) -> Frames:
    """Lists of objects or of lists: one, one a line, or the only one in an object, as a web API wraps it."""
    try:
        documents = msgspec.json.Decoder().decode_lines(_without_nan(text))
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"the file is truncated, or not JSON: {error}") from None
    rows = [row for document in documents for row in _rows_of(document)]
    if all(isinstance(row, list) for row in rows):
        rows = [dict(zip(map(str, range(1, len(row) + 1)), row, strict=True)) for row in rows]
    if not all(isinstance(row, dict) for row in rows):
        raise InputError("its JSON is not a list of objects, nor one of lists")
    if rows:
        yield from _slices(pl.read_json(msgspec.json.encode(rows), infer_schema_length=None))


def _rows_of(document: object) -> list[Any]:
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    lists = [v for v in document.values() if isinstance(v, list) and v and isinstance(v[0], dict | list)]
    inner = [v for v in document.values() if isinstance(v, dict) and _rows_of(v) != [v]]
    return lists[0] if len(lists) == 1 else _rows_of(inner[0]) if len(inner) == 1 and not lists else [document]


def _json_lines(blocks: Iterable[bytes]) -> Frames:
    first = 1
    for block in blocks:
        lines = {number: line for number, line in enumerate(_without_nan(block).split(b"\n"), first) if line.strip()}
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


def of_frame(frame: Any) -> Frames:
    """A polars or pandas frame. A pandas index counts as a column."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, pl.DataFrame):
        if frame.index.name is None and frame.index.dtype.kind == "M":
            frame = frame.rename_axis("ts")
        frame = frame.reset_index(drop=any(name is None or name in frame.columns for name in frame.index.names))
        frame = pl.DataFrame({str(name): _from_pandas(column) for name, column in frame.items()})
    return _slices(frame)


def _from_pandas(column: Any) -> pl.Series:
    """polars' own conversion needs pyarrow."""
    if getattr(column.dtype, "tz", None) is not None:
        return pl.Series(column.dt.tz_convert(None).to_numpy("datetime64[ns]")).dt.replace_time_zone("UTC")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
        return pl.Series(column.to_numpy("datetime64[ns]" if column.dtype.kind == "M" else None))
    return pl.Series([None if gone else str(x) for x, gone in zip(column, column.isna(), strict=True)], dtype=pl.String)
