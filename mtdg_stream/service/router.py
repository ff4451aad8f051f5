"""Where messages meet their symbols' workers, and forecasts leave. All on one event loop."""

import asyncio
import time
from collections.abc import Sequence
from itertools import pairwise

from mtdg_stream.config import SECOND
from mtdg_stream.messages import Forecast, Message, encode_lines
from mtdg_stream.service.commits import Commits
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.refits import Refits
from mtdg_stream.service.seams import Source
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.service.worker import Batch, Worker

#: Bytes of forecasts that may await delivery, and the same with `conflate`. Beyond that the feed waits in the backlogs.
OUTBOX, CONFLATING_OUTBOX = 1 << 20, 1 << 16
#: Bytes of memory that the backlogs may take. Beyond the first, the sources are paused. Beyond the second, one that
#: cannot pause loses messages. What builds up behind fits comes on top, up to the third, so that they hold up no other.
BACKLOG_PAUSE, BACKLOG_DROP, BEHIND_FITS = 1 << 20, 64 << 20, 256 << 20
_MESSAGE_BYTES, _CONFLATED_AT_ONCE = 300, 1000
#: After the close by the clock, the feed must have been quiet or past the close for this long.
CLOSE_GRACE = 2 * SECOND


def _size(messages: list[Message]) -> int:
    return _MESSAGE_BYTES * (len(messages) + 1)


def _standing(forecasts: list[Forecast]) -> list[Forecast]:
    """Less the superseded ones. One that a close follows stays, as it alone reports the event before."""
    return [a for a, b in pairwise(forecasts) if a.n != b.n or a.scored != b.scored] + forecasts[-1:]


