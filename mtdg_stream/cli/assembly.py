"""The one place that puts a service's parts together."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from mtdg_stream.config import Config, below_the_hold, changed, nanoseconds
from mtdg_stream.engine.machine import Engine, warm_up
from mtdg_stream.engine.window import refit
from mtdg_stream.errors import InputError
from mtdg_stream.model.linear import Model
from mtdg_stream.service.core import Service
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.fitting import Fit
from mtdg_stream.service.seams import Sink, Source
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.store.sqlite import SqliteStore
from mtdg_stream.transport.lines import LinesSink
from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.reordered import Reordered
from mtdg_stream.transport.stdin import StdinSource
from mtdg_stream.venues.connection import venue_sources
from mtdg_stream.web.routes import web_server
from mtdg_stream.web.stream import StreamSink

log = logging.getLogger(__name__)

#: By the scheme of `broker`, the module in transport/ whose `connect` gives a Source, a Sink and their address.
TRANSPORTS = {"mqtt": "mqtt.ends"}


class Running(NamedTuple):
    service: Service
    access: Access | None
    page: str | None
    #: Set at the end of standard input, if that is the only --feed.
    ended: asyncio.Event


@asynccontextmanager
async def running(config: Config, clock: Callable[[], int] = time.time_ns, fit: Fit = refit) -> AsyncIterator[Running]:
    feeds, out, http = set(config.feeds.feeds), config.serving.out, config.serving.http
    has_broker = bool(config.broker.broker or config.broker.listen or not out)
    if not has_broker and not feeds:
        raise InputError("with --out no broker is started, so there is no feed: give --feed, --broker or --listen")
    if is_filter := not has_broker and feeds == {"-"}:
        config = changed(config, swap=config.serving.swap or "at-boundary")
    is_temporary, counters, access = is_filter and not config.storage.state_dir, Counters(), None
    stdin, stream = StdinSource(config.serving.symbols, counters), StreamSink(counters)
    venues = list(venue_sources(config.feeds, counters))
    for text in below_the_hold(config.forecasting, config.feeds.hold if venues else config.serving.reorder):
        log.warning("%s", text)
    symbols = Symbols(config, counters, clock, [symbol for venue in venues for symbol in venue.symbols])

    def sorted_(source: Source) -> Source:
        return Reordered(source, hold, counters) if (hold := nanoseconds(config.serving.reorder)) else source

    sources: list[Source] = [*venues, *([sorted_(stdin)] if "-" in feeds else [])]
    sinks: list[Sink] = [*([LinesSink(out)] if out else []), *([stream] if http else [])]

    for own in (config, *(own for _, own in config.by_market)):
        warm_up(own.forecasting)
        if (path := own.forecasting.model_file) and not Path(path).expanduser().is_dir():
            model = Model.load(Path(path).expanduser())  # refused now, and not at some symbol's first message
            Engine(path, own.labelling, own.forecasting).adopt(model)
    async with AsyncExitStack() as stack:
        store = SqliteStore(config, is_temporary=is_temporary)
        stack.enter_context(closing(store))
        if has_broker:
            module = TRANSPORTS.get((config.broker.broker or "").partition("://")[0], TRANSPORTS["mqtt"])
            ends = import_module(f"mtdg_stream.transport.{module}").connect(config.broker, store, counters)
            source, sink, access = await stack.enter_async_context(ends)
            sources, sinks = [sorted_(source), *sources], [sink, *sinks]
        store.load(symbols.restore, symbols.stop)
        symbols.add_expected()
        if config.serving.history:
            from mtdg_stream.cli.history import load_history  # a service with none never loads the file readers

            load_history(config, symbols, store)
        service = Service(config, symbols, sources, sinks, store, fit)
        page = await stack.enter_async_context(web_server(http, service, stream)) if http else None
        await stack.enter_async_context(service.running())
        broker = f"{'the' if config.broker.broker else 'embedded'} broker at {access}" if access else "no broker"
        log.info("online: %s, %s", broker, "no state kept" if is_temporary else f"state in {store.folder}")
        if page:
            log.info("live page at %s", page)
        yield Running(service, access, page, stdin.ended if feeds == {"-"} else asyncio.Event())
