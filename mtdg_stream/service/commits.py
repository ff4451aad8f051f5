"""Group commits. A message is confirmed only once its effect is durable; forecasts do not wait for that."""

import asyncio
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.seams import Changes, Source, Store
from mtdg_stream.service.worker import Worker
from mtdg_stream.tasks import Watermark

#: A commit waits for company. But a broker stops sending once its window awaits confirmation, so it
#: comes sooner when half as many messages are open as ever were lately, and at least half of Mosquitto's default.
RECEIPTS, _FADING = 10, 0.99
Receipts = dict[Source, list[object]]


class Commits:
    def __init__(self, store: Store, outbox: Outbox) -> None:
        self._store, self._outbox = store, outbox
        self._stored = self._left_over = outbox.sent  # those rows can go only once all of them have been sent again
        self._workers: dict[Worker, None] = {}
        self._receipts: Receipts = defaultdict(list)
        self._has_work, self._is_urgent = asyncio.Event(), asyncio.Event()
        self._thread = ThreadPoolExecutor(1, "store")
        self._in_progress: tuple[asyncio.Future[None], Receipts] | None = None
        self._begun, self._finished = 0, Watermark()
        self._has_failed, self._open, self._enough = False, 0, RECEIPTS

    def changed(self, worker: Worker) -> None:
        if not self._workers:
            self._has_work.set()
        self._workers[worker] = None

    def dealt_with(self, source: Source, receipt: object) -> None:
        if receipt is not None:
            self._receipts[source].append(receipt)
            self._open += 1
            if self._open == 1:
                self._has_work.set()
            elif self._open == self._enough:
                self._is_urgent.set()

    async def run(self) -> None:
        while True:
            await self._has_work.wait()
            with suppress(TimeoutError):
                async with asyncio.timeout(self._store.interval):
                    await self._is_urgent.wait()
            await self.commit()

    async def flush(self) -> None:
        """Returns once all that has been taken is confirmed."""
        self._has_work.set()
        self._is_urgent.set()
        await self._finished.reach(self._begun + 1)

    async def commit(self) -> None:
        await self._finish()
        if self._has_failed:  # this one would build on it
            return
        self._has_work.clear()
        self._is_urgent.clear()
        self._begun += 1
        delivered, is_open = self._outbox.trim(), self._open
        changes = Changes(
            [worker.changes() for worker in self._workers if not worker.is_gone],
            self._outbox.to_store(after=self._stored),
            delivered if delivered >= self._left_over else 0,
        )
        self._in_progress = (asyncio.wrap_future(self._thread.submit(self._store.prepare(changes))), self._receipts)
        self._workers, self._receipts, self._open, self._stored = {}, defaultdict(list), 0, self._outbox.sent
        await self._finish()
        self._enough = max(RECEIPTS, int(self._enough * _FADING), (is_open + self._open) // 2)
        if self._open >= self._enough:
            self._is_urgent.set()

    async def _finish(self) -> None:
        if self._in_progress:
            written, receipts = self._in_progress
            await asyncio.wait([written])  # which, if cancelled, leaves it to go on
            self._in_progress, self._has_failed = None, bool(written.exception())
            written.result()
            for source, own in receipts.items():
                source.confirm(own)
            self._finished.rise(self._begun)

    def close(self) -> None:
        self._thread.shutdown()
