"""The paper's diagnostics: the correlations of signed events, and the signature plot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mtdg_stream.errors import InputError
from mtdg_stream.model.kernels import Floats
from mtdg_stream.model.labels import as_days, by_day
from mtdg_stream.model.linear import Model
from mtdg_stream.model.moments import count_pairs, implied_joint

_SIGNED = {"C": np.array([-1.0, 0, 0, 1]), "NC": np.array([0, -1.0, 1, 0])}


def _joint(source: Model | ArrayLike | Sequence[ArrayLike], lags: int) -> Floats:
    if isinstance(source, Model):
        if len(source.eta) != 4:
            raise InputError("signed events need a model of four states")
        return implied_joint(source, lags)
    counts = count_pairs(as_days(source, 4), lags)
    with np.errstate(invalid="ignore"):
        return np.asarray(counts / counts.sum(axis=(1, 2), keepdims=True))


def correlations(source: Model | ArrayLike | Sequence[ArrayLike], lags: int = 100) -> dict[tuple[str, str], Floats]:
    """C(pi1, pi2, lag) for lags 1 to `lags`, where pi is "C" or "NC": of states, or exactly, of a model.

    What the data cannot tell (a kind of event that never occurs, a lag longer than any day) is NaN.

    >>> from mtdg_stream import paper_model
    >>> correlations(paper_model("msft"), lags=2)["NC", "NC"].round(2).tolist()
    [0.81, 0.65]
    """
    B = _joint(source, lags)
    share = {kind: np.diag(B[0]) @ np.abs(signs) for kind, signs in _SIGNED.items()}
    with np.errstate(invalid="ignore"):
        return {(a, b): _SIGNED[a] @ B[1:] @ _SIGNED[b] / (share[a] * share[b]) for a in _SIGNED for b in _SIGNED}


class Signature(NamedTuple):
    """The variance of the mid per event, over 1 to `lags` events. `impact` is the paper's G_C(1)."""

    empirical: Floats
    model: Floats
    d_lf: float
    impact: float


def signature(
    model: Model, states: ArrayLike | Sequence[ArrayLike], mids: ArrayLike | Sequence[ArrayLike], lags: int = 100
) -> Signature:
    """The signature plot of `mids`, the mid before each event, and a model's (Eq. 20) with D_LF fitted to it."""
    days, prices = as_days(states, 4), [np.asarray(day, np.float64) for day in by_day(mids)]
    if [len(day) for day in days] != [len(day) for day in prices]:
        raise InputError("states and mids must have one value per event")
    steps, signs = (
        np.concatenate([np.diff(day) for day in prices]),
        np.concatenate([_SIGNED["C"][day[:-1]] for day in days]),
    )
    if max(map(len, days)) <= lags or not signs.any():
        raise InputError(f"a signature plot needs a price change, and a day of more than {lags} events")
    impact = float((steps * signs)[signs != 0].mean())
    spans = np.arange(1, lags + 1)
    empirical = np.array([np.mean(np.concatenate([day[k:] - day[:-k] for day in prices]) ** 2) for k in spans]) / spans

    moves = _SIGNED["C"] @ _joint(model, lags - 1) @ _SIGNED["C"]  # P(C) at lag 0, then P(C)^2 C_CC
    pairs = np.concatenate([[0], np.cumsum(np.cumsum(moves[1:]))])
    shape = impact**2 * (moves[0] + 2 * pairs / spans)
    d_lf = float(np.mean(empirical - shape))
    return Signature(empirical, shape + d_lf, d_lf, impact)
