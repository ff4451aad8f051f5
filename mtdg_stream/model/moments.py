"""The joint distributions B(k) of two events k apart: counted on a tape, or implied by a model."""

from collections.abc import Sequence

import numpy as np

from mtdg_stream.model.kernels import Floats, States, pair_counts
from mtdg_stream.model.linear import FLOOR, Model


def count_pairs(days: Sequence[States], order: int, m: int = 4) -> Floats:
    """Pairs at lags 0..order. No pair spans two days."""
    return sum((pair_counts(day, m, order) for day in days), np.zeros((order + 1, m, m)))


def mirrored(counts: Floats) -> Floats:
    """The counts together with their buy/sell mirror image."""
    return counts + counts[:, ::-1, ::-1]


def joint(counts: Floats) -> Floats:
    """B(0..p) from pair counts. The diagonal of B(0) is eta.

    A lag with no pairs is taken as independent. If a state is too rare for a valid model, a trace of
    uniform noise is mixed in: just enough to give it half an event, and twice the floor.
    """
    m, events = counts.shape[1], counts[0].sum()
    eta = np.diag(counts[0]) / events
    totals = counts.sum(axis=(1, 2), keepdims=True)
    B = np.where(totals > 0, counts / np.maximum(totals, 1), np.outer(eta, eta))
    least = max(2 * FLOOR, 0.5 / (events + m))
    if eta.min() < least:
        share = (least - eta.min()) / (1 / m - eta.min())
        noise = (1 - share) * np.eye(m) + share / m
        B = noise.T @ B @ noise
        B[0] = np.diag(eta @ noise)
    return B


def implied_joint(model: Model, lags: int) -> Floats:
    """A model's exact B(0..lags), from the moment equations B(k) - eta'eta = sum_g B(k - g) A[g]  (Eq. 15)."""
    eta, A, p, m = model.eta, model.A, model.order, len(model.eta)
    # D(k) = B(k) - eta'eta obeys the same equations without the constant, as eta @ A[g] = 0.
    D = np.zeros((max(lags, p) + 1, m, m))
    D[0] = np.diag(eta) - np.outer(eta, eta)
    system = np.eye(p * m * m).reshape(p, m, m, p, m, m)
    for k in range(p):
        for i in range(m):
            system[k, i, :, :k, i, :] -= A[:k][::-1].transpose(2, 0, 1)
            system[k, i, :, : p - k - 1, :, i] -= A[k + 1 :].transpose(2, 0, 1)
    solved = np.linalg.solve(system.reshape(p * m * m, -1), (D[0] @ A).ravel())
    D[1 : p + 1] = solved.reshape(p, m, m)
    for k in range(p + 1, lags + 1):
        D[k] = (D[k - p : k][::-1] @ A).sum(axis=0)
    return np.asarray(D[: lags + 1] + np.outer(eta, eta))
