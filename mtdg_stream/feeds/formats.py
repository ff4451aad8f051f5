"""Finding the files of a tape, and telling each one's format and symbol. A new format is one entry in READERS."""

import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from mtdg_stream.config import Settings
from mtdg_stream.errors import InputError
from mtdg_stream.feeds import binance, binance_stream, databento, lean, lobster, table, tardis
from mtdg_stream.feeds.columns import find_roles, lacking
from mtdg_stream.feeds.delimited import cells, head_lines
from mtdg_stream.feeds.source import Notes, Source

#: A reader yields frames with ROW and `ts`, and any of `symbol`, `side` and columns.NUMBERS.
READERS: dict[str, Callable[[Source, Settings, Notes], Iterator[pl.DataFrame]]] = {
    "table": table.read,
    "lobster": lobster.read,
    "lean": lean.read,
    "databento": databento.read,
    "binance": binance.read,
    "binance-stream": binance_stream.read,
    "tardis": tardis.read,
}
#: The formats whose market is known.
SESSIONS = dict.fromkeys(("lobster", "lean"), (lobster.HOURS, lobster.ZONE))

_TAPE_SUFFIX = re.compile(
    r"\.(csv|tsv|parquet|pq|feather|arrow|ipc|jsonl|ndjson|dbn|gz|zst|zip|xlsx?|7z|bz2|xz)$", re.I
)
_UNREADABLE = {b"7z\xbc\xaf": "a 7z archive", b"BZh": "a bzip2 archive", b"\xfd7zXZ": "an xz archive"}
_UNREADABLE |= {b"\xd0\xcf\x11\xe0": "an Excel workbook", b"PK\x03\x04": "a workbook, or a zip within a zip"}
_DATE = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d(?:[-_.]?[01]\d[-_.]?[0-3]\d|-[01]\d)|\d\d[-_.]\d\d[-_.](?:19|20)\d\d)(?!\d)(?:[-_.T:]+\d+Z?(?![A-Z]))*"
)
_NOT_A_SYMBOL = re.compile(
    r"(?<![a-z0-9])(trades?|quotes?|ticks?|tape|data|export|nbbo|bbo|(day|chunk)[-_]?\d+|part[-_.]?\d.*)(?![a-z0-9])"
    r"|.*[0-9a-f]{8}-?[0-9a-f]{4}-?[0-9a-f]{4}-?[0-9a-f]{4}.*|^\w+=.*",  # a generated name, or a partition's folder
    re.I,
)


@dataclass(frozen=True)
class TapeFile:
    """`symbol` is what the names say. It gives way to a symbol column, which `has_symbols` allows for."""

    source: Source
    format: str
    symbol: str
    has_symbols: bool = False
    fault: str | None = None


def symbol_from_name(source: Source) -> str:
    """What is left of the file's name without its date and words such as "trades"; else of a folder's.

    >>> symbol_from_name(Source(Path("K.TO_2007-05-01.csv.gz")))
    'K.TO'
    >>> symbol_from_name(Source(Path("/ticks/BAC/trades/20131007.csv")))
    'BAC'
    """
    stem = re.sub(r"\.(csv|tsv|txt|dat|parquet|pq|feather|arrow|ipc|jsonl?|ndjson|dbn)$", "", source.name, flags=re.I)
    folders = Path(os.path.abspath(source.path)).parent.parts[:0:-1]
    for key, is_partition, value in (folder.partition("=") for folder in folders):
        if is_partition and "symbol" in find_roles([key], {}):
            return unquote(value)
    path = re.sub(r"(^|/)(\d\d?/)+(19|20)\d\d(?=/)", "", "/".join((stem, *folders)))  # 2024/01/08, backwards
    for name in path.split("/"):
        for piece in _DATE.split(_NOT_A_SYMBOL.sub("", name)):
            if not re.fullmatch(r"\d{0,2}", symbol := piece.strip("-_. ")):
                return unquote(symbol)
    return stem


