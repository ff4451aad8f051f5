"""What a reader is given, and what it reports besides its rows."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, cast

import polars as pl
import zstandard
from isal import igzip, isal_zlib

from mtdg_stream.errors import InputError
from mtdg_stream.tapes import workbook

BLOCK = 8 << 20
_COMPRESSED = re.compile(r"\.(gz|gzip|zst|zstd|zip|xz|bz2)$", re.I)


class NotATape(InputError):
    """The file is sound, but holds no trades or quotes. Beside a tape, it is left out."""


@dataclass(frozen=True)
class File:
    """A file, one member of a zip file, or one sheet of a workbook."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return f"{self.path}:{self.member}" if self.member else str(self.path)

    @property
    def name(self) -> str:
        """The file's own name, less any compression suffix."""
        return _COMPRESSED.sub("", PurePosixPath(self.member).name if self.member else self.path.name)

    def blocks(self, size: int = BLOCK) -> Iterator[bytes]:
        """The content, decompressed. Compression is told by the first bytes, not by the name."""
        try:
            if workbook.is_workbook(self.path):
                text = io.BytesIO(workbook.sheets(self.path)[self.member])
                yield from iter(lambda: text.read(size), b"")
                return
            with ExitStack() as stack:
                file: IO[bytes] | io.BufferedIOBase = stack.enter_context(self.path.open("rb"))
                if self.member:
                    file = stack.enter_context(stack.enter_context(zipfile.ZipFile(self.path)).open(self.member))
                magic = file.read(4)
                file.seek(0)
                if magic[:2] == b"\x1f\x8b":
                    file = igzip.IGzipFile(fileobj=file)
                elif magic == b"\xfd7zX":
                    file = stack.enter_context(lzma.open(cast(IO[bytes], file)))
                elif re.match(rb"BZh[1-9]", magic):
                    file = bz2.BZ2File(file)
                if magic == b"\x28\xb5\x2f\xfd":
                    yield from _zstd_blocks(file, size)
                else:
                    yield from iter(lambda: file.read(size), b"")
        except (
            EOFError,
            zlib.error,
            lzma.LZMAError,
            isal_zlib.error,
            gzip.BadGzipFile,
            zipfile.BadZipFile,
            zstandard.ZstdError,
        ) as error:
            raise InputError(f"the archive is truncated or damaged ({error})") from None
        except (OSError, RuntimeError, KeyError) as error:  # zipfile's way to say "encrypted" or "unsupported"
            raise InputError(getattr(error, "strerror", None) or str(error)) from None

    def head(self) -> bytes:
        return next(self.blocks(16_384), b"")


def _zstd_blocks(file: IO[bytes] | io.BufferedIOBase, size: int) -> Iterator[bytes]:
    """zstandard's stream reader takes a truncated frame for the end of the file, so this follows the frames."""
    frame, pending = None, bytearray()
    while data := file.read(16_384):
        while data:
            frame = frame or zstandard.ZstdDecompressor().decompressobj()
            pending += frame.decompress(data)
            data, frame = (frame.unused_data, None) if frame.eof else (b"", frame)
        if len(pending) >= size:
            yield bytes(pending)
            pending.clear()
    if frame is not None:
        raise EOFError("it ends inside a frame")
    if pending:
        yield bytes(pending)


@dataclass
class Notes:
    """What reading one file found out."""

    columns: dict[str, str] = field(default_factory=dict)
    vendor: str | None = None
    unused: list[str] = field(default_factory=list)
    zone: str = "UTC"
    is_local: bool = False  # whether the times named no zone, and got `zone`
    #: The vendor's trading day, for a user who gives none.
    hours: str | None = None
    day_zone: str | None = None
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    keep_order: bool = False
    venues: set[str] = field(default_factory=set)  # those that were passed over

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def drop(self, frame: pl.DataFrame, reason: str, unwanted: pl.Expr | pl.Series) -> pl.DataFrame:
        """The frame without the unwanted rows, which are counted."""
        kept = frame.filter(~unwanted.fill_null(False))
        if len(kept) < len(frame):
            self.skipped[reason] += len(frame) - len(kept)
        return kept


#: The column that holds each row's line number in its file.
ROW = "\0row"


def refuse(frame: pl.DataFrame, bad: pl.Series, values: pl.Series, cause: str) -> None:
    """Raise for the first bad row, if there is one. `cause` follows that row's value."""
    if bad.any():
        at = bad.arg_true()[0]
        value = values[at]
        shown = "is empty, and" if value is None else repr(value[:60] if isinstance(value, str) else value)
        raise InputError(f"row {frame[ROW][at]}: {values.name} {shown} {cause}")
