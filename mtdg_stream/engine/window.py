"""A symbol's closed days, and their fit as a job that can run in another process."""

from typing import NamedTuple

import numpy as np

from mtdg_stream.config import Forecasting
from mtdg_stream.model.kinds import Day
from mtdg_stream.model.linear import Model

_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
_UNPACKED = (np.arange(256, dtype=np.uint8)[:, None] >> _SHIFTS & 3).view("<u4").ravel()


class ClosedDay(NamedTuple):
    """Four states to a byte: the windows are most of a large service's memory."""

    date: str
    events: int
    bits: bytes
    inputs: bytes

    @classmethod
    def of(cls, day: Day) -> "ClosedDay":
        words = np.frombuffer(day.states + bytes(-len(day.states) % 4), "<u4")
        bits = (words | words >> 6 | words >> 12 | words >> 18).astype(np.uint8)
        return cls(day.date, len(day.states), bits.tobytes(), day.inputs)

    def day(self) -> Day:
        return Day(self.date, _UNPACKED[np.frombuffer(self.bits, np.uint8)].tobytes()[: self.events], self.inputs)


class FitJob(NamedTuple):
    days: tuple[Day, ...]
    settings: Forecasting
    price_change: str
    request: int = 0


def refit(job: FitJob) -> Model:
    from mtdg_stream.model.estimate import fit_days  # the solvers take memory that a serving process can spare

    return fit_days(job.days, job.settings.model, job.settings.order, job.price_change, job.settings.timing)
