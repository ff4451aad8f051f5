"""Publishing a tape as a feed. The topic holds it, so there is no service to keep pace with."""

import asyncio
from collections.abc import Iterable, Mapping

from confluent_kafka import KafkaError

from mtdg_stream.config import Broker
from mtdg_stream.errors import MtdgError
from mtdg_stream.messages import Columns
from mtdg_stream.tapes.tape import Progress, no_progress
from mtdg_stream.transport.kafka.access import Cluster
from mtdg_stream.transport.playing import paced

_QUEUED, _PATIENCE_MS = 200, 60_000


async def play(
    tapes: Mapping[str, Iterable[Columns]],
    _: Broker,
    cluster: Cluster,
    speed: float | None,
    rows: int,
    progress: Progress = no_progress,
) -> int:
    await asyncio.to_thread(cluster.partitions)
    producer, sent, errors = cluster.producer(message_timeout_ms=_PATIENCE_MS), 0, list[KafkaError | None]()

    async def drain(queued: int) -> None:
        while producer.poll(0) or len(producer) > queued:
            await asyncio.sleep(0.001)
        if error := next(filter(None, errors), None):
            raise MtdgError(f"cannot publish to {cluster.topic('feed')} at {cluster}: {cluster.cause(error)}")
        errors.clear()

    async for _ts, count, payload, symbol in paced(tapes, speed):
        producer.produce(cluster.topic("feed"), payload, symbol, on_delivery=lambda error, _: errors.append(error))
        await drain(_QUEUED)
        progress("Playing", sent := sent + count, rows)
    await drain(0)
    return sent
