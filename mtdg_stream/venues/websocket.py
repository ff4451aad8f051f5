"""A venue that is reached by WebSockets."""

import asyncio
import logging
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from importlib import import_module
from typing import NoReturn

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from mtdg_stream.config import Feeds
from mtdg_stream.errors import InputError
from mtdg_stream.messages import encode
from mtdg_stream.service.counters import Counters
from mtdg_stream.tasks import background
from mtdg_stream.venues.connection import Barred, Gate, VenueSource, Wait
from mtdg_stream.venues.reader import Reader, Rejected

log = logging.getLogger(__name__)

#: A connection that is being replaced is read for this long more.
_OVERLAP_SECONDS = 0.25
_TOO_MANY, _DEFAULT_WAIT, _LARGEST = (418, 429), 60, 64 << 20  # a whole book comes as one message


def reader_of(feed: str) -> type[Reader]:
    return import_module(f"{__package__}.{feed.partition('-')[0]}").Venue  # type: ignore[no-any-return]


def _retry_after(error: InvalidStatus) -> float:
    text = next(iter(error.response.headers.get_all("Retry-After")), "")
    with suppress(ValueError):
        return int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    return _DEFAULT_WAIT if error.response.status_code in _TOO_MANY else 0


class WebSocketSource(VenueSource):
    def __init__(
        self, feed: str, base: str, names: Mapping[str, str], settings: Feeds, counters: Counters, gate: Gate
    ) -> None:
        if not re.match(r"wss?://\S+$", base):
            raise InputError(f"{base!r} is not a WebSocket address such as wss://stream.binance.com:9443")
        super().__init__(names, settings, counters, gate)
        self._reader, self._streams = reader_of(feed)(self.reorder), dict[str, ClientConnection]()
        self.urls = self._reader.urls(feed, base.rstrip("/"), list(names))

    async def catch_up(self) -> bool:
        """A connection that is down has nothing more to give."""
        for stream in list(self._streams.values()):
            with suppress(WebSocketException, OSError):
                await asyncio.wait_for(await stream.ping(), self.watchdog)
        return await super().catch_up()

    async def listen(self, url: str, name: str) -> NoReturn:
        """When the venue says that it will hang up, the next connection is made first. Ids tell what comes twice."""
        stream = None
        try:
            stream = await self._connect(url, name)
            async with background(self._ping(url)):
                while True:
                    await self._read(url, name, stream)
                    async with background(self._read_to_the_end(url, name, stream)):
                        await self._connect(url, name)
                        await asyncio.sleep(_OVERLAP_SECONDS)
                    stream.transport.abort()
                    stream = self._streams[url]
                    self.counters.counts["feed_reconnects"] += 1
        except InvalidStatus as error:
            if error.response.status_code in self._reader.BARRED:
                raise Barred(f"HTTP {error.response.status_code}") from None
            raise (Wait(str(error), wait) if (wait := _retry_after(error)) > 0 else ConnectionError(error)) from None
        except WebSocketException as error:
            raise ConnectionError(error) from None
        finally:
            self._reader.hang_up()
            for each in filter(None, (stream, self._streams.pop(url, None))):
                each.transport.abort()

    async def _connect(self, url: str, name: str) -> ClientConnection:
        """The library echoes the venue's pings, and takes a proxy from the environment."""
        await self.gate.wait()
        proxy = not url.startswith("ws:") or None
        self._streams[url] = stream = await connect(url, ping_interval=None, proxy=proxy, max_size=_LARGEST)
        log.info("connected to %s", name)
        with suppress(WebSocketException):  # what it has sent before hanging up is still to be read
            for request in self._reader.subscriptions(list(self.names)):
                await stream.send(encode(request), text=True)
        return stream

    async def _ping(self, url: str) -> None:
        while self._reader.PING:
            await asyncio.sleep(min(self._reader.PING[1], self.watchdog / 3))
            with suppress(WebSocketException):
                await self._streams[url].send(self._reader.PING[0])

    async def _read(self, url: str, name: str, stream: ClientConnection) -> None:
        """Until the venue gives notice. Answers to pings prove nothing, so a lack of all else ends a connection."""
        deadline, is_rejected = (clock := asyncio.get_running_loop().time)() + self.watchdog, False
        while True:
            async with asyncio.timeout_at(deadline):
                payload = await stream.recv()
            if len(payload) < 200 and re.search(
                r'^pong$|"op":\s*"p[io]ng"', payload if isinstance(payload, str) else ""
            ):
                continue
            deadline = clock() + self.watchdog
            self.is_up(url)
            try:
                notice = self._reader.read(time.monotonic_ns(), payload)
            except Rejected as error:
                self.reject(url, str(error))
                is_rejected = True
                continue
            except InputError as error:
                self.counters.refuse(None, "invalid", f"{name}: {error}")
                continue
            if not is_rejected and self.rejections and len(self._reader.books) == len(self.names):
                self.rejections.pop(url, None)
            if notice == "broken":
                raise ConnectionError("a book has missed an update")
            if notice:
                return

    async def _read_to_the_end(self, url: str, name: str, stream: ClientConnection) -> None:
        with suppress(WebSocketException, OSError):
            while True:
                await self._read(url, name, stream)
