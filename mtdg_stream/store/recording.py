"""`--record`: the accepted feed as a tape. A commit holds its additions, which are written after it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from mtdg_stream.errors import MtdgError
from mtdg_stream.messages import encode
from mtdg_stream.service.seams import SymbolChanges
from mtdg_stream.text import file_name


class Addition(NamedTuple):
    """Writing at a stored offset can be repeated, so the tape holds each committed message once."""

    path: str
    offset: int
    lines: bytes

    def write(self) -> None:
        with _reported(self.path):
            Path(self.path).parent.mkdir(parents=True, exist_ok=True)
            with open(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
                file.seek(min(self.offset, file.seek(0, os.SEEK_END)))
                file.write(self.lines)
                file.flush()
                os.fsync(file.fileno())


@contextmanager
def _reported(path: Path | str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise MtdgError(f"cannot record to {path}: {error.strerror}; make room, or change --record") from None


def prepare(folder: Path) -> None:
    with _reported(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def additions(folder: Path, changes: SymbolChanges) -> Iterator[Addition]:
    start = b'{"symbol":%s,' % encode(changes.symbol)
    for date, messages in changes.accepted.items():
        path, lines = folder / file_name(changes.symbol) / f"{date}.jsonl", (start + encode(m)[1:] for m in messages)
        yield Addition(str(path), path.stat().st_size if path.exists() else 0, b"\n".join(lines) + b"\n")
