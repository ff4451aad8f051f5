"""The walk-forward replay: each day is forecast by a model that was fitted on the days before it."""

import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

from mtdg_stream.backtest.export import check_not_input, check_target, join_parts
from mtdg_stream.backtest.parallel import executor_for, replay_on
from mtdg_stream.backtest.results import Results
from mtdg_stream.backtest.task import Plan, replay_tapes
from mtdg_stream.config import Duration, Settings, make, nanoseconds
from mtdg_stream.errors import InputError
from mtdg_stream.tapes.finding import discover
from mtdg_stream.tapes.tape import Progress, Tape, no_progress, relevant


def replay(
    source: object,
    *,
    model: str | Sequence[str] | None = None,
    order: int | Sequence[int] | None = None,
    symbols: Sequence[str] = (),
    latency: Duration | None = None,
    in_sample: bool = False,
    out: str | PathLike[str] | None = None,
    report: str | PathLike[str] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress = no_progress,
    **settings: object,
) -> Results:
    """Replay a file, a folder, a list of those, or a pandas or polars frame. Other keywords are settings.
    `model` and `order` default to "gmm" and 100, and `latency` to `lead`, unless a market or a model file has others.

    A bad file fails its symbols, which are then in `errors` with the reason. If no symbol is left, the
    reasons are raised as an InputError.

    >>> import polars as pl
    >>> trades = pl.DataFrame(
    ...     {"time": [1700000000, 1700000001, 1700000002], "price": [9.5, 9.4, 9.6], "side": ["B", "S", "B"]}
    ... )
    >>> result = replay(trades, symbols=["XYZ"]).symbols["XYZ"]
    >>> result.state_counts, result.price_change, result.coverage
    ([0, 1, 1, 1], 'trade-price', 'cold-start')
    """
    models = (model,) if isinstance(model, str) else tuple(model or ())
    orders = (order,) if isinstance(order, int) else tuple(order or ())
    if (model is not None and not models) or (order is not None and not orders):
        raise InputError("a replay needs a model and an order")
    for key, value in [*(("model", name) for name in models), *(("order", p) for p in orders)]:
        make(Settings, {key: value})
    if len(models) == 1:  # then it is a default, which a market overrides
        settings["model"], models = models[0], ()
    if len(orders) == 1:
        settings["order"], orders = orders[0], ()
    shared, wanted = make(Settings, settings), (symbols,) if isinstance(symbols, str) else tuple(dict.fromkeys(symbols))
    if jobs < 1:
        raise InputError("jobs: must be at least 1")
    if report:
        check_target(Path(report))

    with ExitStack() as stack:
        parts, ignored = None, list[str]()
        if out:
            check_target(Path(out), (".parquet", ".csv"))
            parts = Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix=".mtdg-", dir=Path(out).absolute().parent))
            )
        delay = None if latency is None else nanoseconds(latency, "latency")
        plan = Plan(shared, models, orders, delay, in_sample, parts, bool(report))
        tape = stack.enter_context(Tape(shared))
        if not isinstance(source, str | PathLike | list | tuple):
            outcome = replay_tapes(plan, tape.add_frame(source, "tape").select(wanted), progress)
        else:
            files, ignored = discover([source] if isinstance(source, str | PathLike) else source, shared.reading)
            check_not_input(files, out, report)
            files = relevant(files, wanted)
            if jobs > 1 or scheduler:
                outcome = replay_on(*stack.enter_context(executor_for(jobs, scheduler)), plan, files, wanted, progress)
            else:
                outcome = replay_tapes(plan, tape.add_files(files, progress).select(wanted), progress)
        if len(outcome.tradeless) == len(outcome.symbols):
            raise InputError("\n".join(dict.fromkeys([*outcome.errors.values(), *outcome.tradeless.values()])))
        results = Results(
            dict(sorted(outcome.symbols.items())),
            dict(sorted(outcome.errors.items())),
            shared.forecasting.timing.lead if delay is None else delay,
            ignored,
        )
        if out and parts:
            join_parts(parts, list(results.symbols), Path(out))
    if report:
        from mtdg_stream.backtest.report import render

        Path(report).write_text(render(results, outcome.evidence), encoding="utf-8")
    return results
