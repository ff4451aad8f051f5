"""A vendor whose file is only a table in its own words, as data. vendors/dialects.py lists them."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import polars as pl


class Codes(NamedTuple):
    """The sale conditions of prints that are no market trades. `pattern` finds the codes in a cell."""

    pattern: str
    reasons: Mapping[str, str]  # from a reason to its codes, with spaces between
    #: The conditions of a venue's quote that cannot be traded against.
    not_firm: str = ""


class Dialect(NamedTuple):
    vendor: str
    #: It has all these columns, in lower case and without punctuation. "a|b" is either.
    marks: str = ""
    #: Or it has no header, and its first row, with commas between the cells, matches this.
    shape: str = ""
    #: Its file's name matches this too.
    file_name: str = ""
    #: What it is, if it holds no trades or quotes.
    not_a_tape: str = ""
    #: Where the usual names do not do: from a role to a column's name or position, or to "" for none.
    columns: Mapping[str, str | int] = {}
    #: By role, what makes its column read like any other.
    convert: Mapping[str, Callable[[pl.Series], pl.Series]] = {}
    #: Of times that name none. --tz overrides it, unless it is UTC.
    zone: str | None = None
    date_order: str | None = None
    codes: Codes | None = None
    #: The venues that report trades which never met a book.
    off_exchange: str = ""
    #: The corrections of prints that stand.
    standing: str = "0"
    #: Whether the quote on a trade's row is its venue's, and not the best of all.
    trades_carry_venue_quotes: bool = False

    def matches(self, keys: set[str], first_row: str | None, file_name: str) -> bool:
        """`keys` are the plain names. `first_row` is given for a table with no header."""
        for mark in self.marks.split():
            if keys.isdisjoint(mark.split("|")):
                return False
        if self.shape and (first_row is None or not re.fullmatch(self.shape, first_row)):
            return False
        return not self.file_name or bool(re.search(self.file_name, file_name, re.I))


def words(meanings: Mapping[str, str], otherwise: str | None = None) -> Callable[[pl.Series], pl.Series]:
    """A converter that translates some words. The rest stay, or become `otherwise`."""

    def convert(column: pl.Series) -> pl.Series:
        text = column.cast(pl.String).str.strip_chars().str.to_lowercase()
        return text.replace_strict(meanings, default=otherwise or text, return_dtype=pl.String)

    return convert
