"""Fitting: every estimator behind one function."""

import hashlib
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import ThreadpoolController

from mtdg_stream.config import MAX_ORDER, ModelName, Timing
from mtdg_stream.errors import FitError, InputError
from mtdg_stream.messages import STATES
from mtdg_stream.model.kernels import States
from mtdg_stream.model.kinds import Day, Sample, corrector_of, kind_of
from mtdg_stream.model.labels import as_days, by_day, labels_of
from mtdg_stream.model.linear import FLOOR, FitReport, Model
from mtdg_stream.model.moments import count_pairs, joint, mirrored
from mtdg_stream.model.selection import Criterion

#: The models that need nothing but states.
ESTIMATORS = tuple(name for name in get_args(ModelName) if not kind_of(name).corrector)


def fit(
    states: ArrayLike | Sequence[ArrayLike],
    model: str = "gmm",
    *,
    order: int | Literal["bic"] = 100,
    lags: Iterable[int] | Literal["bic"] | None = None,
    n_states: int = 4,
    symmetric: bool | None = None,
) -> Model:
    """Fit a model to one array of states, or to a list of arrays with one per day.

    Four states are taken as buy/sell symmetric unless `symmetric=False`. Any other `n_states` gets the
    general estimator of the paper's Appendix C, which for two states is DAR(p). States may be text, which
    then gives their number. `lags` fits only those; "bic" chooses them up to `order`, or the order up to 100.

    >>> from mtdg_stream import paper_model
    >>> states = paper_model("msft").simulate(50_000, seed=1)
    >>> model = fit(states, order=20)
    >>> int(model.forecast([2, 2, 2]).argmax())  # after buys that left the price alone, another one
    2
    """
    if labels := labels_of(by_day(states)):
        if n_states not in (4, len(labels)) or not 2 <= len(labels) <= 64:
            raise InputError(f"the states have {len(labels)} labels: there must be 2 to 64, and as many as n_states")
        n_states = len(labels)
    can_mirror = n_states == 4 and labels in (None, STATES)
    symmetric = can_mirror if symmetric is None else symmetric
    if model not in ESTIMATORS:
        raise InputError(f"model: {model!r} is not one of {', '.join(ESTIMATORS)}")
    if not ((order == "bic" or _is_lag(order)) and 2 <= n_states <= 64):
        raise InputError(f'order must be from 1 to {MAX_ORDER} or "bic", and n_states from 2 to 64')
    if symmetric and not can_mirror:
        raise InputError(f"the buy/sell symmetry needs four states, as integers or as {', '.join(STATES)}")
    if (lags is not None or order == "bic") and not (kind_of(model).has_order and kind_of(model).counts_all_lags):
        raise InputError(f"{model} has no lags to choose")
    days = as_days(states, n_states, labels)
    if not (only := _lags(days, order, lags, n_states, symmetric)):
        model, only = "unconditional", (1,)
    some = only if len(only) < only[-1] else ()
    return replace(_fit(days, model, only[-1], n_states, symmetric, some), labels=labels)


def _is_lag(value: object) -> bool:
    return isinstance(value, Integral) and 1 <= int(value) <= MAX_ORDER


def _lags(
    days: list[States], order: int | str, lags: Iterable[int] | str | None, m: int, symmetric: bool
) -> tuple[int, ...]:
    """The lags to fit, in order."""
    if lags is None and not isinstance(order, str):
        return tuple(range(1, order + 1))
    if lags is not None and not (isinstance(lags, str) and lags == "bic"):
        given = list(lags) if isinstance(lags, Iterable) and not isinstance(lags, str) else []
        if not given or not all(map(_is_lag, given)) or order == "bic":
            raise InputError(f'lags must be "bic", or whole numbers from 1 to {MAX_ORDER} without order="bic"')
        return tuple(sorted(set(map(int, given))))
    events = sum(map(len, days))
    if (reach := min(100 if isinstance(order, str) else order, max(map(len, days)) // 20)) < 1:
        raise FitError(f"{events} events are too few to choose lags")
    counts = count_pairs(days, reach, m)
    with _thread_pools().limit(limits=1):
        criterion = Criterion(mirrored(counts) if symmetric else counts, events, symmetric)
        return tuple(range(1, criterion.best_order() + 1) if lags is None else criterion.best_lags())


def fit_days(days: Sequence[Day], name: str, order: int, price_change: str, timing: Timing) -> Model:
    """Any model, with its corrector, on a symbol's window."""
    if not days:
        raise FitError("there are no events to fit")
    model = _fit(as_days([np.frombuffer(day.states, np.uint8) for day in days], 4), name, order, 4, True)
    if corrector := corrector_of(name, timing):
        model = corrector.train(replace(model, timing=timing), days)
    dates = tuple(day.date for day in days)
    return replace(model, id=f"{name}-{dates[-1]}-{model.id[-4:]}", price_change=price_change, days=dates)


def _fit(
    days: list[States], model: str, order: int, n_states: int, symmetric: bool, only: tuple[int, ...] = ()
) -> Model:
    started, kind = time.perf_counter(), kind_of(model)
    events, lags = sum(map(len, days)), order if kind.has_order else 1
    if events <= lags:
        raise FitError(f"{events} events are too few to fit {lags} lags")
    counts = count_pairs(days, lags if kind.counts_all_lags else 1, n_states)
    counts = mirrored(counts) if symmetric else counts
    # The matrices are small: BLAS threads would only fight the service, or other fits, for the cores.
    with _thread_pools().limit(limits=1):
        fitted, parameter_count, status, estimates, errors = kind.estimate(Sample(days, counts, lags, symmetric, only))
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
        standard_errors=dict(errors),
    )
    # Named after its inputs, so that a replay and a live service give one model the same id.
    shape = ",".join(map(str, (order, *only))).encode()
    digest = hashlib.sha256(shape + b"".join(day.tobytes() for day in days)).hexdigest()
    return replace(fitted, id=f"{model}-{digest[:4]}", estimator=model, report=report)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
