"""A venue as a Source. A venue's module has `urls(feed, base, symbols)`, and a `Reader` of its payloads."""

import asyncio
import logging
import re
import time
from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from contextlib import AbstractAsyncContextManager, suppress
from email.utils import parsedate_to_datetime
from importlib import import_module
from typing import NoReturn

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from mtdg_stream.alarms import detail
from mtdg_stream.config import Feeds, nanoseconds, seconds
from mtdg_stream.errors import InputError
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Fault, Take
from mtdg_stream.tasks import background, backoff
from mtdg_stream.venues.reorder import Reorder

log = logging.getLogger(__name__)

FEEDS = {key.removesuffix("_url").replace("_", "-"): key for key in Feeds.__struct_fields__ if key.endswith("_url")}
_RELEASE_SECONDS = 0.005
_MOST_SYMBOLS = 100  # on one connection, which keeps its URL short and its streams within a venue's limit
#: A connection that has been down for this long is an alarm. One that is being replaced is read for this long more.
DOWN_SECONDS, _OVERLAP_SECONDS = 5, 0.25
_BARRED, _TOO_MANY, _DEFAULT_WAIT = 451, (418, 429), 60


class Gate:
    """When a venue may next be tried. Its limits are on an address, so all connections to it share one."""

    ATTEMPTS, PERIOD = 150, 300  # half of Binance's limit, which leaves room for another process

    def __init__(self) -> None:
        self._attempts, self.shut_until = deque[float](maxlen=self.ATTEMPTS), 0.0

    async def wait(self) -> None:
        while True:
            is_full = len(self._attempts) == self.ATTEMPTS
            left = max(self.shut_until, self._attempts[0] + self.PERIOD if is_full else 0) - time.monotonic()
            if left <= 0:
                return self._attempts.append(time.monotonic())
            await asyncio.sleep(left)


def _retry_after(error: InvalidStatus) -> float:
    text = next(iter(error.response.headers.get_all("Retry-After")), "")
    with suppress(ValueError):
        return int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    return _DEFAULT_WAIT if error.response.status_code in _TOO_MANY else 0


