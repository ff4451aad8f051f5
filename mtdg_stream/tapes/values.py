"""Numbers and words, however a table spells them."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from mtdg_stream.errors import InputError
from mtdg_stream.tapes.files import refuse

MISSING = ["", "nan", "na", "n/a", "#n/a", "null", "none", "-", ".", "\\n", "<na>"]
_NOISE = r"[\s'\x{2019}$€£¥]"


def _proves(mark: str) -> str:
    """Matches a number in which `mark` cannot be a thousands separator."""
    this, other = re.escape(mark), re.escape("," if mark == "." else ".")
    return rf"{this}(\d{{1,2}}|\d{{4,}})([eE].*)?$|(^|\D)0{this}\d|\d{{4}}{this}|{other}\d{{3}}{this}"


def decimal_mark(columns: Iterable[pl.Series], semicolons: bool) -> str | None:
    """The decimal mark that these columns show, or None if no number has any mark."""
    texts = [column.rename("") for column in columns if column.dtype == pl.String]
    if not texts:
        return None
    values = pl.concat(texts).str.strip_chars()
    point, comma = (values.str.contains(_proves(mark)).sum() for mark in ".,")
    if point or comma:
        return "." if point >= comma else ","
    unclear = values.filter(values.str.contains(r"^\d+[.,]\d{3}$" if semicolons else r"^\d+,\d{3}$"))
    if len(unclear):
        raise InputError(
            f"{unclear[0]!r} may hold a decimal mark or a thousands separator: give --decimal . or --decimal ,"
        )
    return None


def numbers(frame: pl.DataFrame, column: pl.Series, mark: str = ".") -> pl.Series:
    if column.dtype == pl.Float32:  # 14.47 must not become 14.4700003
        return column.cast(pl.String).cast(pl.Float64)
    if column.dtype.is_numeric() or column.dtype == pl.Null:
        return column.cast(pl.Float64)
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise InputError(f"column {column.name} holds {column.dtype}, not numbers")
    text = column.cast(pl.String).str.replace_all(_NOISE, "")
    group = "," if mark == "." else "."
    grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{mark}]\d*)?$").fill_null(
        False
    )
    plain = text.str.replace_all(group, "", literal=True).zip_with(grouped, text.str.replace(group, "?", literal=True))
    values = plain.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False)
    bad = values.is_null() & ~text.str.to_lowercase().is_in(MISSING)
    refuse(frame, bad, column, f"is not a number with the decimal mark {mark!r}")
    return values


def divided(column: pl.Series, by: float) -> pl.Series:
    """Correctly rounded. polars multiplies by the reciprocal, and makes 1000200 / 1e4 into 100.02000000000001."""
    return pl.Series(column.name, column.to_numpy() / by, nan_to_null=True)


def words(column: pl.Series) -> pl.Series:
    return column.cast(pl.String).str.strip_chars().str.to_lowercase().fill_null("")


def integers(column: pl.Series) -> pl.Series:
    """Null where a cell is no number."""
    text = column.str.strip_chars() if column.dtype == pl.String else column
    return text.cast(pl.Int64, strict=False).fill_null(text.cast(pl.Float64, strict=False).cast(pl.Int64, strict=False))


def translated(column: pl.Series, meaning: Callable[[str], object], kind: type[pl.DataType]) -> pl.Series:
    """`meaning` of each cell, trimmed, of a column that has few distinct ones."""
    if isinstance(column.dtype, pl.List):
        column = column.cast(pl.List(pl.String)).list.join(",")
    text = column.cast(pl.String)
    if len(usual := text.head(2000).drop_nulls().unique()) <= 3:  # comparing is quicker than hashing
        picks = np.zeros(len(text), np.uint8)
        for k, spelling in enumerate(usual, 1):
            picks += text.eq_missing(spelling).to_numpy() * np.uint8(k)
        if np.count_nonzero(picks) == text.count():
            return pl.Series(column.name, [meaning(word.strip()) for word in ("", *usual)], kind).gather(picks)
    spellings = (text := text.fill_null("")).unique()
    return text.replace_strict(spellings, [meaning(word.strip()) for word in spellings], return_dtype=kind)
