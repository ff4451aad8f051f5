"""The engine for callers who can wait for a fit: the Python API and the replay."""

import logging

from mtdg_stream.config import Settings, as_keys, make
from mtdg_stream.engine.machine import Engine
from mtdg_stream.engine.window import refit
from mtdg_stream.errors import FitError
from mtdg_stream.messages import Forecast, Message
from mtdg_stream.model.kinds import Day
from mtdg_stream.model.linear import Model

log = logging.getLogger(__name__)


_State = tuple[str, dict[str, object], bytes, list[Day], Model | None]


class FittingEngine(Engine):
    """Fits on the spot whenever a fit is due."""

    fit_failures = 0

    def _request_fit(self) -> list[Forecast]:
        job = self.fit_job()
        try:
            return self.swap(job, refit(job))
        except FitError as error:
            self.fit_failures += 1
            log.warning("%s: the fit on %s failed, %s stays: %s", self.symbol, self.date, self.model_id, error)
            return []


class Forecaster:
    """Push one symbol's trades and quotes in, and get forecasts back. Keywords are settings.

    It refits inside `push` when a fit is due, so it gives the forecasts of a replay.

    >>> from mtdg_stream import Forecaster, Quote, Trade
    >>> forecaster = Forecaster("K.TO", hours="09:30-16:00", tz="America/Toronto")
    >>> ts = 1178113176560789000
    >>> forecaster.push(Quote(ts, bid=14.47, ask=14.48))[0].probs
    (0.25, 0.25, 0.25, 0.25)
    >>> _ = forecaster.push(Trade(ts + 1, price=14.48))
    >>> [forecast] = forecaster.push(Trade(ts + 2, price=14.47))
    >>> forecast.n, forecast.last.state, forecast.probs
    (2, 'buy_nc', (0.2, 0.2, 0.4, 0.2))
    """

    def __init__(self, symbol: str, **settings: object) -> None:
        given = make(Settings, settings)
        self._engine = FittingEngine(symbol, given.labelling, given.forecasting)
        self.push = self._engine.push  # type: ignore[method-assign]  # saves a call per message

    def push(self, message: Message) -> list[Forecast]:
        """The forecasts that a message gives rise to, oldest first. A bad value raises InputError."""
        return self._engine.push(message)

    def __getstate__(self) -> _State:
        """The engine's arrays are views of each other, which a plain copy would part."""
        engine = self._engine
        days = [*engine.window, engine.today()] if engine.is_open else list(engine.window)
        return (
            engine.symbol,
            as_keys(Settings(engine.labelling, engine.settings)),
            engine.snapshot(),
            days,
            engine.model,
        )

    def __setstate__(self, state: _State) -> None:
        symbol, settings, snapshot, days, model = state
        Forecaster.__init__(self, symbol, **settings)
        self._engine.restore(snapshot, days, model)

    def close_day(self) -> list[Forecast]:
        """End the trading day now. Without this call, the first message of a later day ends it."""
        return self._engine.close_day()

    @property
    def forecast(self) -> Forecast | None:
        """The standing forecast."""
        return self._engine.forecast

    @property
    def model(self) -> Model | None:
        """The model in service. None during the warm-up."""
        return self._engine.model

    @property
    def counters(self) -> dict[str, int]:
        """What was taken and what was skipped, by reason."""
        return self._engine.counters()
