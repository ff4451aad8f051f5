"""The symbol that the names of a file and its folders give."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from mtdg_stream.tapes.columns import find_roles
from mtdg_stream.tapes.files import File
from mtdg_stream.tapes.workbook import is_workbook

_SUFFIX = r"\.(csv|tsv|txt|dat|parquet|pq|feather|arrow|ipc|jsonl?|ndjson|dbn|xls[xmb]?|ods|np[yz])(?=(\.\d+)?$)"
_DATE = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d(?:[01]\d[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})|[-_.]?[01]\d[-_.]?[0-3]\d|-[01]\d)"
    r"|\d\d[-_.]\d\d[-_.](?:19|20)\d\d)(?!\d)(?:[-_.T:]+\d+Z?(?![A-Z]))*"
)
_NOT_A_SYMBOL = re.compile(
    r"(?<![a-z0-9])(trades?|quotes?|ticks?|tape|data|export|nbbo|bbo|"
    r"(day|chunk|batch|file|page|piece|seg|segment|sheet|split|shard)[-_ ]?\d+|part[-_.]?\d.*)(?![a-z0-9])"
    r"| ?\(\d{1,3}\)$|( -)? copy( ?\(?\d+\)?)?$"  # as a browser or a file manager numbers them
    r"|.*[0-9a-f]{8}-?[0-9a-f]{4}-?[0-9a-f]{4}-?[0-9a-f]{4}.*|^\w+=.*",  # a generated name, or a partition's folder
    re.I,
)


def stem_of(file: File) -> str:
    return re.sub(_SUFFIX, "", file.name, flags=re.I)


def symbol_from_name(file: File, stem: str | None = None) -> str:
    """What is left of the file's name without its date and words such as "trades"; else of a folder's.

    >>> symbol_from_name(File(Path("K.TO_2007-05-01.csv.gz")))
    'K.TO'
    >>> symbol_from_name(File(Path("/ticks/BAC/trades/20131007.csv")))
    'BAC'
    """
    stem, folders = stem_of(file) if stem is None else stem, Path(os.path.abspath(file.path)).parent.parts[:0:-1]
    if file.member and is_workbook(file.path):
        folders = (file.path.stem, *folders)
    for key, is_partition, value in (folder.partition("=") for folder in folders):
        if is_partition and "symbol" in find_roles([key], {}):
            return unquote(value)
    path = re.sub(r"(^|/)(\d\d?/)+(19|20)\d\d(?=/)", "", "/".join((stem, *folders)))  # 2024/01/08, backwards
    for name in path.split("/"):
        for piece in _DATE.split(_NOT_A_SYMBOL.sub("", name)):
            if not re.fullmatch(r"\d{0,2}", symbol := piece.strip("-_. ")):
                return unquote(symbol)
    return stem
