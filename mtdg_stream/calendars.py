"""An exchange's trading days, as plain times. The only module that knows exchange_calendars."""

import difflib
from datetime import date
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

from mtdg_stream.errors import InputError


class TradingDay(NamedTuple):
    day: date
    open: int
    close: int
    breaks: tuple[tuple[int, int], ...]


def _library() -> ModuleType:
    try:
        import exchange_calendars
    except ImportError:
        raise InputError(
            'calendar needs the calendars extra: in the checkout, run pip install ".[calendars]"'
        ) from None
    return exchange_calendars  # type: ignore[no-any-return]


@lru_cache
def zone_of(name: str) -> str:
    if name not in (names := _library().get_calendar_names()):
        near = "".join(f"; did you mean {one!r}?" for one in difflib.get_close_matches(name.upper(), names, n=1))
        raise InputError(f"calendar: {name!r} is not an exchange's code such as XNYS{near}")
    return str(_library().get_calendar(name).tz)


@lru_cache
def trading_days(name: str, year: int) -> list[TradingDay]:
    """That year and its edges, as far as they are known."""
    kind, start, end = type(_library().get_calendar(name)), date(year - 1, 12, 1), date(year + 1, 2, 28)
    start = max(start, first.date()) if (first := kind.bound_min()) else start
    end = min(end, last.date()) if (last := kind.bound_max()) else end
    if start >= end:
        return []
    days = []
    for day, row in kind(start=start.isoformat(), end=end.isoformat()).schedule.iterrows():
        pause = row["break_start"].value, row["break_end"].value
        days.append(TradingDay(day.date(), row["open"].value, row["close"].value, (pause,) * (pause[0] > 0)))
    return days
