"""The weakly constrained model's quadratic program, by Mehrotra's primal-dual interior-point method.

    minimise x'Hx/2 + c'x   subject to   entries[j, i] @ x[:, g] >= t[j, g]   and   room[j] + sum_g t[j, g] >= 0

General solvers factorise this as one sparse system, which takes minutes at 1,000 lags. Here t is eliminated lag by
lag, and what is left goes to LAPACK. Every iterate satisfies the constraints strictly.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import LinAlgError, blas, lapack

from mtdg_stream.errors import FitError
from mtdg_stream.model.kernels import Floats

_EXACT, _GOOD_ENOUGH, _ITERATIONS = 1e-11, 1e-5, 100
_STRIP = 50


def _divide_matrix(factor: Floats, B: Floats) -> Floats:
    """Solves the lower triangular factor @ X = B in strips, as BLAS multiplies much faster than it solves."""
    X = B.copy()
    for start in range(0, len(X), _STRIP):
        rows = slice(start, start + _STRIP)
        left = X[rows] - factor[rows, :start] @ X[:start]
        X[rows] = blas.dtrsm(1.0, factor[rows, rows], left.T, side=1, lower=True, trans_a=True, overwrite_b=True).T
    return X


def factorise(M: Floats, apart: Sequence[slice]) -> Callable[[Floats], Floats]:
    """Solves M x = b by Cholesky. The leading ranges `apart` meet only the remaining rows, never each other."""

    def lower(block: Floats) -> Floats:
        factor, failed = lapack.dpotrf(block.T, lower=True, clean=False)
        if failed:
            raise LinAlgError
        return np.asarray(factor)

    def divide(factor: Floats, b: Floats, transposed: bool = False) -> Floats:
        return np.asarray(blas.dtrsv(factor, b, lower=True, trans=transposed))

    rest = slice(apart[-1].stop if apart else 0, None)
    factors = [lower(M[own, own]) for own in apart]
    links = [_divide_matrix(factor, M[own, rest]) for factor, own in zip(factors, apart, strict=True)]
    last = lower(M[rest, rest] - sum(link.T @ link for link in links))

    def solve(b: Floats) -> Floats:
        halves = [divide(factor, b[own]) for factor, own in zip(factors, apart, strict=True)]
        tail = b[rest] - sum(link.T @ half for link, half in zip(links, halves, strict=True))
        tail = divide(last, divide(last, tail), True)
        heads = [divide(f, half - link @ tail, True) for f, half, link in zip(factors, halves, links, strict=True)]
        return np.concatenate([*heads, tail])

    return solve


def _newton(
    H: Floats, M: Floats, gradient: Floats, entries: Floats, slack: Floats, dual: Floats, apart: Sequence[slice]
) -> Callable[[Floats], tuple[Floats, Floats, Floats]]:
    """The steps of x, the slacks and the duals that bring each slack times its dual to a target.

    Slacks and duals are flat: one per column, entry and lag, then one per column for the sum over the lags.
    M is a copy of H, whose entries within one lag are overwritten.
    """
    columns, m, K = entries.shape
    p, weights = len(H) // K, dual / slack
    W, w = weights[:-columns].reshape(columns, m, p), weights[-columns:]
    total = W.sum(axis=1)
    mean = entries.transpose(0, 2, 1) @ W / total[:, None]
    centred = entries[..., None] - mean[:, None]
    barrier, lags = np.einsum("jikg,jilg->gkl", centred * W[:, :, None], centred), np.arange(p)
    M.reshape(K, p, K, p)[:, lags, :, lags] = H.reshape(K, p, K, p)[:, lags, :, lags] + barrier
    M.flat[:: len(M) + 1] *= 1 + 1e-14
    solve, U = factorise(M, apart), mean.reshape(columns, -1).T
    MU = np.array([solve(column) for column in U.T]).T
    coupling = np.diag(1 / w + (1 / total).sum(axis=1)) + U.T @ MU

    def step(target: Floats) -> tuple[Floats, Floats, Floats]:
        wanted = target / slack - dual
        a, b = wanted[:-columns].reshape(W.shape), wanted[-columns:]
        dx = solve(np.einsum("jig,jikg->kg", a, centred).ravel() - gradient)
        dy = np.linalg.solve(coupling, b / w + (a.sum(axis=1) / total).sum(axis=1) - U.T @ dx)
        dx = (dx + MU @ dy).reshape(K, p)
        dt = (mean * dx).sum(axis=1) + (dy[:, None] - a.sum(axis=1)) / total
        ds = entries @ dx - dt[:, None]
        return dx.ravel(), np.append(ds, dt.sum(axis=1)), np.append(a - W * ds, dy)

    return step


def _reach(values: Floats, steps: Floats) -> float:
    """How much of a step keeps the values positive."""
    return 1 / max(float((-steps / values).max()), 1e-9)


def _start(H: Floats, c: Floats, entries: Floats, room: Floats, apart: Sequence[slice]) -> tuple[Floats, ...]:
    """x, slacks and duals: the unconstrained minimum, shrunk until it leaves some room, which the lags share."""
    try:
        x = factorise(H, apart)(-c)
    except LinAlgError:
        x = np.zeros(len(c))
    values = entries @ x.reshape(entries.shape[2], -1)
    lowest = values.min(axis=1, keepdims=True)
    used = -lowest.sum(axis=(1, 2))
    shrink = 1 / max(float((used / room).max()) / 0.7, 1)
    left = room - shrink * used
    slack = shrink * (values - lowest) + 0.99 * left[:, None, None] / values.shape[2]
    shares = 1 / slack / (1 / slack).sum(axis=1, keepdims=True)
    return shrink * x, np.append(slack, 0.01 * left), 0.005 * np.append(shares, np.ones(len(room)))


def minimise(H: Floats, c: Floats, entries: Floats, room: Floats, apart: Sequence[slice] = ()) -> Floats:
    """x, as one row per parameter and one column per lag."""
    columns, m, K = entries.shape
    p, M = len(c) // K, H.copy()
    x, slack, dual = _start(H, c, entries, room, apart)
    best, least = x, np.inf
    for _ in range(_ITERATIONS):
        pull = np.einsum("jik,jig->kg", entries, dual[:-columns].reshape(columns, m, p))
        gradient, gap = H @ x + c - pull.ravel(), float(slack @ dual)
        if (error := max(gap, np.abs(gradient).max())) < least:
            best, least = x, error
        if gap < _EXACT:
            break
        try:
            step = _newton(H, M, gradient, entries, slack, dual, apart)
        except LinAlgError:  # rounding has caught up with the gap
            break
        _, ds, dz = step(np.zeros(len(slack)))
        size = min(_reach(slack, ds), _reach(dual, dz), 1)
        centring = ((slack + size * ds) @ (dual + size * dz) / gap) ** 3
        dx, ds, dz = step(centring * gap / len(slack) - size * ds * dz)
        size = min(0.9995 * _reach(slack, ds), 0.9995 * _reach(dual, dz), 1)
        x, slack, dual = x + size * dx, slack + size * ds, dual + size * dz
    if not least < _GOOD_ENOUGH:
        raise FitError(f"the quadratic program was not solved: its error is still {least:.1g}")
    return best.reshape(K, p)
