"""What the report's figures need, gathered a day at a time."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mtdg_stream.backtest.walk import Events
from mtdg_stream.model.linear import Model

BINS = 20
DELAYS = tuple(round(ms * 10**6) for ms in (0, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000))
_POINTS_A_DAY = 50


@dataclass
class Track:
    """One model's record."""

    #: (events so far, total gain over the baseline)
    gain: list[tuple[int, float]] = field(default_factory=lambda: [(0, 0.0)])
    swaps: list[int] = field(default_factory=list)
    #: By bin of forecast probability: how many forecasts, their sum, and how many came true.
    calibration: np.ndarray = field(default_factory=lambda: np.zeros((3, BINS)))
    #: The same for `within`, by what is forecast.
    clocked: dict[str, np.ndarray] = field(default_factory=dict)
    #: The mean gain over the baseline, by delay.
    by_delay: dict[int, float] = field(default_factory=dict)
    model: Model | None = None
    serving: int = 0


class Evidence:
    def __init__(self, names: list[str], window: int, within: tuple[int, ...]) -> None:
        self._within = within
        self.tracks = {name: Track() for name in names}
        self.first_scored = 0
        #: (date, states, mids) of the days on which the last models were fitted, and of the day after.
        self.days: deque[tuple[str, np.ndarray, np.ndarray]] = deque(maxlen=window + 1)

    def start_scoring(self, first: int) -> None:
        self.first_scored = first
        for track in self.tracks.values():
            track.calibration[:] = 0
            track.clocked.clear()

    def add(self, baseline: Events, days: dict[str, Events]) -> None:
        self.days.append((baseline.date, baseline.states, baseline.met["mid"].copy()))
        marks = np.unique(np.linspace(0, len(baseline.states) - 1, _POINTS_A_DAY).astype(int))
        to_beat = baseline.losses
        for name, track in self.tracks.items():
            day = days[name]
            gain = track.gain[-1][1] + np.cumsum(to_beat - day.losses)
            track.gain += zip((day.first + marks + 1).tolist(), gain[marks].tolist(), strict=True)
            track.swaps += (day.first + np.flatnonzero(np.diff(day.met["model"], prepend=track.serving))).tolist()
            track.serving = day.met["model"][-1]
            track.calibration += _binned(day.met["probs"], np.eye(4)[day.states])
            if within := day.within:
                moves = np.stack([within.move > 0, within.move < 0], axis=2)
                for k in range(within.traded.shape[1]):
                    known = ~np.isnan(within.traded[:, k])
                    pairs = (within.probs[:, k, 0], within.traded[:, k]), (within.probs[:, k, 1:], moves[:, k])
                    for what, (probs, happened) in zip(("trade", "move"), pairs, strict=True):
                        key = f"{what} within {self._within[k] / 1e6:g} ms"
                        track.clocked[key] = track.clocked.get(key, 0) + _binned(probs[known], happened[known])


def _binned(probs: np.ndarray, happened: np.ndarray) -> np.ndarray:
    bins = np.minimum((probs.ravel() * BINS).astype(int), BINS - 1)
    return np.array([np.bincount(bins, weights, BINS) for weights in (None, probs.ravel(), happened.ravel())], float)
