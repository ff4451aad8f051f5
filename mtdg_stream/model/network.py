"""The small network with which `book` corrects the linear forecast.

Its output is added to the logarithm of that forecast, so zero weights give the linear forecast back. Inputs
and outputs are seen from the side of the last trade, which makes the model buy/sell symmetric by construction.
The daily fit and the learning during the day take the same gradient step.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mtdg_stream.jit import dot, jit_apart
from mtdg_stream.model.kernels import States

Singles = NDArray[np.float32]

#: Inputs 0 to 3 are the logarithms of the linear forecast plus CENTRE, which brings them near 0.
CENTRE = 1.5
INPUTS, HIDDEN = 80, 32
#: Rows 0 to 3 of the weights lead straight to the outputs. Each further row is a hidden unit: its input
#: weights, then its four output weights.
SHAPE = (4 + HIDDEN, INPUTS + 4)
#: A wide network has this many inputs more. Their weights come last.
MORE = 40

ONLINE_RATE = 0.001
_FIT_RATE, _DECAY, _EPOCHS = 0.01, 0.003, 8
_DIRECT_SHARE = 0.2  # of the rate, for the weights that lead straight to the outputs


@jit_apart
def forward(weights: Singles, x: Singles, hidden: Singles, is_wide: bool) -> tuple[float, float, float, float]:
    """The four probabilities. Leaves the units' activations in `hidden`."""
    for unit in range(4 + HIDDEN):
        hidden[unit] = dot(weights[unit], x, INPUTS)
        if is_wide:
            hidden[unit] += dot(weights[unit, INPUTS + 4 :], x[INPUTS:], MORE)
    z0, z1, z2, z3 = x[0] + hidden[0], x[1] + hidden[1], x[2] + hidden[2], x[3] + hidden[3]
    for unit in range(4, 4 + HIDDEN):
        active = max(hidden[unit], np.float32(0))
        z0 += active * weights[unit, INPUTS]
        z1 += active * weights[unit, INPUTS + 1]
        z2 += active * weights[unit, INPUTS + 2]
        z3 += active * weights[unit, INPUTS + 3]
    top = max(z0, z1, z2, z3)
    e0, e1, e2, e3 = np.exp(z0 - top), np.exp(z1 - top), np.exp(z2 - top), np.exp(z3 - top)
    scale = 1.0 / (0.0 + e0 + e1 + e2 + e3)
    return e0 * scale, e1 * scale, e2 * scale, e3 * scale


@jit_apart
def learn(
    weights: Singles, x: Singles, hidden: Singles, outcome: int, rate: float, decay: float, is_wide: bool
) -> None:
    """One step down the gradient of the log loss."""
    probs = forward(weights, x, hidden, is_wide)
    pull = (
        np.float32(rate * ((outcome == 0) - probs[0])),
        np.float32(rate * ((outcome == 1) - probs[1])),
        np.float32(rate * ((outcome == 2) - probs[2])),
        np.float32(rate * ((outcome == 3) - probs[3])),
    )
    keep = np.float32(1 - rate * decay)
    for unit in range(4 + HIDDEN):
        step = np.float32(_DIRECT_SHARE) * pull[unit] if unit < 4 else np.float32(0)
        if unit >= 4 and hidden[unit] > 0:
            for j in range(4):
                step += pull[j] * weights[unit, INPUTS + j]
                weights[unit, INPUTS + j] = keep * weights[unit, INPUTS + j] + pull[j] * hidden[unit]
        if step != 0:
            kept = np.float32(1) if is_wide and unit < 4 else keep  # no pull back to the linear forecast, if it is late
            for i in range(INPUTS):
                weights[unit, i] = kept * weights[unit, i] + step * x[i]
            for i in range(MORE if is_wide else 0):
                weights[unit, INPUTS + 4 + i] = kept * weights[unit, INPUTS + 4 + i] + step * x[INPUTS + i]


@jit_apart
def _epoch(
    weights: Singles, hidden: Singles, rows: Singles, outcomes: States, picks: np.ndarray, rates: np.ndarray
) -> None:
    for k in range(len(picks)):
        learn(weights, rows[picks[k]], hidden, outcomes[picks[k]], rates[k], _DECAY, rows.shape[1] > INPUTS)


def initial_weights(more: int = 0) -> Singles:
    """Random hidden units that are not yet connected to the outputs."""
    weights, random = np.zeros((4 + HIDDEN, INPUTS + 4 + more), np.float32), np.random.RandomState(0)
    weights[4:, :INPUTS] = random.normal(0, 0.2 * INPUTS**-0.5, (HIDDEN, INPUTS))
    weights[4:, INPUTS + 4 :] = random.normal(0, 0.2 * INPUTS**-0.5, (HIDDEN, more))
    return weights


def schedule(rows: int, rate: float = _FIT_RATE, epochs: int = _EPOCHS) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each pass: the order of the rows, and rates that fall to 0. The same rows give the same weights."""
    shuffle = np.random.RandomState(0)
    for epoch in range(epochs):
        yield shuffle.permutation(rows), rate * np.linspace(1 - epoch / epochs, 1 - (epoch + 1) / epochs, rows)


def train(weights: Singles, rows: Singles, outcomes: States, repeats: float = 1) -> Singles:
    """Fits them to events whose inputs were `rows`. Where each row comes `repeats` times, it counts for less."""
    for picks, rates in schedule(len(rows), _FIT_RATE / repeats) if len(rows) else ():
        _epoch(weights, np.zeros(4 + HIDDEN, np.float32), rows, outcomes, picks, rates)
    return weights
