"""The service's own counters, since it started, and a log that a flood of bad input cannot fill."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from prometheus_client import Histogram

from mtdg_stream.text import printable

log = logging.getLogger(__name__)

#: Given the kind of refusal, for the counters, and its cause, for the log.
Refuse = Callable[[str, str], None]
COUNTS = (
    "forecasts", "swaps", "fit_failures", "broker_reconnects", "feed_reconnects", "slow_subscribers", "broker_refusals",
)  # fmt: skip
LINES, PERIOD = 10, 10.0  # of each kind


class Counters:
    def __init__(self) -> None:
        self.counts = Counter(dict.fromkeys(COUNTS, 0))
        self.refused: Counter[str] = Counter()
        self.feed_skips: Counter[str] = Counter()
        self.latency = Histogram(
            "mtdg_latency_seconds",
            "From a payload's arrival to its forecasts being handed to the outputs",
            buckets=(25e-6, 50e-6, 1e-4, 25e-5, 1e-3, 0.01, 0.1, 1, 10),
            registry=None,
        )
        self.fit_seconds = Histogram(
            "mtdg_refit_seconds", "Time of a refit", buckets=(0.1, 0.25, 0.5, 1, 2, 5, 15, 60, 600), registry=None
        )
        self._lines: Counter[str] = Counter()
        self._period_end = 0.0

    def refuse(self, symbol: str, kind: str, cause: str, messages: int = 1) -> None:
        self.refused[kind] += messages
        self.warn(kind, symbol, f"refused ({kind}): {cause}")

    def warn(self, kind: str, symbol: str, text: str) -> None:
        self.flush_log()
        self._lines[kind] += 1
        if self._lines[kind] <= LINES:
            log.warning("%s", printable(f"{symbol[:80]}: {text[:300]}"))

    def flush_log(self) -> None:
        if (now := time.monotonic()) >= self._period_end:
            for kind, lines in self._lines.items():
                if lines > LINES:
                    log.warning("%d more lines of the kind %r were left out of the log", lines - LINES, kind)
            self._lines.clear()
            self._period_end = now + PERIOD
