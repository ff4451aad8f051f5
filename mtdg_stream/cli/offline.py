"""The commands that need no broker."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from mtdg_stream.cli.flags import LABELLING, MODELS_HELP, READING, Json, Paths, configured, split_list
from mtdg_stream.config import Config, Settings, as_keys, make
from mtdg_stream.errors import InputError

if TYPE_CHECKING:
    from mtdg_stream.backtest.results import Summary


def _report_faults(symbols: "Mapping[str, Summary]", errors: Mapping[str, str], ignored: list[str]) -> None:
    from mtdg_stream.cli.terminal import note

    if ignored:
        note(f"note: {len(ignored)} file(s) are no tapes and were left out: {', '.join(ignored[:3])}")
    for symbol, summary in symbols.items():
        for warning in summary.warnings:
            note(f"warning: {symbol}: {warning}")
    if errors:
        raise InputError("\n".join(dict.fromkeys(errors.values())))


@configured("window", "min_revision", "lead", "within", "model_file", "refit", *LABELLING, *READING)
def replay(
    config: Config,
    paths: Paths,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"{MODELS_HELP} Repeatable."),
    ] = None,
    order: Annotated[
        list[str] | None, typer.Option(metavar="P,P", help="One order (100), or several to compare.")
    ] = None,
    latency: Annotated[
        str | None,
        typer.Option(metavar="1ms", help="Score the forecast that stood this long before each trade (the lead)."),
    ] = None,
    in_sample: Annotated[bool, typer.Option("--in-sample", help="Score days that --model-file was fitted on.")] = False,
    json: Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write every event's forecast and loss, to .parquet or .csv.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML report.")] = None,
    jobs: Annotated[int, typer.Option(metavar="N", min=1, help="Replay symbols in this many processes.")] = 1,
    scheduler: Annotated[str | None, typer.Option(metavar="tcp://HOST:PORT", help="Replay on a Dask cluster.")] = None,
) -> None:
    """Replay tapes walk-forward, and score the forecasts."""
    from mtdg_stream.backtest.replay import replay
    from mtdg_stream.cli import terminal, views

    settings = as_keys(config)
    settings |= {"model": split_list(model)} if model else {}
    settings |= {"order": [make(Settings, {"order": p}).forecasting.order for p in split_list(order)]} if order else {}
    with terminal.progress_bars() as progress:
        results = replay(
            paths,
            symbols=config.serving.symbols,
            latency=latency,
            in_sample=in_sample,
            out=out,
            report=report,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            **settings,
        )
    if json:
        terminal.print_json(results)
    else:
        terminal.console().print(views.scores(results))
        for more in (views.differences(results), views.within(results)):
            if more.row_count:
                terminal.console().print("", more)
        for symbol, result in results.symbols.items():
            if any(result.skipped.values()):
                terminal.note(f"note: {symbol}: skipped {views.skipped(result.skipped)}")
    _report_faults(results.symbols, results.errors, results.ignored_files)


@configured(*LABELLING, *READING)
def inspect(config: Config, paths: Paths, json: Json = False) -> None:
    """Show what tapes were understood to hold."""
    from mtdg_stream.backtest.summary import inspect
    from mtdg_stream.cli import terminal, views
    from mtdg_stream.tapes.finding import discover
    from mtdg_stream.tapes.tape import Tape, relevant

    (files, ignored), found, errors = discover(paths, config.reading), {}, {}
    with terminal.progress_bars() as progress, Tape(config) as tapes:
        for tape in tapes.add_files(relevant(files, config.serving.symbols), progress).select(config.serving.symbols):
            try:
                found[tape.symbol] = inspect(tape)
            except InputError as error:
                errors[tape.symbol] = str(error)
    if json:
        terminal.print_json({"symbols": found, "errors": errors, "ignored_files": ignored})
    else:
        for symbol, inspection in found.items():
            terminal.console().print(views.inspection(symbol, inspection), "")
    _report_faults(found, errors, ignored)


@configured("model", "order", "window", "lead", "within", *LABELLING, *READING)
def fit(
    config: Config,
    paths: Paths,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="The model file. Without it, standard output.")
    ] = None,
) -> None:
    """Fit a model to the last days of one symbol's tape."""
    from mtdg_stream.backtest.export import check_not_input, check_target
    from mtdg_stream.backtest.summary import label
    from mtdg_stream.cli import terminal
    from mtdg_stream.engine.window import refit
    from mtdg_stream.tapes.finding import discover
    from mtdg_stream.tapes.tape import Tape, relevant

    (files, _), wanted = discover(paths, config.reading), config.serving.symbols
    if out:
        check_target(out)
        check_not_input(files, out)
    with terminal.progress_bars() as progress, Tape(config) as tape:
        tapes = tape.add_files(relevant(files, wanted), progress).select(wanted)
        if len(tapes) > 1:
            raise InputError(
                f"a model is for one symbol: choose among {', '.join(t.symbol for t in tapes[:20])} with --symbol"
            )
        engine, summary = label(tapes[0], config.of(tapes[0].symbol).forecasting)
    summary.warnings += engine.remarks()
    _report_faults({engine.symbol: summary}, {}, [])
    model = refit(engine.fit_job())
    assert model.report
    facts = {
        "model": model.id,
        "price_change": model.price_change,
        "days": f"{len(model.days)}, {model.days[0]} to {model.days[-1]}",
    }
    facts |= {
        key: value
        for key, value in msgspec.structs.asdict(model.report).items()
        if key not in ("frequencies", "fitted_at", "estimates")
    }
    rows = [
        (key, f"{value:.7g}" if isinstance(value, float) else str(value))
        for key, value in (facts | model.report.estimates).items()
    ]
    terminal.console(stderr=out is None).print(terminal.table((engine.symbol, ""), rows, left=2))
    model.save(out) if out else print(msgspec.json.encode(model.to_document()).decode())


def simulate(
    model: Annotated[str, typer.Argument(help="A model file, or the paper's fit for msft or aapl.")] = "msft",
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help=".csv or .parquet. Without it, CSV on standard output."),
    ] = None,
    days: Annotated[int, typer.Option(metavar="N", min=1, max=10_000, help="Weekdays to simulate.")] = 12,
    events: Annotated[int, typer.Option(metavar="N", min=1, help="Events a day.")] = 5000,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same tape.")] = 0,
    symbol: Annotated[str, typer.Option(metavar="NAME", help="The tape's symbol.")] = "SIM",
) -> None:
    """Write a tape drawn from a model."""
    import sys

    from mtdg_stream.backtest.export import check_target
    from mtdg_stream.cli import terminal
    from mtdg_stream.tapes.simulated import model_named, write_tape

    if out:
        check_target(out, (".csv", ".parquet"))
    with terminal.progress_bars() as progress:
        write_tape(
            model_named(model).simulate(days * events, seed), days, seed, symbol, out or sys.stdout.buffer, progress
        )
