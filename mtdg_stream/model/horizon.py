"""Forecasts several events ahead. The model is linear, so they are exact, and linear in the history too."""

from collections.abc import Sequence

import numpy as np

from mtdg_stream.model.kernels import Floats

_NET_MOVE = np.array([-1.0, 0, 0, 1])


def horizon_table(A: Floats, horizons: Sequence[int]) -> Floats:
    """What each lag adds: table[g - 1, state, k] is four probabilities and the net moves, for horizons[k].

    The sum over the history is the departure from eta at that horizon, and from h times eta's net move.
    Moving one event on shifts every lag by one, and passes the new event's expectation through lag 1.
    """
    table = np.zeros((len(A), 4, len(horizons), 5))
    effect, moves = A, np.zeros((len(A), 4))
    for h in range(1, max(horizons) + 1):
        moves = moves + effect @ _NET_MOVE
        for k in np.flatnonzero(np.equal(horizons, h)):
            table[:, :, k, :4], table[:, :, k, 4] = effect, moves
        effect = A @ effect[0] + np.concatenate([effect[1:], np.zeros((1, 4, 4))])
    return table


def look_ahead(eta: Floats, table: Floats, horizons: Sequence[int], recent: np.ndarray) -> Floats:
    """One row per horizon: four probabilities and the expected net moves. `recent` runs newest first."""
    rows: Floats = table[np.arange(len(recent)), recent].sum(axis=0)
    rows[:, :4] += eta
    rows[:, 4] += np.multiply(horizons, eta @ _NET_MOVE)
    return rows
