"""The service's rounds: closes by the clock, alarms, totals, and the status message."""

import asyncio
import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from mtdg_stream.config import SECOND, nanoseconds
from mtdg_stream.engine.days import Calendar
from mtdg_stream.engine.state import SKIPS, TALLIES
from mtdg_stream.messages import Forecast, encode
from mtdg_stream.service.hub import Hub
from mtdg_stream.service.lane import Lane
from mtdg_stream.service.topics import status_topic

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
    lacks_sizes: bool = False
    version: tuple[int, ...] = ()


class Monitor:
    def __init__(self, hub: Hub) -> None:
        self.hub, self._config = hub, hub.config
        self.watches = {symbol: Watch(lane.engine.counters()) for symbol, lane in hub.lanes.items()}
        self.totals = Counter(dict.fromkeys(SKIPS + TALLIES, 0))
        for watch in self.watches.values():
            self.totals.update(watch.counters)
        self._calendar, self._silence = Calendar(hub.config.hours, hub.config.tz), nanoseconds(hub.config.silence)
        self._published = b""

    async def run(self) -> None:
        while True:
            await asyncio.sleep(ROUND_SECONDS)
            await self.make_round()
            self.publish_status()

    async def make_round(self) -> None:
        self.hub.tally.flush_log()
        for k, lane in enumerate(list(self.hub.lanes.values())):
            self.hub.close_if_due(lane)
            watch = self.watches.get(lane.symbol) or self.watches.setdefault(
                lane.symbol, Watch(dict.fromkeys(self.totals, 0))
            )
            version = (lane.heard_at, *(lane.engine[name] for name in ("messages", "duplicate", "revision")))
            if version != watch.version:
                watch.version = version
                self._count(lane, watch)
                self._follow_score(lane, watch)
            self._alarm(lane, watch, "silent", self._is_silent(lane), "the feed has gone silent")
            if k % 16 == 15:
                await asyncio.sleep(0)  # forecasts go first

    def _count(self, lane: Lane, watch: Watch) -> None:
        if lane.engine.lacks_sizes and not watch.lacks_sizes:
            watch.lacks_sizes = True
            self.hub.tally.warn("sizes", lane.symbol, "no quote sizes: book uses only prices and the trades")
        before, watch.counters = watch.counters, lane.engine.counters()
        for name, count in watch.counters.items():
            if more := count - before[name]:
                self.totals[name] += more
                if name in _EXPLANATIONS:
                    self.hub.tally.warn(name, lane.symbol, _EXPLANATIONS[name].format(more))
                elif name == "no_quote" and count >= 10 and not lane.engine["n"]:
                    self.hub.tally.warn(
                        name, lane.symbol, 'trades but no quotes: if there are none, set price_change = "trade-price"'
                    )
                elif name == "sides_disagree" and count > 100 + watch.counters["sides_agree"]:
                    self.hub.tally.warn(
                        name, lane.symbol, "most sides contradict the quotes: side must be the aggressor's"
                    )

    def _follow_score(self, lane: Lane, watch: Watch) -> None:
        watch.forecast = forecast = lane.engine.forecast
        if forecast is None or forecast.recent_cross_entropy is None:
            return
        watch.recent_baseline = baseline = lane.engine["recent_baseline"] / lane.engine["recent_weight"]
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
            lane, watch, "worse_than_baseline", is_worse, f"the recent loss is {excess:.3f} above the baseline's"
        )

    def _is_silent(self, lane: Lane) -> bool:
        now = self.hub.clock()
        if now - lane.heard_at <= self._silence or self._config.hours is None:
            return now - lane.heard_at > self._silence
        session = self._calendar.session(now)
        is_trading_day = session.day.weekday() < 5 or lane.heard_at >= session.open
        return is_trading_day and session.open + self._silence < now < session.close

    def _alarm(self, lane: Lane, watch: Watch, kind: str, is_on: bool, text: str) -> None:
        if is_on and kind not in watch.alarms:
            watch.alarms.add(kind)
            self.hub.tally.warn(kind, lane.symbol, f"ALARM {kind}: {text}")
        elif not is_on and kind in watch.alarms:
            watch.alarms.remove(kind)
            log.info("%s: the alarm %s has ended", lane.symbol, kind)

    def silence_of(self, lane: Lane) -> float:
        return (self.hub.clock() - lane.heard_at) / SECOND

    def model_age_of(self, lane: Lane) -> float | None:
        model = lane.engine.model
        return (self.hub.clock() - model.report.fitted_at) / SECOND if model and model.report else None

    def status(self) -> dict[str, Any]:
        tally = self.hub.tally
        return {
            "state": "online" if self.hub.is_connected and self.hub.is_taking else "offline",
            "price_change": self._config.price_change or "mid",
            "symbols": len(self.hub.lanes),
            "fits_pending": self.hub.fits_pending,
            "counters": {name: self.totals[name] for name in TALLIES}
            | tally.counts
            | {"broker_reconnects": self.hub.feed.reconnects},
            "skipped": {name: self.totals[name] for name in SKIPS} | tally.feed_skips,
            "refused": dict(tally.refused),
            "alarms": [
                {"symbol": symbol, "kind": kind}
                for symbol, watch in self.watches.items()
                for kind in sorted(watch.alarms)
            ],
        }

    def publish_status(self, *, again: bool = False) -> None:
        status = encode(self.status())
        if self.hub.session.connected.is_set() and (again or status != self._published):
            self._published = status
            self.hub.session.publish(status_topic(self._config), status, True)
