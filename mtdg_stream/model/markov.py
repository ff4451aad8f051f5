"""A Markov chain of one lag, from the transition counts plus one."""

import numpy as np

from mtdg_stream.model.kinds import Estimate, Kind, Sample
from mtdg_stream.model.linear import FLOOR, Model


def _estimate(sample: Sample) -> Estimate:
    m = len(pairs := sample.pairs[1])
    Q = FLOOR + (1 - m * FLOOR) * (pairs + 1) / (pairs + 1).sum(axis=1, keepdims=True)
    eta = np.linalg.solve((np.eye(m) - Q + 1).T, np.ones(m))
    return Estimate(Model(eta, (Q - eta)[None]), 6 if sample.symmetric else m * (m - 1), "closed form")


KIND = Kind(_estimate, has_order=False)
