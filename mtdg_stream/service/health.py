"""Judges the conditions of alarms.OF_THE_SERVICE, and keeps the alarms that stand."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mtdg_stream.alarms import HARMLESS, NEVER_HEARD, detail
from mtdg_stream.config import SECOND, Config, Labelling, nanoseconds, seconds
from mtdg_stream.engine.days import Calendar, Session
from mtdg_stream.errors import InputError
from mtdg_stream.messages import Alarm
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.refits import Refits
from mtdg_stream.service.seams import End, Fault
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.service.worker import Worker

#: The loss alarm needs this many scored events, and this much excess loss. It ends when there is none.
ALARM_EVENTS, ALARM_MARGIN = 200, 0.005
#: Seconds for which: a share of refusals must last; a gap is shown; forecasts or the feed may be held up.
REFUSALS_SECONDS, GAP_SECONDS, HELD_UP_SECONDS = 2.0, 6.0, 10.0
#: Refusals are a share of about this many messages. The alarm rises at this share, and ends at half of it.
_MESSAGES, _SHARE = 30, 0.2
_WRONG_ZONE = 15 * 3600 * SECOND


@dataclass
class _Refusals:
    share: float = 0.0
    cause: str = ""
    last: float = 0.0
    above_since: float = math.inf


class Health:
    def __init__(self, config: Config, symbols: Symbols, ends: Sequence[End], outbox: Outbox, refits: Refits) -> None:
        self._symbols, self._ends, self._outbox, self._refits = symbols, ends, outbox, refits
        self._counters: Counters = symbols.counters
        self._config, self._silence = config, nanoseconds(config.forecasting.silence)
        self._fit_seconds, self._started = seconds(config.serving.fit_timeout), symbols.clock()
        self._sessions: dict[Labelling, tuple[int, Session]] = {}  # the present one, and when that was found
        self.alarms: dict[tuple[str | None, str], Alarm] = {}
        self._of_symbols: dict[str, list[Alarm]] = {}  # those that only a message can change
        self._refusals: dict[str | None, _Refusals] = {}
        self._gaps: dict[str, tuple[float, int]] = {}
        self._oldest = 0, 0.0
        self._taken = 0  # messages since the last judgement

    def see(self, worker: Worker, more: dict[str, int]) -> None:
        """A symbol has changed, and its engine's counters have risen by `more`."""
        engine, now = worker.engine, self._symbols.clock()
        found = [Alarm(worker.symbol, d.kind, d.since, detail(d.kind)) for d in engine.doubts() if d.stands]
        if engine.scored >= ALARM_EVENTS:
            excess = engine.recent_excess
            if excess > (1e-9 if (worker.symbol, HARMLESS) in self.alarms else ALARM_MARGIN):
                found.append(Alarm(worker.symbol, HARMLESS, now, detail(HARMLESS, f"by {excess:.3f} lately")))
        self._of_symbols[worker.symbol] = found

        skips = {"seq was seen before": more["duplicate"], "ts is older than what was taken": more["late"]}
        is_in_wrong_zone = (
            not worker.is_live
            and now - worker.last_sent < _WRONG_ZONE
            and self._is_open(engine.labelling, engine.silence, now, worker.heard_at)
        )
        outside = skips["ts is outside the hours, and the clock is not"] = more["outside_hours"] * is_in_wrong_zone
        refused, cause = self._counters.new_refusals.pop(worker.symbol, (0, ""))
        cause = cause if refused >= max(skips.values()) else max(skips, key=skips.__getitem__)
        self._weigh(worker.symbol, more["messages"] - outside, refused + sum(skips.values()), cause)
        self._counters.new_losses[worker.symbol] += more["missing"]
        self._taken += more["messages"]

    def forget(self, symbol: str) -> None:
        self._of_symbols.pop(symbol, None)

    def _weigh(self, symbol: str | None, good: int, bad: int, cause: str) -> None:
        if bad or (good and symbol in self._refusals):
            refusals, now = self._refusals.setdefault(symbol, _Refusals()), time.monotonic()
            refusals.share += (bad / (good + bad) - refusals.share) * -math.expm1(-(good + bad) / _MESSAGES)
            if bad:
                refusals.cause, refusals.last = cause, now
            is_above = refusals.share > _SHARE / (1 + ((symbol, "refused") in self.alarms))
            refusals.above_since = min(refusals.above_since, now) if is_above else math.inf

    def _is_open(self, rules: Labelling, silence: int, now: int, heard_at: int) -> bool:
        """Whether by the clock the feed should have been coming for `silence`."""
        if not rules.has_hours:
            return True
        if rules not in self._sessions or not self._sessions[rules][0] <= now < self._sessions[rules][1].end:
            try:
                self._sessions[rules] = now, Calendar(rules).session(now)
            except InputError:  # the calendar has run out, which its messages will say
                return True
        since = (session := self._sessions[rules][1]).open_since(now)
        is_trading_day = rules.calendar or session.day.weekday() < 5 or heard_at >= session.open
        return bool(is_trading_day and since and since + silence < now)

    def _of_the_clock(self, worker: Worker, now: int) -> Iterator[Fault]:
        symbol, silence = worker.symbol, worker.engine.silence
        if now - worker.heard_at > silence:
            if self._is_open(worker.engine.labelling, silence, now, worker.heard_at):
                yield symbol, "silent", "" if worker.engine.date else NEVER_HEARD
        elif (
            worker.is_live
            and worker.last_sent
            and (lag := worker.heard_at - max(worker.last_sent, worker.engine.ts)) > silence
        ):
            yield symbol, "lagging", f"by {lag / SECOND:,.0f} s"
        if worker.fit_failure:
            yield symbol, "fits_failing", worker.fit_failure
        if worker.backlog:
            patience = max(HELD_UP_SECONDS, silence / SECOND * worker.waits_for_a_fit)
            if time.perf_counter() - max(worker.backlog[0].arrived, worker.swapped_at) > patience:
                yield symbol, "backlog", f"its messages have waited for more than {patience:g} s"

    def _faults(self, now: int) -> Iterator[Fault]:
        counters, moment = self._counters, time.monotonic()
        for end in self._ends:
            yield from end.faults()
        for worker in self._symbols.values():
            if (
                worker.backlog
                or worker.fit_failure
                or now - min(worker.last_sent or now, worker.heard_at) > worker.engine.silence
            ):
                yield from self._of_the_clock(worker, now)
        yield from ((symbol, "stopped", reason) for symbol, reason in self._symbols.stopped.items())
        markets = [own for _, own in self._config.by_market] or [self._config]
        is_due = not self._symbols and not counters.partitions and now - self._started > self._silence
        if is_due and any(self._is_open(own.labelling, self._silence, now, 0) for own in markets):
            yield None, "silent", "no symbol has ever been heard"

        taken, self._taken = self._taken, 0
        self._weigh(None, taken, *counters.new_refusals.pop(None, (0, "")))
        while counters.new_refusals:
            name, refusal = counters.new_refusals.popitem()
            self._weigh(name if len(self._refusals) < 20_000 or name in self._refusals else None, 0, *refusal)
        for name, refusals in list(self._refusals.items()):
            if moment - refusals.last > self._silence / SECOND:
                del self._refusals[name]
            elif moment - refusals.above_since >= REFUSALS_SECONDS:
                yield name, "refused", f"{refusals.share:.0%} lately, as: {refusals.cause}"

        for symbol, lost in (+counters.new_losses).items():
            self._gaps[symbol] = moment, self._gaps.get(symbol, (0, 0))[1] + lost
        counters.new_losses.clear()
        self._gaps = {symbol: gap for symbol, gap in self._gaps.items() if moment - gap[0] < GAP_SECONDS}
        yield from ((symbol, "gaps", f"their numbers jump, by {lost:,}") for symbol, (_, lost) in self._gaps.items())

        if (oldest := self._outbox.oldest) != self._oldest[0]:
            self._oldest = oldest, moment
        elif oldest and moment - self._oldest[1] > HELD_UP_SECONDS:
            yield None, "backlog", f"nothing has been delivered for more than {HELD_UP_SECONDS:g} s"
        for worker, asked in self._refits.pending.items():
            if moment - asked > self._fit_seconds:
                yield worker.symbol, "stale_model", "its fit has been due for longer than fit_timeout"

    def judge(self) -> None:
        now, before = self._symbols.clock(), self.alarms
        found = [Alarm(symbol, kind, now, detail(kind, seen)) for symbol, kind, seen in self._faults(now)]
        found += (alarm for alarms in self._of_symbols.values() for alarm in alarms)
        found.sort(key=lambda alarm: (alarm.symbol is not None, alarm.symbol or "", alarm.kind))
        self.alarms = {(alarm.symbol, alarm.kind): alarm for alarm in found}
        for (symbol, kind), alarm in self.alarms.items():
            if standing := before.get((symbol, kind)):
                alarm.since = standing.since
            else:
                self._counters.warn(f"ALARM {kind}", symbol or "service", f"ALARM {kind}: {alarm.detail}")
        for symbol, kind in before.keys() - self.alarms.keys():
            self._counters.warn(f"end of {kind}", symbol or "service", f"the alarm {kind} has ended", logging.INFO)
