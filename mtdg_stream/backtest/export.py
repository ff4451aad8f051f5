"""Every event's forecast, outcome and loss, in one Parquet or CSV file, put together from a part per day."""

import hashlib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import numpy as np
import polars as pl

from mtdg_stream.backtest.walk import Events, Walk
from mtdg_stream.errors import InputError
from mtdg_stream.messages import STATES
from mtdg_stream.tapes.finding import TapeFile


def check_target(path: Path, suffixes: tuple[str, ...] = ()) -> None:
    """Refuse now what would otherwise fail after the work is done."""
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise InputError(f"{path}: {'is a folder' if path.is_dir() else 'its folder does not exist'}")


def check_not_input(files: Iterable[TapeFile], *targets: str | PathLike[str] | None) -> None:
    inputs = {one.file.path.resolve() for one in files}
    for target in targets:
        if target and Path(target).resolve() in inputs:
            raise InputError(f"{target} is among the files to read, and would be overwritten: write somewhere else")


def _key(symbol: str) -> str:
    return hashlib.sha256(symbol.encode()).hexdigest()[:24]


def write_part(folder: Path, name: str, walk: Walk, day: Events, full_window: bool, within: tuple[int, ...]) -> None:
    symbol, rows = walk.engine.symbol, len(day.states)
    table = {
        "symbol": pl.repeat(symbol, rows, eager=True),
        "model": pl.repeat(name, rows, eager=True),
        "n": np.arange(day.first, day.first + rows),
        "ts": day.met["ts"].copy(),
        "day": pl.repeat(day.date, rows, eager=True),
        **{f"p_{state}": day.met["probs"][:, j].copy() for j, state in enumerate(STATES)},
        "state": pl.Series(STATES).gather(day.states),
        "loss": day.losses,
        "model_id": pl.Series(walk.model_ids).gather(day.met["model"].copy()),
        "price_change": pl.repeat(walk.engine.price_change, rows, eager=True),
        "full_window": np.full(rows, full_window),
    }
    for k, span in enumerate(within):
        columns = [*day.within.probs[:, k].T, day.within.traded[:, k], day.within.move[:, k]] if day.within else []
        for j, what in enumerate(("p_trade", "p_up", "p_down", "traded", "move")):
            values = pl.Series(columns[j] if columns else np.full(rows, np.nan), nan_to_null=True)
            table[f"{what}_{span / 1e9:g}s"] = values.cast(pl.Int8 if j > 2 else pl.Float64)
    pl.DataFrame(table).write_parquet(folder / f"{_key(symbol)}-{name}-{day.date}.parquet")


def join_parts(folder: Path, symbols: list[str], target: Path) -> None:
    parts = sorted(folder.iterdir())
    order = {_key(symbol): k for k, symbol in enumerate(symbols)}
    parts = sorted((part for part in parts if part.name[:24] in order), key=lambda part: order[part.name[:24]])
    if not parts:
        return
    table = pl.scan_parquet(parts, glob=False)
    if target.suffix.lower() == ".csv":
        # A leading apostrophe stops a spreadsheet from running a symbol as a formula.
        table.with_columns(pl.col("symbol").str.replace(r"^([=+\-@])", "'$1")).sink_csv(target)
    else:
        table.sink_parquet(target)
