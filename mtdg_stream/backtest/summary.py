"""What a tape holds once it is labelled, and what about it should worry its user."""

from datetime import datetime
from zoneinfo import ZoneInfo

import msgspec

from mtdg_stream.alarms import detail
from mtdg_stream.backtest.results import Event, FileSummary, Inspection, Summary
from mtdg_stream.config import SECOND, Forecasting
from mtdg_stream.engine.machine import Engine
from mtdg_stream.engine.state import SKIPS
from mtdg_stream.messages import Columns, Trade
from mtdg_stream.tapes.merge import SymbolTape

_SHOWN = 5


def summarise(tape: SymbolTape, engine: Engine, dates: list[str], is_delayed: bool = False) -> Summary:
    """`engine` has run over the whole tape, and found events on `dates`."""
    count, warnings, events = engine.counters(), list(tape.warnings), engine.scored
    compared = count["sides_agree"] + count["sides_disagree"]
    if count["sides_disagree"] > count["sides_agree"]:
        warnings.append(
            f"{count['sides_disagree'] / compared:.0%} of the sides contradict the quotes: if they are the resting "
            "order's and not the aggressor's, give --column maker_side=NAME"
        )
    for kind, _, since, times, affected in engine.doubts():
        when = datetime.fromtimestamp(since // SECOND, ZoneInfo(engine.labelling.tz or "UTC"))
        seen = f"{times:,} time(s), last from {when:%Y-%m-%d %H:%M:%S}, over {affected:,} of {engine.n:,} events"
        warnings.append(f"{kind}: {detail(kind, seen)}")
    if count["days_left_out"]:
        warnings.append(f"{count['days_left_out']} day(s) were mostly labelled from dead quotes, and went into no fit")
    if count["own_quote_revisions"] > events / 100 and not is_delayed:
        warnings.append(
            f"{count['own_quote_revisions'] / events:.0%} of the scored forecasts used a quote that came only with the "
            "trade itself, too late to act on; --latency 1ns scores without those"
        )
    if not events:
        hint = "; check --hours and --tz" if count["outside_hours"] else ""
        warnings.append(f"no trade became an event{hint}")
    return Summary(
        days=len(dates),
        first_day=dates[0] if dates else None,
        last_day=dates[-1] if dates else None,
        hours=engine.labelling.hours or engine.labelling.calendar,
        tz=engine.labelling.tz or "UTC",
        price_change=engine.price_change,
        messages=count["messages"],
        events=events,
        state_counts=engine.state_counts,
        skipped={name: count[name] for name in SKIPS if count[name] or name == "outside_hours"} | dict(tape.skipped),
        side_agreement=count["sides_agree"] / compared if compared else None,
        warnings=warnings,
    )


def label(tape: SymbolTape, settings: Forecasting, first: list[Event] | None = None) -> tuple[Engine, Summary]:
    """Run a tape through an engine that fits nothing. Its window holds the last days. `first` gets its first events."""
    engine, dates = Engine(tape.symbol, tape.labelling(), settings), dict[str, None]()
    for columns in tape.days():
        events = engine.n
        if first == []:
            first += _first_events(columns, Engine(tape.symbol, engine.labelling, settings))
        for _ in engine.run(columns):
            dates |= {engine.date: None} if events < (events := engine.n) else {}
    engine.close_day()
    return engine, summarise(tape, engine, list(dates))


def _first_events(columns: Columns, engine: Engine) -> list[Event]:
    trades, states = list[Trade](), dict[int, str]()
    for start in range(0, min(len(columns.ts), 200_000), 1000):
        for message in columns.messages(start, start + 1000):
            states |= {f.last.n: f.last.state for f in engine.push(message) if f.last}
            trades += [message] if engine.n > len(trades) and isinstance(message, Trade) else []
        if len(states) >= _SHOWN:
            break
    states |= {f.last.n: f.last.state for f in engine.close_day() if f.last}
    return [Event(trade.ts, trade.price, states[n]) for n, trade in enumerate(trades[:_SHOWN])]


def inspect(tape: SymbolTape) -> Inspection:
    summary = label(tape, Forecasting(), first := list[Event]())[1]
    files = [
        FileSummary(part.name, part.format, part.rows, notes.zone, notes.columns, notes.vendor, notes.unused)
        for part in tape.parts
        if (notes := part.notes)
    ]
    return Inspection(**msgspec.structs.asdict(summary), files=files, first_events=first)
