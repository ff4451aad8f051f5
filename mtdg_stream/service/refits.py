"""The queue of symbols whose fit is due."""

import asyncio
import logging
import time
from collections.abc import Callable

from mtdg_stream.engine.window import FitJob
from mtdg_stream.errors import FitError
from mtdg_stream.messages import Forecast
from mtdg_stream.model.linear import Model
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.fitting import FitProcess, ProcessDied
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.worker import Worker

log = logging.getLogger(__name__)

#: A fit whose process dies is tried this often in a row, and then again after this many seconds.
_TRIES, RETRY_SECONDS = 3, 30


class Refits:
    def __init__(self, outbox: Outbox, counters: Counters) -> None:
        self._outbox, self._counters = outbox, counters
        self._queue: asyncio.Queue[Worker] = asyncio.Queue()  # bounded by `pending`: each symbol at most once
        #: With the time at which each was asked for, by time.monotonic.
        self.pending: dict[Worker, float] = {}
        self.join = self._queue.join

    def request(self, worker: Worker) -> None:
        if worker.engine.fit_is_due and worker not in self.pending:
            self.pending[worker] = time.monotonic()
            self._queue.put_nowait(worker)

    def _retry(self, worker: Worker) -> None:
        if worker.fit_failure:
            worker.engine.refit_now()
            self.request(worker)

    async def run(self, process: FitProcess, go_on: Callable[[Worker, list[Forecast]], None]) -> None:
        while True:
            worker, forecasts = await self._queue.get(), list[Forecast]()
            engine, job, started = worker.engine, worker.engine.fit_job(), time.perf_counter()
            try:
                model = None if worker.is_gone else await _fit(process, job, worker.symbol)
                forecasts = worker.swap(job, model) if model else []
            except FitError as error:
                engine.give_up(job)
                worker.fit_failure = str(error)
                self._counters.counts["fit_failures"] += 1
                log.error("%s: the fit failed, and %s stays in service: %s", engine.symbol, engine.model_id, error)
                if isinstance(error, ProcessDied):
                    asyncio.get_running_loop().call_later(RETRY_SECONDS, self._retry, worker)
            else:
                if worker.served and not worker.is_gone:
                    self._counters.counts["swaps"] += 1
                    self._counters.fit_seconds.observe(time.perf_counter() - started)
                    self._outbox.publish("model", engine.symbol, worker.served.document)
                    log.info("%s: %s serves from event %d", engine.symbol, engine.model_id, engine.n)
            del self.pending[worker]
            go_on(worker, forecasts)
            self._queue.task_done()


async def _fit(process: FitProcess, job: FitJob, symbol: str) -> Model:
    for _ in range(_TRIES - 1):
        try:
            return await process.fit(job)
        except ProcessDied as error:
            log.warning("%s: the fit is tried again: %s", symbol, error)
    return await process.fit(job)
