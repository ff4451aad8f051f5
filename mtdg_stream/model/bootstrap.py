"""Confidence bands for a `gmm` model's A, from resampled pair counts."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from mtdg_stream.errors import FitError, InputError
from mtdg_stream.model.gmm import least_squares, places
from mtdg_stream.model.kernels import Floats, States, pair_counts
from mtdg_stream.model.linear import Bands, Model
from mtdg_stream.model.moments import mirrored

_DRAWS, _FEWEST_UNITS, _BLOCKS, _ORDERS_PER_BLOCK = 200, 5, 40, 20


def _units(days: list[States], m: int, order: int) -> Iterator[Floats]:
    """The pair counts of each day or, if days are few, of each block. A pair belongs to its later event's block."""
    length = max(sum(map(len, days)) // _BLOCKS, _ORDERS_PER_BLOCK * order, 100)
    for day in days:
        blocks = 1 if len(days) >= _FEWEST_UNITS else max(len(day) // length, 1)
        for start, stop in pairwise(len(day) * k // blocks for k in range(blocks + 1)):
            before = max(start - order, 0)
            yield pair_counts(day[before:stop], m, order) - pair_counts(day[before:start], m, order)


def bands(model: Model, days: list[States], level: float, seed: int) -> Bands:
    """The penalty and the constraints would bias each draw, so the bands are those of the fit without them,
    widened where need be to hold A itself."""
    if model.estimator != "gmm":
        raise InputError(f"bands are for gmm models, and this one is {model.estimator}")
    if not 0 < level < 1:
        raise InputError(f"level: {level!r} must lie between 0 and 1, such as 0.95")
    m, rows = len(model.eta), [lag - 1 for lag in model.lags]
    units = np.array(list(_units([day for day in days if len(day)], m, model.order)))
    if (n := len(units)) < _FEWEST_UNITS or sum(map(len, days)) < _ORDERS_PER_BLOCK * model.order:
        raise FitError(f"{sum(map(len, days))} events are too few for bands at order {model.order}")
    symmetric = m == 4 and np.allclose(model.A, model.A[:, ::-1, ::-1], rtol=0, atol=1e-12)

    def equations(times: Floats) -> tuple[Floats, Floats, Floats]:
        pairs = np.tensordot(times, units, 1)
        return least_squares(mirrored(pairs) if symmetric else pairs, symmetric)

    H, c, basis = equations(np.ones(n))
    kept = places(rows, len(basis), model.order)
    try:
        factor = linalg.cho_factor(H[np.ix_(kept, kept)])
    except linalg.LinAlgError:
        raise FitError("these events do not determine every entry of A: is a state missing?") from None
    x = np.zeros(len(c))
    x[kept] = linalg.cho_solve(factor, -c[kept])
    centre = np.einsum("kg,kij->gij", x.reshape(len(basis), -1), basis)

    def draw(times: Floats) -> Floats:
        """One Newton step from the whole sample's solution."""
        H, c, own = equations(times)
        start = np.linalg.lstsq(own.reshape(len(own), -1).T, centre.reshape(len(centre), -1).T)[0].ravel()
        start[kept] -= linalg.cho_solve(factor, (H @ start + c)[kept])
        return np.asarray(np.einsum("kg,kij->gij", start.reshape(len(own), -1), own))

    draws = [draw(times) for times in np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), _DRAWS)]
    half = special.stdtrit(n - 1, (1 + level) / 2) * np.sqrt(n / (n - 1)) * np.std(draws, axis=0, ddof=1)
    return Bands(np.minimum(centre - half, model.A), np.maximum(centre + half, model.A))
