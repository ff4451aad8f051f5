"""A subscriber."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager

import msgspec

from mtdg_stream.config import Broker, load_config
from mtdg_stream.messages import BAD_JSON, Forecast
from mtdg_stream.transport.mqtt.access import Access, access_to
from mtdg_stream.transport.mqtt.session import Receipt, Session
from mtdg_stream.transport.mqtt.topics import filters

log = logging.getLogger(__name__)

_UNREAD = 1000  # payloads; beyond that the socket is left unread, and the broker holds the rest
_decode = msgspec.json.Decoder(Forecast | list[Forecast]).decode


@asynccontextmanager
async def subscription(settings: Broker, access: Access) -> AsyncIterator[AsyncIterator[Forecast]]:
    """Subscribed from the start of the block."""
    unread: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue()

    def receive(topic: str, payload: bytes, receipt: Receipt | None, _: bool) -> None:
        unread.put_nowait((topic, payload))
        session.ack(receipt)
        if unread.qsize() > _UNREAD:
            session.set_reading(False)

    async def forecasts() -> AsyncIterator[Forecast]:
        while True:
            if unread.empty():
                session.set_reading(True)
            topic, payload = await unread.get()
            try:
                found = _decode(payload) if payload else []
            except BAD_JSON as error:
                log.warning("skipped a message on %r that is no forecast: %s", topic, error)
                continue
            for forecast in found if isinstance(found, list) else [found]:
                yield forecast

    session = Session(access, filters(settings, "forecast"))
    async with session.open(receive):
        yield forecasts()


async def subscribe(*symbols: str, broker: str | None = None, **settings: object) -> AsyncGenerator[Forecast, None]:
    """The forecasts for `symbols`, or for all, starting with those that stand. Reconnects by itself.

    Keywords are settings such as `prefix` and `ca_file`, over those in the environment. docs/python.md has
    an example. Raises MtdgError if the first connection fails.
    """
    given = load_config(None, broker=broker, symbols=symbols or None, **settings).broker
    async with subscription(given, access_to(given)) as forecasts:
        async for forecast in forecasts:
            yield forecast
