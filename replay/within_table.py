"""`within` beside a logistic regression on a Hawkes process's inputs, the book's imbalance and the spread.

Both are fitted each day on the window before it, and scored on the same forecasts. The regression is symmetric.
"""

import argparse
from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from mtdg_stream.backtest.walk import Clocked, Events, Walk
from mtdg_stream.config import Settings, make
from mtdg_stream.jit import jit
from mtdg_stream.messages import Columns
from mtdg_stream.tapes.merge import SymbolTape
from mtdg_stream.tapes.tape import open_tapes

_DECAYS = np.array([1e6, 1e7, 1e8, 1e9, 1e10, 1e11])


@jit
def _counts(ts: np.ndarray, buys: np.ndarray) -> np.ndarray:
    """Just after each event: the decayed counts of its own sign, and of the other."""
    counts, rows = np.zeros((2, len(_DECAYS))), np.empty((len(ts), 2, len(_DECAYS)))
    for i in range(len(ts)):
        counts *= np.exp((ts[max(i - 1, 0)] - ts[i]) / _DECAYS)
        counts[buys[i]] += 1
        rows[i, 0], rows[i, 1] = counts[buys[i]], counts[1 - buys[i]]
    return rows.reshape(len(ts), -1)


def _rows(day: Events, within: Clocked, tape: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs, outcomes and the model's losses, for each event's first forecast but the day's first."""
    ts, buys = day.met["ts"][:-1].copy(), (day.states[:-1] > 1).astype(np.int64)
    quoted = np.flatnonzero((tape.bid > 0) & (tape.ask > tape.bid))
    trades = np.flatnonzero(tape.price > 0)
    at = quoted[np.searchsorted(quoted, trades[np.searchsorted(tape.ts[trades], ts)], "right") - 1]
    sign, bids, asks = 2 * buys - 1, tape.bid_size[at], tape.ask_size[at]
    book = np.nan_to_num([sign * (bids - asks) / (bids + asks), np.log(tape.ask[at] - tape.bid[at])]).T
    outcomes = np.stack([within.traded[1:], within.move[1:] * sign[:, None] + 1], axis=2)
    return np.c_[np.log1p(_counts(ts, buys)), book], outcomes, within.losses()[1:, :, ::2]


def _logistic(x: np.ndarray, y: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Log probabilities of the classes, for `later`."""
    mean, scale, truth = x.mean(axis=0), np.maximum(x.std(axis=0), 0.1), np.eye(3)[y]
    x, later = (np.c_[(rows - mean) / scale, np.ones(len(rows))] for rows in (x, later))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(x @ weights.reshape(-1, 3), axis=1)
        return weights @ weights / 2 - (truth * logs).sum(), weights + (x.T @ (np.exp(logs) - truth)).ravel()

    weights = minimize(loss, np.zeros(3 * x.shape[1]), jac=True, method="L-BFGS-B", options={"ftol": 1e-7}).x
    return np.asarray(log_softmax(later @ weights.reshape(-1, 3), axis=1))


def compare(tape: SymbolTape, settings: Settings) -> Iterator[tuple[float, float]]:
    """For each duration, for the trade and then the move: the model's loss, and the regression's."""
    walk, window, pieces = (
        Walk(tape.symbol, tape.labelling(), settings.forecasting, 0),
        settings.forecasting.window,
        list(tape.days()),
    )
    whole = Columns(*map(np.concatenate, zip(*pieces, strict=True)))
    days = [_rows(day, day.within, whole) for day in (*walk.take(whole), *walk.finish()) if day.within]
    for k in range(len(settings.forecasting.within)):
        for j in range(2):
            known = [(x[ok], y[ok, k, j].astype(int), own[ok, k, j]) for x, y, own in days for ok in [y[:, k, j] >= 0]]
            theirs = []
            for d, (later, happened, _) in enumerate(known[window:]):
                x, y, _ = map(np.concatenate, zip(*known[d : d + window], strict=True))
                theirs.append(-2 * _logistic(x, y, later)[np.arange(len(later)), happened])
            yield (
                float(np.concatenate([own for *_, own in known[window:]]).mean()),
                float(np.concatenate(theirs).mean()),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    for name in ("hours", "tz", "window"):
        parser.add_argument(f"--{name}", default=argparse.SUPPRESS)
    parser.add_argument("--within", default="100ms,1s")
    path = (options := vars(parser.parse_args())).pop("path")
    with open_tapes([path], settings := make(Settings, options | {"model": "book"})) as tapes:
        for tape in tapes:
            print(f"| {tape.symbol} |", *(f"{a:.3f} ({b:.3f}) |" for a, b in compare(tape, settings)), flush=True)


if __name__ == "__main__":
    main()
