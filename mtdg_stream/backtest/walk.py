"""One model's walk over a tape: for each event, the forecast that stood before it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mtdg_stream.config import Forecasting, Labelling
from mtdg_stream.engine.fitting import FittingEngine
from mtdg_stream.engine.machine import Published
from mtdg_stream.messages import Columns

#: A forecast as published, or as an event met it. `model` indexes Walk.model_ids.
_STANDING = np.dtype([("ts", "i8"), ("probs", "f8", 4), ("model", "i4"), ("mid", "f8")])


class Clocked(NamedTuple):
    """`within` of each event's first forecast, by event and duration. NaN is what is unknown.
    `move` is 1, 0 or -1, and `frequencies` are those of a trade and of a move in either one direction."""

    probs: np.ndarray
    frequencies: np.ndarray
    traded: np.ndarray
    move: np.ndarray

    def losses(self) -> np.ndarray:
        """By event and duration: of the trade, of its baseline, of the move, and of its baseline."""
        (trade, up, down), (usual, either) = np.moveaxis(self.probs, 2, 0), np.moveaxis(self.frequencies, 2, 0)
        given = [np.where(self.traded > 0, p, 1 - p) for p in (trade, usual)]
        given += [
            np.select([self.move > 0, self.move < 0], [a, b], 1 - a - b) for a, b in ((up, down), (either, either))
        ]
        return np.where(np.isnan(self.traded)[..., None], np.nan, -2 * np.log(np.stack(given, axis=2)))


class Events(NamedTuple):
    """One day's events. `ts` and `mid` of `met` are the event's own. `delayed` is their loss at each further delay."""

    date: str
    first: int
    states: np.ndarray
    met: np.ndarray
    delayed: np.ndarray
    within: Clocked | None

    @property
    def losses(self) -> np.ndarray:
        return _losses(self.met["probs"], self.states)


def _losses(probs: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.asarray(-2 * np.log(probs[np.arange(len(states)), states]))


class Walk:
    def __init__(
        self, symbol: str, labelling: Labelling, settings: Forecasting, latency: int, delays: Sequence[int] = ()
    ) -> None:
        self.engine, self._latency, self._delays = FittingEngine(symbol, labelling, settings), latency, delays
        self.engine.outcomes = [] if settings.within else None
        self.model_ids: list[str] = []
        self._recent = np.empty(0, _STANDING)  # the forecasts that a later event could still meet
        self._met: list[np.ndarray] = []
        self._delayed: list[list[np.ndarray]] = []
        self._events = self._closes = 0

    def take(self, columns: Columns) -> Iterator[Events]:
        """The days that these rows close."""
        for published in self.engine.run(columns):
            if isinstance(published, list):
                if rows := [(f.ts, f.probs, self._model_number(f.model), np.nan) for f in published]:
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

        def held(delay: int, at: np.ndarray) -> np.ndarray:
            return np.asarray((np.searchsorted(times, times[at] - delay, "right").clip(1) if delay else at) - 1)

        met = rows[held(self._latency, opened)]
        met["ts"], met["mid"] = times[opened], rows["mid"][opened]
        self._met.append(met)
        self._delayed.append([rows["probs"][held(delay, opened)] for delay in self._delays])
        self._recent = rows[held(max(self._latency, *self._delays, 1), np.array([-1]))[0] :].copy()

    def _closed_day(self) -> Iterator[Events]:
        if self.engine.closes > self._closes:
            self._closes, day = self.engine.closes, self.engine.last_closed[0]
            states = np.frombuffer(day.states, np.uint8)
            delayed = np.array(
                [_losses(np.concatenate(probs), states).sum() for probs in zip(*self._delayed, strict=True)]
            )
            events = Events(
                day.date, self._events, states, np.concatenate(self._met), delayed, self._clocked(len(states))
            )
            self._met, self._delayed, self._events = [], [], self._events + len(states)
            yield events

    def _clocked(self, events: int) -> Clocked | None:
        if not self.engine.outcomes:
            return None
        rows, spans = np.concatenate(self.engine.outcomes), len(self.engine.timing.within)
        rows, is_later = rows[rows["revision"] == 0], rows["n"][rows["revision"] == 0] >= self._events + events
        self.engine.outcomes, rows = [rows[is_later]], rows[~is_later]
        probs, outcomes = np.full((events, spans, 5), np.nan), np.full((events, spans), np.nan)
        at, known = rows["n"] - self._events, np.where(rows["outcomes"] < 0, np.nan, rows["outcomes"])[:, :spans]
        probs[at], outcomes[at], move = rows["probs"][:, :spans], known, outcomes.copy()
        move[at] = (1 - known % 3) * rows["sign"][:, None] + 0.0
        return Clocked(probs[..., :3], probs[..., 3:], outcomes // 3, move)
