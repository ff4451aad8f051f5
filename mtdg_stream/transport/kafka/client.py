"""A subscriber. It joins no group, so every subscriber gets everything."""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager, suppress

import msgspec
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Message, TopicPartition

from mtdg_stream.config import Broker
from mtdg_stream.messages import BAD_JSON, Forecast, Status
from mtdg_stream.tasks import background
from mtdg_stream.transport.kafka.access import TIMEOUT, Cluster

log = logging.getLogger(__name__)

#: A standing forecast is looked for this far back. A worker that has sent no status for this long is dead.
_STANDING_SECONDS, _DEAD_SECONDS, _POLL_SECONDS = 600, 12, 0.01
_decode = msgspec.json.Decoder(Forecast | list[Forecast]).decode


def _reader(cluster: Cluster, topic: str, partitions: int, seconds: float) -> Consumer:
    """From that long ago; or from the beginning, if the broker finds nothing by time."""
    consumer, since = cluster.consumer(group_id=secrets.token_hex(8)), int((time.time() - seconds) * 1000)
    starts = [TopicPartition(topic, k, OFFSET_BEGINNING) for k in range(partitions)]
    with suppress(KafkaException):
        for found in consumer.offsets_for_times([TopicPartition(topic, k, since) for k in range(partitions)], TIMEOUT):
            starts[found.partition].offset = found.offset if found.offset >= 0 else OFFSET_BEGINNING
    consumer.assign(starts)
    return consumer


async def _records(consumer: Consumer, pause: float) -> AsyncGenerator[list[Message], None]:
    try:
        while True:
            yield (found := consumer.consume(1000, 0))
            await asyncio.sleep(0 if found else pause)
    finally:
        consumer.close()


async def statuses(cluster: Cluster) -> AsyncIterator[tuple[str, Status]]:
    """Each worker's name and status, as they come. Kafka has no last will, so silence is given as "offline"."""
    heard: dict[str, float] = {}
    async with aclosing(
        _records(await asyncio.to_thread(_reader, cluster, cluster.topic("status"), 1, _DEAD_SECONDS), 0.2)
    ) as batches:
        async for batch in batches:
            for record in batch:
                if not record.error() and record.timestamp()[1] / 1000 > time.time() - _DEAD_SECONDS:
                    with suppress(*BAD_JSON):
                        heard[name := (record.key() or b"").decode()] = time.monotonic()
                        yield name, msgspec.json.decode(record.value() or b"", type=Status)
            for name in [name for name, last in heard.items() if not batch and last < time.monotonic() - _DEAD_SECONDS]:
                del heard[name]
                yield name, Status("offline")


class Subscription:
    is_connected = True  # the client keeps trying, and the workers' silence shows an outage

    def __init__(
        self, settings: Broker, cluster: Cluster, on_status: Callable[[str, Status], None] | None = None
    ) -> None:
        self._wanted, self._cluster, self._on_status = (
            {symbol.encode() for symbol in settings.symbols},
            cluster,
            on_status,
        )

    @asynccontextmanager
    async def open(self) -> AsyncIterator[AsyncIterator[Forecast]]:
        count, topic = (await asyncio.to_thread(self._cluster.partitions))["forecast"], self._cluster.topic("forecast")
        started = time.time()
        consumer = await asyncio.to_thread(_reader, self._cluster, topic, count, _STANDING_SECONDS)
        async with aclosing(_records(consumer, _POLL_SECONDS)) as batches, background(self._follow_statuses()):
            yield self._forecasts(batches, started)

    async def _follow_statuses(self) -> None:
        if self._on_status:
            async for name, status in statuses(self._cluster):
                self._on_status(name, status)

    async def _forecasts(self, batches: AsyncIterator[list[Message]], started: float) -> AsyncIterator[Forecast]:
        """Of what came before the start, only each symbol's last."""
        standing: dict[int, dict[bytes, Message]] = {}
        is_live: set[int] = set()
        async for batch in batches:
            for record in batch:
                number, error = record.partition(), record.error()
                if error and error.code() != KafkaError._PARTITION_EOF:
                    log.warning("%s: %s", self._cluster, self._cluster.cause(error))
                    continue
                if number not in is_live and (error or record.timestamp()[1] >= int(started * 1000)):
                    is_live.add(number)
                    for last in standing.pop(number, {}).values():
                        for forecast in _read(last)[-1:]:
                            yield forecast
                if not error and (not self._wanted or record.key() in self._wanted):
                    if number in is_live:
                        for forecast in _read(record):
                            yield forecast
                    else:
                        standing.setdefault(number, {})[record.key()] = record


def _read(record: Message) -> list[Forecast]:
    try:
        found: Forecast | list[Forecast] = _decode(record.value() or b"[]")
    except BAD_JSON as error:
        log.warning("skipped a record of %r that is no forecast: %s", record.key(), error)
        return []
    return found if isinstance(found, list) else [found]
