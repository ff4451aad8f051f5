"""One symbol's forecasts in Python."""

import logging
import os
from os import PathLike
from pathlib import Path
from typing import Any, Self

import msgspec

from mtdg_stream.config import Settings, as_keys, make
from mtdg_stream.engine.fitting import FittingEngine
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.messages import Forecast, Message, encode
from mtdg_stream.model.chosen import chosen_model
from mtdg_stream.model.kinds import Day
from mtdg_stream.model.linear import Model

log = logging.getLogger(__name__)

_FORMAT, _VERSION = "mtdg-forecaster", 1


class _Header(msgspec.Struct):
    format: str
    version: int


class _Saved(_Header):
    symbol: str
    settings: dict[str, Any]
    engine: bytes
    days: list[Day]
    model: bytes | None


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

    def __init__(self, symbol: str, *, history: object = None, **settings: object) -> None:
        """`history` is what `replay` takes as its source. It fills the window, and is not scored."""
        given = make(Settings, settings).of(symbol)
        self._begin(symbol, given)
        if model := chosen_model(given.forecasting, symbol):
            self._engine.adopt(model)
        elif given.forecasting.refit == "never" and history is None:
            raise InputError('refit: "never" needs a model to keep: give model_file, or history')
        if history is not None:
            from mtdg_stream.tapes.history import past_of  # without it, the file readers are never loaded

            self._engine.start_from(past_of(symbol, history, given), resume_day=False)

    def _begin(self, symbol: str, settings: Settings) -> None:
        self._engine = FittingEngine(symbol, settings.labelling, settings.forecasting)
        self._engine.warn = log.warning
        self.push = self._engine.push  # type: ignore[method-assign]  # saves a call per message

    def push(self, message: Message) -> list[Forecast]:
        """The forecasts that a message gives rise to, oldest first. A bad value raises InputError."""
        return self._engine.push(message)

    def __getstate__(self) -> bytes:
        """The engine's arrays are views of each other, which a plain copy would part."""
        engine = self._engine
        settings = as_keys(Settings(engine.labelling, engine.settings)) | {
            "tz": engine.labelling.tz,
            "model_file": None,
        }
        days = [*engine.window, engine.today()] if engine.is_open else list(engine.window)
        model = encode(engine.model.to_document()) if engine.model else None
        return msgspec.msgpack.encode(
            _Saved(_FORMAT, _VERSION, engine.symbol, settings, engine.snapshot(), days, model)
        )

    def __setstate__(self, state: bytes) -> None:
        header = msgspec.msgpack.decode(state, type=_Header)
        if header.format != _FORMAT or header.version > _VERSION:
            raise InputError(f"it is {header.format} {header.version}, and this reads up to {_FORMAT} {_VERSION}")
        saved = msgspec.msgpack.decode(state, type=_Saved)
        self._begin(saved.symbol, make(Settings, saved.settings))
        self._engine.restore(saved.engine, saved.days, Model.from_json(saved.model) if saved.model else None)

    def save(self, path: str | PathLike[str]) -> None:
        """All that `load` needs to go on from here. An older file is replaced only by a whole one."""
        (partial := Path(f"{os.fspath(path)}.partial")).write_bytes(self.__getstate__())
        partial.replace(path)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        forecaster = cls.__new__(cls)
        try:
            forecaster.__setstate__(Path(path).read_bytes())
        except (ValueError, TypeError, FitError) as error:
            raise InputError(f"{path}: not a saved Forecaster that can be loaded: {error}") from None
        return forecaster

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
