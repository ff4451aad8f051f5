"""Where a Kafka cluster is, its topics, and clients for it."""

import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic

from mtdg_stream.config import Broker
from mtdg_stream.errors import InputError, MtdgError

T = TypeVar("T")
TIMEOUT = 10  # seconds for a broker to answer
#: The client logs what it also reports, and names the settings that it was given.
_QUIET = logging.Logger("kafka", logging.CRITICAL)
_OURS = {"bootstrap.servers", "group.id", "transactional.id", "enable.idempotence", "partitioner", "isolation.level"}
_OURS |= {"partition.assignment.strategy", "group.protocol", "enable.auto.commit", "enable.partition.eof", "acks"}
_COMPACTED = {"cleanup.policy": "compact"}
#: The open segment is never compacted, and a new owner reads all of it.
_TOPICS = {
    "feed": {},
    "forecast": {},
    "model": _COMPACTED,
    "status": _COMPACTED | {"segment.ms": "600000"},
    "state": _COMPACTED | {"segment.ms": "600000", "segment.bytes": str(16 << 20), "min.cleanable.dirty.ratio": "0.2"},
}


def _flat(table: Mapping[str, Any], start: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads a dotted key that has no quotes as tables within tables."""
    for key, value in table.items():
        yield from _flat(value, f"{start}{key}.") if isinstance(value, dict) else [(start + key, value)]


class Cluster:
    def __init__(self, settings: Broker) -> None:
        self.settings, self._servers = settings, (settings.broker or "").removeprefix("kafka://")
        self._own = dict(_flat(settings.kafka))
        if "@" in self._servers:
            raise InputError("broker: keep the login out of the address; it belongs in the [kafka] table")
        if not re.fullmatch(r"[\w.:\[\]-]+:\d+(,[\w.:\[\]-]+:\d+)*", self._servers):
            raise InputError(f"broker: {settings.broker!r} is not an address such as kafka://HOST:9092,HOST:9092")
        if not re.fullmatch(r"[\w.-]{1,200}", settings.prefix, re.A):
            raise InputError("prefix: on Kafka it may hold only letters, digits, '.', '_' and '-'")
        if taken := sorted(self._own.keys() & _OURS):
            raise InputError(f"kafka: {taken[0]} is set by the service, whose promise depends on it")

    def __str__(self) -> str:
        return f"kafka://{self._servers}"

    def topic(self, kind: str) -> str:
        return f"{self.settings.prefix}.{kind}"

    def _client(self, kind: Callable[[dict[str, Any]], T], defaults: Mapping[str, Any]) -> T:
        try:
            return kind({"bootstrap.servers": self._servers, "logger": _QUIET, "log_level": 0, **defaults, **self._own})
        except (KafkaException, TypeError, ValueError) as error:
            raise InputError(f"kafka: {self.cause(error)}") from None

    def cause(self, error: Exception | KafkaError) -> str:
        """Without any secret."""
        first = error.args[0] if isinstance(error, KafkaException) else error
        text = first.str() if isinstance(first, KafkaError) else str(first)
        for key, value in self._own.items():
            if re.search("password|secret|key|jaas|config|token", key) and str(value):
                text = text.replace(str(value), "...")
        return str(text)

    def producer(self, **more: Any) -> Producer:
        """It partitions as the Java client does, and keeps each key's order through its retries."""
        defaults = {
            "partitioner": "murmur2_random",
            "enable.idempotence": True,
            "linger.ms": 1,
            "socket.nagle.disable": True,
        }
        return self._client(Producer, defaults | {key.replace("_", "."): value for key, value in more.items()})

    def consumer(self, **more: Any) -> Consumer:
        """Offsets are never committed to the group: the state topic has them."""
        defaults = {
            "group.id": self.settings.prefix,
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",
            "fetch.wait.max.ms": 50,
            "fetch.queue.backoff.ms": 10,
            "session.timeout.ms": 10_000,
            "heartbeat.interval.ms": 1000,
        }
        return self._client(Consumer, defaults | {key.replace("_", "."): value for key, value in more.items()})

    def partitions(self) -> dict[str, int]:
        """Of each topic, after making those that are missing. They get as many as the feed."""
        errors: list[KafkaError] = []
        admin = self._client(AdminClient, {"error_cb": errors.append})
        try:
            for _ in range(10 * TIMEOUT):
                known = admin.list_topics(timeout=TIMEOUT).topics
                found = {kind: len(known[name].partitions) for kind in _TOPICS if (name := self.topic(kind)) in known}
                if len(found) == len(_TOPICS) and all(found.values()):
                    return found
                count = found.get("feed") or found.get("state") or self.settings.partitions
                new = [
                    NewTopic(self.topic(k), 1 if k == "status" else count, config=v)
                    for k, v in _TOPICS.items()
                    if k not in found
                ]
                for request in admin.create_topics(new).values() if new else ():
                    error = request.exception(TIMEOUT)
                    if error and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                        raise MtdgError(f"cannot make the topics {self.topic('*')} at {self}: {self.cause(error)}")
                time.sleep(0.1)
        except (KafkaException, TimeoutError) as error:
            admin.poll(0)
            raise MtdgError(
                f"cannot connect to the broker at {self}: {self.cause(errors[0] if errors else error)}"
            ) from None
        raise MtdgError(f"the topics {self.topic('*')} at {self} do not come up")


access_to = Cluster


def partition_of(symbol: str, partitions: int) -> int:
    """By murmur2, as the Java client has it.

    >>> partition_of("foobar", 2**31)
    1357151166
    """
    data, mask, factor = symbol.encode(), 2**32 - 1, 0x5BD1E995
    value, whole = 0x9747B28C ^ len(data), len(data) // 4 * 4
    for at in range(0, whole, 4):
        word = int.from_bytes(data[at : at + 4], "little") * factor & mask
        value = (value * factor & mask) ^ ((word ^ word >> 24) * factor & mask)
    if whole < len(data):
        value = (value ^ int.from_bytes(data[whole:], "little")) * factor & mask
    value = (value ^ value >> 13) * factor & mask
    return ((value ^ value >> 15) & 0x7FFFFFFF) % partitions
