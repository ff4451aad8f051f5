"""A venue as a Source, however it is reached: reconnecting, waits, naming, reordering and the alarms."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from typing import NoReturn

from mtdg_stream.alarms import detail
from mtdg_stream.config import Feeds, nanoseconds, seconds
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Fault, Take
from mtdg_stream.tasks import background, backoff
from mtdg_stream.venues.reorder import Reorder

log = logging.getLogger(__name__)

_RELEASE_SECONDS = 0.005
#: A connection that has been down for this long is an alarm.
DOWN_SECONDS = 5


class Barred(Exception):
    """For good."""


class Wait(ConnectionError):
    def __init__(self, cause: str, seconds: float) -> None:
        super().__init__(f"{cause}, and asks for a wait of {seconds:.0f} s")
        self.seconds = seconds


class Gate:
    """When a venue may next be tried. Its limits are on an address, so all connections to it share one."""

    ATTEMPTS, PERIOD = 150, 300  # half of Binance's limit, the strictest, which leaves room for another process

    def __init__(self) -> None:
        self._attempts, self.shut_until = deque[float](maxlen=self.ATTEMPTS), 0.0

    async def wait(self) -> None:
        while True:
            is_full = len(self._attempts) == self.ATTEMPTS
            left = max(self.shut_until, self._attempts[0] + self.PERIOD if is_full else 0) - time.monotonic()
            if left <= 0:
                return self._attempts.append(time.monotonic())
            await asyncio.sleep(left)


class VenueSource:
    can_pause, is_online = False, True
    #: Of its connections.
    urls: list[str]

    def __init__(self, names: Mapping[str, str], settings: Feeds, counters: Counters, gate: Gate) -> None:
        """`names` gives ours for each of the venue's symbols."""
        self.symbols, self.names, self.counters, self.gate = list(names.values()), names, counters, gate
        self.watchdog, self._hold = seconds(settings.watchdog), seconds(settings.hold)
        self.reorder = Reorder(
            nanoseconds(settings.hold),
            counters.feed_skips,
            lambda name, lost: counters.lose(names.get(name, name), lost),
        )
        self._down: dict[str, tuple[float, Fault]] = {}  # by URL: from when it is an alarm, and which
        self.rejections: dict[str, str] = {}

    async def listen(self, url: str, name: str) -> NoReturn:
        """One connection, until it raises OSError or Barred. It calls `is_up` when data comes."""
        raise NotImplementedError

    def is_up(self, url: str) -> None:
        self._down.pop(url, None)

    def reject(self, url: str, cause: str) -> None:
        self.rejections[url] = f"{url.partition('?')[0]}: {cause}"[:300]

    def open(self, take: Take) -> AbstractAsyncContextManager[None]:
        return background(self._release(take), *map(self._stay_connected, self.urls))

    def pause(self, paused: bool) -> None:
        """An exchange does not wait."""

    def confirm(self, receipts: list[object]) -> None:
        """It gives none."""

    def faults(self) -> list[Fault]:
        found = [fault for start, fault in self._down.values() if start <= time.monotonic()]
        return [*found, *((None, "rejected", cause) for cause in self.rejections.values())]

    async def catch_up(self) -> bool:
        await asyncio.sleep(self._hold + 4 * _RELEASE_SECONDS)
        return True

    async def _release(self, take: Take) -> None:
        while True:
            await asyncio.sleep(_RELEASE_SECONDS)
            for symbol, message in self.reorder.release(time.monotonic_ns()):
                take(self.names.get(symbol, symbol), [message], None)

    async def _stay_connected(self, url: str) -> None:
        name, failures = url.partition("?")[0], 0
        while True:
            started = time.monotonic()
            try:
                await self.listen(url, name)
            except Barred as error:
                self._down[url] = 0, (None, "barred", f"{name}: {error}")
                log.error("%s", detail("barred", name))
                return
            except OSError as error:
                cause = str(error) or f"silent for {self.watchdog:g} s; if that persists, check the symbols"
                alarm_at = self._down[url][0] if url in self._down else time.monotonic() + DOWN_SECONDS
                if isinstance(error, Wait):
                    self.gate.shut_until, alarm_at = max(self.gate.shut_until, time.monotonic() + error.seconds), 0
                self._down[url] = alarm_at, (None, "exchange", f"{name}: {cause}")
            self.counters.counts["feed_reconnects"] += 1
            self.counters.warn("feed", name, f"lost the stream ({cause}); connecting again")
            failures = failures + 1 if time.monotonic() - started < 30 else 0
            await asyncio.sleep(backoff(failures))
