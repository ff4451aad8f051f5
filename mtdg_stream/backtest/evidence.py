"""What the report's figures need, gathered a day at a time."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from mtdg_stream.backtest.walk import Events
from mtdg_stream.model.linear import Model

BINS = 20
_POINTS_A_DAY = 50


@dataclass
class Track:
    """One model's record."""

    #: (events so far, total gain over the baseline)
    gain: list[tuple[int, float]] = field(default_factory=lambda: [(0, 0.0)])
    swaps: list[int] = field(default_factory=list)
    #: By bin of forecast probability: how many forecasts, their sum, and how many came true.
    calibration: np.ndarray = field(default_factory=lambda: np.zeros((3, BINS)))
    model: Model | None = None
    serving: int = 0


class Evidence:
    def __init__(self, names: list[str], window: int) -> None:
        self.tracks = {name: Track() for name in names}
        self.first_scored = 0
        #: (date, states, mids) of the days on which the last models were fitted, and of the day after.
        self.days: deque[tuple[str, np.ndarray, np.ndarray]] = deque(maxlen=window + 1)

    def start_scoring(self, first: int) -> None:
        self.first_scored = first
        for track in self.tracks.values():
            track.calibration[:] = 0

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
            probs, happened = day.met["probs"].ravel(), np.eye(4)[day.states].ravel()
            bins = np.minimum((probs * BINS).astype(int), BINS - 1)
            track.calibration += [np.bincount(bins, weights, BINS) for weights in (None, probs, happened)]
