"""The service's rounds: totals, the judgement of its health, closes by the clock, and the status message."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from mtdg_stream.config import SECOND, Config
from mtdg_stream.engine.state import FEED_COUNTS, SKIPS
from mtdg_stream.messages import Forecast, Status, encode
from mtdg_stream.service.health import Health
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.refits import Refits
from mtdg_stream.service.router import Router
from mtdg_stream.service.seams import End, Source
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.service.worker import Worker

ROUND_SECONDS = 0.5
#: The status is repeated this often, as another process's last will may have replaced it.
HEARTBEAT_SECONDS = 5
#: A published status names at most this many alarms, and this many symbols, taking turns.
_ALARMS, _SERVING = 200, 100
_TRAIL_POINTS = 120
#: What to tell the operator when one of the engine's counters rises.
_EXPLANATIONS = {
    "duplicate": "skipped {} duplicate messages: their seq and ts were seen before, as when a tape is played twice; "
    "to forecast it again, give the service a new --state-dir",
    "late": "skipped {} late messages, older than what was already taken",
    "missing": "gap in seq: the feed lost {} messages",
    "publisher_restarts": "the publisher has restarted: seq went back",
    "no_side": "skipped {} trades with no side; tick_rule = true signs them",
    "days_left_out": "the day was mostly labelled from dead quotes, so it goes into no fit and the model stays",
}


@dataclass
class Watch:
    """One symbol as of the last round."""

    counters: dict[str, int]
    forecast: Forecast | None = None
    recent_baseline: float | None = None
    #: (events scored, recent cross-entropy, recent baseline), at least `stride` events apart.
    trail: list[tuple[int, float, float]] = field(default_factory=list)
    stride: int = 1
    remarks: set[str] = field(default_factory=set)
    version: tuple[object, ...] = ()


class Monitor:
    def __init__(
        self,
        config: Config,
        symbols: Symbols,
        sources: Sequence[Source],
        outbox: Outbox,
        router: Router,
        refits: Refits,
    ) -> None:
        self._symbols, self._counters, self._clock = symbols, symbols.counters, symbols.clock
        self._rule, self._ends = config.labelling.rule, list[End]([*sources, *outbox.sinks])
        self.health = Health(config, symbols, self._ends, outbox, refits)
        self._outbox, self._router, self._refits = outbox, router, refits
        self.watches = {symbol: Watch(worker.engine.counters()) for symbol, worker in symbols.items()}
        self.totals = Counter(dict.fromkeys(SKIPS + FEED_COUNTS, 0))
        for watch in self.watches.values():
            self.totals.update(watch.counters)
        self._process, self._serving = secrets.token_hex(6), dict[str, None]()
        self._published, self._published_at, self._turn = b"", 0.0, 0

    async def run(self) -> None:
        while True:
            await self.make_round()
            self.publish_status()
            await asyncio.sleep(ROUND_SECONDS)

    def take_over(self, worker: Worker) -> None:
        self.watches[worker.symbol] = Watch(worker.engine.counters())

    def let_go(self, symbol: str) -> None:
        self.watches.pop(symbol, None)
        self._serving.pop(symbol, None)
        self.health.forget(symbol)

    async def close_days(self) -> None:
        while True:
            await asyncio.sleep(ROUND_SECONDS)
            await self._router.close_days()

    async def make_round(self) -> None:
        self._counters.flush_log()
        for k, worker in enumerate(list(self._symbols.values())):
            if worker.is_gone:
                continue
            engine = worker.engine
            watch = self.watches.get(worker.symbol) or self.watches.setdefault(
                worker.symbol, Watch(dict.fromkeys(self.totals, 0))
            )
            version = (
                worker.heard_at,
                engine.messages,
                engine.closes,
                len(worker.backlog),
                worker.served,
                engine.is_open,
            )
            if version != watch.version:
                watch.version = version
                self.health.see(worker, self._count(worker, watch))
                self._follow_score(worker, watch)
                if worker.last_sent:
                    self._serving[worker.symbol] = None
            if k % 16 == 15:
                await asyncio.sleep(0)  # forecasts go first
        self.health.judge()

    def _count(self, worker: Worker, watch: Watch) -> dict[str, int]:
        """Returns by how much each of the engine's counters has risen."""
        for text in set(worker.engine.remarks()) - watch.remarks:
            watch.remarks.add(text)
            self._counters.warn("model", worker.symbol, text)
        before, watch.counters = watch.counters, worker.engine.counters()
        more = {name: count - before[name] for name, count in watch.counters.items()}
        self.totals.update(more)
        for name, text in _EXPLANATIONS.items():
            if more[name]:
                self._counters.warn(name, worker.symbol, text.format(more[name]))
        if more["no_quote"] and watch.counters["no_quote"] >= 10 and not worker.engine.n:
            text = 'trades but no quotes: if there are none, set price_change = "trade-price"'
            self._counters.warn("no_quote", worker.symbol, text)
        return more

    def _follow_score(self, worker: Worker, watch: Watch) -> None:
        watch.forecast = forecast = worker.engine.forecast
        if forecast is None or forecast.recent_cross_entropy is None:
            return
        watch.recent_baseline = baseline = worker.engine.recent_baseline
        if not watch.trail or forecast.scored >= watch.trail[-1][0] + watch.stride:
            watch.trail.append((forecast.scored, forecast.recent_cross_entropy, baseline))
            if len(watch.trail) > _TRAIL_POINTS:
                watch.trail = watch.trail[::2]
                watch.stride = (watch.trail[-1][0] - watch.trail[0][0]) // len(watch.trail)

    def silence_of(self, worker: Worker) -> float:
        return (self._clock() - worker.heard_at) / SECOND

    def model_age_of(self, worker: Worker) -> float | None:
        model = worker.engine.model
        return (self._clock() - model.report.fitted_at) / SECOND if model and model.report else None

    @property
    def is_online(self) -> bool:
        return self._router.is_taking and all(end.is_online for end in self._ends)

    def status(self) -> Status:
        counters = self._counters
        return Status(
            "online" if self.is_online else "offline",
            self._rule,
            len(self._symbols),
            len(self._refits.pending),
            {name: self.totals[name] + counters.lost[name] for name in FEED_COUNTS} | counters.counts,
            {name: self.totals[name] + counters.feed_skips[name] for name in (*SKIPS, *counters.feed_skips)},
            dict(counters.refused),
            list(self.health.alarms.values()),
            process=self._process,
            serving=list(islice(self._serving, self._turn, self._turn + _SERVING)),
            partitions=dict(counters.partitions),
        )

    def publish_status(self) -> None:
        status = self.status()
        status.alarms, status.more_alarms = status.alarms[:_ALARMS], len(status.alarms[_ALARMS:])
        text, now = encode(status), time.monotonic()
        is_due = text != self._published or now > self._published_at + HEARTBEAT_SECONDS
        if is_due and all(sink.is_online for sink in self._outbox.sinks):
            self._published, self._published_at = text, now
            self._turn = self._turn + _SERVING if self._turn + _SERVING < len(self._serving) else 0
            self._outbox.publish("status", "", text)
