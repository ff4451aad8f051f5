"""A tape whose events have given states. All else in it, sizes and times, is independent noise."""

from collections.abc import Iterator
from contextlib import nullcontext
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import IO
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from mtdg_stream.config import SECOND
from mtdg_stream.errors import InputError
from mtdg_stream.messages import Columns, symbol_fault
from mtdg_stream.model.linear import Model
from mtdg_stream.model.mle import PAPER_FITS, paper_model
from mtdg_stream.tapes.tape import Progress, no_progress

FIRST_DAY = date(2024, 1, 8)
_SESSION = 23_400 * SECOND


def simulated_days(states: np.ndarray, days: int, seed: int = 0) -> Iterator[Columns]:
    """Weekdays from 09:30 to 16:00 in New York: a quote, then for each event a trade and the quote after it."""
    rng, day = np.random.default_rng([seed, 1]), FIRST_DAY
    cents = np.concatenate([[0], np.cumsum((states == 3).astype(np.int64) - (states == 0))])
    cents += max(10_000, 1_000 - cents.min())
    for events in np.array_split(np.arange(len(states)), days):
        rows, buys = 2 * len(events) + 1, states[events] > 1
        start = int(datetime.combine(day, time(9, 30), ZoneInfo("America/New_York")).timestamp()) * SECOND
        gaps = rng.exponential(size=rows + 1).cumsum()
        ts = start + np.arange(rows) + (gaps[:-1] / gaps[-1] * (_SESSION - rows - 1)).astype(np.int64)
        price, size, bid, ask, bid_size, ask_size = np.full((6, rows), np.nan)
        side, bids = np.zeros(rows, np.int8), cents[events[0] : events[-1] + 2]
        bid[::2], ask[::2] = bids / 100, (bids + 1) / 100
        bid_size[::2], ask_size[::2] = 100.0 * rng.integers(1, 50, (2, len(bids)))
        price[1::2], side[1::2] = (bids[:-1] + buys) / 100, np.where(buys, 1, -1)
        size[1::2] = 100.0 * rng.integers(1, 10, len(events))
        yield Columns(ts, price, size, side, bid, ask, bid_size, ask_size)
        day += timedelta(days=3 if day.weekday() == 4 else 1)


def as_table(columns: Columns) -> pl.DataFrame:
    """The rows in the layout that the table reader takes."""
    sides = pl.col("side").replace_strict({1: "buy", -1: "sell"}, default=None)
    return pl.DataFrame(columns._asdict(), nan_to_null=True).with_columns(sides)


def model_named(name: str) -> Model:
    """A model file, or one of the paper's fits."""
    model = paper_model(name.lower()) if name.lower() in PAPER_FITS else Model.load(name)
    if len(model.eta) != 4:
        raise InputError(f"{name}: a tape needs a model of four states")
    return model


def write_tape(
    states: np.ndarray, days: int, seed: int, symbol: str, target: Path | IO[bytes], progress: Progress = no_progress
) -> None:
    """Parquet if the name says so, else CSV, which is written a day at a time."""
    if fault := symbol_fault(symbol):
        raise InputError(f"--symbol: {fault}")

    def tables() -> Iterator[pl.DataFrame]:
        for k, columns in enumerate(simulated_days(states, days, seed)):
            progress("Simulating", k, days)
            yield as_table(columns).with_columns(symbol=pl.lit(symbol))

    if isinstance(target, Path) and target.suffix.lower() == ".parquet":
        pl.concat(tables()).write_parquet(target)
        return
    with target.open("wb") if isinstance(target, Path) else nullcontext(target) as file:
        for k, table in enumerate(tables()):
            file.write(table.write_csv(include_header=k == 0).encode())
