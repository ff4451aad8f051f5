"""Kafka as a Source and a Store. They are one object, as a checkpoint holds the feed's offsets."""

import asyncio
import logging
import os
import platform
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka import Message as Fetched

from mtdg_stream.config import Config, as_keys
from mtdg_stream.errors import InputError, MtdgError
from mtdg_stream.messages import Message, symbol_fault
from mtdg_stream.service.counters import Counters, Refuse
from mtdg_stream.service.rules import difference
from mtdg_stream.service.seams import Changes, Fault, Host, Publication, Source, StoredSymbol, Take
from mtdg_stream.tasks import background
from mtdg_stream.transport import payloads
from mtdg_stream.transport.kafka.access import TIMEOUT, Cluster, partition_of
from mtdg_stream.transport.kafka.client import statuses
from mtdg_stream.transport.kafka.group import Member
from mtdg_stream.transport.kafka.partition import Partition
from mtdg_stream.transport.kafka.records import Checkpoint, Record
from mtdg_stream.transport.kafka.sink import KafkaSink

log = logging.getLogger(__name__)

_SENSELESS = ("symbols", "record", "state_dir", "keep_days", "listen", "reorder", "mqtt_version", "keep_alive")
_SENSELESS_LOGIN = ("username", "password_file", "ca_file", "cert_file", "key_file")
#: Seconds: for which a second partition stays an alarm; that a handover waits for its checkpoint; that a fetch takes.
_STRAY_SECONDS, _HANDOVER_SECONDS, _FETCH_SECONDS = 10, 3, 0.5


def check(config: Config) -> None:
    given, usual = as_keys(config, Config), as_keys(Config(), Config)
    for key in _SENSELESS + _SENSELESS_LOGIN:
        if given[key] != usual[key]:
            remedy = "the login goes in the [kafka] table" if key in _SENSELESS_LOGIN else "leave it out"
            raise InputError(
                f"{key}: makes no sense on Kafka, which shares out the symbols and keeps their state: {remedy}"
            )
    if "-" in config.feeds.feeds:
        raise InputError("feeds: standard input makes no sense on Kafka, where another worker may own the symbol")


