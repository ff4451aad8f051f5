"""The strongly constrained model (the paper's model B): 11 parameters, fitted by maximum likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mtdg_stream.errors import InputError
from mtdg_stream.model.kernels import Floats, States, pair_sums
from mtdg_stream.model.kinds import Estimate, Kind, Sample
from mtdg_stream.model.linear import FLOOR, Model, probabilities_given


class Parameters(NamedTuple):
    """The parameters of Eq. 11, by the paper's names."""

    beta: float
    B1: float
    B2: float
    mu1: float
    nu1: float
    mu2: float
    nu2: float
    alpha11: float
    alpha12: float
    alpha21: float
    alpha22: float


#: The fits in the paper's figure captions. Both print a B2 that breaks its constraints (docs/paper.md).
PAPER_FITS = {
    "msft": Parameters(2.38, 0.018, 0.04, 0.018, 0.48, 0.04, 0.42, 0.0, 0.47, 0.003, 0.0),
    "aapl": Parameters(2.21, 0.38, 0.28, -0.22, -0.07, 0.27, 0.21, 0.0, 0.0, 0.043, 0.0),
}

_BOX = np.array([(0, 8), *[(2 * FLOOR, 0.5 - 2 * FLOOR)] * 2, *[(-1, 1)] * 4, *[(0, 5)] * 4])
_SEARCH_EVENTS = 20_000


def _matrices(theta: Sequence[float] | list[np.ndarray], order: int) -> tuple[np.ndarray, np.ndarray]:
    """eta and A. Each parameter may be a complex array, whose axis then leads the results."""
    beta, B1, B2, *rest = np.asarray(theta)[..., None]
    g = np.arange(1.0, order + 1)
    mu1, nu1, mu2, nu2 = (rest[k] * np.exp(-rest[4 + k] * g) for k in range(4))
    A1, A2 = 0.5 - B1, 0.5 - B2
    sells = [B1 - mu1, A1 - nu1, A1 + nu1, B1 + mu1, B2 + mu2, A2 + nu2, A2 - nu2, B2 - mu2]
    Q = np.stack(sells + sells[::-1], axis=-1).reshape(*mu1.shape, 4, 4)
    eta = np.concatenate([B2, A1, A1, B2], axis=-1) / (2 * (A1 + B2))
    weights = np.exp(-beta * np.log(g))
    return eta, (weights / weights.sum(axis=-1, keepdims=True))[..., None, None] * (Q - eta[..., None, None, :])


def paper_model(name: str, order: int = 100) -> Model:
    """The paper's fit for "msft" or "aapl".

    >>> paper_model("msft").eta.round(3).tolist()
    [0.038, 0.462, 0.462, 0.038]
    """
    return Model(*_matrices(PAPER_FITS[name], order), id=f"paper-{name}", estimator="mle")


def _unbox(x: np.ndarray) -> list[np.ndarray]:
    """In the search, mu and nu are fractions of their bounds, which makes every constraint a box."""
    bounds = np.array([x[1], 0.5 - x[1], x[2], 0.5 - x[2]]) - FLOOR
    return [*x[:3], *(x[3:7] * bounds), *x[7:]]


def _derivatives(x: Floats, order: int) -> tuple[Floats, Floats]:
    """Of eta and A by each parameter: a tiny imaginary step gives them to rounding error."""
    eta, A = _matrices(_unbox(x[:, None] + 1e-30j * np.eye(len(x))), order)
    return eta.imag * 1e30, A.imag * 1e30


def _objective(x: Floats, days: Sequence[States], order: int) -> tuple[float, Floats]:
    """The mean negative log-likelihood, and its gradient."""
    eta, A = _matrices(_unbox(x), order)
    total, pull = 0.0, np.zeros((order + 1, 4, 4))
    for day in days:
        given = probabilities_given(eta, A, day)
        pull += pair_sums(day, 1 / given, 4, order)
        total += np.log(given, out=given).sum()
    d_eta, d_A = _derivatives(x, order)
    events = sum(map(len, days))
    return -total / events, -(d_eta @ np.diag(pull[0]) + np.tensordot(d_A, pull[1:], 3)) / events


