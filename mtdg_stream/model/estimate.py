"""Fitting: every estimator behind one function."""

import hashlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from mtdg_stream.config import MAX_ORDER
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.model.kernels import Floats, States
from mtdg_stream.model.linear import FLOOR, FitReport, Model, as_days
from mtdg_stream.model.moments import count_pairs, joint, mirrored

ESTIMATORS = ("gmm", "gmm-paper", "mle", "markov", "unconditional")
ORDERLESS = ("markov", "unconditional")


def fit(
    states: ArrayLike | Sequence[ArrayLike],
    model: str = "gmm",
    *,
    order: int = 100,
    n_states: int = 4,
    symmetric: bool | None = None,
) -> Model:
    """Fit a model to one array of states, or to a list of arrays with one per day.

    Four states are taken as buy/sell symmetric unless `symmetric=False`. Any other `n_states` gets the
    general estimator of the paper's Appendix C, which for two states is DAR(p).

    >>> from mtdg_stream import paper_model
    >>> states = paper_model("msft").simulate(50_000, seed=1)
    >>> model = fit(states, order=20)
    >>> int(model.forecast([2, 2, 2]).argmax())  # after buys that left the price alone, another one
    2
    """
    started = time.perf_counter()
    symmetric = n_states == 4 if symmetric is None else symmetric
    if model not in ESTIMATORS:
        raise InputError(f"model: {model!r} is not one of {', '.join(ESTIMATORS)}")
    if not (1 <= order <= MAX_ORDER and 2 <= n_states <= 64):
        raise InputError(f"order must be from 1 to {MAX_ORDER}, and n_states from 2 to 64")
    if (symmetric and n_states != 4) or (model == "mle" and not symmetric):
        raise InputError("the buy/sell symmetry needs four states, and mle needs the symmetry")
    days = as_days(states, n_states)
    events, lags = sum(map(len, days)), 1 if model in ORDERLESS else order
    if events <= lags:
        raise FitError(f"{events} events are too few to fit {lags} lags")

    counts = count_pairs(days, 1 if model == "mle" else lags, n_states)
    counts = mirrored(counts) if symmetric else counts
    fitted, parameter_count, status, estimates = _estimate(model, days, counts, lags, symmetric)
    fitted.check()
    log_likelihood = -sum(float(fitted.losses(day).sum()) for day in days) / 2
    report = FitReport(
        events=events,
        frequencies=np.diag(joint(counts)[0]).tolist(),
        log_likelihood=log_likelihood,
        parameter_count=parameter_count,
        aic=2 * parameter_count - 2 * log_likelihood,
        bic=math.log(events) * parameter_count - 2 * log_likelihood,
        status=status,
        margin=max(fitted.least_probability - FLOOR, 0.0),
        fitted_at=time.time_ns(),
        seconds=time.perf_counter() - started,
        estimates=estimates,
    )
    # Named after its inputs, so that a replay and a live service give one model the same id.
    digest = hashlib.sha256(b"%d" % order + b"".join(day.tobytes() for day in days)).hexdigest()
    return replace(fitted, id=f"{model}-{digest[:4]}", estimator=model, report=report)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _estimate(
    model: str, days: list[States], counts: Floats, order: int, symmetric: bool
) -> tuple[Model, int, str, dict[str, float]]:
    """The model, its number of parameters, the solver's status, and any named estimates."""
    B, m = joint(counts), counts.shape[1]
    eta, free = np.diag(B[0]), 1 if symmetric else m - 1
    if model == "unconditional":
        return Model(eta, np.zeros((1, m, m))), free, "closed form", {}
    if model == "markov":
        return _markov(counts[1]), 6 if symmetric else m * (m - 1), "closed form", {}

    from mtdg_stream.model import gmm, mle  # the solvers take time and memory that a serving process can spare

    # The matrices are small: BLAS threads would only fight the service, or other fits, for the cores.
    with _thread_pools().limit(limits=1):
        if model == "mle":
            eta, A, estimates, status = mle.maximise(days, counts[1], order)
            return Model(eta, A), len(estimates), status, estimates._asdict()
        A, parameter_count = gmm.estimate(B, sum(map(len, days)), symmetric, as_printed=model == "gmm-paper")
        return Model(eta, A), free + parameter_count, "solved", {}


def _markov(pairs: Floats) -> Model:
    m = len(pairs)
    Q = FLOOR + (1 - m * FLOOR) * (pairs + 1) / (pairs + 1).sum(axis=1, keepdims=True)
    eta = np.linalg.solve((np.eye(m) - Q + 1).T, np.ones(m))
    return Model(eta, (Q - eta)[None])
