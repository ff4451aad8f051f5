"""A symbol's state as records of a compacted topic.

Its checkpoint names all its other records, which are written once and before it, and deleted after it. So the topic is
a valid state wherever it is cut, even on a broker that shows the records of an aborted transaction.
"""

from collections.abc import Iterator, Mapping

import msgspec
from msgspec.msgpack import decode, encode

from mtdg_stream.messages import Message
from mtdg_stream.model.kinds import Day
from mtdg_stream.service.seams import Served, StoredSymbol, SymbolChanges, Waiting

VERSION = 1
#: The most bytes in a record, and the most of an open day that a checkpoint holds itself.
LARGEST, _TAIL = 256 << 10, 16 << 10
#: A key, and a value or None to delete it.
Record = tuple[str, bytes | None]


class _Blob(msgspec.Struct, array_like=True):
    """Bytes in the records `name`/0, `name`/1 and so on, and then a tail."""

    name: str
    pieces: int = 0
    size: int = 0
    tail: bytes = b""

    def add(self, data: bytes, most_in_tail: int = 0) -> Iterator[Record]:
        self.tail += data
        while len(self.tail) > most_in_tail:
            piece, self.tail = self.tail[:LARGEST], self.tail[LARGEST:]
            yield f"{self.name}/{self.pieces}", piece
            self.pieces, self.size = self.pieces + 1, self.size + len(piece)

    def keys(self) -> list[str]:
        return [f"{self.name}/{k}" for k in range(self.pieces)]

    def read(self, records: Mapping[str, bytes]) -> bytes:
        return b"".join([*(records[key] for key in self.keys()), self.tail])


class Checkpoint(msgspec.Struct):
    """`offset` is the feed's first message that it does not hold."""

    symbol: str
    offset: int = 0
    serial: int = 0
    rules: str = ""
    engine: _Blob = msgspec.field(default_factory=lambda: _Blob(""))
    worker: bytes = b""
    days: dict[str, tuple[_Blob, _Blob]] = {}
    model: _Blob | None = None
    waiting: dict[int, _Blob] = {}

    def _blobs(self) -> list[_Blob]:
        days = (blob for pair in self.days.values() for blob in pair)
        return [self.engine, *days, *self.waiting.values(), *([self.model] if self.model else [])]

    def keys(self) -> set[str]:
        return {key for blob in self._blobs() for key in blob.keys()}  # noqa: SIM118

    def _new(self) -> _Blob:
        self.serial += 1
        return _Blob(f"part/{self.serial}/{self.symbol}")

    def update(self, changes: SymbolChanges, offset: int, window: int) -> list[Record]:
        """Take the changes, and return the records that store them."""
        records, before = list[Record](), self.keys()
        self.offset, self.rules, self.worker, self.engine = (
            max(offset, self.offset),
            changes.rules,
            changes.worker,
            self._new(),
        )
        records += self.engine.add(changes.engine, LARGEST)
        for day in changes.closed:
            blobs = self.days.pop(day.date, None) or (self._new(), self._new())
            if day.states:
                self.days[day.date] = blobs
                for blob, whole in zip(blobs, day[1:], strict=True):
                    records += blob.add(whole[blob.size + len(blob.tail) :])
        if (today := changes.today).states:
            if not changes.start:
                self.days[today.date] = self._new(), self._new()
            for blob, more in zip(self.days[today.date], today[1:], strict=True):
                records += blob.add(more, _TAIL)
        self.days = dict(sorted(self.days.items())[-window - 1 :])
        if changes.models:
            self.model = self._new()
            records += self.model.add(encode(changes.models[-1]))
        for number, messages in changes.waiting:
            self.waiting[number] = self._new()
            records += self.waiting[number].add(encode(messages))
        self.waiting = {number: blob for number, blob in self.waiting.items() if number > changes.worked_off}
        return [*records, (f"symbol/{self.symbol}", encode(self)), *((key, None) for key in before - self.keys())]

    def stored(self, records: Mapping[str, bytes]) -> StoredSymbol:
        days = [
            Day(date, states.read(records), inputs.read(records))
            for date, (states, inputs) in sorted(self.days.items())
        ]
        served = decode(self.model.read(records), type=Served) if self.model else None
        waiting = [
            Waiting(k, decode(blob.read(records), type=list[Message])) for k, blob in sorted(self.waiting.items())
        ]
        return StoredSymbol(self.symbol, self.engine.read(records), self.worker, days, served, waiting)
