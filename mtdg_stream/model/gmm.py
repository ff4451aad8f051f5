"""The weakly constrained model (the paper's model C) as a convex quadratic program.

Each A[g] is a combination of a few fixed matrices that have the right row and column sums, so the moment
conditions are linear in the coefficients. One more variable per lag and column, bounded above by that
column's entries, makes the validity constraints linear too.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from mtdg_stream.model.kernels import Floats
from mtdg_stream.model.kinds import Estimate, Kind, Sample
from mtdg_stream.model.linear import FLOOR, Model
from mtdg_stream.model.moments import joint
from mtdg_stream.model.solver import factorise, minimise

PENALTY = 50.0
#: From B and the basis: H and c of x'Hx/2 + c'x, and the ranges of x that never meet.
Objective = Callable[[Floats, Floats, Sample], tuple[Floats, Floats, list[slice]]]


def _basis(eta: Floats, symmetric: bool) -> Floats:
    """Matrices E with zero row sums and eta @ E = 0: 5 with the buy/sell symmetry, else (m - 1)^2."""
    if symmetric:
        # Two odd parts for the price-changing columns, two for the others, and an even one. The first two
        # pairs meet neither in the prediction error nor in a constraint, which the solver makes use of.
        odd = np.array([[1.0, 0, 0, -1], [0, 1, -1, 0]])
        even = np.outer([eta[1], -eta[0], -eta[0], eta[1]], [2, -2, -2, 2])
        return np.array([np.outer(row, column) for column in odd for row in odd] + [even])
    rows, columns = linalg.null_space(eta[None]).T, linalg.null_space(np.ones((1, len(eta)))).T
    return np.array([np.outer(row, column) for row in rows for column in columns])


def toeplitz(blocks: Floats) -> Floats:
    """From blocks[k, l, d] for d = 1 - p..p - 1, the matrix with rows (k, g) and columns (l, h) at d = g - h."""
    rows, columns, p = *blocks.shape[:2], (blocks.shape[2] + 1) // 2
    windows = np.lib.stride_tricks.sliding_window_view(blocks, p, axis=2)[..., ::-1]
    return np.array(windows.transpose(0, 2, 1, 3), order="C").reshape(rows * p, columns * p)


def two_sided(B: Floats) -> Floats:
    """B(d) for d = 1 - p..p - 1, where B(-d) is B(d) transposed."""
    return np.concatenate([B[-2:0:-1].transpose(0, 2, 1), B[:-1]])


def _normal_equations(B: Floats, E: Floats) -> tuple[Floats, Floats]:
    """The blocks of H, and c, of x'Hx/2 + c'x: E[sum_j (1{X=j} - forecast_j)^2 / eta_j]."""
    eta = np.diag(B[0])
    blocks = np.tensordot(np.einsum("kij,lhj->klih", E / eta, E), two_sided(B), ((2, 3), (1, 2)))
    return blocks, -np.einsum("kij,gij->kg", E / eta, B[1:] - np.outer(eta, eta)).ravel()


def least_squares(pairs: Floats, symmetric: bool) -> tuple[Floats, Floats, Floats]:
    """H, c and the basis of the prediction error alone, with no penalty."""
    B = joint(pairs)
    E = _basis(np.diag(B[0]), symmetric)
    blocks, c = _normal_equations(B, E)
    return toeplitz(blocks), c, E


def places(rows: list[int], per_lag: int, order: int) -> list[int]:
    """Where in x the coefficients of these rows of A are."""
    return [k * order + row for k in range(per_lag) for row in rows]


def _prediction_error(B: Floats, E: Floats, sample: Sample) -> tuple[Floats, Floats, list[slice]]:
    """H and c with the penalty on far lags. A lag is as far as its rank among those that are fitted."""
    p, events = len(B) - 1, sum(map(len, sample.days))
    apart = [slice(0, 2 * p), slice(2 * p, 4 * p)] if sample.symmetric else []
    blocks, c = _normal_equations(B, E)
    H, rows = toeplitz(blocks), sample.rows
    penalty = PENALTY / events * np.arange(1.0, len(rows) + 1)[:, None, None] ** 2 * blocks[:, :, p - 1]
    H.reshape(len(E), p, len(E), p)[:, rows, :, rows] += penalty
    try:
        factorise(H, apart)
    except linalg.LinAlgError:  # lags are normalised one by one, so on short days H can be indefinite
        values, vectors = linalg.eigh(H)
        H = vectors * np.maximum(np.abs(values), 1e-9) @ vectors.T
    return H, c, apart


def estimate(sample: Sample, objective: Objective = _prediction_error) -> Estimate:
    B = joint(sample.pairs)
    eta = np.diag(B[0])
    E = _basis(eta, sample.symmetric)
    H, c, apart = objective(B, E, sample)
    if sample.lags:
        kept = places(sample.rows, len(E), sample.order)
        H, c, apart = H[np.ix_(kept, kept)], c[kept], []
    columns = 2 if sample.symmetric else len(eta)  # the other two are mirror images
    x = minimise(H, c, E[:, :, :columns].transpose(2, 1, 0), eta[:columns] - FLOOR, apart)
    A = np.zeros((sample.order, *B.shape[1:]))
    A[sample.rows] = np.einsum("kg,kij->gij", x, E)
    return Estimate(Model(eta, A), x.size + columns - 1, "solved")


KIND = Kind(estimate)
