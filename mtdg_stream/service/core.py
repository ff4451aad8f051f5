"""The service: its parts, started and stopped in order."""

import asyncio
import gc
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial

from mtdg_stream.config import Config, seconds
from mtdg_stream.messages import encode_lines
from mtdg_stream.service.commits import Commits
from mtdg_stream.service.fitting import Fit, FitProcess
from mtdg_stream.service.monitor import Monitor
from mtdg_stream.service.outbox import Outbox
from mtdg_stream.service.refits import Refits
from mtdg_stream.service.router import OUTBOX, Router
from mtdg_stream.service.seams import Sink, Source, Store, StoredSymbol
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.service.worker import Worker
from mtdg_stream.tasks import background

_GOODBYE_SECONDS = 3


class Service:
    def __init__(
        self, config: Config, symbols: Symbols, sources: Sequence[Source], sinks: Sequence[Sink], store: Store, fit: Fit
    ) -> None:
        self.symbols, self.counters, self._sources, self._settings = symbols, symbols.counters, sources, config.serving
        self.outbox = Outbox(sinks, list(store.undelivered()))
        self.refits, self._commits = Refits(self.outbox, self.counters), Commits(store, self.outbox)
        self.router = Router(symbols, sources, self.outbox, self._commits, self.refits, config.serving.conflate)
        self.monitor = Monitor(config, symbols, sources, self.outbox, self.router, self.refits)
        niceness = 0 if config.serving.swap == "at-boundary" else 10  # there, a fit has nothing to give way to
        arguments = fit, config.forecasting.model, seconds(config.serving.fit_timeout), niceness
        self._processes = [FitProcess(*arguments) for _ in range(config.serving.fit_workers)]

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Online for the length of the block. If one of its parts fails, so does the block."""
        async with AsyncExitStack() as stack:
            stack.enter_context(closing(self._commits))
            for sink in self.outbox.sinks:
                await stack.enter_async_context(sink.open())
            for process in self._processes:
                stack.enter_context(closing(process)).start()
            for worker in self.symbols.values():
                self._announce(worker)
                await self.outbox.drain(OUTBOX)

            # The sources open last, but must close after the last commit, which still confirms through them.
            sources = await stack.enter_async_context(AsyncExitStack())
            stack.push_async_callback(self._leave)
            fits = (self.refits.run(process, self.router.go_on) for process in self._processes)
            await stack.enter_async_context(background(*fits, self.router.run(), self._commits.run()))
            if self._settings.history:
                await self.refits.join()
            for source in self._sources:
                await sources.enter_async_context(source.open(partial(self.router.take, source)))
            await stack.enter_async_context(background(self.monitor.run(), self.monitor.close_days()))
            gc.freeze()  # or a full collection would walk the libraries' objects in the middle of the feed
            stack.callback(gc.unfreeze)
            yield

    def _announce(self, worker: Worker) -> None:
        forecast = worker.engine.forecast
        self.outbox.publish("model", worker.symbol, worker.served.document if worker.served else b"")
        self.outbox.publish("forecast", worker.symbol, encode_lines([forecast] if forecast else []))
        self.router.take_over(worker)
        self.refits.request(worker)
        if worker.is_unsaved:
            self._commits.changed(worker)

    # As a Host

    @property
    def is_taking(self) -> bool:
        return self.router.is_taking

    def take_over(self, stored: Iterable[StoredSymbol], expected: Iterable[str], stopped: Mapping[str, str]) -> None:
        before = set(self.symbols)
        self.symbols.stopped.update(stopped)
        for one in stored:
            self.symbols.restore(one)
        self.symbols.add_expected(expected)
        for symbol in self.symbols.keys() - before:
            self.monitor.take_over(self.symbols[symbol])
            self._announce(self.symbols[symbol])

    def let_go(self, symbols: Iterable[str]) -> None:
        for symbol in symbols:
            self.symbols.stopped.pop(symbol, None)
            if worker := self.symbols.pop(symbol, None):
                worker.is_gone = True
                self.router.let_go(worker)
                self.monitor.let_go(symbol)

    async def flush(self) -> None:
        await self._commits.flush()

    async def finish(self) -> None:
        """Wait until all that has been taken is forecast and delivered."""
        for source in self._sources:
            await source.catch_up()
        while self.router.backlog_bytes or self.refits.pending or self.outbox.size:
            await self.refits.join()
            await self.outbox.drain()
            await asyncio.sleep(0)

    async def _leave(self) -> None:
        self.router.is_taking = False
        await self.monitor.make_round()
        await self._commits.commit()
        if all(sink.is_online for sink in self.outbox.sinks):
            self.monitor.publish_status()
            with suppress(TimeoutError):
                await asyncio.wait_for(self.outbox.drain(), _GOODBYE_SECONDS)
            await self._commits.commit()  # forgets what has now been delivered
