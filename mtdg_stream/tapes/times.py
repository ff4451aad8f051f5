"""Times, however a table spells them, as integer nanoseconds. No digit of a text passes through a float."""

import re
from copy import copy
from datetime import date

import polars as pl

from mtdg_stream.config import DAY, SECOND, Reading
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.dialect import Dialect
from mtdg_stream.tapes.files import Notes, refuse
from mtdg_stream.tapes.values import integers

# From 1990 to 2223. The ranges of seconds, milliseconds, microseconds and nanoseconds do not overlap.
_FIRST, _LAST = 631_152_000, 8_000_000_000
_UNITS = {SECOND: "seconds", 10**6: "milliseconds", 10**3: "microseconds", 1: "nanoseconds"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NUMBER = r"^[0-9]+([.,][0-9]*)?([eE]\+?[0-9]+)?$"
_CLOCK = (
    r"^(?:(?<date>.*?[0-9]),?(?:[TD_-]|\s+))?(?<h>[0-9]{1,2}):(?<m>[0-5][0-9])(?::(?<s>[0-5][0-9])(?:[.,:](?<f>[0-9]+))?)?"
    r"\s*(?<half>[AaPp][Mm])?\s*(?<zone>[Zz]|UTC|GMT|[+-][0-9]{1,2}(?::?[0-5][0-9])?)?$"
)
_COMPACT = r"^([0-9]{8})[ T_-]([0-9]{2})([0-9]{2})([0-9]{2})[ .,:]?([0-9]*)"
_BARE = r"[0-9]{1,2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?"
NO_ZONE = "the times name no zone and were taken as UTC; if they are local, give --tz"
_NO_TIME = "is not a time: use epoch s, ms, µs or ns, or a date and a clock time"


def _whole(text: pl.Series) -> pl.Series:
    return text.cast(pl.Int64, strict=False)


def fraction(digits: pl.Series) -> pl.Series:
    """The digits after a decimal mark, in billionths."""
    return _whole(digits.fill_null("").str.pad_end(9, "0").str.slice(0, 9))


def _split(numbers: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The whole part, and the rest in billionths. Past six decimals, a float's digits are noise."""
    return _whole(numbers.floor()), _whole(((numbers - numbers.floor()) * 1e6).round()) * 1000


def date_in_name(name: str) -> str | None:
    found = re.search(r"(?<!\d)((?:19|20)\d\d)([-_.]?)(0[1-9]|1[0-2])\2([0-3]\d)(?!\d)", name)
    return f"{found[1]}-{found[3]}-{found[4]}" if found else None


def localise(frame: pl.DataFrame, wall: pl.Series, zone: str, shown: pl.Series) -> pl.Series:
    """Nanoseconds on a zone's wall clock, as nanoseconds since the epoch."""
    moments = wall.cast(pl.Datetime("ns")).dt.replace_time_zone(zone, ambiguous="null", non_existent="null")
    refuse(
        frame, moments.is_null() & wall.is_not_null(), shown, f"is skipped or repeated when {zone} changes its clocks"
    )
    return moments.cast(pl.Int64)


class TimeReader:
    """Reads one file's times, and holds the rest of the file to what its first rows settled."""

    def __init__(
        self, settings: Reading, notes: Notes, file_date: str | None = None, dialect: Dialect | None = None
    ) -> None:
        zone, order = (dialect.zone, dialect.date_order) if dialect else (None, None)
        self._tz, self._order = zone if zone == "UTC" else settings.tz or zone, settings.date_order or order
        self._notes, self._file_date, self._may_be_local = notes, file_date, zone is None
        self._unit: int | None = None
        self._clock_form: tuple[bool, int] | None = None  # whether it is HHMMSS, and the unit of its last digit
        self._holds: dict[str, bool] = {}

    def afresh(self) -> "TimeReader":
        """For another column."""
        return copy(self)

    def fractions(self, frame: pl.DataFrame, name: str, unit: int, times: pl.Series | None) -> pl.Series:
        """What a column adds to the times. `times`, if given, are checked not to hold it already."""
        added = integers(frame[name]) * unit
        refuse(frame, ~added.is_between(0, SECOND - 1).fill_null(False), frame[name], "is not a part of a second")
        if times is not None:
            self._holds[name] = bool((added > 0).any() and (times % SECOND // unit * unit == added).all())
        return added * 0 if self._holds.get(name) else added

    def read(self, frame: pl.DataFrame, name: str, date_name: str | None = None) -> pl.Series:
        column = frame[name]
        if column.has_nulls():
            refuse(frame, column.is_null(), column, "a row needs a time")
        if column.dtype == pl.Int64 and len(numbers := column.to_numpy()) and not self._clock_form:
            unit = self._unit or _unit_of(int(numbers[0]))  # the usual case, with the least work
            if (
                unit
                and unit == _unit_of(int(numbers.min())) == _unit_of(int(numbers.max()))
                and numbers[0] % (100 * SECOND // unit)
            ):
                self._unit = unit
                return pl.Series(name, numbers * unit)
        if isinstance(column.dtype, pl.Datetime):
            refuse(frame, ~column.dt.year().is_between(1974, 2222), column, "is out of range")
            wall = column.dt.epoch("ns")
            return wall if column.dtype.time_zone else self._zoneless(frame, wall, column)
        if column.dtype.is_integer():
            return self._number(frame, column, _whole(column), None, date_name)
        if column.dtype == pl.Float64:
            return self._number(frame, column, *_split(column), date_name)
        if isinstance(column.dtype, pl.Time | pl.Duration):
            text = (column if column.dtype == pl.Time else column.dt.total_nanoseconds().cast(pl.Time)).dt.to_string(
                "%H:%M:%S%.9f"
            )
        elif column.dtype in (pl.Float32, pl.Date, pl.Binary, pl.Object) or column.dtype.is_nested():
            raise InputError(f"column {name} holds {column.dtype}, which cannot tell one trade's time from the next")
        else:
            text = column.cast(pl.String).str.strip_chars().str.strip_chars('="')
        if grouped := re.match(r"\d{1,3}(\D)\d{3}\1\d{3}\1\d{3}", text[0] or ""):  # thousands separators
            text = text.str.replace_all(grouped[1], "", literal=True)
        if re.match(_NUMBER, text[0] or "0"):
            return self._number(frame, column, *_digits(frame, column, text), date_name)
        if re.match(_COMPACT, text[0]):
            text = text.str.replace(_COMPACT, "${1} ${2}:${3}:${4}.${5}").str.replace(r"\.(\D|$)", "${1}")
        return self._clock(frame, column, text, date_name)

    def _number(
        self, frame: pl.DataFrame, column: pl.Series, whole: pl.Series, part: pl.Series | None, date_name: str | None
    ) -> pl.Series:
        """Since the epoch; a date's digits and a clock's; or a time of day, if there is a date for it."""
        typical = whole.head(99).sort()[min(len(whole), 99) // 2] or 0
        if self._unit or (not self._clock_form and _unit_of(typical)):
            return self._epoch(frame, column, whole, part)
        dates = None
        if found := re.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d(\d{6}|\d{9})", str(typical)):
            scale = 10 ** len(found[1])
            dates, whole = (whole // scale).cast(pl.String), whole % scale
            self._clock_form = True, SECOND * 10**6 // scale
        elif not (date_name or self._file_date):
            return self._epoch(frame, column, whole, part)
        self._clock_form = self._clock_form or _clock_form(whole)
        if not self._clock_form:
            refuse(
                frame, whole == whole, column, "may be a clock's digits or a count since midnight: write it as HH:MM:SS"
            )
        is_digits, unit = self._clock_form or (False, 1)
        clock = _from_digits(whole, unit) if is_digits else whole * unit
        refuse(
            frame, ~clock.is_between(0, DAY - 1).fill_null(False), column, "is not a time of day, like the other rows"
        )
        clock = clock if part is None else clock + part * unit // SECOND
        return self._zoneless(frame, self._on_its_day(frame, column, clock, dates, date_name), column)

    def _epoch(self, frame: pl.DataFrame, column: pl.Series, whole: pl.Series, part: pl.Series | None) -> pl.Series:
        if self._unit is None:
            typical = whole.head(99).sort()[min(len(whole), 99) // 2] or 0
            self._unit = _unit_of(typical)
        if self._unit is None:
            refuse(frame, ~whole.is_between(_FIRST, _LAST).fill_null(False), column, _NO_TIME)
        unit = self._unit or SECOND
        inside = whole.is_between(_FIRST * SECOND // unit, _LAST * SECOND // unit).fill_null(False)
        refuse(frame, ~inside, column, f"is not in {_UNITS[unit]} since the epoch, like the other rows")
        if len(whole) >= 10 and (whole.head(99) % (100 * SECOND // unit) == 0).all():
            self._notes.warn("the times are all multiples of 100 s, as if a spreadsheet had rounded them")
        return whole * unit if part is None else whole * unit + part * unit // SECOND

    def _clock(self, frame: pl.DataFrame, column: pl.Series, text: pl.Series, date_name: str | None) -> pl.Series:
        if re.fullmatch(_BARE, text[0]) and text.str.contains(f"^{_BARE}$").all():  # the usual form, read more quickly
            digits = text.str.replace_all(":", "", literal=True).str.split_exact(".", 1).struct.unnest()
            clock = _from_digits(_whole(digits.to_series(0)), SECOND) + fraction(digits.to_series(1))
            refuse(frame, clock.is_null(), column, _NO_TIME)
            return self._zoneless(frame, self._on_its_day(frame, column, clock, None, date_name), column)
        parts = text.str.extract_groups(_CLOCK).struct.unnest()
        hour, half = _whole(parts["h"]), parts["half"].str.to_lowercase()
        refuse(frame, (hour > 23).fill_null(True), column, _NO_TIME)
        hour = (hour % 12 + (half == "pm").cast(pl.Int64) * 12).fill_null(hour)
        if parts["s"].is_null().all():
            self._notes.warn(
                "the times have no seconds, as if a spreadsheet cut them: a minute's trades of one sign merge"
            )
        clock = (hour * 3600 + _whole(parts["m"]) * 60 + _whole(parts["s"]).fill_null(0)) * SECOND + fraction(
            parts["f"]
        )

        wall = self._on_its_day(frame, column, clock, parts["date"] if parts["date"].count() else None, date_name)
        zone = parts["zone"]
        offsets = {text: _offset(text) for text in zone.drop_nulls().unique()}
        if not offsets:
            return self._zoneless(frame, wall, column)
        refuse(frame, zone.is_null(), column, "has no UTC offset, though other rows have one")
        return wall - zone.replace_strict(offsets, return_dtype=pl.Int64)

    def _on_its_day(
        self, frame: pl.DataFrame, column: pl.Series, clock: pl.Series, dates: pl.Series | None, date_name: str | None
    ) -> pl.Series:
        if dates is not None:
            dates = dates.alias(column.name)
        elif date_name:
            dates = frame[date_name].cast(pl.String)
        else:
            dates = pl.repeat(self._file_date, len(frame), dtype=pl.String, eager=True)
            steps = clock.diff()
            is_plain = "symbol" not in self._notes.columns and "venue" not in self._notes.columns
            if is_plain and (steps > 0).any() and (steps < 0).any() and (steps.abs() > 3600 * SECOND).any():
                self._notes.warn("the clock turns back, yet all rows got the file name's date: see --column date=NAME")
        refuse(frame, dates.is_null(), column, "has no date: name its column with --column date=NAME")
        return self._days(frame, dates) * DAY + clock

    def _zoneless(self, frame: pl.DataFrame, wall: pl.Series, column: pl.Series) -> pl.Series:
        if re.search(r"\[g\]|utc|gmt", column.name, re.I):
            return wall
        self._notes.is_local = self._may_be_local
        if self._tz is None:
            self._notes.warn(NO_ZONE)
            return wall
        self._notes.zone = self._tz
        return localise(frame, wall, self._tz, column)

    def _days(self, frame: pl.DataFrame, dates: pl.Series) -> pl.Series:
        """Days since the epoch. A file has few distinct dates, so each is parsed once, in Python."""
        texts = dates.unique(maintain_order=True).to_list()
        readings = {order: [_day_number(text, order) for text in texts] for order in ("dmy", "mdy")}
        if self._order is None and readings["dmy"] != readings["mdy"]:
            possible = [order for order in readings if None not in readings[order]]
            if len(possible) == 2:
                unclear = [text for text, a, b in zip(texts, *readings.values(), strict=True) if a != b]
                refuse(
                    frame, dates.is_in(unclear), dates, "may be day first or month first: give --date-order dmy or mdy"
                )
            self._order = "dmy" if readings["dmy"].count(None) <= readings["mdy"].count(None) else "mdy"
        days = dates.replace_strict(texts, readings[self._order or "dmy"], return_dtype=pl.Int64)
        refuse(frame, days.is_null(), dates, "is not a date")
        return days


def _unit_of(epoch: int) -> int | None:
    return next((unit for unit in _UNITS if _FIRST * SECOND <= epoch * unit <= _LAST * SECOND), None)


def _digits(frame: pl.DataFrame, column: pl.Series, text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Like `_split`, for text."""
    refuse(frame, ~text.str.contains(_NUMBER).fill_null(False), column, _NO_TIME)
    text = text.str.replace(",", ".", literal=True)
    if (scientific := text.str.contains("[eE]")).any():
        digits = text.str.extract(r"^([0-9.]*)").str.len_chars() - 1
        if (digits.filter(scientific) < 12).all():
            cause = "was rounded by a spreadsheet, and its digits are lost: export it again as text"
            refuse(frame, scientific, column, cause)
        return _split(text.cast(pl.Float64))
    parts = text.str.split_exact(".", 1).struct.unnest()
    return _whole(parts.to_series(0)), fraction(parts.to_series(1))


def _from_digits(digits: pl.Series, unit: int) -> pl.Series:
    """HHMMSS and a fraction. Null where it is no time of day."""
    whole, rest = digits // (SECOND // unit), digits % (SECOND // unit)
    hours, minutes, seconds = whole // 10_000, whole // 100 % 100, whole % 100
    clock = (hours * 3600 + minutes * 60 + seconds) * SECOND + rest * unit
    return clock.set(((hours > 23) | (minutes > 59) | (seconds > 59)).fill_null(True), None)


def _clock_form(numbers: pl.Series) -> tuple[bool, int] | None:
    """A count since midnight soon shows 60 or more where a clock has its seconds. None if it is too soon to tell."""
    most = int(numbers.fill_null(0).to_numpy().max())
    unit = next((unit for unit in _UNITS if most * unit < 240_000 * SECOND), 1)
    could_count = 2400 * SECOND <= most * unit < DAY
    if _from_digits(numbers, unit).has_nulls():
        return (False, unit) if could_count else (True, unit)
    is_sure = not could_count or (numbers // (100 * SECOND // unit)).n_unique() > 3
    return (True, unit) if is_sure and most * unit >= 2400 * SECOND else None


def _offset(zone: str) -> int:
    found = re.fullmatch(r"([+-])(\d\d?):?(\d\d)?", zone)
    return int(f"{found[1]}1") * (int(found[2]) * 60 + int(found[3] or 0)) * 60 * SECOND if found else 0


def _day_number(text: str, order: str) -> int | None:
    parts = re.findall(r"[0-9]+|[a-z]+", re.sub(r"([T ]0?0:00(:00[.0]*)?|(?<=\d{8})\.0)$", "", text.strip()).lower())
    if [len(part) for part in parts] == [2, 3, 3] and "".join(parts).isdigit():  # a spreadsheet's thousands separators
        parts = ["".join(parts)]
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    try:
        first, second, third = parts
        if len(first) == 4 and first.isdigit():
            year, month, day = first, second, third
        elif first.isalpha() or (order == "mdy" and second.isdigit()):
            month, day, year = first, second, third
        else:
            day, month, year = first, second, third
        number = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 74 else 1900)
        found = date(number, _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return (found - date(1970, 1, 1)).days if 1974 <= number <= 2222 else None
