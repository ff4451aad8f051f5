"""Model C with its objective as printed, under the constraints of `gmm`."""

from functools import partial

import numpy as np

from mtdg_stream.model.gmm import estimate, toeplitz, two_sided
from mtdg_stream.model.kernels import Floats
from mtdg_stream.model.kinds import Kind, Sample


def _moment_residuals(B: Floats, E: Floats, _: Sample) -> tuple[Floats, Floats, list[slice]]:
    """H and c of the objective as printed: the squared residuals of Eq. 15, less their last row and column."""
    p, eta = len(B) - 1, np.diag(B[0])
    K = toeplitz(np.einsum("dih,lhj->ijld", two_sided(B), E)[:-1, :-1].reshape(-1, len(E), 2 * p - 1))
    d = (B[1:] - np.outer(eta, eta))[:, :-1, :-1].transpose(1, 2, 0).ravel()
    H = K.T @ K
    scale = 1 / H.diagonal().mean()
    return H * scale, -K.T @ d * scale, []


KIND = Kind(partial(estimate, objective=_moment_residuals))