class _Top(NamedTuple):
    x: Floats
    loss: float
    status: str


def _information(x: Floats, sample: States, order: int) -> Floats:
    """Fisher's: the expected Hessian of one event's negative log-likelihood."""
    given = probabilities_given(*_matrices(_unbox(x), order), sample)
    scores = np.array([probabilities_given(*slope, sample) for slope in zip(*_derivatives(x, order), strict=True)])
    scores /= given
    return np.asarray(scores @ scores.T / len(sample))


def _standard_errors(x: Floats, sample: States, order: int, events: int) -> dict[str, float]:
    """An estimate that lies on a constraint has none, and is held fixed for the others."""
    free = np.flatnonzero((x - _BOX[:, 0] > 1e-6) & (_BOX[:, 1] - x > 1e-6))
    values, vectors = np.linalg.eigh(events * _information(x, sample, order)[np.ix_(free, free)])
    slopes = np.array(_unbox(x[:, None] + 1e-30j * np.eye(len(x)))).imag[:, free] * 1e30
    errors = np.sqrt((slopes @ vectors) ** 2 @ (1 / np.maximum(values, 1e-9)))
    return {Parameters._fields[k]: float(errors[k]) for k in free}


def _climb(start: Floats, days: Sequence[States], order: int, sample: States) -> _Top:
    """A quasi-Newton search, in coordinates where the Fisher information at the start is the identity."""
    values, vectors = np.linalg.eigh(_information(start, sample, order))
    axes = vectors / np.sqrt(np.maximum(values, 1e-4))

    def point(z: Floats) -> Floats:
        return np.asarray(np.clip(start + axes @ z, *_BOX.T))

    def objective(z: Floats) -> tuple[float, Floats]:
        value, gradient = _objective(point(z), days, order)
        return value, gradient @ axes

    walls, room = np.concatenate([axes, -axes]), np.concatenate([start - _BOX[:, 0], _BOX[:, 1] - start])
    inside = {"type": "ineq", "fun": lambda z: room + walls @ z, "jac": lambda z: walls}
    # A hundredth of a unit of log-likelihood is far inside the estimates' own error.
    options = {"ftol": 0.01 / sum(map(len, days)), "maxiter": 200}
    result = minimize(objective, np.zeros(len(start)), jac=True, method="SLSQP", constraints=inside, options=options)
    return _Top(point(result.x), result.fun, "solved" if result.success else str(result.message))


def _starts(pairs: Floats) -> list[Floats]:
    """The one-lag transition frequencies, with slow and with fast decay over the lags."""
    Q = (pairs[:2] + 1) / (pairs[:2] + 1).sum(axis=1, keepdims=True)
    odd = (Q - Q[:, ::-1]) / (Q + Q[:, ::-1])
    levels = [*(Q[:, 0] + Q[:, 3]) / 2, -odd[0, 0], -odd[0, 1], odd[1, 0], odd[1, 1]]
    shapes = ((1.5, 0.01), (2.5, 0.01), (2.0, 0.4))
    return [np.clip([beta, *levels, *[alpha] * 4], *_BOX.T) for beta, alpha in shapes]


def _estimate(given: Sample) -> Estimate:
    """The starts compete on a part of the events, and the best goes on."""
    if not given.symmetric:
        raise InputError("mle needs four states and their buy/sell symmetry")
    days, order = given.days, given.order
    sample = np.concatenate([day[: -(-_SEARCH_EVENTS // len(days))] for day in days])
    best = min((_climb(start, [sample], order, sample) for start in _starts(given.pairs[1])), key=lambda r: r.loss)
    top = _climb(best.x, days, order, sample)
    estimates = Parameters(*map(float, _unbox(top.x)))
    errors = _standard_errors(top.x, sample, order, sum(map(len, days)))
    return Estimate(Model(*_matrices(estimates, order)), len(estimates), top.status, estimates._asdict(), errors)


KIND = Kind(_estimate, counts_all_lags=False)
