"""The file format seam: what a vendor's module declares, and what it is shown of a file."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mtdg_stream.config import Reading
from mtdg_stream.tapes.columns import find_roles
from mtdg_stream.tapes.containers import COLUMNAR, JSON, NUMPY, Frames
from mtdg_stream.tapes.delimited import find_header, head_lines
from mtdg_stream.tapes.files import File, Notes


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
    def text(self) -> str:
        """The head without its white space."""
        return "".join("".join(self.lines[:20]).split())

    @cached_property
    def is_delimited(self) -> bool:
        return not self.head.startswith((*COLUMNAR, NUMPY, b"PK")) and not JSON.match(self.text)

    @cached_property
    def sample(self) -> dict[str, list[str]]:
        """The first rows by column; of JSON, only the keys."""
        if self.is_delimited:
            return find_header(self.lines, self.settings).sample(self.lines[:30])
        return {key: [] for key in re.findall(r'"([^"]+)"\s*:', "\n".join(self.lines))}

    @cached_property
    def names(self) -> list[str]:
        return list(self.sample)

    @cached_property
    def roles(self) -> dict[str, str]:
        """By the usual names alone."""
        return find_roles(self.names, self.settings.columns)


class Format(NamedTuple):
    #: May raise NotATape.
    recognises: Callable[[Preview], object]
    #: Yields frames with ROW and `ts`, and any of `symbol`, `side`, `venue` (from best.numbered) and columns.NUMBERS.
    read: Callable[[File, Reading, Notes], Frames]
    #: Whether its rows may name their symbols.
    has_symbols: Callable[[Preview], bool] = lambda _: False
    #: The symbol in a file's name, where the vendor has a way of its own to put it there.
    symbol: Callable[[File], str | None] = lambda _: None
    #: The files that are read along with one that is named.
    companions: Callable[[Path], list[Path]] = lambda _: []
    #: Of several files that are read as one, that which stands for all.
    main_file: Callable[[File], File] = lambda file: file
