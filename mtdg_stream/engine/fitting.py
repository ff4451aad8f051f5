"""The engine for callers who can wait for a fit: the Python API and the replay."""

import logging
from collections.abc import Callable

from mtdg_stream.engine.machine import Engine
from mtdg_stream.engine.window import refit
from mtdg_stream.errors import FitError
from mtdg_stream.messages import Forecast

log = logging.getLogger(__name__)


class FittingEngine(Engine):
    """Fits on the spot whenever a fit is due."""

    fit_failures = 0
    #: Is told of look-ahead at the end of each day that had it.
    warn: Callable[[str], None] | None = None

    def close_day(self, *, refit: bool = True) -> list[Forecast]:
        if self.warn and self.is_open and self.look_ahead:
            self.warn(f"{self.symbol}: {self.look_ahead}")
        return super().close_day(refit=refit)

    def _request_fit(self) -> list[Forecast]:
        job = self.fit_job()
        try:
            return self.swap(job, refit(job))
        except FitError as error:
            self.fit_failures += 1
            log.warning("%s: the fit on %s failed, %s stays: %s", self.symbol, self.date, self.model_id, error)
            return []
