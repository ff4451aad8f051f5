"""Trading days: which day a timestamp belongs to, and when that day opens, pauses and closes."""

from bisect import bisect_right
from datetime import date, datetime, time, timedelta
from itertools import accumulate, pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from mtdg_stream.calendars import trading_days, zone_of
from mtdg_stream.config import SECOND, Labelling, parse_hours
from mtdg_stream.errors import InputError


class Session(NamedTuple):
    """Messages count in [open, close), but for the breaks. From `end` on they belong to a later day."""

    day: date
    open: int
    close: int
    end: int
    breaks: tuple[tuple[int, int], ...]

    def open_since(self, ts: int) -> int | None:
        """When the span that `ts` lies in began."""
        if self.open <= ts < self.close and not any(start <= ts < stop for start, stop in self.breaks):
            return max([self.open, *(stop for _, stop in self.breaks if stop <= ts)])
        return None


class Calendar:
    """An overnight session is named after the day on which it closes. A holiday belongs to the next session.

    >>> Calendar(Labelling(hours="18:00-17:00", tz="America/Chicago")).session(1719878400 * 10**9).day  # 1 July, 19:00
    datetime.date(2024, 7, 2)
    """

    def __init__(self, rules: Labelling) -> None:
        self._name, self._zone = (
            rules.calendar,
            ZoneInfo(zone_of(rules.calendar) if rules.calendar else rules.tz or "UTC"),
        )
        times = [time for span in parse_hours(rules.hours or "00:00-24:00") for time in span]
        steps = [(later - earlier) % 86_400 for earlier, later in pairwise(times)]
        self._times = list(accumulate(steps if any(steps) else [86_400], initial=times[0]))
        self._end = 86_400
        if self._times[-1] > 86_400:
            self._end, self._times = times[0], [time - 86_400 for time in self._times]

    def _instant(self, day: date, offset: int) -> int:
        wall = datetime.combine(day, time(), self._zone) + timedelta(seconds=offset)
        return int(wall.timestamp()) * SECOND

    def session(self, ts: int) -> Session:
        day = datetime.fromtimestamp(ts // SECOND, self._zone).date()
        if self._name:
            return self._listed(self._name, day.year, ts)
        while ts >= self._instant(day, self._end):
            day += timedelta(days=1)
        first, *inner, last = (self._instant(day, offset) for offset in self._times)
        return Session(
            day, first, last, self._instant(day, self._end), tuple(zip(inner[::2], inner[1::2], strict=True))
        )

    def _listed(self, name: str, year: int, ts: int) -> Session:
        days = trading_days(name, year)
        for k in range(max(bisect_right(days, ts, key=lambda day: day.open) - 1, 0), len(days)):
            day, opens, closes, breaks = days[k]
            end = min([max(self._instant(day, 86_400), closes), *(later.open for later in days[k + 1 : k + 2])])
            if ts < end:
                return Session(day, opens, closes, end, breaks)
        raise InputError(f"calendar: {name} does not reach {year}: upgrade exchange_calendars, or give hours")
