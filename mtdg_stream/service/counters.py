"""The service's own counters, since it started, and a log that a flood of bad input cannot fill."""

import logging
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable

from mtdg_stream.messages import symbol_fault
from mtdg_stream.text import printable

log = logging.getLogger(__name__)

#: Given the kind of refusal, for the counters, and its cause, for the log.
Refuse = Callable[[str, str], None]
COUNTS = (
    "forecasts", "swaps", "fit_failures", "broker_reconnects", "feed_reconnects", "slow_subscribers", "broker_refusals",
    "publishes_denied", "subscriptions_denied", "oversize", "sessions_lost", "sessions_taken_over", "conflated",
)  # fmt: skip
LINES, PERIOD = 10, 10.0  # of each kind
_NAMED = 20_000


class Histogram:
    """Prometheus's own takes a lock for each value, which costs more than a forecast."""

    def __init__(self, *bounds: float) -> None:
        self.bounds, self.counts, self.sum = bounds, [0] * (len(bounds) + 1), 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.sum += value


class Counters:
    def __init__(self) -> None:
        self.counts = Counter(dict.fromkeys(COUNTS, 0))
        self.refused: Counter[str] = Counter()
        self.feed_skips: Counter[str] = Counter()
        self.lost: Counter[str] = Counter()
        #: Since the monitor last took them: how many by symbol, and the last refusal's cause.
        self.new_refusals: dict[str | None, tuple[int, str]] = {}
        self.new_losses: Counter[str] = Counter()
        #: Those of a partitioned feed that this service has, each with its lag in seconds.
        self.partitions: dict[int, float] = {}
        self.latency = Histogram(25e-6, 50e-6, 1e-4, 25e-5, 1e-3, 0.01, 0.1, 1, 10)
        self.fit_seconds = Histogram(0.1, 0.25, 0.5, 1, 2, 5, 15, 60, 600)
        self.started = time.time()
        self._lines: Counter[str] = Counter()
        self._period_end = 0.0

    def refuse(self, symbol: str | None, kind: str, cause: str, messages: int = 1) -> None:
        """`symbol` is None where the input does not show it."""
        self.refused[kind] += messages
        self.warn(kind, symbol or "feed", f"refused ({kind}): {cause}")
        if kind != "not_owned":  # that is what the setting is for
            is_named = symbol and kind not in ("bad_symbol", "too_many_symbols") and not symbol_fault(symbol)
            key = symbol if is_named and (symbol in self.new_refusals or len(self.new_refusals) < _NAMED) else None
            self.new_refusals[key] = self.new_refusals.get(key, (0, ""))[0] + messages, printable(cause[:200])

    def lose(self, symbol: str, messages: int) -> None:
        """A gap that a source has found by its own means."""
        self.lost.update(gaps=1, missing=messages)
        self.new_losses[symbol] += messages

    def report(self, counter: str, subject: str, text: str) -> None:
        self.counts[counter] += 1
        self.warn(counter, subject, text)

    def warn(self, kind: str, symbol: str, text: str, level: int = logging.WARNING) -> None:
        self.flush_log()
        self._lines[kind] += 1
        if self._lines[kind] <= LINES:
            log.log(level, "%s", printable(f"{symbol[:80]}: {text[:500]}"))

    def flush_log(self) -> None:
        if (now := time.monotonic()) >= self._period_end:
            for kind, lines in self._lines.items():
                if lines > LINES:
                    log.warning("%d more lines of the kind %r were left out of the log", lines - LINES, kind)
            self._lines.clear()
            self._period_end = now + PERIOD
