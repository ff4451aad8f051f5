"""Membership of the consumer group, in a thread of its own, since the client blocks. All else is on the event loop."""

import asyncio
import logging
import threading
from collections.abc import Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Message, TopicPartition

from mtdg_stream.transport.kafka.access import Cluster
from mtdg_stream.transport.kafka.partition import Partition

log = logging.getLogger(__name__)

_AT_ONCE, _POLL_SECONDS, _SHORT_PAUSE = 1000, 0.1, 1


class Owner(Protocol):
    partitions: dict[int, Partition]
    may_read: threading.Event

    async def take(self, messages: list[Message]) -> None: ...

    async def checkpoint(self) -> None: ...

    async def keep(self, numbers: set[int]) -> None:
        """And let go of the others."""

    async def gain(self, partitions: list[Partition]) -> None: ...


class Member:
    """A rebalance revokes every partition. Those that come back stay in memory."""

    def __init__(self, cluster: Cluster, partitions: int, owner: Owner) -> None:
        self._cluster, self._count, self._owner, self._loop = cluster, partitions, owner, asyncio.get_running_loop()
        self._consumer, self.is_leaving = cluster.consumer(), threading.Event()
        self._taking: Future[None] | None = None
        self._must_rejoin = self._is_paused = self.has_joined = False

    def _on_loop(self, work: Coroutine[None, None, None]) -> Future[None]:
        """After the last batch, so that one is taken while the next is fetched."""
        if self._taking:
            self._taking.result()
        self._taking = asyncio.run_coroutine_threadsafe(work, self._loop)
        return self._taking

    def _subscribe(self) -> None:
        self._consumer.subscribe([self._cluster.topic("feed")], self._assigned, self._revoked, self._lost)

    def run(self) -> None:
        consumer, owner = self._consumer, self._owner
        try:
            self._subscribe()
            while not self.is_leaving.is_set():
                if self._must_rejoin or any(partition.is_fenced for partition in list(owner.partitions.values())):
                    self._must_rejoin = False
                    self._lost(consumer, [])
                    consumer.unsubscribe()
                    self._subscribe()
                # A pause throws away what has been fetched, so a short one is just waited out.
                if owner.may_read.wait(0 if self._is_paused else _SHORT_PAUSE) == self._is_paused:
                    self._is_paused = not self._is_paused
                    (consumer.pause if self._is_paused else consumer.resume)(consumer.assignment())
                # Never both in one batch: a rebalance in the second call would void what the first has brought.
                messages = consumer.consume(_AT_ONCE, 0) or [
                    first for first in [consumer.poll(_POLL_SECONDS)] if first is not None
                ]
                if messages:
                    self._on_loop(owner.take(messages))
        finally:
            self.is_leaving.set()
            consumer.close()

    def _assigned(self, consumer: Consumer, assigned: list[TopicPartition]) -> None:
        numbers, owner = {one.partition for one in assigned}, self._owner
        self._on_loop(owner.keep(numbers)).result()
        with ThreadPoolExecutor(8, "claim") as pool:
            claims = [pool.submit(Partition, self._cluster, k, self._count) for k in numbers - owner.partitions.keys()]
        try:
            self._on_loop(owner.gain([claim.result() for claim in claims])).result()
        except KafkaException as error:
            log.warning("could not take over a partition (%s); joining again", self._cluster.cause(error))
            self._must_rejoin = True
        kept = [one for one in assigned if one.partition in owner.partitions]
        for one in kept:
            one.offset = owner.partitions[one.partition].offset or OFFSET_BEGINNING
        consumer.assign(kept)
        (consumer.pause if self._is_paused else consumer.resume)(kept)
        self.has_joined = True
        log.info("partitions: %s", ", ".join(map(str, sorted(owner.partitions))) or "none")

    def _revoked(self, *_: object) -> None:
        if not self.is_leaving.is_set():
            self._on_loop(self._owner.checkpoint()).result()

    def _lost(self, *_: object) -> None:
        if not self.is_leaving.is_set():
            self._on_loop(self._owner.keep(set())).result()
