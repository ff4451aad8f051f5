"""Kafka as a Sink. Forecasts go outside the checkpoints' transactions, so they do not wait for them."""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial

from confluent_kafka import KafkaError, KafkaException, Message

from mtdg_stream.errors import MtdgError
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Fault, Publication
from mtdg_stream.tasks import Watermark, background
from mtdg_stream.transport.kafka.access import TIMEOUT, Cluster
from mtdg_stream.transport.payloads import arrays

_POLL_SECONDS = 0.005


class KafkaSink:
    is_online = True

    def __init__(self, cluster: Cluster, name: str, counters: Counters) -> None:
        """`name` is the key of this worker's status."""
        self._cluster, self._name, self._counters, self.delivered = cluster, name, counters, Watermark()
        self._producer = cluster.producer(message_timeout_ms=0, queue_buffering_max_messages=2**30)
        self._topics = {kind: cluster.topic(kind) for kind in ("forecast", "model", "status")}
        self._flying: dict[int, None] = {}
        self.sent, self._has_flying = 0, asyncio.Event()
        self._denied: dict[tuple[str, str], str] = {}
        self._progress = threading.Condition()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with background(self._poll()):
            yield

    def send(self, publication: Publication) -> None:
        """A key's records arrive in order, so the last one answers for all."""
        kind, key, self.sent = publication.kind, publication.symbol or self._name, publication.number
        is_array = self._cluster.settings.batch and kind == "forecast"
        texts = arrays(publication.lines) if is_array and publication.lines else publication.lines.splitlines()
        produce, topic = self._producer.produce, self._topics[kind]
        try:
            for text in texts[:-1]:
                produce(topic, text, key)
            if texts:
                produce(topic, texts[-1], key, on_delivery=partial(self._answered, publication.number, kind, key))
                self._flying[publication.number] = None
        except KafkaException as error:
            self._fail(kind, key, error.args[0])
        self._has_flying.set()

    def _answered(self, number: int, kind: str, key: str, error: KafkaError | None, _: Message) -> None:
        del self._flying[number]
        if error:
            self._fail(kind, key, error)
        elif self._denied:
            self._denied.pop((kind, key), None)

    def _fail(self, kind: str, key: str, error: KafkaError) -> None:
        if error.fatal() or error.code() == KafkaError._FATAL:
            raise MtdgError(f"cannot publish to {self._cluster}: {self._cluster.cause(error)}")
        self._denied[kind, key] = cause = f"{self._topics[kind]}: {self._cluster.cause(error)}"
        counter = "oversize" if error.code() == KafkaError.MSG_SIZE_TOO_LARGE else "publishes_denied"
        self._counters.report(counter, key, cause)

    async def _poll(self) -> None:
        while await self._has_flying.wait():
            await asyncio.sleep(_POLL_SECONDS)
            self._producer.poll(0)
            self.delivered.rise(next(iter(self._flying), self.sent + 1) - 1)
            with self._progress:
                self._progress.notify_all()
            if not self._flying:
                self._has_flying.clear()

    def wait_for(self, number: int) -> bool:
        """For another thread: whether all up to that number has been delivered in good time."""
        with self._progress:
            return self._progress.wait_for(lambda: self.delivered.value >= number, TIMEOUT)

    def is_reachable(self) -> bool:
        """Blocks."""
        with suppress(KafkaException):
            return bool(self._producer.list_topics(self._topics["status"], TIMEOUT / 2))
        return False

    def faults(self) -> Iterator[Fault]:
        return ((None if kind == "status" else key, "denied", cause) for (kind, key), cause in self._denied.items())
