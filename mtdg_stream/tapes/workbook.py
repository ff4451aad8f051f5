"""Excel workbooks, as the CSV text that each sheet would be saved as."""

from functools import lru_cache
from pathlib import Path

import polars as pl

from mtdg_stream.errors import InputError


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")


def sheets(path: Path) -> dict[str | None, bytes]:
    """Those that are not empty, by name. An only one has none."""
    return _sheets(path.resolve(), path.stat().st_mtime_ns)


@lru_cache(4)
def _sheets(path: Path, _: int) -> dict[str | None, bytes]:
    import fastexcel

    texts: dict[str | None, bytes] = {}
    try:
        book = fastexcel.read_excel(path.read_bytes())
        for name in book.sheet_names:
            frame = pl.DataFrame(book.load_sheet(name, header_row=None, dtypes="string"))
            if len(frame):  # a time of day comes on Excel's day 0
                frame = frame.with_columns(pl.all().cast(pl.String).str.replace(r"^1899-12-3[01] ", ""))
                texts[name] = frame.write_csv(include_header=False).encode()
    except fastexcel.FastExcelError as error:
        raise InputError(f"the workbook is truncated or damaged ({str(error).splitlines()[0]})") from None
    return texts if len(texts) > 1 else {None: next(iter(texts.values()), b"")}
