"""Finding the files of a tape, and telling each one's format and symbol."""

import os
import re
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from importlib import import_module
from os import PathLike
from pathlib import Path

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import pieces, table, vendors, workbook
from mtdg_stream.tapes.columns import find_roles, lacking
from mtdg_stream.tapes.files import File, NotATape
from mtdg_stream.tapes.formats import Format, Preview
from mtdg_stream.tapes.naming import symbol_from_name
from mtdg_stream.tapes.vendors import stream

FORMATS: dict[str, Format] = {
    name: stream.format_of(name) if name.endswith("-stream") else import_module(f"{vendors.__name__}.{name}").FORMAT
    for name in vendors.NAMES
} | {"table": table.FORMAT}

_TAPE_SUFFIX = re.compile(
    r"\.(csv|tsv|parquet|pq|feather|arrow|ipc|jsonl|ndjson|dbn|gz|zst|zip|xls[xmb]?|ods|7z|bz2|xz|np[yz])$", re.I
)
_UNREADABLE = {b"7z\xbc\xaf": "a 7z archive", b"Rar!": "a rar archive"}
_UNREADABLE |= dict.fromkeys(
    [b"\xd0\xcf\x11\xe0", b"PK\x03\x04"], "a workbook or a zip, but not named so or within a zip"
)


@dataclass(frozen=True)
class TapeFile:
    """`symbol` is what the names say. It gives way to a symbol column, which `has_symbols` allows for."""

    file: File
    format: str
    symbol: str
    has_symbols: bool = False
    fault: str | None = None


def _symbol(file: File, *formats: Format) -> str:
    return next(filter(None, (format.symbol(file) for format in formats)), None) or symbol_from_name(file)


def _describe(file: File, settings: Reading, named: bool) -> TapeFile | None:
    """None for a file in a folder that neither reads nor is named like a tape. Raises NotATape."""
    preview, expected = Preview(file, settings), named or _TAPE_SUFFIX.search(file.member or file.path.name)
    try:
        for magic, what in _UNREADABLE.items():
            if preview.head.startswith(magic) and file.path.suffix.lower() != ".npz":
                raise InputError(f"this is {what}: unpack it, or save it as CSV")
        detected = next((name for name, format in FORMATS.items() if format.recognises(preview)), None)
        format = FORMATS[name := settings.format or detected or "table"]
        has_symbols = name != detected or format.has_symbols(preview)
        if len(preview.head) < 4000 and preview.is_delimited and _is_only_a_header(preview):
            raise NotATape("it holds no trades, only a header")
    except NotATape:
        raise
    except InputError as error:
        return TapeFile(file, "table", _symbol(file, *FORMATS.values()), fault=str(error)) if expected else None
    return TapeFile(format.main_file(file), name, _symbol(file, format), has_symbols) if detected or expected else None


def _is_only_a_header(preview: Preview) -> bool:
    return sum(bool(line.strip()) for line in preview.lines) == 1 and not lacking(preview.roles)


def _walk(path: Path) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if path.is_dir():
        found = (Path(folder, name) for folder, _, names in os.walk(path, followlinks=True) for name in names)
        return sorted(file for file in found if not _is_hidden(file.relative_to(path).parts))
    return sorted({path, *(file for format in FORMATS.values() for file in format.companions(path))})


def _is_hidden(parts: Iterable[str]) -> bool:
    return any(part.startswith((".", "~$")) or part == "__MACOSX" for part in parts)


def _members(path: Path) -> list[File]:
    if workbook.is_workbook(path):
        return [File(path, name) for name in workbook.sheets(path)]
    if path.suffix.lower() != ".zip":
        return [File(path)]
    with zipfile.ZipFile(path) as archive:
        names = sorted(name for name in archive.namelist() if name[-1:] != "/" and not _is_hidden(name.split("/")))
    return [File(path, name) for name in names]


def discover(paths: Iterable[str | PathLike[str]], settings: Reading) -> tuple[list[TapeFile], list[str]]:
    """The tape files under `paths`, each once, and the names of the other files there."""
    if settings.format not in (None, *FORMATS):
        raise InputError(f"format: {settings.format!r} is not one of {', '.join(FORMATS)}")
    find_roles([], settings.columns)
    found: dict[tuple[Path, str | None], TapeFile] = {}
    ignored, others, roots = [], list[str](), [Path(path) for path in paths]
    for root in roots:
        for path in _walk(root):
            try:
                members = _members(path)
            except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError) as error:
                fault = (
                    str(error) if isinstance(error, InputError) else f"the archive is truncated or damaged ({error})"
                )
                symbol = _symbol(File(path), *FORMATS.values())
                found[path, None] = TapeFile(File(path), "table", symbol, fault=fault)
                continue
            for member in members:
                try:
                    one = _describe(member, settings, named=path == root and len(members) == 1)
                except NotATape as error:
                    one, others = None, [*others, f"{member}: {error}"][:5]
                if one:
                    found.setdefault((one.file.path.resolve(), one.file.member), one)
                else:
                    ignored.append(str(member))
    if not found:
        raise InputError("\n".join(others) or f"found no tape in {', '.join(map(str, roots))}")
    tapes = {one.file: one for one in found.values()}
    sound = [file for file, one in tapes.items() if not one.fault and one.format == "table"]
    for file, symbol in pieces.symbols(sound, settings).items():
        tapes[file] = replace(tapes[file], symbol=symbol)
    return list(tapes.values()), ignored
