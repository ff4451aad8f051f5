"""A feed's messages as people write them. What could mean two things is refused by name."""

import re
from datetime import datetime
from decimal import Decimal

import msgspec

from mtdg_stream.config import SECOND
from mtdg_stream.errors import InputError
from mtdg_stream.messages import MAX_TS, MIN_TS, Message, value_fault

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?|-?(nan|inf|infinity)", re.I | re.A)
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?:(?<=:\d\d:\d\d)[.,](\d+))? ?(Z|[+-]\d\d(?::?\d\d)?)?", re.I | re.A
)
_SIDES = dict.fromkeys(["buy", "b", "1", "+1", "1.0"], "buy") | dict.fromkeys(["sell", "s", "-1", "-1.0"], "sell")
#: Below 1990, a number in a coarser unit is more likely a time of day, or a date's digits.
_EARLIEST = 631_152_000 * SECOND
_LEVELS = ("bid", "ask", "bid_size", "ask_size")


def _number(key: str, value: object) -> Decimal:
    if type(value) not in (int, Decimal) and not (isinstance(value, str) and _NUMBER.fullmatch(value.strip())):
        raise InputError(f"{key} {_shown(value)} is not a number such as 1234.5")
    return Decimal(value)  # type: ignore[arg-type]


def _shown(value: object) -> str:
    return (repr(value) if isinstance(value, str) else str(value))[:60]


def _time(value: object) -> int:
    """
    >>> _time("2024-01-08T10:00:00.000000001-05:00"), _time(Decimal("1704726000.25"))
    (1704726000000000001, 1704726000250000000)
    """
    if isinstance(value, str) and (found := _ISO.fullmatch(value.strip())):
        if not found[3]:
            raise InputError(f"ts {value!r} has no offset, so its zone is unknown: add one, such as Z or -05:00")
        try:
            whole = int(datetime.fromisoformat((found[1] + found[3]).upper()).timestamp())
        except (ValueError, OverflowError) as error:
            raise InputError(f"ts {value!r}: {error}") from None
        return whole * SECOND + int((found[2] or "").ljust(9, "0")[:9])
    if not isinstance(value, str) or _NUMBER.fullmatch(value.strip()):
        number = _number("ts", value)
        for unit in (1, 10**3, 10**6, SECOND) if number.is_finite() else ():
            if (_EARLIEST if unit > 1 else MIN_TS) // unit <= number <= MAX_TS // unit:
                return round(number * unit)
    raise InputError(
        f"ts {_shown(value)} is neither a time since the epoch in s, ms, us or ns, nor ISO text with an offset"
    )


def _kind(values: dict[str, object]) -> str:
    if "type" in values:
        return str(values["type"]).strip().lower()
    has_book = "bid" in values or "ask" in values
    if "price" in values and (not has_book or "side" in values or "size" in values):
        return "trade"
    if has_book and not {"price", "side", "size"} & values.keys():
        return "quote"
    raise InputError('type is missing, and the keys do not show whether this is a "trade" or a "quote"')


def as_message(element: object) -> Message:
    if not isinstance(element, dict):
        raise InputError(f"{_shown(element)} is not an object with the keys of a trade or a quote")
    given = {key: value for key, value in element.items() if value is not None and value != ""}
    values: dict[str, object] = {"type": (kind := _kind(given))}
    if "ts" in given:
        values["ts"] = _time(given["ts"])
    for key in _LEVELS + ("price", "size") * (kind == "trade"):
        if key in given:
            values[key] = float(_number(key, given[key]))
    if "seq" in given:
        seq = _number("seq", given["seq"])
        values["seq"] = int(seq) if seq.is_finite() and seq.copy_abs() < 2**64 and seq == int(seq) else float(seq)
    if "side" in given and kind == "trade":
        if not (side := _SIDES.get(str(given["side"]).strip().lower())):
            raise InputError(f"side {_shown(given['side'])} does not say who the aggressor is: send buy, sell, 1 or -1")
        values["side"] = side
    try:
        return msgspec.convert(values, Message)  # type: ignore[no-any-return]
    except msgspec.ValidationError:
        raise InputError(value_fault(values)) from None
