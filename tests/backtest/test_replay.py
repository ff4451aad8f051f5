import asyncio
import math
import sys
from contextlib import ExitStack

import msgspec
import numpy as np
import polars as pl
import pytest
from harness import Process, free_port, numbered, simulated, until
from support import offline, write

from mtdg_stream import STATES, InputError, replay
from mtdg_stream.tapes.simulated import as_table

DAYS = simulated(5, 300, stock="aapl")
FRAME = pl.concat(map(as_table, DAYS))
PROBS = [f"p_{state}" for state in STATES]


def test_scores_cover_the_days_after_a_full_window_and_out_has_every_event(tmp_path):
    result = replay(FRAME, model=["gmm", "markov"], order=[2, 5], window=2, out=tmp_path / "o.parquet").symbols["tape"]
    events = pl.read_parquet(tmp_path / "o.parquet")
    assert (result.days, result.events, result.scored, result.coverage) == (5, 1500, 900, "full-window")
    assert list(result.models) == ["gmm@2", "gmm@5", "markov"]
    held = {f["n"]: f["probs"] for f in offline(numbered(DAYS), window=2)}
    assert [list(row) for row in events.filter(model="gmm@5")[PROBS].rows()] == [held[n] for n in range(1500)]

    losses = {name: events.filter("full_window", model=name)["loss"].to_numpy() for name in result.models}
    assert result.models["markov"].cross_entropy == pytest.approx(losses["markov"].mean())
    assert result.models["markov"].se == pytest.approx(losses["markov"].std(ddof=1) / 30)
    by_day = (losses["markov"] - losses["gmm@5"]).reshape(3, 300).mean(axis=1)
    difference = result.differences[-1]
    assert (difference.model, difference.against) == ("markov", "gmm@5")
    assert (difference.mean, difference.se) == pytest.approx((by_day.mean(), by_day.std(ddof=1) / math.sqrt(3)))


def test_a_short_tape_is_scored_on_its_cold_start_and_says_so():
    result = replay(FRAME, order=2).symbols["tape"]
    assert (result.coverage, result.scored) == ("cold-start", 1500)
    assert "cold-start" in result.warnings[-1]


@pytest.mark.parametrize("model", ["gmm", "book"])
def test_latency_scores_the_forecast_that_stood_that_long_before(tmp_path, model):
    replay(FRAME, model=model, order=5, latency="40s", out=tmp_path / "o.parquet")
    forecasts, events = offline(numbered(DAYS), model=model), pl.read_parquet(tmp_path / "o.parquet")
    times = np.array([f["ts"] for f in forecasts])
    expected = [forecasts[max((times <= ts - 40 * 10**9).sum() - 1, 0)]["probs"] for ts in events["ts"]]
    assert [list(row) for row in events[PROBS].rows()] == expected


def test_a_symbol_stays_text_in_csv(tmp_path):
    replay(FRAME.head(9), symbols=['=cmd|"x",1'], out=tmp_path / "o.csv")
    assert set(pl.read_csv(tmp_path / "o.csv")["symbol"]) == {'\'=cmd|"x",1'}


def test_a_bad_target_is_refused_before_the_work(tmp_path):
    with pytest.raises(InputError, match="must end in .parquet or .csv"):
        replay("absent", out=tmp_path / "o.xlsx")


def test_an_input_is_never_overwritten(tmp_path):
    FRAME.write_csv(tmp_path / "X.csv")
    with pytest.raises(InputError, match="would be overwritten"):
        replay(tmp_path, out=tmp_path / "X.csv")


@pytest.fixture
def market(tmp_path):
    """Symbols with files of their own, symbols that share one, and a bad file."""
    folder = write(tmp_path / "market", "BAD_2024-01-08.csv", "ts,price,side\n1704726000,x,buy\n").parent
    tables = [pl.concat(map(as_table, simulated(3, 300, seed))) for seed in range(9)]
    for k, table in enumerate(tables[:6]):
        table.write_csv(folder / f"S{k}.csv")
    pl.concat(table.with_columns(symbol=pl.lit(f"M{k}")) for k, table in enumerate(tables[6:])).write_parquet(
        folder / "all.parquet"
    )
    return folder


def test_jobs_give_the_same_results_and_a_bad_file_fails_only_its_symbol(market, tmp_path):
    alone = replay(market, order=5, window=2, out=tmp_path / "1.parquet")
    assert replay(market, order=5, window=2, out=tmp_path / "2.parquet", jobs=2) == alone
    assert pl.read_parquet(tmp_path / "1.parquet").equals(pl.read_parquet(tmp_path / "2.parquet"))
    assert len(alone.symbols) == 9 and "BAD_2024-01-08.csv: row 2: price 'x'" in alone.errors["BAD"]


async def test_a_dask_cluster_gives_the_same_results_though_a_worker_is_killed(market, tmp_path):
    def start(program, name, *flags):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{program}",
            *flags,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        return stack.enter_context(Process([*command, "--dashboard-address", "127.0.0.1:0"], tmp_path / name))

    def kill_a_worker(what, done, total):
        if what == "Replaying" and done == 1:
            workers[0].stop(kill=True)

    address = f"tcp://127.0.0.1:{(port := free_port())}"
    with ExitStack() as stack:
        scheduler = start("scheduler", "scheduler.log", "--port", str(port))
        workers = [start("worker", f"{k}.log", address, "--no-nanny", "--nthreads", "1") for k in range(2)]
        await until(lambda: all("Registered to" in worker.log for worker in workers))
        results = await asyncio.to_thread(replay, market, order=5, window=2, scheduler=address, progress=kill_a_worker)
        await until(lambda: "Remove worker" in scheduler.log)
    assert msgspec.to_builtins(results) == msgspec.to_builtins(replay(market, order=5, window=2))
