"""The file format seam: what a vendor's module declares, and what it is shown of a file."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.tapes.columns import find_roles
from mtdg_stream.tapes.delimited import find_header, head_lines
from mtdg_stream.tapes.files import File, Notes

Frames = Iterator[pl.DataFrame]
COLUMNAR = (b"PAR1", b"ARROW1")
JSON = re.compile(r"(\[\s*)?\{")


@dataclass
class Preview:
    """The start of a file. Each view of it is made when it is first asked for."""

    file: File
    settings: Reading

    @cached_property
    def head(self) -> bytes:
        return self.file.head()

    @cached_property
    def lines(self) -> list[str]:
        return head_lines(self.head, self.settings.encoding)

    @cached_property
    def is_delimited(self) -> bool:
        return not self.head.startswith(COLUMNAR) and not JSON.match("".join(self.lines).strip())

    @cached_property
    def names(self) -> list[str]:
        """A header's cells, or the keys of JSON."""
        if self.is_delimited:
            return find_header(self.lines, self.settings).names
        return list(set(re.findall(r'"([^"]+)"\s*:', "\n".join(self.lines))))

    @cached_property
    def roles(self) -> dict[str, str]:
        return find_roles(self.names, self.settings.columns)


class Format(NamedTuple):
    recognises: Callable[[Preview], object]
    #: Yields frames with ROW and `ts`, and any of `symbol`, `side` and columns.NUMBERS.
    read: Callable[[File, Reading, Notes], Frames]
    #: Whether its rows may name their symbols.
    has_symbols: Callable[[Preview], bool] = lambda _: False
    #: The symbol in a file's name, where the vendor has a way of its own to put it there.
    symbol: Callable[[File], str | None] = lambda _: None
    #: The files that are read along with one that is named.
    companions: Callable[[Path], list[Path]] = lambda _: []
    #: Of several files that are read as one, that which stands for all.
    main_file: Callable[[File], File] = lambda file: file
    hours: str | None = None
    zone: str | None = None
