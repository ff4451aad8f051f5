"""Results as tables for a terminal."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
from rich.table import Table

from mtdg_stream.backtest.results import WITHIN_HEADINGS, Inspection, Results, figure, paired_rows, within_rows
from mtdg_stream.cli.terminal import table
from mtdg_stream.config import SECOND
from mtdg_stream.messages import STATES, Forecast


def forecasts(latest: Iterable[Forecast]) -> Table:
    rows = (
        (
            f.symbol,
            f.model,
            f"{f.n:,}",
            *(f"{p:.3f}" for p in f.probs),
            figure(f.cross_entropy, 3),
            figure(f.baseline, 3),
        )
        for f in sorted(latest, key=lambda f: f.symbol)
    )
    view = table(("symbol", "model", "event", *STATES, "loss", "base"), rows, left=2)
    view.padding = 0  # to fit 80 columns
    return view


def scores(results: Results) -> Table:
    headings = ("symbol", "rule", "model", "days", "scored", "cross-entropy", "se", "gain", "se by day")
    rows = []
    for symbol, result in results.symbols.items():
        facts = [symbol, result.price_change, str(result.days), f"{result.scored:,}"]
        for name, *figures in result.table():
            rows.append((*facts[:2], name, *facts[2:], *figures))
            facts = [""] * len(facts)
    return table(headings, rows, left=3)


def differences(results: Results) -> Table:
    rows = ((symbol, *row) for symbol, result in results.symbols.items() for row in paired_rows(result))
    return table(("symbol", "paired difference", "mean", "se by day"), rows, left=2)


def within(results: Results) -> Table:
    rows = ((symbol, *row) for symbol, result in results.symbols.items() for row in within_rows(result))
    return table(("symbol", *WITHIN_HEADINGS), rows, left=3)


def skipped(counts: dict[str, int]) -> str:
    return ", ".join(f"{reason} {count:,}" for reason, count in counts.items() if count) or "nothing"


def inspection(symbol: str, found: Inspection) -> Table:
    def listed(values: Iterable[str]) -> str:
        return ", ".join(dict.fromkeys(values)) or "none"

    more = f" and {len(found.files) - 1} more" if len(found.files) > 1 else ""
    shares = (
        f"{state} {count / max(found.events, 1):.1%}" for state, count in zip(STATES, found.state_counts, strict=True)
    )
    columns = [f"{role}={name}" for file in found.files for role, name in file.columns.items() if role != "unused"]
    zone = ZoneInfo(found.tz)
    events = (
        f"{datetime.fromtimestamp(ts // SECOND, zone):%Y-%m-%d %H:%M:%S}.{ts % SECOND:09} at {price:.10g}: {state}"
        for ts, price, state in map(msgspec.structs.astuple, found.first_events)
    )
    rows = {
        "files": found.files[0].name + more,
        "format": listed(file.format + (f" ({file.vendor})" if file.vendor else "") for file in found.files),
        "columns": listed(columns or ["the format's own"]),
        "not used": listed(name for file in found.files for name in file.unused),
        "times read as": listed(file.zone for file in found.files),
        "trading day": f"{found.hours or 'all day'}, {found.tz}",
        "days": f"{found.days}, from {found.first_day} to {found.last_day}" if found.days else "0",
        "price change": found.price_change,
        "messages": f"{found.messages:,}",
        "events": f"{found.events:,}",
        "state shares": listed(shares),
        "skipped": skipped(found.skipped),
        "sides agree with quotes": "not both given" if found.side_agreement is None else f"{found.side_agreement:.1%}",
    }
    first = (("" if k else "first events", text) for k, text in enumerate(events))
    return table((symbol, ""), [*rows.items(), *first], left=2)


def stored(symbols: Mapping[str, Mapping[str, Any]], in_full: bool) -> Iterator[Table | str]:
    rows = (
        (name, s["model"] or "warmup", s["date"] + " (open)" * s["is_open"], str(len(s["days"])), f"{s['scored']:,}",
         figure(s["cross_entropy"]), figure(s["baseline"]))
        for name, s in symbols.items()
    )  # fmt: skip
    yield table(("symbol", "model", "day", "days", "scored", "cross-entropy", "baseline"), rows, left=3)
    for s in symbols.values() if in_full else ():
        yield from ("", table(("day", "events"), ((day["date"], f"{day['events']:,}") for day in s["days"])), "")
        yield table(
            ("model", "from day", "from event"), ((m["id"], m["date"], f"{m['first_event']:,}") for m in s["models"]), 2
        )
