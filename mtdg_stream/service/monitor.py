"""The service's rounds: closes by the clock, alarms, totals, and the status message."""

import asyncio
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from mtdg_stream.config import SECOND, Config, nanoseconds
from mtdg_stream.engine.days import Calendar
from mtdg_stream.engine.state import FEED_COUNTS, SKIPS
from mtdg_stream.messages import Alarm, Forecast, Status, encode
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.refits import Refits
from mtdg_stream.service.router import Router
from mtdg_stream.service.seams import Sink, Source
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.service.worker import Worker

log = logging.getLogger(__name__)

ROUND_SECONDS = 0.5
#: The loss alarm needs this many scored events, and this much excess loss. It ends when there is none.
ALARM_EVENTS, ALARM_MARGIN = 200, 0.005
_TRAIL_POINTS = 120
#: What to tell the operator when one of the engine's counters rises.
_EXPLANATIONS = {
    "duplicate": "skipped {} duplicate messages: their seq and ts were seen before, as when a tape is played twice; "
    "to forecast it again, give the service a new --state-dir",
    "late": "skipped {} late messages, older than what was already taken",
    "missing": "gap in seq: the feed lost {} messages",
    "publisher_restarts": "the publisher has restarted: seq went back",
    "no_side": "skipped {} trades with no side; set tick_rule = true to sign them",
}


@dataclass
class Watch:
    """One symbol as of the last round."""

    counters: dict[str, int]
    forecast: Forecast | None = None
    alarms: set[str] = field(default_factory=set)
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
        self._rules = config.labelling
        self._sources, self._outbox, self._router, self._refits = sources, outbox, router, refits
        self.watches = {symbol: Watch(worker.engine.counters()) for symbol, worker in symbols.items()}
        self.totals = Counter(dict.fromkeys(SKIPS + FEED_COUNTS, 0))
        for watch in self.watches.values():
            self.totals.update(watch.counters)
        self._calendar, self._silence = Calendar(self._rules.hours, self._rules.tz), nanoseconds(config.serving.silence)
        self._published = b""

    async def run(self) -> None:
        while True:
            self.publish_status()
            await asyncio.sleep(ROUND_SECONDS)
            await self.make_round()

    async def make_round(self) -> None:
        self._counters.flush_log()
        for k, worker in enumerate(list(self._symbols.values())):
            self._router.close_if_due(worker)
            watch = self.watches.get(worker.symbol) or self.watches.setdefault(
                worker.symbol, Watch(dict.fromkeys(self.totals, 0))
            )
            version = (
                worker.heard_at,
                worker.engine.messages,
                worker.engine.scored,
                len(worker.backlog),
                worker.served,
            )
            if version != watch.version:
                watch.version = version
                self._count(worker, watch)
                self._follow_score(worker, watch)
            self._alarm(worker, watch, "silent", self._is_silent(worker), "the feed has gone silent")
            if k % 16 == 15:
                await asyncio.sleep(0)  # forecasts go first

    def _count(self, worker: Worker, watch: Watch) -> None:
        for text in set(worker.engine.remarks()) - watch.remarks:
            watch.remarks.add(text)
            self._counters.warn("model", worker.symbol, text)
        before, watch.counters = watch.counters, worker.engine.counters()
        for name, count in watch.counters.items():
            if more := count - before[name]:
                self.totals[name] += more
                if name in _EXPLANATIONS:
                    self._counters.warn(name, worker.symbol, _EXPLANATIONS[name].format(more))
                elif name == "no_quote" and count >= 10 and not worker.engine.n:
                    self._counters.warn(
                        name, worker.symbol, 'trades but no quotes: if there are none, set price_change = "trade-price"'
                    )
                elif name == "sides_disagree" and count > 100 + watch.counters["sides_agree"]:
                    self._counters.warn(
                        name, worker.symbol, "most sides contradict the quotes: side must be the aggressor's"
                    )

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
        excess = forecast.recent_cross_entropy - baseline
        is_worse = forecast.scored >= ALARM_EVENTS and excess > (
            1e-9 if "worse_than_baseline" in watch.alarms else ALARM_MARGIN
        )
        self._alarm(
            worker, watch, "worse_than_baseline", is_worse, f"the recent loss is {excess:.3f} above the baseline's"
        )

    def _is_silent(self, worker: Worker) -> bool:
        now = self._clock()
        if now - worker.heard_at <= self._silence or self._rules.hours is None:
            return now - worker.heard_at > self._silence
        session = self._calendar.session(now)
        is_trading_day = session.day.weekday() < 5 or worker.heard_at >= session.open
        return is_trading_day and session.open + self._silence < now < session.close

    def _alarm(self, worker: Worker, watch: Watch, kind: str, is_on: bool, text: str) -> None:
        if is_on and kind not in watch.alarms:
            watch.alarms.add(kind)
            self._counters.warn(kind, worker.symbol, f"ALARM {kind}: {text}")
        elif not is_on and kind in watch.alarms:
            watch.alarms.remove(kind)
            log.info("%s: the alarm %s has ended", worker.symbol, kind)

    def silence_of(self, worker: Worker) -> float:
        return (self._clock() - worker.heard_at) / SECOND

    def model_age_of(self, worker: Worker) -> float | None:
        model = worker.engine.model
        return (self._clock() - model.report.fitted_at) / SECOND if model and model.report else None

    @property
    def is_online(self) -> bool:
        ends: list[Source | Sink] = [*self._sources, *self._outbox.sinks]
        return self._router.is_taking and all(end.is_online for end in ends)

    def status(self) -> Status:
        return Status(
            "online" if self.is_online else "offline",
            self._rules.rule,
            len(self._symbols),
            len(self._refits.pending),
            {name: self.totals[name] for name in FEED_COUNTS} | self._counters.counts,
            {name: self.totals[name] for name in SKIPS} | self._counters.feed_skips,
            dict(self._counters.refused),
            [Alarm(symbol, kind) for symbol, watch in self.watches.items() for kind in sorted(watch.alarms)],
        )

    def publish_status(self) -> None:
        status = encode(self.status())
        if status != self._published and all(sink.is_online for sink in self._outbox.sinks):
            self._published = status
            self._outbox.publish("status", "", status)
