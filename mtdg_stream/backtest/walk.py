"""One model's walk over a tape: for each event, the forecast that stood before it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mtdg_stream.config import Forecasting, Labelling
from mtdg_stream.engine.forecaster import FittingEngine
from mtdg_stream.engine.machine import Published
from mtdg_stream.messages import Columns

#: A forecast as published, or as an event met it. `model` indexes Walk.model_ids.
_STANDING = np.dtype([("ts", "i8"), ("probs", "f8", 4), ("model", "i4"), ("mid", "f8")])


class Events(NamedTuple):
    """One day's events. `ts` and `mid` of `met` are the event's own."""

    date: str
    first: int
    states: np.ndarray
    met: np.ndarray

    @property
    def losses(self) -> np.ndarray:
        return np.asarray(-2 * np.log(self.met["probs"][np.arange(len(self.states)), self.states]))


class Walk:
    def __init__(self, symbol: str, labelling: Labelling, settings: Forecasting, latency: int) -> None:
        self.engine, self._latency = FittingEngine(symbol, labelling, settings), latency
        self.model_ids: list[str] = []
        self._recent = np.empty(0, _STANDING)  # the forecasts that a later event could still meet
        self._met: list[np.ndarray] = []
        self._events = self._closes = 0

    def take(self, columns: Columns) -> Iterator[Events]:
        """The days that these rows close."""
        for published in self.engine.run(columns):
            if isinstance(published, list):
                rows = [(f.ts, f.probs, self._model_number(f.model), np.nan) for f in published]
                self._recent = np.concatenate([self._recent, np.array(rows, _STANDING)])
                yield from self._closed_day()
            elif len(published.n):
                self._match(published)

    def finish(self) -> Iterator[Events]:
        self.engine.close_day(refit=False)
        return self._closed_day()

    def _model_number(self, model_id: str) -> int:
        if model_id not in self.model_ids[-1:]:
            self.model_ids.append(model_id)
        return len(self.model_ids) - 1

    def _match(self, published: Published) -> None:
        rows = np.empty(len(self._recent) + len(published.n), _STANDING)
        rows[: len(self._recent)], new = self._recent, rows[len(self._recent) :]
        new["ts"], new["probs"], new["mid"] = published.ts, published.probs, published.mid
        new["model"] = self._model_number(self.engine.model_id)
        # An event shows as the first forecast for the one after it.
        opened = len(self._recent) + np.flatnonzero((published.revision == 0) & (published.n > 0))
        times = np.ascontiguousarray(rows["ts"])
        held = opened - 1
        if self._latency:
            held = np.maximum(np.searchsorted(times, times[opened] - self._latency, "right") - 1, 0)
        met = rows[held]
        met["ts"], met["mid"] = times[opened], rows["mid"][opened]
        self._met.append(met)
        self._recent = rows[max(int(np.searchsorted(times, times[-1] - self._latency, "right")) - 1, 0) :].copy()

    def _closed_day(self) -> Iterator[Events]:
        if self.engine.closes > self._closes:
            self._closes, day = self.engine.closes, self.engine.last_closed[0]
            events = Events(day.date, self._events, np.frombuffer(day.states, np.uint8), np.concatenate(self._met))
            self._met, self._events = [], self._events + len(day.states)
            yield events
