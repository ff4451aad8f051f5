"""The weakly constrained model (the paper's model C) as a convex quadratic program.

Each A[g] is a combination of a few fixed matrices that have the right row and column sums, so the moment
conditions are linear in the coefficients. One more variable per lag and column, bounded above by that
column's entries, makes the validity constraints linear too.
"""

import numpy as np
import piqp
from scipy import linalg, sparse

from mtdg_stream.errors import FitError
from mtdg_stream.model.kernels import Floats
from mtdg_stream.model.linear import FLOOR
from mtdg_stream.model.moments import two_sided

PENALTY = 50.0
_SLACK = 1e-9  # keeps the solver's tolerance from crossing the floor


def basis(eta: Floats, symmetric: bool) -> Floats:
    """Matrices E with zero row sums and eta @ E = 0: 5 with the buy/sell symmetry, else (m - 1)^2."""
    if symmetric:
        # Splitting into an even part and four odd ones leaves most of the Hessian exactly zero.
        odd = np.array([[1.0, 0, 0, -1], [0, 1, -1, 0]])
        even = np.outer([eta[1], -eta[0], -eta[0], eta[1]], [2, -2, -2, 2])
        return np.array([np.outer(row, column) for column in odd for row in odd] + [even])
    rows, columns = linalg.null_space(eta[None]).T, linalg.null_space(np.ones((1, len(eta)))).T
    return np.array([np.outer(row, column) for row in rows for column in columns])


def _lag_differences(p: int) -> np.ndarray:
    return np.subtract.outer(np.arange(p), np.arange(p))


def prediction_error(B: Floats, E: Floats, events: int) -> tuple[Floats, Floats]:
    """H and c of x'Hx/2 + c'x: E[sum_j (1{X=j} - forecast_j)^2 / eta_j], plus the penalty on far lags."""
    p, eta = len(B) - 1, np.diag(B[0])
    blocks = np.einsum("kij,dih,lhj->dkl", E / eta, two_sided(B), E)
    blocks[np.abs(blocks) < 1e-13] = 0
    H = blocks[_lag_differences(p)]
    lags = np.arange(p)
    H[lags, lags] += PENALTY / events * (lags + 1.0)[:, None, None] ** 2 * blocks[0]
    c = -np.einsum("kij,gij->gk", E / eta, B[1:] - np.outer(eta, eta))
    return _convex(H.transpose(0, 2, 1, 3).reshape(c.size, c.size)), c.ravel()


def _convex(H: Floats) -> Floats:
    """Lags are normalised one by one, so on short days the sample covariance can be indefinite."""
    try:
        linalg.cholesky(H, check_finite=False)
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(H)
        return np.asarray(vectors * np.maximum(np.abs(values), 1e-9) @ vectors.T)
    return H


def moment_residuals(B: Floats, E: Floats) -> tuple[Floats, Floats]:
    """H and c of the objective as printed: the squared residuals of Eq. 15, less their last row and column."""
    p, eta = len(B) - 1, np.diag(B[0])
    blocks = np.einsum("dih,lhj->dijl", two_sided(B), E)[:, :-1, :-1]
    K = blocks[_lag_differences(p)].transpose(0, 2, 3, 1, 4).reshape(-1, p * len(E))
    d = (B[1:] - np.outer(eta, eta))[:, :-1, :-1].ravel()
    H = K.T @ K
    scale = 1 / H.diagonal().mean()
    return H * scale, -K.T @ d * scale


def solve(H: Floats, c: Floats, eta: Floats, E: Floats, symmetric: bool) -> Floats:
    """The A that minimises x'Hx/2 + c'x among valid models."""
    p, m = len(c) // len(E), len(eta)
    columns = 2 if symmetric else m  # the other two are mirror images
    entries = E[:, :, :columns].transpose(2, 1, 0).reshape(columns * m, len(E))
    each_lag = sparse.identity(p)
    G = sparse.bmat(
        [
            [sparse.kron(each_lag, -entries), sparse.kron(each_lag, np.repeat(np.eye(columns), m, axis=0))],
            [None, sparse.coo_matrix(-np.tile(np.eye(columns), p))],
        ],
        format="csc",
    )
    G.eliminate_zeros()
    upper = np.concatenate([np.zeros(p * columns * m), eta[:columns] - FLOOR - _SLACK])
    P = sparse.csc_matrix(np.triu(H))
    P.resize((G.shape[1], G.shape[1]))

    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-11
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-11
    solver.setup(P, np.concatenate([c, np.zeros(p * columns)]), G=G, h_u=upper)
    status = solver.solve()
    if status != piqp.PIQP_SOLVED:
        raise FitError(f"the quadratic program was not solved: {status.name}")
    return np.asarray(np.einsum("gk,kij->gij", solver.result.x[: len(c)].reshape(p, len(E)), E))
