"""Publishing a tape as a feed."""

import logging
from collections.abc import Iterable, Mapping

from mtdg_stream.config import Broker
from mtdg_stream.messages import Columns
from mtdg_stream.tapes.tape import Progress, no_progress
from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.pacing import Pacer
from mtdg_stream.transport.mqtt.topics import topic
from mtdg_stream.transport.playing import paced

log = logging.getLogger(__name__)

_QUEUED_BYTES = 1 << 20


async def play(
    tapes: Mapping[str, Iterable[Columns]],
    settings: Broker,
    access: Access,
    speed: float | None,
    rows: int,
    progress: Progress = no_progress,
) -> int:
    """Publish all symbols in time order, and return once the broker has every message. `speed` None is flat out."""
    pacer, sent = Pacer(settings, access, list(tapes)), 0
    async with pacer.session.open(pacer.on_status) as session:
        await pacer.arrive()
        async for ts, count, payload, symbol in paced(tapes, speed):
            if ts <= pacer.forecast_until.pop(symbol, 0):
                log.warning(
                    "%s has been forecast past this tape's start. A service skips what it has seen as duplicates: "
                    "to forecast the tape again, give it a new --state-dir",
                    symbol,
                )
            await pacer.catch_up(sent)
            pacer.check()
            session.publish(topic(settings, "feed", symbol), payload)
            await session.drain(_QUEUED_BYTES)
            sent += count
            progress("Playing", sent, rows)
        await session.drain()
        pacer.check()
    return sent