class Router:
    def __init__(
        self,
        symbols: Symbols,
        sources: Sequence[Source],
        outbox: Outbox,
        commits: Commits,
        refits: Refits,
        conflate: bool,
    ) -> None:
        self._symbols, self._counters, self._clock = symbols, symbols.counters, symbols.clock
        self._sources, self._outbox, self._commits, self._refits = sources, outbox, commits, refits
        self._conflates, self._room = conflate, CONFLATING_OUTBOX if conflate else OUTBOX
        self._ready = dict[Worker, None]()  # those that await their turn
        self._has_ready = asyncio.Event()
        self.backlog_bytes = self._behind_fits = 0
        self.is_taking, self._is_paused = True, False
        self._behind_at = self._clock()  # when the feed last showed that it had yet to reach a close

    def take(self, source: Source, symbol: str, messages: list[Message], receipt: object) -> None:
        """The next commit holds either the messages' effect or the messages, so receipts keep their order."""
        if not self.is_taking:
            return
        if messages and (worker := self._symbols.get(symbol) or self._admit(symbol, len(messages))):
            worker.heard_at = now = self._clock()
            worker.last_sent = messages[-1].ts
            batch, is_next = Batch(messages, time.perf_counter()), not (worker.backlog or self._conflates)
            if not (is_next and self._outbox.size <= self._room and self._work(worker, batch, now, None)):
                self._hold(worker, batch, source.can_pause)
            if worker.engine.fit_is_due:
                self._refits.request(worker)
            self._commits.changed(worker)
        self._commits.dealt_with(source, receipt)

    def _admit(self, symbol: str, messages: int) -> Worker | None:
        if worker := self._symbols.admit(symbol, messages):
            self._outbox.publish("model", symbol, worker.served.document if worker.served else b"")
        return worker

    def _hold(self, worker: Worker, batch: Batch, can_pause: bool) -> None:
        if not can_pause and self.backlog_bytes - self._behind_fits > BACKLOG_DROP:
            lost = len(batch.messages) - batch.taken
            self._counters.refuse(worker.symbol, "overflow", "the feed is too far ahead of the service", lost)
            return
        worker.backlog.append(batch)
        self.backlog_bytes += _size(batch.messages)
        if worker.waits_for_a_fit:
            self._behind_fits = min(self._behind_fits + _size(batch.messages), BEHIND_FITS)
        else:
            self._queue(worker)
        self._regulate()

    def _queue(self, worker: Worker) -> None:
        self._ready[worker] = None
        self._has_ready.set()

    def _work(self, worker: Worker, batch: Batch, now: int, held: list[Forecast] | None) -> bool:
        """Forecasts go out at once, or else to `held`. Returns False if the rest must wait for a fit."""
        forecasts: list[Forecast] = [] if held is None else held
        is_done = worker.take(batch, now, forecasts)
        if forecasts and held is None:
            self._outbox.publish("forecast", worker.symbol, encode_lines(forecasts))
            self._counters.counts["forecasts"] += len(forecasts)
        if is_done:
            self._counters.latency.observe(time.perf_counter() - batch.arrived)
            if worker.is_live and batch.messages[-1].ts < now - CLOSE_GRACE and worker.is_overdue(now):
                self._behind_at = now
        return is_done

    def _advance(self, worker: Worker, now: int) -> None:
        """Work through a backlog until it is empty, or must wait for a fit or for a sink."""
        backlog, held = worker.backlog, list[Forecast]() if self._conflates else None
        while backlog and self.is_taking:
            if self._outbox.size > self._room or (held and len(held) > _CONFLATED_AT_ONCE):
                self._queue(worker)
                break
            if not self._work(worker, backlog[0], now, held):
                break
            self.backlog_bytes -= _size(backlog.popleft().messages)
        if held:
            self._publish(worker, standing := _standing(held))
            self._counters.counts["conflated"] += len(held) - len(standing)
        self._refits.request(worker)

    def _publish(self, worker: Worker, forecasts: list[Forecast]) -> None:
        self._outbox.publish("forecast", worker.symbol, encode_lines(forecasts))
        self._counters.counts["forecasts"] += len(forecasts)

    def _regulate(self) -> None:
        self._behind_fits = min(self._behind_fits, self.backlog_bytes)
        if self._is_paused != (self.backlog_bytes - self._behind_fits > BACKLOG_PAUSE // (1 + self._is_paused)):
            self._is_paused = not self._is_paused
            for source in self._sources:
                source.pause(self._is_paused)

    def go_on(self, worker: Worker, forecasts: list[Forecast]) -> None:
        """After a swap, a close or a wait."""
        if worker.is_gone:
            return
        if forecasts:
            self._publish(worker, forecasts)
        self._advance(worker, self._clock())
        self._commits.changed(worker)
        self._regulate()

    def take_over(self, worker: Worker) -> None:
        """A symbol from a store."""
        if worker.backlog:
            self.backlog_bytes += (size := sum(_size(batch.messages) for batch in worker.backlog))
            self._behind_fits += size
            self._queue(worker)

    def let_go(self, worker: Worker) -> None:
        self.backlog_bytes -= sum(_size(batch.messages) for batch in worker.backlog)
        self._regulate()

    async def run(self) -> None:
        """Gives the waiting symbols their turns, as the sinks make room."""
        while True:
            while self._ready and self._outbox.size <= self._room:
                del self._ready[worker := next(iter(self._ready))]
                self.go_on(worker, [])
            if self._ready:
                await self._outbox.drain(self._room // 2)
                await asyncio.sleep(0)
            else:
                self._has_ready.clear()
                await self._has_ready.wait()

    async def close_days(self) -> None:
        """Ends live symbols' days by the clock, once the sources have shown that they hold nothing older."""
        now = self._clock()
        due = [w for w in self._symbols.values() if w.is_live and w.is_overdue(now - CLOSE_GRACE)]
        if not due or self._is_paused:
            return
        await self._commits.flush()  # a broker sends no more while its window awaits confirmation
        if not all([await source.catch_up() for source in self._sources]):
            self._behind_at = self._clock()
        for worker in due:
            is_past = now - self._behind_at >= CLOSE_GRACE or worker.engine.ts >= worker.engine.close
            if is_past and worker.is_overdue(now - CLOSE_GRACE) and not worker.backlog and not self._is_paused:
                self.go_on(worker, worker.close_day())
                await asyncio.sleep(0)
