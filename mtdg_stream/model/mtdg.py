"""Mixtures by EM: forecast = the sum over lags of lambda[g] * Q[g, state g events ago], all of them distributions.

The parameters are W[g] = lambda[g] * Q[g]. A step is two passes over the events, so its cost is events times lags.
"""

import numpy as np

from mtdg_stream.model.kernels import Floats, lag_sums, pair_sums
from mtdg_stream.model.kinds import Estimate, Kind, Sample
from mtdg_stream.model.linear import FLOOR, Model
from mtdg_stream.model.moments import mirrored

_TRIAL_ROUNDS, _ROUNDS = 6, 150
_SETTLED = 0.003  # in log-likelihood per round


class _Mixture:
    def __init__(self, sample: Sample, shared: bool) -> None:
        self.sample, self.shared, self.m = sample, shared, sample.pairs.shape[1]
        self.frequencies = np.diag(sample.pairs[0]) / sample.pairs[0].sum()
        self.live = np.isin(np.arange(sample.order), sample.rows)[:, None, None]

    def normalise(self, counts: Floats) -> Floats:
        """The M step. A state that was never seen gets a uniform row."""
        counts = (mirrored(counts) if self.sample.symmetric else counts) + 1e-12
        rows = (counts * self.live).sum(axis=0, keepdims=True) if self.shared else counts
        weights = counts.sum(axis=(1, 2), keepdims=True) * self.live
        return np.asarray(weights / weights.sum() * rows / rows.sum(axis=2, keepdims=True))

    def step(self, W: Floats) -> tuple[Floats, float]:
        """The next W, and this one's log-likelihood. The events before a day's first are drawn by frequency."""
        order, kept = len(W), W * (1 - self.m * FLOOR)
        unseen = np.cumsum((self.frequencies @ kept)[::-1], axis=0)[::-1]
        pull, total = np.zeros(W.shape), 0.0
        for day in self.sample.days:
            given, head = lag_sums(kept, day, day) + FLOOR, np.arange(min(order, len(day)))
            given[head] += unseen[head, day[head]]
            early = np.zeros((order, self.m))
            early[head, day[head]] = 1 / given[head]
            pull += pair_sums(day, 1 / given, self.m, order)[1:]
            pull += self.frequencies[:, None] * early.cumsum(axis=0)[:, None]
            total += np.log(given).sum()
        return self.normalise(W * np.maximum(pull, 0)), total

    def climb(self, W: Floats, rounds: int) -> tuple[float, Floats, bool]:
        """EM with Varadhan and Roland's squared extrapolation, on the roots of W so that it stays positive."""
        reached, longest = -np.inf, 4.0
        for _ in range(rounds):
            once, value = self.step(W)
            if value - reached < _SETTLED:
                return value, once, True
            twice, better = self.step(once)
            r = np.sqrt(once) - np.sqrt(W)
            v = np.sqrt(twice) - np.sqrt(once) - r
            length = np.clip(np.linalg.norm(r) / max(float(np.linalg.norm(v)), 1e-30), 1, longest)
            leap = (np.sqrt(W) + 2 * length * r + length**2 * v) ** 2
            landed, there = self.step(self.normalise(leap * self.frequencies[:, None]))
            W, longest = (landed, max(longest, 4 * length)) if there >= better else (twice, max(length / 4, 1))
            reached = value
        return reached, W, False

    def starts(self) -> list[Floats]:
        """Each lag's own transitions, weighted equally, by nearness, and by how far they are from independence."""
        pairs = self.sample.pairs[1:] + 1
        shares = pairs / pairs.sum(axis=(1, 2), keepdims=True)
        apart = shares.sum(axis=2, keepdims=True) * shares.sum(axis=1, keepdims=True)
        strength = ((shares - apart) ** 2 / apart).sum(axis=(1, 2)) + 1e-6
        weights = (np.ones(len(pairs)), np.arange(1.0, len(pairs) + 1) ** -1.5, strength)
        return [self.normalise(shares * weight[:, None, None]) for weight in weights]


def estimate(sample: Sample, shared: bool = False) -> Estimate:
    """The starts compete for a few rounds, and the best goes on. `shared` gives all lags one Q."""
    mixture, m = _Mixture(sample, shared), sample.pairs.shape[1]
    best = max((mixture.climb(start, _TRIAL_ROUNDS) for start in mixture.starts()), key=lambda top: top[0])
    _, W, is_settled = mixture.climb(best[1], _ROUNDS)
    W = W * (1 - m * FLOOR) + FLOOR * W[:, 0].sum(axis=1)[:, None, None]
    eta = np.linalg.solve((np.eye(m) - W.sum(axis=0) + 1).T, np.ones(m))
    eta = (eta + eta[::-1]) / 2 if sample.symmetric else eta
    (free, per_lag), lags = (1, 5) if sample.symmetric else (m - 1, (m - 1) ** 2), len(sample.rows)
    count = free + (per_lag + lags - 1 if shared else per_lag * lags)  # only what the forecasts can tell apart
    status = "solved" if is_settled else f"still climbing after {_ROUNDS} rounds"
    return Estimate(Model(eta, W - (eta @ W)[:, None]), count, status)


KIND = Kind(estimate)
