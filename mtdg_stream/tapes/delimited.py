"""Delimited text as people save it, read in blocks of whole lines."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, repeat, zip_longest

import numpy as np
import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.columns import find_roles, lacking
from mtdg_stream.tapes.files import ROW, File, Notes, refuse
from mtdg_stream.tapes.values import decimal_mark, numbers
from mtdg_stream.text import decode, encoding_of

DELIMITERS = ",;\t|"
_LONGEST_LINE = 32 << 20
Types = Mapping[str, type[pl.DataType]]


def head_lines(head: bytes, encoding: str | None = None) -> list[str]:
    return (head.decode(encoding, "replace").lstrip("\ufeff") if encoding else decode(head)).splitlines()[:200]


def cells(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line.replace("\0", "")], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def text_blocks(blocks: Iterable[bytes], encoding: str | None, notes: Notes) -> Iterator[bytes]:
    """UTF-8 with line feeds. Each block ends a line, outside quotes, but the last may lack its line feed."""
    blocks = iter(blocks)
    first = next(blocks, b"")
    is_ascii = first.isascii() and b"\0" not in first[:200]
    name = encoding or ("utf-8" if is_ascii else encoding_of(first))
    decoder, rest = codecs.getincrementaldecoder(name)("replace"), b""
    for block in chain([first], blocks):
        if name != "utf-8" or not (is_ascii if block is first else block.isascii()):
            block = decoder.decode(block).replace("\ufeff", "").encode(errors="replace")
            if name == "cp1252" and not encoding:
                notes.warn(
                    "the text is not Unicode and was read as Windows-1252; if a name looks wrong, give --encoding"
                )
        text, held = (rest + block, b"") if not block.endswith(b"\r") else (rest + block[:-1], b"\r")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = text.rfind(b"\n") + 1
        if b'"' in text and text.count(b'"', 0, end) % 2:  # the cut would fall inside a quoted cell
            end = text.rfind(b"\n", 0, text.rfind(b'"', 0, end)) + 1 or end
        if end:
            yield text[:end]
        rest = text[end:] + held
        if len(rest) > _LONGEST_LINE:
            raise InputError("a line is longer than 32 MB: this is not a table")
    if rest := rest.replace(b"\r", b"\n").rstrip(b"\x1a"):
        yield rest


def _count(text: bytes | memoryview, byte: str) -> int:
    """In pieces that stay in the cache."""
    codes = np.frombuffer(text, np.uint8)
    return sum(int(np.count_nonzero(codes[k : k + 2**18] == ord(byte))) for k in range(0, len(codes), 2**18))


def _is_trailer(row: list[str]) -> bool:
    """NYSE ends a file with its date and the count of its rows."""
    return row[0] == "END" and all(cell.isdigit() or not cell for cell in row[1:])


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str]
    skip: int = 0  # lines before the first row

    def sample(self, lines: list[str]) -> dict[str, list[str]]:
        """The rows among these first lines, by column. The last line may be cut short."""
        body = lines[self.skip : -1] or lines[self.skip :]
        rows = csv.reader((line.replace("\0", "") for line in body), delimiter=self.delimiter, skipinitialspace=True)
        try:
            whole = [row for row in rows if any(row) and row != self.names and row[0] != "END" and len(row) > 1]
        except csv.Error:
            whole = []
        columns = chain(zip_longest(*whole, fillvalue=""), repeat(("",) * len(whole)))
        return {name: list(map(str.strip, column)) for name, column in zip(self.names, columns, strict=False)}

    def frames(self, blocks: Iterable[bytes], wanted: Types, notes: Notes) -> Iterator[pl.DataFrame]:
        """The wanted columns, and ROW. Where a block does not parse as the wanted types, it comes as text."""
        line = 1
        for block in blocks:
            start, above = 0, line
            while line <= self.skip and start < len(block):
                start, line = block.find(b"\n", start) + 1 or len(block), line + 1
            if (end := block.rfind(b"\nEND", -1000) + 1) and _is_trailer(
                cells(block[end:].decode().strip(), self.delimiter)
            ):
                block = block[:end]
                notes.skipped["header_or_comment"] += 1
            if start < len(block):
                rows = memoryview(block)[start:]
                lines = _count(rows, "\n") + (not block.endswith(b"\n"))
                is_regular = _count(rows, self.delimiter) == lines * (len(self.names) - 1)
                frame = self._regular(block, line - above, wanted, line, lines) if is_regular else None
                yield self._irregular(block[start:], wanted, line, notes) if frame is None else frame
                line += lines

    def _regular(self, block: bytes, skip: int, wanted: Types, line: int, lines: int) -> pl.DataFrame | None:
        """The fast way, for a block in which every line has every cell."""
        positions = sorted(self.names.index(name) for name in wanted)
        for types in (wanted, {}):
            schema = {
                f"{k}": types.get(name, pl.String) if k in positions else pl.String for k, name in enumerate(self.names)
            }
            try:
                table = pl.scan_csv(block, has_header=False, separator=self.delimiter, schema=schema, skip_lines=skip)
                frame = table.select(map(str, positions)).collect()
            except pl.exceptions.PolarsError:
                continue
            frame.columns = [self.names[k] for k in positions]
            first = frame.to_series()
            if len(frame) == lines and (types or not (first.str.strip_chars() == first.name).any()):
                return frame.with_row_index(ROW, line)
        return None

    def _irregular(self, block: bytes, wanted: Types, line: int, notes: Notes) -> pl.DataFrame:
        positions, width, rows = [self.names.index(name) for name in wanted], len(self.names), []
        needed = max(k for k, name in enumerate(self.names) if name) + 1
        reader = csv.reader(io.StringIO(block.decode()), delimiter=self.delimiter, skipinitialspace=True)
        start, last_line = line, line + _count(block, "\n")
        try:
            for row in reader:
                row, number, start = [cell.strip() for cell in row], start, line + reader.line_num
                if not any(row):
                    notes.skipped["empty_row"] += 1
                elif row == self.names or (len(row) == 1 and row[0].startswith("#")) or _is_trailer(row):
                    notes.skipped["header_or_comment"] += 1
                elif any(row[width:]) or (len(row) < needed and number == last_line):
                    raise InputError(f"row {number}: it has {len(row)} cells, and the table has {width} columns")
                elif any(cell.count("\n") > 1 and self.delimiter in cell for cell in row):
                    raise InputError(f"row {number}: a quotation mark opens here and swallows the rows below")
                else:
                    row += [""] * (width - len(row))
                    rows.append([number, *(row[k] or None for k in positions)])
        except csv.Error as error:
            raise InputError(f"row {start}: {error}") from None
        return pl.DataFrame(rows, schema={ROW: pl.UInt32, **dict.fromkeys(wanted, pl.String)}, orient="row")


def _is_data(row: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    return len(filled) > 1 and 2 * sum(bool(re.match(r"[-+.$]?\d", cell)) for cell in filled) >= len(filled)


def find_header(lines: list[str], settings: Reading) -> Layout:
    """The first line that names a tape's columns; failing that, the likeliest one. If no line above the first row
    is as wide as it, there is no header, and the columns are numbered."""
    best, most = Layout(",", []), (0, 0)
    for number, line in enumerate(lines[:50]):
        delimiter = _delimiter(line)
        if _is_data(row := cells(line, delimiter)) and all(
            _is_data(cells(one, delimiter)) for one in lines[number + 1 : -1][:2] if one
        ):
            is_named = len([name for name in best.names if name]) >= max(len(row) - 1, 2) or most[0] >= 2
            return best if is_named else Layout(delimiter, [str(k) for k in range(1, len(row) + 1)], number)
        for delimiter in (mark for mark in DELIMITERS if mark in line):
            layout = Layout(delimiter, cells(line, delimiter), number + 1)
            roles = find_roles(layout.names, settings.columns)
            if not lacking(roles):
                return layout
            if (len(roles), len(layout.names)) > most:
                best, most = layout, (len(roles), len(layout.names))
    return best


def _delimiter(line: str) -> str:
    return max(DELIMITERS, key=lambda mark: line.count(mark) * (1 if mark == "," else 2))


def headless(lines: list[str], width: int) -> tuple[str, int, list[str]]:
    """For a vendor's file of numbers: the delimiter, the lines above the first row, and that row."""
    for skip, line in enumerate(lines):
        row = cells(line, delimiter := _delimiter(line))
        if len(row) > 2 and row[0].lstrip("-")[:1].isdigit():
            if len(row) < width:
                raise InputError(f"row {skip + 1}: it has {len(row)} cells, and this format has at least {width}")
            return delimiter, skip, row
    raise InputError("it holds no row of numbers")


def numbered_rows(
    file: File,
    names: list[str],
    settings: Reading,
    notes: Notes,
    texts: tuple[str, ...] = (),
    optional: tuple[str, ...] = (),
) -> Iterator[pl.DataFrame]:
    """A headless file's first columns. All hold numbers but `texts`, and only `optional` ones may be empty."""
    lines = head_lines(file.head(), settings.encoding)
    if not any(lines):
        return
    delimiter, skip, first = headless(lines, len(names))
    layout = Layout(delimiter, names + [""] * (len(first) - len(names)), skip)
    wanted: Types = {name: pl.String if name in texts else pl.Float64 for name in names}
    mark: str | None = settings.decimal
    for frame in layout.frames(text_blocks(file.blocks(), settings.encoding, notes), wanted, notes):
        frame = notes.drop(frame, "empty_row", pl.all_horizontal(pl.col(names).is_null()))
        mark = mark or decimal_mark((frame[name] for name in names if name not in texts), False)
        columns = [numbers(frame, frame[name], mark or ".").fill_nan(None) for name in names if name not in texts]
        for column in (column for column in columns if column.name not in optional):
            refuse(frame, column.is_null(), frame[column.name], "is not a number")
        yield frame.with_columns(columns)
