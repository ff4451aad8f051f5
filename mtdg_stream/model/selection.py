"""Which lags matter, by the Bayesian information criterion.

The number of events times the fall in `gmm`'s prediction error is Pearson's statistic, which stands in for twice the
gain in log-likelihood. So a candidate costs a little algebra on the pair counts, and no pass over the events.
"""

import math

import numpy as np

from mtdg_stream.errors import InputError
from mtdg_stream.model.gmm import least_squares, places
from mtdg_stream.model.kernels import Floats

_MOST_COEFFICIENTS = 10_000


class Criterion:
    def __init__(self, pairs: Floats, events: int, symmetric: bool) -> None:
        self._order, m = len(pairs) - 1, pairs.shape[1]
        if not symmetric and self._order * (m - 1) ** 2 > _MOST_COEFFICIENTS:
            raise InputError(f"bic: {m} states at {self._order} lags are too many to search; give the lags")
        H, self._c, basis = least_squares(pairs, symmetric)
        self._H, self._events, self._per_lag = H + 1e-9 * np.eye(len(H)), events, len(basis)

    def __call__(self, lags: list[int]) -> float:
        """The criterion, less that of a model with no lag."""
        kept = places([lag - 1 for lag in lags], self._per_lag, self._order)
        fall = self._c[kept] @ np.linalg.solve(self._H[np.ix_(kept, kept)], self._c[kept])
        return len(kept) * math.log(self._events) - self._events * float(fall)

    def best_order(self) -> int:
        return min(range(1, self._order + 1), key=lambda order: self(list(range(1, order + 1))))

    def best_lags(self) -> list[int]:
        """From none, add or drop one lag at a time while that helps."""
        every, chosen, least = range(1, self._order + 1), set[int](), 0.0
        while True:
            steps = [sorted(step) for lag in every if (step := chosen ^ {lag})]
            value, best = min(((self(step), step) for step in steps), default=(math.inf, []))
            if not value < least:
                return sorted(chosen)
            chosen, least = set(best), value
