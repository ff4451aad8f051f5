"""The fit of a symbol's window, as a job that can run in another process."""

from typing import NamedTuple

from mtdg_stream.config import Forecasting
from mtdg_stream.model.kinds import Day
from mtdg_stream.model.linear import Model


class FitJob(NamedTuple):
    days: tuple[Day, ...]
    settings: Forecasting
    price_change: str
    request: int = 0


def refit(job: FitJob) -> Model:
    from mtdg_stream.model.estimate import fit_days  # the solvers take memory that a serving process can spare

    return fit_days(job.days, job.settings.model, job.settings.order, job.price_change)
