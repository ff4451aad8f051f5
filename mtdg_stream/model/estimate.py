"""Fitting: every estimator behind one function."""

import hashlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from mtdg_stream.config import MAX_ORDER, ModelName, Timing
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.model.kernels import States
from mtdg_stream.model.kinds import Day, Sample, corrector_of, kind_of
from mtdg_stream.model.linear import FLOOR, FitReport, Model, as_days
from mtdg_stream.model.moments import count_pairs, joint, mirrored

#: The models that need nothing but states.
ESTIMATORS = tuple(name for name in get_args(ModelName) if not kind_of(name).corrector)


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
    symmetric = n_states == 4 if symmetric is None else symmetric
    if model not in ESTIMATORS:
        raise InputError(f"model: {model!r} is not one of {', '.join(ESTIMATORS)}")
    if not (1 <= order <= MAX_ORDER and 2 <= n_states <= 64):
        raise InputError(f"order must be from 1 to {MAX_ORDER}, and n_states from 2 to 64")
    if symmetric and n_states != 4:
        raise InputError("the buy/sell symmetry needs four states")
    return _fit(as_days(states, n_states), model, order, n_states, symmetric)


def fit_days(days: Sequence[Day], name: str, order: int, price_change: str, timing: Timing) -> Model:
    """Any model, with its corrector, on a symbol's window."""
    if not days:
        raise FitError("there are no events to fit")
    model = _fit(as_days([np.frombuffer(day.states, np.uint8) for day in days], 4), name, order, 4, True)
    if corrector := corrector_of(name, timing):
        model = corrector.train(replace(model, timing=timing), days)
    dates = tuple(day.date for day in days)
    return replace(model, id=f"{name}-{dates[-1]}-{model.id[-4:]}", price_change=price_change, days=dates)


def _fit(days: list[States], model: str, order: int, n_states: int, symmetric: bool) -> Model:
    started, kind = time.perf_counter(), kind_of(model)
    events, lags = sum(map(len, days)), order if kind.has_order else 1
    if events <= lags:
        raise FitError(f"{events} events are too few to fit {lags} lags")
    counts = count_pairs(days, lags if kind.counts_all_lags else 1, n_states)
    counts = mirrored(counts) if symmetric else counts
    # The matrices are small: BLAS threads would only fight the service, or other fits, for the cores.
    with _thread_pools().limit(limits=1):
        fitted, parameter_count, status, estimates = kind.estimate(Sample(days, counts, lags, symmetric))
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
        estimates=dict(estimates),
    )
    # Named after its inputs, so that a replay and a live service give one model the same id.
    digest = hashlib.sha256(b"%d" % order + b"".join(day.tobytes() for day in days)).hexdigest()
    return replace(fitted, id=f"{model}-{digest[:4]}", estimator=model, report=report)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
