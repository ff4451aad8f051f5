"""A replay as one HTML file that loads nothing and runs nothing."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape

from mtdg_stream.backtest.evidence import Evidence
from mtdg_stream.backtest.figures import pictures
from mtdg_stream.backtest.results import WITHIN_HEADINGS, Results, SymbolResult, paired_rows, within_rows

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>mtdg-stream replay</title>
<style>
body { max-width: 1060px; margin: 24px auto; padding: 0 16px; color: #1c2430; background: #fff;
  font: 15px/1.5 system-ui, sans-serif; }
h2 { margin-top: 40px; padding-top: 16px; border-top: 1px solid #dde1e7; overflow-wrap: anywhere; }
h3 { margin: 20px 0 2px; font-size: 15px; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 18px 3px 0; text-align: right; }
th { border-bottom: 1px solid #aab2bd; } .word { text-align: left; }
p, figcaption { margin: 4px 0; color: #566070; } .warning { color: #a3400f; }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(420px, 100%), 1fr)); gap: 0 24px; }
figure { margin: 0; } .wide { grid-column: 1 / -1; } svg { width: 100%; height: auto; }
</style>
<h1>Walk-forward replay</h1>
"""


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]], words: int) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(
            f"<{tag}{' class=word' * (k < words)}>{escape(cell)}</{tag}>" for k, cell in enumerate(cells)
        )

    return f"<table>{line('th', headings)}{''.join(line('td', row) for row in rows)}</table>"


def _section(symbol: str, result: SymbolResult, evidence: Evidence) -> Iterator[str]:
    yield f"<section><h2>{escape(symbol)}</h2>"
    span = f" from {result.first_day} to {result.last_day}" if result.days else ""
    yield f"<p>{result.events:,} events on {result.days} days{span}; "
    yield f"{escape(result.hours or 'all day')}, {escape(result.tz)}. "
    yield f"Price changes follow the {result.price_change} rule.</p>"
    yield from (f"<p class=warning>{escape(warning)}</p>" for warning in result.warnings)
    if pairs := paired_rows(result):
        yield "<h3>Paired differences</h3><p>Below zero, the first model is the better one.</p>"
        yield _table(("models", "mean", "se by day"), pairs, 1)
    if rows := within_rows(result):
        yield "<h3>In clock time</h3><p>The loss on whether a trade comes, and on where the mid goes.</p>"
        yield _table(WITHIN_HEADINGS, rows, 2)
    yield "<div class=figures>"
    for picture in pictures(evidence) if result.events else ():
        yield f"<figure{' class=wide' * picture.is_wide}><h3>{escape(picture.title)}</h3>"
        yield f"<figcaption>{escape(picture.how_to_read)}</figcaption>{picture.svg}</figure>"
    yield "</div><h3>What was skipped</h3><p>Rows and messages that made no event, by reason.</p>"
    yield (
        _table(("reason", "count"), ((reason, f"{count:,}") for reason, count in result.skipped.items()), 1)
        + "</section>"
    )


def render(results: Results, evidence: dict[str, Evidence]) -> str:
    parts = [
        _HEAD,
        "<p>Each day is forecast by a model fitted on the days before it. The cross-entropy is the mean of -2 ln "
        "of the probability given to what happened: lower is better. The gain is over the baseline, the unconditional "
        "frequencies, and its error treats only days as independent.</p>",
    ]
    if results.latency_ns:
        parts.append(f"<p>Scored is the forecast that stood {results.latency_ns / 1e6:g} ms before each trade.</p>")
    rows = [
        ("" if k else symbol, row[0], "" if k else f"{result.scored:,}", *row[1:])
        for symbol, result in results.symbols.items()
        for k, row in enumerate(result.table())
    ]
    parts.append(_table(("symbol", "model", "scored", "cross-entropy", "se", "gain", "se by day"), rows, 2))
    parts += (
        f"<p class=warning>{escape(symbol)} failed: {escape(reason)}</p>" for symbol, reason in results.errors.items()
    )
    for symbol, result in results.symbols.items():
        parts += _section(symbol, result, evidence[symbol])
    return "\n".join(parts) + "\n</html>\n"
