"""Which of a table's rows are trades, and which of those prints are market trades."""

import re

import polars as pl

from mtdg_stream.tapes.dialect import Codes
from mtdg_stream.tapes.sides import word
from mtdg_stream.tapes.values import MISSING, translated

_TYPES = {
    "trade": "trade trades t last alllast match lastmatch fill execution executed execute "
    "exec deal print trd aggtrade sale",
    "quote": "quote quotes q bbo nbbo bookticker bidask",
    "bid": "bid bestbid b",
    "ask": "ask bestask offer bestoffer a",
    "other": "other add new open received done change modify update amend replace cancel canceled cancelled delete "
    "remove activate heartbeat subscriptions status auction correction funding liquidation snapshot ticker bar candle",
    # These speak of an order or an instrument, and leave a row what it is.
    "": "limit market l m spot future futures swap perpetual perp option stock equity regular normal "
    + " ".join(MISSING),
}
TYPES = {text: kind for kind, texts in _TYPES.items() for text in texts.split(" ")}

#: Conditions that are spelled out.
_REASONS = {
    "cancelled": r"cancel|bust|correct|delete|error",
    "auction": r"auction|uncross|^(open|clos)(e|ing)?(print|trade|cross)?$",
    "official_price": r"official|settlement",
    "average_price": r"average|avg|vwap",
    "late_report": r"^late|outofseq|priorref|delayed",
    "off_exchange": r"off(exchange|book|market)|otc|^(is)?block|dark|^trf|negotiated",
    "special_terms": r"derivativ|contingent|nextday",
}
_ORDINARY = (
    r"|0|00|@|(regular|normal|continuous|automatic)(sale|trade|execution)?|ok|valid|oddlot|iso|(intermarket)?sweep"
)


def spelled_reason(text: str) -> str | None:
    """Why a print with this condition is no market trade: empty if it is one, and None if we cannot tell."""
    parts = [word(part).replace("-", "") for part in re.split(r"[,;|]", text) if word(part) not in MISSING]
    found = (reason for part in parts for reason, pattern in _REASONS.items() if re.search(pattern, part))
    return next(found, "" if all(re.fullmatch(_ORDINARY, part) for part in parts) else None)


def reasons(column: pl.Series, codes: Codes | None) -> pl.Series:
    """`spelled_reason` for each row, by the vendor's codes if it has any."""
    by_code = {code: reason for reason, listed in codes.reasons.items() for code in listed.split()} if codes else {}

    def reason(text: str) -> str | None:
        if codes is None or (len(text) > 4 and re.search("[a-z]{3}", text, re.I)):
            return spelled_reason(text)
        found = () if text.lower() in MISSING else re.findall(codes.pattern, text.removesuffix(".0"))
        return next((by_code[code] for code in found if code in by_code), "")

    return translated(column, reason, pl.String)


def is_among(column: pl.Series, listed: str) -> pl.Series:
    """Whether each cell is one of these codes, whatever its case and its leading zeros."""
    wanted = set(map(code, listed.split()))
    return translated(column, lambda text: code(text) in wanted, pl.Boolean)


def code(text: str) -> str:
    text = text.upper().removesuffix(".0")
    return text.lstrip("0") or "0" if text.isdigit() else text
