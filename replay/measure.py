"""One row of the benchmark, and timing that is fair to both of its sides."""

import time
from collections.abc import Callable

from msgspec import Struct


class Row(Struct):
    """A measure beside its baseline. `ratio` is to be at least `at_least`, or at most `at_most`."""

    work: str
    unit: str
    ours: float
    baseline: float
    against: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None
    met: bool = False

    def __post_init__(self) -> None:
        self.met = (self.at_least or 0) <= self.ratio <= (self.at_most or self.ratio)


def race(*contestants: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each one's best time in seconds. They take turns, after a round to warm up."""
    best = [float("inf")] * len(contestants)
    for turn in range(rounds + 1):
        for k, run in enumerate(contestants):
            started = time.perf_counter()
            run()
            best[k] = min(best[k], time.perf_counter() - started) if turn else best[k]
    return best
