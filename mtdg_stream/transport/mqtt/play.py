"""Publishing a tape as a feed."""

import asyncio
import heapq
import logging
import time
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from mtdg_stream.config import SECOND, Broker
from mtdg_stream.messages import Columns, encode
from mtdg_stream.tapes.tape import Progress, no_progress
from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.pacing import Pacer
from mtdg_stream.transport.mqtt.topics import topic

log = logging.getLogger(__name__)

_ARRAY, _QUEUED_BYTES = 500, 1 << 20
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


async def play(
    tapes: Mapping[str, Iterable[Columns]],
    settings: Broker,
    access: Access,
    speed: float | None,
    rows: int,
    progress: Progress = no_progress,
) -> int:
    """Publish all symbols in time order, and return once the broker has every message. `speed` None is flat out."""
    pacer = Pacer(settings, access, list(tapes))

    def labelled(symbol: str) -> Iterator[tuple[int, int, bytes, str]]:
        for k, (ts, count, payload) in enumerate(payloads(tapes[symbol], speed)):
            if k == 0 and ts <= pacer.forecast_until.get(symbol, 0):
                log.warning(
                    "%s has been forecast past this tape's start. A service skips what it has seen as duplicates: "
                    "to forecast the tape again, give it a new --state-dir",
                    symbol,
                )
            yield ts, count, payload, topic(settings, "feed", symbol)

    sent, due, previous = 0, time.monotonic(), None
    async with pacer.session.open(pacer.on_status) as session:
        await pacer.arrive()
        for ts, count, payload, name in heapq.merge(*map(labelled, tapes), key=lambda item: item[0]):
            if speed and previous:
                due += min(ts - previous, LONGEST_PAUSE) / SECOND / speed
            await asyncio.sleep(max(due - time.monotonic(), 0))
            await pacer.catch_up(sent)
            pacer.check()
            session.publish(name, payload)
            await session.drain(_QUEUED_BYTES)
            sent, previous = sent + count, ts
            progress("Playing", sent, rows)
        await session.drain()
        pacer.check()
    return sent
