"""The service: its parts, started and stopped in order."""

import asyncio
import gc
import logging
import time
import uuid
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass

from mtdg_stream.config import Config, seconds
from mtdg_stream.engine.machine import warm_up
from mtdg_stream.engine.window import refit
from mtdg_stream.errors import InputError
from mtdg_stream.messages import encode, symbol_fault
from mtdg_stream.service.access import Access, access_to
from mtdg_stream.service.broker import embedded_broker
from mtdg_stream.service.hub import Hub
from mtdg_stream.service.journal import Journal
from mtdg_stream.service.monitor import Monitor
from mtdg_stream.service.mqtt import Session
from mtdg_stream.service.refit import Fit, Worker
from mtdg_stream.service.store import Store
from mtdg_stream.service.topics import filters, status_topic

log = logging.getLogger(__name__)

_GOODBYE_SECONDS = 3


@dataclass
class Service:
    hub: Hub
    monitor: Monitor
    access: Access
    page: str | None
    #: Set when every feed given with --feed has ended, and all that it sent has been forecast.
    feeds_ended: asyncio.Event


@asynccontextmanager
async def running(
    config: Config, *, clock: Callable[[], int] = time.time_ns, fit: Fit = refit
) -> AsyncIterator[Service]:
    """The service, online for the length of the block. If one of its tasks fails, so does the block."""
    try:
        async with AsyncExitStack() as stack:
            yield await _start(config, Hub(config, clock), fit, stack)
    except BaseExceptionGroup as group:
        raise group.exceptions[0] from None


async def _start(config: Config, hub: Hub, fit: Fit, stack: AsyncExitStack) -> Service:
    sources = []
    if config.feeds:
        from mtdg_stream.service.sources import sources_of

        sources = sources_of(config)
    store = Store(config)
    stack.callback(store.close)
    if config.broker:
        access, client_id = access_to(config), _client_id(config, store)
    else:
        client_id = uuid.uuid4().hex  # nobody else can guess it, and so take the session over
        access = await stack.enter_async_context(embedded_broker(config, client_id, hub.tally.counts))

    # When forecasts wait for the fits, there is nothing to give way to.
    niceness = 10 if config.swap == "when-ready" else 0
    workers = [Worker(fit, config.model, seconds(config.fit_timeout), niceness) for _ in range(config.fit_workers)]
    for worker in workers:
        stack.callback(worker.stop)
        worker.start()
    if config.horizons and config.model == "book":
        log.warning("book forecasts only the next trade, so horizons are left out")
    warm_up(config)
    _restore(hub, store)

    wanted = filters(config, "feed")
    stale = sorted({*(store.recall("filters") or ())} - {*wanted})
    hub.feed = Session(access, wanted, hub.on_message, client_id=client_id, persistent=True, stale_filters=stale)
    will = status_topic(config), encode({"state": "offline"})
    hub.session = session = Session(access, client_id=f"{client_id}-out", will=will)
    hub.journal = Journal(store, hub.feed, session, config)
    stack.callback(hub.journal.close)
    monitor, page = Monitor(hub), None
    if config.http:
        from mtdg_stream.service.web import web_server

        page = await stack.enter_async_context(web_server(config.http, monitor))

    # The connections open last, but must close last too: the final commit still acknowledges through them.
    connections = await stack.enter_async_context(AsyncExitStack())
    stack.push_async_callback(_leave, hub, monitor)
    group, tasks = await stack.enter_async_context(asyncio.TaskGroup()), list[asyncio.Task[None]]()
    stack.callback(lambda: [task.cancel() for task in tasks])
    tasks += [group.create_task(hub.run_fits(worker)) for worker in workers]
    for lane in hub.lanes.values():
        hub.request_fit(lane)
    if config.history:
        await hub.fits.join()
    session.on_delivery, session.on_connect = hub.on_delivery, hub.publish_standing
    hub.feed.on_connect = hub.expect_backlog
    await connections.enter_async_context(session.open())
    await connections.enter_async_context(hub.feed.open())
    store.remember("filters", wanted)

    def announce() -> None:
        hub.publish_standing()
        monitor.publish_status(again=True)

    session.on_connect = announce
    monitor.publish_status()
    service = Service(hub, monitor, access, page, asyncio.Event())

    async def run_sources() -> None:
        async with asyncio.TaskGroup() as feeds:
            for source in sources:
                feeds.create_task(source(hub))
        await hub.room(0)
        await hub.fits.join()
        await session.drain()
        service.feeds_ended.set()

    tasks += [group.create_task(hub.journal.run()), group.create_task(monitor.run())]
    tasks += [group.create_task(run_sources())] if sources else []
    gc.freeze()  # or a full collection would walk the libraries' objects in the middle of the feed
    stack.callback(gc.unfreeze)
    log.info("online: %s broker at %s, state in %s", "the" if config.broker else "embedded", access, store.folder)
    if page:
        log.info("live page at %s", page)
    return service


def _client_id(config: Config, store: Store) -> str:
    """Fixed for the life of the state folder, as the broker keeps the feed for it."""
    if not (client_id := store.recall("client_id")):
        store.remember("client_id", client_id := f"mtdg-{config.instance or 'default'}-{uuid.uuid4().hex[:8]}")
    return str(client_id)


def _restore(hub: Hub, store: Store) -> None:
    for stored in store.symbols():
        if hub.owns(stored.symbol):
            try:
                hub.add_lane(stored.symbol).restore(stored)
            except (ValueError, TypeError) as error:
                raise store.damaged(f"{stored.symbol}: {error}") from None
    for symbol in hub.config.symbols:
        if fault := symbol_fault(symbol):
            raise InputError(f"symbols: {symbol!r}: {fault}")
        if symbol not in hub.lanes:
            hub.add_lane(symbol)
    if hub.config.history:
        from mtdg_stream.service.history import load_history

        load_history(hub)


async def _leave(hub: Hub, monitor: Monitor) -> None:
    hub.is_taking = False
    parcels = [parcel for lane in hub.lanes.values() for parcel in lane.backlog]
    if lost := sum(len(p.messages) - p.taken for p in parcels if p.receipt is None or hub.config.broker is None):
        log.warning("stopping with %d messages not taken, which their source will not send again", lost)
    await monitor.make_round()
    await hub.journal.commit()
    if hub.session.connected.is_set():
        monitor.publish_status()
        with suppress(TimeoutError):
            await asyncio.wait_for(hub.session.drain(), _GOODBYE_SECONDS)
        await hub.journal.commit()  # forgets what has now been delivered
