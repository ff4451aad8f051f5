"""One partition in its owner's hands: claimed, read back, and checkpointed.

A new owner fences the old one through the partition's transactional id, and writes a claim. Each record names the
offset of its writer's claim, so a broker that lets a fenced writer through cannot mix two owners' states.
"""

import struct
import time
from collections.abc import Iterable

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from mtdg_stream.errors import InputError, MtdgError
from mtdg_stream.service.seams import StoredSymbol
from mtdg_stream.transport.kafka.access import TIMEOUT, Cluster
from mtdg_stream.transport.kafka.records import VERSION, Checkpoint, Record

_HEAD = struct.Struct(">Hq")  # of each record: the version, and the claim
_CLAIM, _OFFSET = "claim", "offset"


class Partition:
    def __init__(self, cluster: Cluster, number: int, of: int) -> None:
        """Blocks until the state has been read. Raises KafkaException if that may succeed another time."""
        self.number, self._cluster, self._topic = number, cluster, cluster.topic("state")
        self.checkpoints: dict[str, Checkpoint] = {}
        #: The feed's next offset, the last one that was stored, and the time of the last message unless at the end.
        self.offset = self.stored_offset = 0
        self.behind_since: float | None = time.time()
        self.is_fenced, self._claim = False, -1
        self._producer = cluster.producer(
            transactional_id=f"{self._topic}.{number}", transaction_timeout_ms=3000 * TIMEOUT, compression_type="lz4"
        )
        self._producer.init_transactions(TIMEOUT)
        self._write([(_CLAIM, token := msgspec.json.encode([of, time.time_ns()]))])
        records = self._read(token, of)
        try:
            self.offset = self.stored_offset = int(records.get(_OFFSET, 0))
            found = (
                msgspec.msgpack.decode(v, type=Checkpoint) for key, v in records.items() if key.startswith("symbol/")
            )
            self.checkpoints = {checkpoint.symbol: checkpoint for checkpoint in found}
            self.stored: list[StoredSymbol] = [checkpoint.stored(records) for checkpoint in self.checkpoints.values()]
        except (KeyError, ValueError, msgspec.MsgspecError) as error:
            raise MtdgError(f"partition {number} of {self._topic} is damaged ({error!r}): give a new prefix") from None

    def _read(self, token: bytes, of: int) -> dict[str, bytes]:
        """Up to this owner's own claim."""
        consumer, records, claim = self._cluster.consumer(group_id=self._topic), dict[str, bytes](), -1
        try:
            consumer.assign([TopicPartition(self._topic, self.number, OFFSET_BEGINNING)])
            while (first := consumer.poll(TIMEOUT)) is not None:
                for message in (first, *consumer.consume(1000, 0)):
                    if error := message.error():
                        if error.code() != KafkaError._PARTITION_EOF:
                            raise KafkaException(error)
                        continue
                    key, writer, value = self._parts(message)
                    if key == _CLAIM and value:
                        claim = self._claim = message.offset()
                        if (earlier := msgspec.json.decode(value)[0]) != of:
                            raise InputError(
                                f"{self._topic} was written for {earlier} partitions, and the feed now has {of}, which "
                                "moves symbols away from their state: give a new prefix"
                            )
                        if value == token:
                            return records
                    elif value is None and writer >= claim:
                        records.pop(key, None)
                    elif value is not None and writer >= claim:
                        records[key] = value
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, f"{self._topic} does not show the claim"))
        finally:
            consumer.close()

    def _parts(self, message: Message) -> tuple[str, int, bytes | None]:
        """A deletion has no value, so the head is a header."""
        head = dict(message.headers() or ()).get("mtdg", b"")
        if len(head) < _HEAD.size:
            raise InputError(f"{self._topic} holds records that are not this service's: give another prefix")
        version, writer = _HEAD.unpack_from(head)
        if version > VERSION:
            raise InputError(f"{self._topic} has state format {version}, newer than {VERSION}: upgrade mtdg-stream")
        return message.key().decode(), writer, message.value()

    def _write(self, records: Iterable[Record]) -> None:
        producer, headers = self._producer, [("mtdg", _HEAD.pack(VERSION, self._claim))]
        producer.begin_transaction()
        for key, value in records:
            if len(producer) > 2000 and producer.flush(TIMEOUT):
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
            producer.produce(self._topic, value, key, partition=self.number, headers=headers)
        producer.commit_transaction(TIMEOUT)

    def commit(self, records: list[Record], offset: int) -> str | None:
        """Returns the cause if it fails. The partition is then of no more use, as the next commit would build on it."""
        try:
            if not self.is_fenced:
                self._write([*records, (_OFFSET, b"%d" % offset)])
        except (KafkaException, BufferError) as error:
            self.is_fenced = True
            return self._cluster.cause(error)
        return None
