"""The benchmark's rows that need no broker."""

import gzip
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from baselines import cvxpy_fit, plain_losses
from harness import simulated
from measure import Row, race

from mtdg_stream import Forecaster, Trade, fit, paper_model
from mtdg_stream.backtest.summary import label
from mtdg_stream.config import Settings
from mtdg_stream.tapes.simulated import as_table
from mtdg_stream.tapes.tape import open_tapes

ROUNDS, SLICE = 15, 5000


def pushing(trades_only: bool, **settings: object) -> Callable[[], None]:
    """Each call pushes the next SLICE messages of a second day into a forecaster that was fitted on the first."""
    first, second = (
        [m for m in day.messages() if isinstance(m, Trade) or not trades_only]
        for day in simulated(2, SLICE * (ROUNDS + 1))
    )
    forecaster = Forecaster("X", price_change="trade-price" if trades_only else "mid", **settings)
    deque(map(forecaster.push, first[-20_000:]), 0)
    forecaster.close_day()
    slices = iter([second[start : start + SLICE] for start in range(0, len(second), SLICE)])

    def run() -> None:
        for message in next(slices):
            forecaster.push(message)

    return run


def step(_: Path) -> Iterator[Row]:
    from river.linear_model import SoftmaxRegression

    states, river = paper_model("msft").simulate(600).tolist(), SoftmaxRegression()
    histories = [{4 * g + states[t - 1 - g]: 1.0 for g in range(100)} for t in range(100, 600)]
    for history, state in zip(histories, states[100:], strict=True):
        river.learn_one(history, state)
    ours, theirs = race(pushing(True), lambda: deque(map(river.predict_proba_one, histories), 0), rounds=ROUNDS)
    ours, theirs = ours / SLICE * 1e6, theirs / len(histories) * 1e6
    yield Row("one call per trade: label, score, forecast", "µs", ours, theirs, "river", theirs / ours, at_least=25)


def book(_: Path) -> Iterator[Row]:
    timed = pushing(False, model="book", lead="10ms", within=["100ms", "1s"])
    ours, both, gmm = (
        t / SLICE * 1e6 for t in race(pushing(False, model="book"), timed, pushing(False), rounds=ROUNDS)
    )
    yield Row("book, per message", "µs", ours, gmm, "gmm", ours / gmm, at_most=3)
    yield Row("book with lead and two within, per message", "µs", both, gmm, "gmm", both / gmm, at_most=5)


def score(_: Path) -> Iterator[Row]:
    model = paper_model("aapl")
    states = model.simulate(1_000_000)
    np.testing.assert_allclose(model.losses(states), plain_losses(model.eta, model.A, states), atol=1e-9)
    ours, plain = race(lambda: model.losses(states), lambda: plain_losses(model.eta, model.A, states), rounds=ROUNDS)
    yield Row(
        "scoring an array, per event", "ns", ours * 1e3, plain * 1e3, "plain numba loop", plain / ours, at_least=6
    )


def fits(_: Path) -> Iterator[Row]:
    for stock in ("msft", "aapl"):
        states = paper_model(stock).simulate(1_000_000)
        contestants = partial(fit, states), partial(fit, states, "mle"), partial(cvxpy_fit, states, 100)
        gmm, mle, cvxpy = race(*contestants, rounds=3)
        yield Row(f"gmm fit, a million events ({stock})", "s", gmm, cvxpy, "NumPy and CVXPY", cvxpy / gmm, at_least=10)
        yield Row(f"mle fit, a million events ({stock})", "s", mle, gmm, "gmm fit", mle / gmm, at_most=10)


def reading(name: str, folder: Path, settings: Settings, limit: float = 1.5) -> Row:
    files = sorted(folder.rglob("*.csv*"))

    def read_and_label() -> None:
        with open_tapes([folder], settings) as tapes:
            deque((label(tape, settings.forecasting) for tape in tapes), 0)

    # The types come from a whole file beforehand, so that polars has nothing to do but parse.
    schema = pl.read_csv(files[0], infer_schema_length=None).schema
    schema = pl.Schema(
        {key: pl.Float64 if kind == pl.Int64 and k else kind for k, (key, kind) in enumerate(schema.items())}
    )
    ours, parsing = race(read_and_label, lambda: deque((pl.read_csv(file, schema=schema) for file in files), 0))
    return Row(f"reading and labelling ({name})", "s", ours, parsing, "polars parsing", ours / parsing, at_most=limit)


def read(folder: Path) -> Iterator[Row]:
    for k, day in enumerate(simulated(10, 100_000)):
        text = as_table(day).write_csv().encode()
        for name, content in (("csv", text), ("csv.gz", gzip.compress(text, 6))):
            (folder / name).mkdir(exist_ok=True)
            (folder / name / f"X_2024-02-{k + 1:02}.{name}").write_bytes(content)
    for name in ("csv.gz", "csv"):
        yield reading(f"simulated {name}", folder / name, Settings(), 2)
