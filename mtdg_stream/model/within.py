"""The network that says whether a trade comes, and where the mid goes, within each of some durations.

Each duration has four outputs: the odds of a trade; and the mid's moving with the last trade, staying, and moving
against it. An outcome is the index of the second, plus 3 if a trade came, or -1 if it is unknown.
"""

import numpy as np

from mtdg_stream.config import MAX_WITHIN
from mtdg_stream.jit import dot, jit_apart
from mtdg_stream.model.kinds import NOTE
from mtdg_stream.model.network import Singles, schedule

HIDDEN = 32
#: A row for each hidden unit, and then for each output: its weights on the inputs, and on the hidden units.
SHAPE = (HIDDEN + 4 * MAX_WITHIN, NOTE + HIDDEN)
ONLINE_RATE = 0.0005
_FIT_RATE, _DECAY, _EPOCHS, _DIRECT_SHARE = 0.005, 0.003, 6, 0.3


@jit_apart
def forward(weights: Singles, x: Singles, units: Singles, spans: int) -> None:
    """Leaves in `units` the hidden activations, and after them each duration's four probabilities."""
    for unit in range(HIDDEN):
        units[unit] = max(dot(weights[unit], x, NOTE), np.float32(0))
    for at in range(HIDDEN, HIDDEN + 4 * spans, 4):
        for unit in range(at, at + 4):
            total = dot(weights[unit], x, NOTE) + dot(weights[unit, NOTE:], units, HIDDEN)
            units[unit] = np.exp(min(max(total, np.float32(-30)), np.float32(30)))
        scale = np.float32(1) / (units[at + 1] + units[at + 2] + units[at + 3])
        units[at] /= np.float32(1) + units[at]
        for unit in range(at + 1, at + 4):
            units[unit] *= scale


@jit_apart
def learn(
    weights: Singles, x: Singles, units: Singles, outcomes: np.ndarray, shares: np.ndarray, rate: float, decay: float
) -> None:
    """One step down the gradient of the log losses. Each move takes its share. `units` ends in scratch."""
    spans = len(shares)
    forward(weights, x, units, spans)
    keep, pulls = np.float32(1 - rate * decay), units[len(units) - HIDDEN :]
    pulls[:] = 0
    for output in range(4 * spans):
        outcome, row = outcomes[output // 4], weights[HIDDEN + output]
        if outcome >= 0:
            happened = outcome >= 3 if output % 4 == 0 else outcome % 3 == output % 4 - 1
            pull = np.float32(rate * (shares[output // 4] if output % 4 else 1.0) * (happened - units[HIDDEN + output]))
            direct = np.float32(_DIRECT_SHARE) * pull
            for unit in range(HIDDEN):
                pulls[unit] += pull * row[NOTE + unit]
            for unit in range(HIDDEN):
                row[NOTE + unit] = keep * row[NOTE + unit] + pull * units[unit]
            for i in range(NOTE):
                row[i] += direct * x[i]
    for unit in range(HIDDEN):
        if units[unit] > 0:
            row, pull = weights[unit], pulls[unit]
            for i in range(NOTE):
                row[i] = keep * row[i] + pull * x[i]


@jit_apart
def _epoch(
    weights: Singles,
    units: Singles,
    rows: Singles,
    outcomes: np.ndarray,
    shares: np.ndarray,
    picks: np.ndarray,
    rates: np.ndarray,
) -> None:
    for k in range(len(picks)):
        learn(weights, rows[picks[k]], units, outcomes[picks[k]], shares, rates[k], _DECAY)


def initial_weights(frequencies: np.ndarray, one: int) -> Singles:
    """They give these frequencies, of a trade and of either move. The input `one` is always 1."""
    weights, (trade, move) = np.zeros(SHAPE, np.float32), frequencies.T
    weights[:HIDDEN, :NOTE] = np.random.RandomState(1).normal(0, 0.3 * NOTE**-0.5, (HIDDEN, NOTE))
    odds = np.stack([trade / (1 - trade), move, 1 - 2 * move, move], axis=1)
    weights[HIDDEN : HIDDEN + odds.size, one] = np.log(odds).ravel()
    return weights


def shares_of(outcomes: np.ndarray) -> np.ndarray:
    """Forecasts that follow each other within a duration share much of its move, and each then counts for less."""
    shares = np.ones(outcomes.shape[1])
    for k, column in enumerate(outcomes.T if len(outcomes) > 1 else ()):
        moves = column[column >= 0] % 3
        by_chance = 1 - ((np.bincount(moves) / max(len(moves), 1)) ** 2).sum()
        shares[k] = np.clip(((moves[1:] != moves[:-1]).sum() + 1) / (len(moves) * by_chance + 1), 0.01, 1)
    return shares


def train(weights: Singles, rows: Singles, outcomes: np.ndarray, shares: np.ndarray) -> Singles:
    for picks, rates in schedule(len(rows), _FIT_RATE, _EPOCHS) if len(rows) else ():
        _epoch(weights, np.zeros(SHAPE[0] + HIDDEN, np.float32), rows, outcomes, shares, picks, rates)
    return weights
