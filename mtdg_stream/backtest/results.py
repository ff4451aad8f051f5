"""What a replay gives back. The field names are the keys of `mtdg replay --json`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import astuple

BASELINE = "unconditional"
WITHIN_HEADINGS = ("model", "within", "trade", "baseline", "move", "baseline")


def figure(value: float | None, digits: int = 4) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


class WithinScore(Struct):
    """Mean losses over each event's first forecast, beside those of the window's frequencies."""

    seconds: float
    trade: float | None
    trade_baseline: float | None
    move: float | None
    move_baseline: float | None


class Score(Struct, omit_defaults=True):
    """`se` treats events as independent, as the paper does. Compare models by their Difference."""

    cross_entropy: float | None
    se: float | None
    fit_failures: int
    within: list[WithinScore] | None = None


class Difference(Struct):
    """The mean loss of `model` less that of `against`, with a standard error that treats only days as independent."""

    model: str
    against: str
    mean: float
    se: float | None


class FileSummary(Struct):
    name: str
    format: str
    rows: int
    zone: str
    columns: dict[str, str]
    vendor: str | None
    unused: list[str]


class Event(Struct):
    ts: int
    price: float
    state: str


class Summary(Struct, kw_only=True):
    """What a symbol's tape was understood to hold."""

    days: int
    first_day: str | None
    last_day: str | None
    hours: str | None
    tz: str
    price_change: str
    messages: int
    events: int
    state_counts: list[int]
    skipped: dict[str, int]
    side_agreement: float | None
    warnings: list[str]


class Inspection(Summary, kw_only=True):
    files: list[FileSummary]
    first_events: list[Event]


class SymbolResult(Summary, kw_only=True):
    """`coverage` is "full-window" when the scores cover the days that follow a full window, else "cold-start"."""

    coverage: str
    scored: int
    baseline: float | None
    models: dict[str, Score]
    differences: list[Difference]

    def table(self) -> list[tuple[str, ...]]:
        """For each model: its name, cross-entropy and error, and its gain over the baseline and that gain's error."""
        gains = {d.model: (figure(-d.mean), figure(d.se)) for d in self.differences if d.against == BASELINE}
        rows: list[tuple[str, ...]] = (
            [] if BASELINE in self.models else [("baseline", figure(self.baseline), "", "", "")]
        )
        return rows + [
            (name, figure(s.cross_entropy), figure(s.se), *gains.get(name, ("", ""))) for name, s in self.models.items()
        ]


class Results(Struct):
    symbols: dict[str, SymbolResult]
    errors: dict[str, str]
    latency_ns: int
    ignored_files: list[str]


def within_rows(result: SymbolResult) -> list[tuple[str, ...]]:
    scores = ((name, one) for name, score in result.models.items() for one in score.within or ())
    return [(name, f"{one.seconds:g} s", *map(figure, astuple(one)[1:])) for name, one in scores]


def paired_rows(result: SymbolResult) -> list[tuple[str, str, str]]:
    """The differences that `table` does not show: the pair, their mean and its error."""
    pairs = (d for d in result.differences if d.against != BASELINE)
    return [(f"{d.model} - {d.against}", f"{d.mean:+.4f}", figure(d.se)) for d in pairs]


class DayLoss(NamedTuple):
    events: int
    total: float
    squares: float


def score(days: Sequence[DayLoss], fit_failures: int) -> Score:
    events = sum(day.events for day in days)
    if not events:
        return Score(None, None, fit_failures)
    mean = sum(day.total for day in days) / events
    variance = max(sum(day.squares for day in days) / events - mean**2, 0)
    return Score(mean, math.sqrt(variance / (events - 1)) if events > 1 else None, fit_failures)


def difference(model: str, ours: Sequence[DayLoss], against: str, theirs: Sequence[DayLoss]) -> Difference:
    gaps = [a.total - b.total for a, b in zip(ours, theirs, strict=True)]
    events, days = sum(day.events for day in ours), len(ours)
    mean = sum(gaps) / events
    spread = sum((gap - mean * day.events) ** 2 for gap, day in zip(gaps, ours, strict=True))
    return Difference(model, against, mean, math.sqrt(spread * days / (days - 1)) / events if days > 1 else None)
