"""Where messages meet their symbols' workers, and forecasts leave. All on one event loop."""

import asyncio
import time
from collections.abc import Sequence

from mtdg_stream.config import SECOND
from mtdg_stream.messages import Forecast, Message, encode_lines
from mtdg_stream.service.commits import Commits
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.refits import Refits
from mtdg_stream.service.seams import Source
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.service.worker import Batch, Worker

#: Bytes of forecasts that may await delivery. Beyond that the feed waits in the backlogs.
OUTBOX = 1 << 20
#: Bytes of feed that may wait in the backlogs. Beyond the first, the sources are paused. Beyond the second, one
#: that cannot pause loses messages.
BACKLOG_PAUSE, BACKLOG_DROP = 4 << 20, 32 << 20
_BATCH_OVERHEAD = 400
#: After the close by the clock, the feed must have been quiet or past the close for this long.
CLOSE_GRACE = 2 * SECOND


class Router:
    def __init__(
        self, symbols: Symbols, sources: Sequence[Source], outbox: Outbox, commits: Commits, refits: Refits
    ) -> None:
        self._symbols, self._counters, self._clock = symbols, symbols.counters, symbols.clock
        self._sources, self._outbox, self._commits, self._refits = sources, outbox, commits, refits
        self.backlog_bytes, self.is_taking, self._is_paused = 0, True, False
        self._stalled: dict[Worker, None] = {}
        self._has_stalled = asyncio.Event()
        self._behind_at = self._clock()  # when the feed last showed that it had yet to reach a close

    def take(self, source: Source, symbol: str, messages: list[Message], size: int, receipt: object) -> None:
        if not self.is_taking:
            return
        worker = self._symbols.admit(symbol, len(messages)) if messages else None
        if worker and not source.can_pause and self.backlog_bytes > BACKLOG_DROP:
            self._counters.refuse(symbol, "overflow", "the feed is too far ahead of the service", len(messages))
        elif worker:
            worker.backlog.append(Batch(messages, size + _BATCH_OVERHEAD, source, receipt, time.perf_counter()))
            self.backlog_bytes += size + _BATCH_OVERHEAD
            worker.heard_at = self._clock()
            self._advance(worker)
            return
        self._commits.dealt_with(source, receipt)

    def _advance(self, worker: Worker) -> None:
        """Work through a backlog until it is empty, or must wait for a fit or for a sink."""
        now = self._clock()
        while worker.backlog and self.is_taking:
            if self._outbox.size > OUTBOX:
                self._stalled[worker] = None
                self._has_stalled.set()
                break
            batch, forecasts = worker.backlog[0], list[Forecast]()
            try:
                is_done = worker.take(batch, now, forecasts)
            except Exception as error:  # one symbol's fault never stops another
                worker.refuse("fault", repr(error))
                batch.taken += 1
                continue
            finally:
                self._publish(worker, forecasts)
            if not is_done:
                break
            self._commits.dealt_with(batch.source, batch.receipt)
            self.backlog_bytes -= worker.backlog.popleft().size
            self._counters.latency.observe(time.perf_counter() - batch.arrived)
            if worker.is_live and batch.messages[-1].ts < now - CLOSE_GRACE and worker.is_overdue(now):
                self._behind_at = now
        if self._is_paused != (self.backlog_bytes > BACKLOG_PAUSE // (1 + self._is_paused)):
            self._is_paused = not self._is_paused
            for source in self._sources:
                source.pause(self._is_paused)
        self._refits.request(worker)

    def _publish(self, worker: Worker, forecasts: list[Forecast]) -> None:
        self._commits.changed(worker)
        if forecasts:
            self._counters.counts["forecasts"] += len(forecasts)
            self._outbox.publish("forecast", worker.symbol, encode_lines(forecasts))

    def go_on(self, worker: Worker, forecasts: list[Forecast]) -> None:
        """After a swap or a close."""
        self._publish(worker, forecasts)
        self._advance(worker)

    async def run(self) -> None:
        """Takes up the backlogs again as the sinks make room."""
        while True:
            await self._has_stalled.wait()
            await self._outbox.drain(OUTBOX // 2)
            self._has_stalled.clear()
            stalled, self._stalled = self._stalled, {}
            for worker in stalled:
                self._advance(worker)
            await asyncio.sleep(0)

    def close_if_due(self, worker: Worker) -> None:
        now = self._clock()
        if self._is_paused or not all(source.has_caught_up for source in self._sources):
            self._behind_at = now
        is_due = worker.is_live and worker.is_overdue(now - CLOSE_GRACE) and not worker.backlog
        if is_due and (now - self._behind_at >= CLOSE_GRACE or worker.engine.ts >= worker.engine.close):
            self.go_on(worker, worker.close_day())