class VenueSource:
    can_pause, is_online = False, True

    def __init__(self, feed: str, symbols: list[str], settings: Feeds, counters: Counters, gate: Gate) -> None:
        if not re.match(r"wss?://\S+$", base := getattr(settings, FEEDS[feed])):
            raise InputError(f"{base!r} is not a WebSocket address such as wss://stream.binance.com:9443")
        venue = import_module(f"{__package__}.{feed.partition('-')[0]}")
        self._urls, self._watchdog = venue.urls(feed, base.rstrip("/"), symbols), seconds(settings.watchdog)
        self._reorder = Reorder(nanoseconds(settings.hold), counters.feed_skips, counters.lose)
        self.symbols, self._reader, self._counters, self._gate = symbols, venue.Reader(self._reorder), counters, gate
        self._hold, self._streams = seconds(settings.hold), dict[str, ClientConnection]()
        self._down: dict[str, tuple[float, Fault]] = {}  # by URL: from when it is an alarm, and which

    def open(self, take: Take) -> AbstractAsyncContextManager[None]:
        return background(self._release(take), *map(self._stay_connected, self._urls))

    def pause(self, paused: bool) -> None:
        """An exchange does not wait."""

    def confirm(self, receipts: list[object]) -> None:
        """It gives none."""

    def faults(self) -> list[Fault]:
        return [fault for start, fault in self._down.values() if start <= time.monotonic()]

    async def catch_up(self) -> bool:
        """A connection that is down has nothing more to give."""
        for stream in list(self._streams.values()):
            with suppress(WebSocketException, OSError):
                await asyncio.wait_for(await stream.ping(), self._watchdog)
        await asyncio.sleep(self._hold + 4 * _RELEASE_SECONDS)
        return True

    async def _release(self, take: Take) -> None:
        while True:
            await asyncio.sleep(_RELEASE_SECONDS)
            for symbol, message in self._reorder.release(time.monotonic_ns()):
                take(symbol, [message], None)

    async def _stay_connected(self, url: str) -> None:
        name, failures = url.partition("?")[0], 0
        while True:
            started = time.monotonic()
            try:
                await self._listen(url, name)
            except (WebSocketException, OSError) as error:
                cause = str(error) or f"silent for {self._watchdog:g} s; if that persists, check the symbols"
                alarm_at = self._down[url][0] if url in self._down else time.monotonic() + DOWN_SECONDS
                if isinstance(error, InvalidStatus):
                    if error.response.status_code == _BARRED:
                        self._down[url] = 0, (None, "barred", f"{name}: HTTP {_BARRED}")
                        log.error("%s", detail("barred", name))
                        return
                    if (wait := _retry_after(error)) > 0:
                        self._gate.shut_until = max(self._gate.shut_until, time.monotonic() + wait)
                        alarm_at, cause = 0, f"{cause}, and asks for a wait of {wait:.0f} s"
                self._down[url] = alarm_at, (None, "exchange", f"{name}: {cause}")
            self._counters.counts["feed_reconnects"] += 1
            self._counters.warn("feed", name, f"lost the stream ({cause}); whatever it sends until it is back is lost")
            failures = failures + 1 if time.monotonic() - started < 30 else 0
            await asyncio.sleep(backoff(failures))

    async def _listen(self, url: str, name: str) -> NoReturn:
        """When the venue says that it will hang up, the next connection is made first. Ids tell what comes twice."""
        self._streams[url] = stream = await self._connect(url, name)
        try:
            while True:
                await self._read(url, name, stream)
                async with background(self._read_to_the_end(url, name, stream)):
                    self._streams[url] = await self._connect(url, name)
                    await asyncio.sleep(_OVERLAP_SECONDS)
                stream.transport.abort()
                stream = self._streams[url]
                self._counters.counts["feed_reconnects"] += 1
        finally:
            for each in (stream, self._streams.pop(url)):
                each.transport.abort()

    async def _connect(self, url: str, name: str) -> ClientConnection:
        """The library echoes the venue's pings, and takes a proxy from the environment."""
        await self._gate.wait()
        stream = await connect(url, ping_interval=None, proxy=not url.startswith("ws:") or None)
        log.info("connected to %s", name)
        return stream

    async def _read(self, url: str, name: str, stream: ClientConnection) -> None:
        """Until the venue gives notice. An open socket proves nothing, so silence ends a connection too."""
        while True:
            async with asyncio.timeout(self._watchdog):
                payload = await stream.recv()
            self._down.pop(url, None)
            try:
                if self._reader.read(time.monotonic_ns(), payload) == "leaving":
                    return
            except InputError as error:
                self._counters.refuse(None, "invalid", f"{name}: {error}")

    async def _read_to_the_end(self, url: str, name: str, stream: ClientConnection) -> None:
        with suppress(WebSocketException, OSError):
            while True:
                await self._read(url, name, stream)


def venue_sources(settings: Feeds, counters: Counters, only: Collection[str] | None = None) -> Iterator[VenueSource]:
    taken, gates = set[str](), defaultdict[str, Gate](Gate)
    for text in dict.fromkeys(feed for feed in settings.feeds if feed != "-"):
        feed, _, names = text.partition(":")
        if feed not in FEEDS or not re.fullmatch(r"\w+(, ?\w+)*", names):
            raise InputError(f"feed: {text!r} is not - or VENUE:SYMBOL,SYMBOL with one of {', '.join(FEEDS)}")
        symbols = list(dict.fromkeys(re.findall(r"\w+", names.upper())))
        if twice := [symbol for symbol in symbols if symbol in taken]:
            raise InputError(f"feed: {twice[0]} comes twice; spot and futures need an instance and a prefix each")
        taken.update(symbols)
        symbols = [symbol for symbol in symbols if only is None or symbol in only]
        for start in range(0, len(symbols), _MOST_SYMBOLS):
            yield VenueSource(feed, symbols[start : start + _MOST_SYMBOLS], settings, counters, gates[feed])
