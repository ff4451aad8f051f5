"""The queue of symbols whose fit is due."""

import asyncio
import logging
import time
from collections.abc import Callable

from mtdg_stream.errors import FitError
from mtdg_stream.messages import Forecast
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.fitting import FitProcess
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.worker import Worker

log = logging.getLogger(__name__)


class Refits:
    def __init__(self, outbox: Outbox, counters: Counters) -> None:
        self._outbox, self._counters = outbox, counters
        self._queue: asyncio.Queue[Worker] = asyncio.Queue()  # bounded by `pending`: each symbol at most once
        self.pending: set[Worker] = set()
        self.join = self._queue.join

    def request(self, worker: Worker) -> None:
        if worker.engine.fit_is_due and worker not in self.pending:
            self.pending.add(worker)
            self._queue.put_nowait(worker)

    async def run(self, process: FitProcess, go_on: Callable[[Worker, list[Forecast]], None]) -> None:
        while True:
            worker, forecasts = await self._queue.get(), list[Forecast]()
            engine, job, started = worker.engine, worker.engine.fit_job(), time.perf_counter()
            try:
                forecasts = worker.swap(job, await process.fit(job))
            except FitError as error:
                engine.give_up(job)
                self._counters.counts["fit_failures"] += 1
                log.error("%s: the fit failed, and %s stays in service: %s", engine.symbol, engine.model_id, error)
            else:
                assert worker.served
                self._counters.counts["swaps"] += 1
                self._counters.fit_seconds.observe(time.perf_counter() - started)
                self._outbox.publish("model", engine.symbol, worker.served.document)
                log.info("%s: %s serves from event %d", engine.symbol, engine.model_id, engine.n)
            self.pending.discard(worker)
            go_on(worker, forecasts)
            self._queue.task_done()
