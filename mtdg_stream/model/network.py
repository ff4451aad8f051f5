"""The small network with which `book` corrects the linear forecast.

Its output is added to the logarithm of that forecast, so zero weights give the linear forecast back. Inputs
and outputs are seen from the side of the last trade, which makes the model buy/sell symmetric by construction.
The daily fit and the learning during the day take the same gradient step.
"""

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

ONLINE_RATE = 0.001
_FIT_RATE, _DECAY, _EPOCHS = 0.01, 0.003, 8
_DIRECT_SHARE = 0.2  # of the rate, for the weights that lead straight to the outputs


@jit_apart
def forward(weights: Singles, x: Singles, hidden: Singles) -> tuple[float, float, float, float]:
    """The four probabilities. Leaves the units' activations in `hidden`."""
    for unit in range(4 + HIDDEN):
        hidden[unit] = dot(weights[unit], x, INPUTS)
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
def learn(weights: Singles, x: Singles, hidden: Singles, outcome: int, rate: float, decay: float) -> None:
    """One step down the gradient of the log loss."""
    probs = forward(weights, x, hidden)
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
            for i in range(INPUTS):
                weights[unit, i] = keep * weights[unit, i] + step * x[i]


@jit_apart
def _epoch(
    weights: Singles, hidden: Singles, rows: Singles, outcomes: States, picks: np.ndarray, rates: np.ndarray
) -> None:
    for k in range(len(picks)):
        learn(weights, rows[picks[k]], hidden, outcomes[picks[k]], rates[k], _DECAY)


def initial_weights() -> Singles:
    """Random hidden units that are not yet connected to the outputs."""
    weights = np.zeros(SHAPE, np.float32)
    weights[4:, :INPUTS] = np.random.RandomState(0).normal(0, 0.2 * INPUTS**-0.5, (HIDDEN, INPUTS))
    return weights


def train(rows: Singles, outcomes: States) -> Singles:
    """Weights for events whose inputs were `rows`. The same events give the same weights."""
    weights, shuffle = initial_weights(), np.random.RandomState(0)
    for epoch in range(_EPOCHS):
        rates = _FIT_RATE * np.linspace(1 - epoch / _EPOCHS, 1 - (epoch + 1) / _EPOCHS, len(rows))
        _epoch(weights, np.zeros(4 + HIDDEN, np.float32), rows, outcomes, shuffle.permutation(len(rows)), rates)
    return weights
