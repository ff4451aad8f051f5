"""A tape as a feed's payloads, at a pace."""

import asyncio
import heapq
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping

import numpy as np

from mtdg_stream.config import SECOND
from mtdg_stream.messages import Columns, encode

_ARRAY = 500
_TICK = 0.002  # seconds; messages closer together than this share a payload
#: At a finite speed, a pause in the tape longer than this, such as a night, is cut to this.
LONGEST_PAUSE = 60 * SECOND


def payloads(days: Iterable[Columns], speed: float | None, size: int = _ARRAY) -> Iterator[tuple[int, int, bytes]]:
    """Each payload's last time, its number of messages, and its JSON. `seq` counts from 1."""
    seq = 1
    for day in days:
        times, start = np.maximum.accumulate(day.ts), 0
        while start < len(times):
            stop = min(start + size, len(times))
            if speed:
                stop = min(
                    stop, int(np.searchsorted(times, times[start] + int(min(_TICK * speed, 60) * SECOND), "right"))
                )
            messages = day.messages(start, stop, seq)
            yield int(times[stop - 1]), len(messages), encode(messages if len(messages) > 1 else messages[0])
            seq, start = seq + len(messages), stop


async def paced(
    tapes: Mapping[str, Iterable[Columns]], speed: float | None
) -> AsyncIterator[tuple[int, int, bytes, str]]:
    """All symbols' payloads in time order, each when it is due, with its symbol. `speed` None is flat out."""

    def labelled(symbol: str) -> Iterator[tuple[int, int, bytes, str]]:
        return ((*payload, symbol) for payload in payloads(tapes[symbol], speed))

    due, previous = time.monotonic(), None
    for item in heapq.merge(*map(labelled, tapes), key=lambda item: item[0]):
        if speed and previous:
            due += min(item[0] - previous, LONGEST_PAUSE) / SECOND / speed
        await asyncio.sleep(max(due - time.monotonic(), 0))
        yield item
        previous = item[0]
