"""Trading days: which day a timestamp belongs to, and when that day opens and closes."""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from mtdg_stream.config import SECOND, parse_hours


class Session(NamedTuple):
    """Messages count in [open, close). From `end` on they belong to a later day."""

    day: date
    open: int
    close: int
    end: int


class Calendar:
    """An overnight session is named after the day on which it closes.

    >>> Calendar("18:00-17:00", "America/Chicago").session(1719878400 * 10**9).day  # 1 July, 19:00
    datetime.date(2024, 7, 2)
    """

    def __init__(self, hours: str | None, tz: str | None) -> None:
        self._zone = ZoneInfo(tz or "UTC")
        self._open, self._close = parse_hours(hours) if hours else (0, 86_400)
        self._close = self._close or 86_400
        self._end = 86_400
        if self._close <= self._open:
            self._end, self._open = self._open, self._open - 86_400

    def _instant(self, day: date, offset: int) -> int:
        wall = datetime.combine(day, time(), self._zone) + timedelta(seconds=offset)
        return int(wall.timestamp()) * SECOND

    def session(self, ts: int) -> Session:
        day = datetime.fromtimestamp(ts // SECOND, self._zone).date()
        while ts >= self._instant(day, self._end):
            day += timedelta(days=1)
        return Session(day, *(self._instant(day, offset) for offset in (self._open, self._close, self._end)))
