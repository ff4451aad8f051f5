"""`reorder`: a Source whose messages are held a moment and sorted by time, for feeds from two publishers.

Each of those numbers its own messages, so `seq` only serves here to skip repeats, and goes no further.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from itertools import groupby

from mtdg_stream.config import SECOND
from mtdg_stream.messages import Message
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Fault, Source, Take
from mtdg_stream.tasks import Watermark, background
from mtdg_stream.venues.reorder import Reorder

_TICKS = 8  # in a hold


class Reordered:
    def __init__(self, source: Source, hold: int, counters: Counters) -> None:
        self._source, self._hold, self._skips = source, hold, counters.feed_skips
        self.can_pause = source.can_pause
        self._reorder = Reorder(hold, self._skips, counters.lose, keeps_times=True)
        # Time is counted in ticks that were lived through, so a stall or a pause shortens nobody's wait.
        self._now, self._is_paused, self._has_arrivals = Watermark(), False, asyncio.Event()
        self._receipts: deque[tuple[int, str, object]] = deque()
        self._last: dict[tuple[str, type], tuple[int, int]] = {}

    @asynccontextmanager
    async def open(self, take: Take) -> AsyncIterator[None]:
        async with background(self._release(take)), self._source.open(self._hold_back):
            yield

    def _hold_back(self, symbol: str, messages: list[Message], receipt: object) -> None:
        for message in messages:
            self._reorder.add(self._now.value, symbol, message)
        self._receipts.append((self._now.value + self._hold, symbol, receipt))
        self._has_arrivals.set()

    async def _release(self, take: Take) -> None:
        tick = max(self._hold // _TICKS, SECOND // 1000)
        while await self._has_arrivals.wait():
            await asyncio.sleep(tick / SECOND)
            now = self._now.value + tick * (not self._is_paused)
            for symbol, group in groupby(self._reorder.release(now), lambda pair: pair[0]):
                take(symbol, [message for _, message in group if self._is_new(symbol, message)], None)
            while self._receipts and self._receipts[0][0] <= now:
                _, symbol, receipt = self._receipts.popleft()
                take(symbol, [], receipt)
            self._now.rise(now)
            if not self._receipts:
                self._has_arrivals.clear()

    def _is_new(self, symbol: str, message: Message) -> bool:
        if message.seq is not None:
            last = self._last.get(key := (symbol, type(message)))
            if last and message.ts <= last[0] and message.seq <= last[1]:
                self._skips["duplicate"] += 1
                return False
            self._last[key], message.seq = (message.ts, message.seq), None
        return True

    def pause(self, paused: bool) -> None:
        self._is_paused = paused
        self._source.pause(paused)

    async def catch_up(self) -> bool:
        is_sure = await self._source.catch_up()
        await self._now.reach(self._receipts[-1][0] if self._receipts else 0)
        return is_sure

    def confirm(self, receipts: list[object]) -> None:
        self._source.confirm(receipts)

    def faults(self) -> list[Fault]:
        return list(self._source.faults())

    @property
    def is_online(self) -> bool:
        return self._source.is_online