def _detect(source: Source, settings: Settings) -> tuple[str | None, bool]:
    """The format, if any fits, and whether the rows may name their symbols."""
    for name, pattern in (("lobster", lobster.NAME), ("binance", binance.NAME)):
        if pattern.match(source.name) and source.name.lower().endswith(".csv"):
            return name, False
    head = source.head()
    for magic, what in _UNREADABLE.items():
        if head.startswith(magic):
            raise InputError(f"this is {what}: unpack it, or save it as CSV")
    if head.startswith((b"DBN", b"PAR1", b"ARROW1")):
        return "databento" if head.startswith(b"DBN") else "table", True
    lines = head_lines(head, settings.encoding)
    text = "\n".join(lines).strip()
    if any(binance_stream.LINE.match(line.encode(errors="replace")) for line in lines[:5]):
        return "binance-stream", True
    if table.JSON.match(text):
        roles = find_roles(list(set(re.findall(r'"([^"]+)"\s*:', text))), settings.columns)
        return None if lacking(roles) else "table", "symbol" in roles
    names = table.find_header(lines, settings).names
    roles = find_roles(names, settings.columns)
    if {"ts_event", "publisher_id"} <= set(map(databento.own_name, names)):
        return "databento", True
    if not lacking(roles):
        is_tardis = {"exchange", "local_timestamp"} <= set(names)
        return ("tardis" if is_tardis else "binance" if "is_buyer_maker" in names else "table", "symbol" in roles)
    if lean.NAME.match(source.name) or lean.ARCHIVE.match(source.path.name):
        return "lean", False
    return "binance" if text and binance.flag_position(cells(text.split("\n")[0], ",")) in (5, 6) else None, False


def _describe(source: Source, settings: Settings, named: bool) -> TapeFile | None:
    """None for a file in a folder that neither reads nor is named like a tape."""
    symbol, expected = symbol_from_name(source), named or _TAPE_SUFFIX.search(source.member or source.path.name)
    try:
        detected, has_symbols = _detect(source, settings)
    except InputError as error:
        return TapeFile(source, "table", symbol, fault=str(error)) if expected else None
    if detected is None and not expected:
        return None
    name = settings.format or detected or "table"
    pattern = {"lobster": lobster.NAME, "binance": binance.NAME, "lean": lean.NAME}.get(name)
    if pattern and (found := pattern.match(source.name)):
        symbol = found["symbol"]
    source = lobster.half(source, "message") if name == "lobster" else source
    return TapeFile(source, name, symbol.upper() if name == "lean" else symbol, has_symbols or name != detected)


def _walk(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if path.is_dir():
        found = (Path(folder, name) for folder, _, names in os.walk(path, followlinks=True) for name in names)
        return sorted(file for file in found if not _is_hidden(file.relative_to(path).parts))
    if day := lean.ARCHIVE.fullmatch(path.name):
        return sorted(file for kind in ("trade", "quote") if (file := path.with_name(f"{day[1]}_{kind}.zip")).exists())
    return [path]


def _is_hidden(parts: Iterable[str]) -> bool:
    return any(part.startswith((".", "~$")) or part == "__MACOSX" for part in parts)


def _members(path: Path) -> list[Source]:
    if path.suffix.lower() != ".zip":
        return [Source(path)]
    with zipfile.ZipFile(path) as archive:
        names = sorted(name for name in archive.namelist() if name[-1:] != "/" and not _is_hidden(name.split("/")))
    return [Source(path, name) for name in names]


def discover(paths: Iterable[str | PathLike[str]], settings: Settings) -> tuple[list[TapeFile], list[str]]:
    """The tape files under `paths`, each once, and the names of the other files there."""
    if settings.format not in (None, *READERS):
        raise InputError(f"format: {settings.format!r} is not one of {', '.join(READERS)}")
    find_roles([], settings.columns)
    files: dict[tuple[Path, str | None], TapeFile] = {}
    ignored, roots = [], [Path(path) for path in paths]
    for root in roots:
        for path in _walk(root):
            try:
                sources = _members(path)
            except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError) as error:
                fault = f"the archive is truncated or damaged ({error})"
                symbol = found["symbol"] if (found := binance.NAME.match(path.name)) else symbol_from_name(Source(path))
                symbol = symbol.upper() if lean.ARCHIVE.match(path.name) else symbol
                files[path, None] = TapeFile(Source(path), "table", symbol, fault=fault)
                continue
            for source in sources:
                if file := _describe(source, settings, named=path == root and len(sources) == 1):
                    files.setdefault((file.source.path.resolve(), file.source.member), file)
                else:
                    ignored.append(str(source))
    if not files:
        raise InputError(f"found no tape in {', '.join(map(str, roots))}")
    return list(files.values()), ignored
