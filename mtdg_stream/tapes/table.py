"""Any table of trades, quotes or both, in any container."""

import polars as pl

from mtdg_stream.config import Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes import containers
from mtdg_stream.tapes.columns import NUMBERS, lacking
from mtdg_stream.tapes.containers import COLUMNAR, DAMAGE, NUMPY, Frames
from mtdg_stream.tapes.delimited import Layout, find_header, head_lines, text_blocks
from mtdg_stream.tapes.files import ROW, File, NotATape, Notes
from mtdg_stream.tapes.formats import Format, Preview
from mtdg_stream.tapes.interpreter import SIDE_SIZES, Interpreter
from mtdg_stream.tapes.meaning import dialect_of, roles_of, understand


def read(file: File, settings: Reading, notes: Notes) -> Frames:
    head = file.head()
    lines = head_lines(head, settings.encoding)
    text = "\n".join(lines).strip()
    if frames := containers.typed_frames(file, head, text, settings.encoding, notes):
        return _read_typed(frames, file.name, settings, notes)
    if not text:
        raise InputError("the file is empty")
    return read_delimited(file, find_header(lines, settings), lines, settings, notes)


def read_frame(frame: object, settings: Reading, notes: Notes) -> Frames:
    return _read_typed(containers.of_frame(frame), "", settings, notes)


def read_delimited(file: File, layout: Layout, lines: list[str], settings: Reading, notes: Notes) -> Frames:
    meaning = understand(sample := layout.sample(lines), file.name, settings, notes)
    roles = meaning.roles
    wanted: dict[str, type[pl.DataType]] = dict.fromkeys(
        [*roles.values(), *meaning.marks, *{"seq"} & {*sample}], pl.String
    )
    if settings.decimal == "." or (settings.decimal is None and layout.delimiter != ";"):
        wanted |= {roles[role]: pl.Float64 for role in NUMBERS + SIDE_SIZES if role in roles}
    if "".join(sample[roles["time"]][:1]).isdigit():
        wanted[roles["time"]] = pl.Int64
    frames = layout.frames(text_blocks(file.blocks(), settings.encoding, notes), wanted, notes)
    return Interpreter(file.name, settings, notes, meaning, layout.delimiter == ";").run(frames)


def _read_typed(frames: Frames, file_name: str, settings: Reading, notes: Notes) -> Frames:
    """Lines of JSON can bring new keys at any point."""
    names: dict[str, None] = {}
    reader = None
    for frame in frames:
        is_new = not names.keys() >= set(frame.columns)
        names |= dict.fromkeys(frame.columns)
        frame = frame.with_columns(pl.lit(None).alias(name) for name in names if name not in frame.columns)
        if is_new or reader is None:
            head = frame.drop(ROW).head(1000)
            sample = {
                c.name: [_text(cell) for cell in (c.cast(pl.String) if c.dtype.is_temporal() else c)] for c in head
            }
            reader = Interpreter(file_name, settings, notes, understand(sample, file_name, settings, notes), False)
        yield from reader.run([frame])


def _text(cell: object) -> str:
    return "" if cell is None else str(cell).strip()


def has_symbols(preview: Preview) -> bool:
    return not preview.is_delimited or "symbol" in preview.roles


def _roles(preview: Preview) -> dict[str, str]:
    return roles_of(preview.names, dialect_of(preview.sample, preview.file.name, preview.settings), preview.settings)


def _recognises(preview: Preview) -> bool:
    """Raises NotATape for a table of something else."""
    if preview.head.startswith(COLUMNAR):
        try:
            first = next(containers.columnar(preview.file, preview.head, 20), None)
        except DAMAGE:
            return True  # reading it will tell
        if first is None:
            raise NotATape("it holds no rows")
        sample = {column.name: [_text(cell) for cell in column] for column in first.drop(ROW)}
        return bool(dialect_of(sample, preview.file.name, preview.settings))
    if preview.head.startswith(NUMPY) or preview.file.path.suffix.lower() == ".npz":
        return True
    return not lacking(_roles(preview)) or (not preview.is_delimited and preview.text.startswith("[["))


FORMAT = Format(_recognises, read, has_symbols)