class KafkaEnds:
    can_pause, interval = True, 2.0
    host: Host

    def __init__(
        self, config: Config, counters: Counters, asked: Sequence[str], venues: Callable[[set[str]], Sequence[Source]]
    ) -> None:
        """`venues` gives the sources for some of the symbols that are `asked` of exchanges."""
        check(config)
        self._config, self._counters, self.cluster = config, counters, Cluster(config.broker)
        counts = self.cluster.partitions()
        if (count := counts["feed"]) != counts["state"]:
            state, feed = map(self.cluster.topic, ("state", "feed"))
            raise InputError(f"{state} has {counts['state']} partitions and {feed} has {count}: give a new prefix")
        self._name = config.broker.instance or f"{platform.node()}-{os.getpid()}"
        self.sink, self._member = KafkaSink(self.cluster, self._name, counters), Member(self.cluster, count, self)
        self.partitions: dict[int, Partition] = {}
        self._homes: dict[str, Partition] = {}
        self._strays: dict[str, tuple[float, str]] = {}
        self._asked, self._new_venues = {symbol: partition_of(symbol, count) for symbol in asked}, venues
        self._venues: Sequence[Source] = ()
        self._has_changed, self.may_read, self._is_reachable = asyncio.Event(), threading.Event(), True
        self.may_read.set()

    # As a Source

    @asynccontextmanager
    async def open(self, take: Take) -> AsyncIterator[None]:
        self._take, member = take, self._member
        thread = asyncio.ensure_future(asyncio.to_thread(member.run))

        async def watch() -> None:
            try:
                await asyncio.shield(thread)
            except KafkaException as error:
                raise MtdgError(f"cannot read the feed at {self.cluster}: {self.cluster.cause(error)}") from None

        try:
            async with background(watch(), self._follow_venues(), self._look_out(), self._measure()):
                yield
        finally:
            member.is_leaving.set()
            await asyncio.wait([thread], timeout=TIMEOUT)

    async def take(self, fetched: list[Fetched]) -> None:
        batches: dict[str, list[Message]] = {}
        routes: dict[tuple[bytes | None, Partition], tuple[int, Refuse, list[Message]]] = {}
        for record in fetched if self.host.is_taking else ():
            partition = self.partitions.get(record.partition())
            if error := record.error():
                if error.code() != KafkaError._PARTITION_EOF:
                    self._counters.warn("feed", str(self.cluster), self.cluster.cause(error))
                elif partition:
                    partition.behind_since = None
            elif partition and (offset := record.offset()) >= partition.offset:
                partition.offset, partition.behind_since = offset + 1, record.timestamp()[1] / 1000
                if (route := routes.get(key := (record.key(), partition))) is None:
                    if not self._settle(symbol := (key[0] or b"").decode(errors="replace"), partition):
                        continue
                    start = known.offset if (known := partition.checkpoints.get(symbol)) else 0
                    route = routes[key] = start, partial(self._counters.refuse, symbol), batches.setdefault(symbol, [])
                if offset >= route[0]:
                    route[2].extend(payloads.decode(record.value() or b"", route[1]))
        for symbol, messages in batches.items():
            self._take(symbol, messages, None)

    def _settle(self, symbol: str, partition: Partition) -> bool:
        """Whether the symbol may live in that partition."""
        if fault := symbol_fault(symbol):
            self._counters.refuse(None, "bad_symbol", f"a record's key is its symbol, and {fault}")
        elif (home := self._homes.setdefault(symbol, partition)) is not partition:
            cause = f"it comes in the partitions {home.number} and {partition.number}: key every record by its symbol"
            self._strays[symbol] = time.monotonic(), cause
            self._counters.refuse(symbol, "other_partition", cause)
        return self._homes.get(symbol) is partition

    def pause(self, paused: bool) -> None:
        self.may_read.clear() if paused else self.may_read.set()

    def confirm(self, receipts: list[object]) -> None:
        """It gives none."""

    async def catch_up(self) -> bool:
        await asyncio.sleep(_FETCH_SECONDS)
        are_sure = [await venue.catch_up() for venue in self._venues]
        now = time.time()  # a busy partition is seldom at its very end
        is_at_end = all((one.behind_since or now) > now - _FETCH_SECONDS for one in self.partitions.values())
        return is_at_end and all(are_sure) and await self._round_trip()

    async def _round_trip(self) -> bool:
        self._is_reachable = await asyncio.to_thread(self.sink.is_reachable)
        return self._is_reachable

    @property
    def is_online(self) -> bool:
        return self._member.has_joined and self._is_reachable

    def faults(self) -> Iterator[Fault]:
        self._strays = {
            symbol: seen for symbol, seen in self._strays.items() if time.monotonic() < seen[0] + _STRAY_SECONDS
        }
        yield from ((symbol, "two_partitions", cause) for symbol, (_, cause) in self._strays.items())
        yield from (fault for venue in self._venues for fault in venue.faults())

    async def _measure(self) -> None:
        while True:
            await self._round_trip()
            now = time.time()
            self._counters.partitions = {
                k: round(now - (one.behind_since or now), 1) for k, one in sorted(self.partitions.items())
            }
            await asyncio.sleep(1)

    async def _look_out(self) -> None:
        """A symbol's second partition may be another worker's."""
        async for name, status in statuses(self.cluster):
            for symbol in status.serving if name != self._name and status.state == "online" else ():
                if (home := self._homes.get(symbol)) and status.partitions and home.number not in status.partitions:
                    cause = f"it comes in the partition {home.number}, and in one of {name}'s"
                    self._strays[symbol] = time.monotonic(), cause

    async def _follow_venues(self) -> None:
        while True:
            async with AsyncExitStack() as stack:
                self._venues = self._new_venues(mine := self._asked_of_me())
                for venue in self._venues:
                    await stack.enter_async_context(venue.open(self._take_from_a_venue))
                while mine == self._asked_of_me():
                    await self._has_changed.wait()
                    self._has_changed.clear()

    def _asked_of_me(self) -> set[str]:
        return {symbol for symbol, number in self._asked.items() if number in self.partitions}

    def _take_from_a_venue(self, symbol: str, messages: list[Message], _: object) -> None:
        if (home := self.partitions.get(self._asked.get(symbol, -1))) and self._settle(symbol, home):
            self._take(symbol, messages, None)

    # As the owner of partitions

    async def checkpoint(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self.host.flush(), _HANDOVER_SECONDS)

    async def keep(self, numbers: set[int]) -> None:
        self.partitions = {k: one for k, one in self.partitions.items() if k in numbers and not one.is_fenced}
        gone = [symbol for symbol, home in self._homes.items() if self.partitions.get(home.number) is not home]
        self._homes = {symbol: self._homes[symbol] for symbol in self._homes.keys() - gone}
        self.host.let_go(gone)
        self._counters.partitions = dict.fromkeys(sorted(self.partitions), 0.0)
        self._has_changed.set()

    async def gain(self, partitions: list[Partition]) -> None:
        stored, stopped = list[StoredSymbol](), dict[str, str]()
        for partition in partitions:
            self.partitions[partition.number] = partition
            for one in (one for one in partition.stored if self._settle(one.symbol, partition)):
                changed = difference(partition.checkpoints[one.symbol].rules, self._config.of(one.symbol).labelling)
                if changed and one.days:
                    stopped[one.symbol] = (
                        f"it was stored under other labelling rules, {changed}: go back to those, or give a new prefix"
                    )
                elif not changed:
                    stored.append(one)
            partition.stored = []
        if stopped and len(stopped) == len(self._homes):
            raise InputError(": ".join(next(iter(stopped.items()))))
        asked = [symbol for symbol in self._asked_of_me() if self._settle(symbol, self.partitions[self._asked[symbol]])]
        self.host.take_over(stored, asked, stopped)
        self._counters.partitions = dict.fromkeys(sorted(self.partitions), 0.0)
        self._has_changed.set()

    # As a Store

    def load(self, restore: Callable[[StoredSymbol], None], stop: Callable[[str, str], None]) -> None:
        """Symbols come with their partitions."""

    def undelivered(self) -> list[Publication]:
        """A checkpoint waits until its forecasts have been delivered."""
        return []

    def prepare(self, changes: Changes) -> Callable[[], None]:
        records: dict[Partition, list[Record]] = {
            one: [] for one in self.partitions.values() if one.offset > one.stored_offset
        }
        for changed in changes.symbols:
            home, window = self._homes[changed.symbol], self._config.of(changed.symbol).forecasting.window
            checkpoint = home.checkpoints.setdefault(changed.symbol, Checkpoint(changed.symbol))
            records.setdefault(home, []).extend(checkpoint.update(changed, home.offset, window))
        for partition in records:
            partition.stored_offset = partition.offset
        return partial(self._commit, {one: (found, one.offset) for one, found in records.items()}, self.sink.sent)

    def _commit(self, work: dict[Partition, tuple[list[Record], int]], sent: int) -> None:
        def commit(partition: Partition) -> None:
            if cause := partition.commit(*work[partition]):
                log.warning("partition %d could not be checkpointed (%s); joining again", partition.number, cause)

        if self.sink.wait_for(sent):
            with ThreadPoolExecutor(8, "checkpoint") as pool:
                list(pool.map(commit, work))
        else:
            log.warning("forecasts are not getting out, so no checkpoint is made; joining again")
            for partition in work:
                partition.is_fenced = True
