"""The one place that puts a service's parts together."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from mtdg_stream.config import Config, Duration, below_the_hold, changed, nanoseconds
from mtdg_stream.engine.machine import Engine, warm_up
from mtdg_stream.engine.window import refit
from mtdg_stream.errors import InputError
from mtdg_stream.model.linear import Model
from mtdg_stream.service.core import Service
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.fitting import Fit
from mtdg_stream.service.seams import Sink, Source, Store
from mtdg_stream.service.symbols import Symbols
from mtdg_stream.store.sqlite import SqliteStore
from mtdg_stream.transport.clients import is_kafka, part_of
from mtdg_stream.transport.feeds import venue_sources
from mtdg_stream.transport.lines import LinesSink
from mtdg_stream.transport.mqtt.ends import connect
from mtdg_stream.transport.reordered import Reordered
from mtdg_stream.transport.stdin import StdinSource
from mtdg_stream.web.routes import web_server
from mtdg_stream.web.stream import StreamSink

log = logging.getLogger(__name__)

_HISTORY = "mtdg_stream.cli.history"  # a service with none never loads the file readers


class Running(NamedTuple):
    service: Service
    #: The transport's own idea of where the broker is.
    access: Any
    page: str | None
    #: Set at the end of standard input, if that is the only --feed.
    ended: asyncio.Event


class _Ends(NamedTuple):
    sources: list[Source]
    sinks: list[Sink]
    store: Store
    access: object
    where: str


@asynccontextmanager
async def running(config: Config, clock: Callable[[], int] = time.time_ns, fit: Fit = refit) -> AsyncIterator[Running]:
    feeds, out, http = set(config.feeds.feeds), config.serving.out, config.serving.http
    has_broker = bool(config.broker.broker or config.broker.listen or not out)
    if not has_broker and not feeds:
        raise InputError("with --out no broker is started, so there is no feed: give --feed, --broker or --listen")
    if not has_broker and feeds == {"-"}:
        config = changed(config, swap=config.serving.swap or "at-boundary")
    counters = Counters()
    stdin, stream, venues = (
        StdinSource(config.serving.symbols, counters),
        StreamSink(counters),
        list(venue_sources(config.feeds, counters)),
    )
    asked = [symbol for venue in venues for symbol in venue.symbols]
    symbols = Symbols(config, counters, clock, asked)
    _get_ready(config, config.feeds.hold if venues else config.serving.reorder)

    async with AsyncExitStack() as stack:
        if is_kafka(config.broker):
            kafka = part_of(config.broker, "ends").KafkaEnds(
                config, counters, asked, lambda own: list(venue_sources(config.feeds, counters, own))
            )
            ends = _Ends([kafka], [kafka.sink], kafka, kafka.cluster, f"Kafka at {kafka.cluster}")
            if config.serving.history:
                import_module(_HISTORY).load_pasts(config, symbols)
        else:
            kafka, ends = None, await _on_this_machine(stack, config, symbols, [stdin] * ("-" in feeds), has_broker)
            ends.sources.extend(venues)
        sinks = [*ends.sinks, *([LinesSink(out)] if out else []), *([stream] if http else [])]
        service = Service(config, symbols, ends.sources, sinks, ends.store, fit)
        if kafka:
            kafka.host = service
        page = await stack.enter_async_context(web_server(http, service, stream)) if http else None
        await stack.enter_async_context(service.running())
        log.info("online: %s", ends.where)
        if page:
            log.info("live page at %s", page)
        yield Running(service, ends.access, page, stdin.ended if feeds == {"-"} else asyncio.Event())


def _get_ready(config: Config, hold: Duration) -> None:
    """Compile, and refuse now what would otherwise fail at some symbol's first message."""
    for own in (config, *(own for _, own in config.by_market)):
        for text in below_the_hold(own.forecasting, hold):
            log.warning("%s", text)
        warm_up(own.forecasting)
        if (path := own.forecasting.model_file) and not Path(path).expanduser().is_dir():
            Engine(path, own.labelling, own.forecasting).adopt(Model.load(Path(path).expanduser()))


async def _on_this_machine(
    stack: AsyncExitStack, config: Config, symbols: Symbols, sources: list[Source], has_broker: bool
) -> _Ends:
    """With a state folder, unless it is a filter, and MQTT if there is to be a broker."""
    is_temporary = not has_broker and config.feeds.feeds == ("-",) and not config.storage.state_dir
    store, sinks, access = stack.enter_context(closing(SqliteStore(config, is_temporary=is_temporary))), [], None
    if has_broker:
        source, sink, access = await stack.enter_async_context(connect(config.broker, store, symbols.counters))
        sources, sinks = [source, *sources], [sink]
    if hold := nanoseconds(config.serving.reorder):
        sources = [Reordered(source, hold, symbols.counters) for source in sources]
    store.load(symbols.restore, symbols.stop)
    symbols.add_expected()
    if config.serving.history:
        import_module(_HISTORY).load_history(config, symbols, store)
    broker = f"{'the' if config.broker.broker else 'embedded'} broker at {access}" if access else "no broker"
    return _Ends(
        sources, sinks, store, access, f"{broker}, {'no state kept' if is_temporary else f'state in {store.folder}'}"
    )
