"""Text as people save it, and users' text made safe for a terminal or a file name."""

import codecs
from urllib.parse import quote

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The encoding of a file that starts with `head`. What is not Unicode is taken as Windows-1252."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    start = head[:200]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes) -> str:
    """A whole text file, with plain line feeds."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)


def file_name(text: str) -> str:
    """One path component that cannot leave its folder or hide in it.

    >>> file_name("../BTC/USD")
    '%2E.%2FBTC%2FUSD'
    """
    name = quote(text, safe="")
    return "%2E" + name[1:] if name.startswith(".") else name
