"""A venue as a Source. A venue's module has `urls(feed, base, symbols)`, and a `Reader` of its payloads."""

import asyncio
import logging
import re
import time
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager
from importlib import import_module

from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException

from mtdg_stream.config import Feeds, nanoseconds, seconds
from mtdg_stream.errors import InputError
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Take
from mtdg_stream.tasks import background, backoff
from mtdg_stream.venues.reorder import Reorder

log = logging.getLogger(__name__)

FEEDS = {key.removesuffix("_url").replace("_", "-"): key for key in Feeds.__struct_fields__ if key.endswith("_url")}
_RELEASE_SECONDS = 0.005
_MOST_SYMBOLS = 100  # on one connection, which keeps its URL short and its streams within a venue's limit


class VenueSource:
    can_pause, is_online, has_caught_up = False, True, True

    def __init__(self, feed: str, symbols: list[str], settings: Feeds, counters: Counters) -> None:
        if not re.match(r"wss?://\S+$", base := getattr(settings, FEEDS[feed])):
            raise InputError(f"{base!r} is not a WebSocket address such as wss://stream.binance.com:9443")
        venue = import_module(f"{__package__}.{feed.partition('-')[0]}")
        self._urls, self._watchdog = venue.urls(feed, base.rstrip("/"), symbols), seconds(settings.watchdog)
        self._reorder, self._counters = Reorder(nanoseconds(settings.hold), counters.feed_skips), counters
        self._reader = venue.Reader(self._reorder)

    def open(self, take: Take) -> AbstractAsyncContextManager[None]:
        return background(self._release(take), *map(self._listen, self._urls))

    def pause(self, paused: bool) -> None:
        """An exchange does not wait."""

    def confirm(self, receipts: list[object]) -> None:
        """It gives none."""

    async def _release(self, take: Take) -> None:
        while True:
            await asyncio.sleep(_RELEASE_SECONDS)
            for symbol, message in self._reorder.release(time.monotonic_ns()):
                take(symbol, [message], None)

    async def _listen(self, url: str) -> None:
        """The library echoes the venue's pings. An open socket proves nothing, so silence ends a connection too."""
        name, proxy, failures = url.partition("?")[0], not url.startswith("ws:") or None, 0
        while True:
            started = time.monotonic()
            try:
                async with connect(url, ping_interval=None, close_timeout=1, proxy=proxy) as stream:
                    log.info("connected to %s", name)
                    while True:
                        async with asyncio.timeout(self._watchdog):
                            payload = await stream.recv()
                        try:
                            self._reader.read(time.monotonic_ns(), payload)
                        except InputError as error:
                            self._counters.refuse(name, "invalid", str(error))
            except (WebSocketException, OSError) as error:
                cause = str(error) or f"silent for {self._watchdog:g} s; if that persists, check the symbols"
            self._counters.counts["feed_reconnects"] += 1
            self._counters.warn("feed", name, f"lost the stream ({cause}); whatever it sends until it is back is lost")
            failures = failures + 1 if time.monotonic() - started < 30 else 0
            await asyncio.sleep(backoff(failures))


def venue_sources(settings: Feeds, counters: Counters) -> Iterator[VenueSource]:
    taken: set[str] = set()
    for text in dict.fromkeys(feed for feed in settings.feeds if feed != "-"):
        feed, _, names = text.partition(":")
        if feed not in FEEDS or not re.fullmatch(r"\w+(, ?\w+)*", names):
            raise InputError(f"feed: {text!r} is not - or VENUE:SYMBOL,SYMBOL with one of {', '.join(FEEDS)}")
        symbols = list(dict.fromkeys(re.findall(r"\w+", names.upper())))
        if twice := [symbol for symbol in symbols if symbol in taken]:
            raise InputError(f"feed: {twice[0]} comes twice; spot and futures need an instance and a prefix each")
        taken.update(symbols)
        for start in range(0, len(symbols), _MOST_SYMBOLS):
            yield VenueSource(feed, symbols[start : start + _MOST_SYMBOLS], settings, counters)
