"""What the service publishes, kept until every sink has delivered it."""

from collections import deque
from collections.abc import Sequence
from itertools import takewhile
from typing import Literal

from mtdg_stream.service.seams import Publication, Sink


class Outbox:
    def __init__(self, sinks: Sequence[Sink], left_over: Sequence[Publication]) -> None:
        """What the last run left undelivered goes first, numbered on from there."""
        self.sinks, self.size, self.sent = sinks, 0, left_over[-1].number if left_over else 0
        self._kept: deque[Publication] = deque()
        for publication in left_over:
            self.publish(publication.kind, publication.symbol, publication.lines)

    def publish(self, kind: Literal["forecast", "model", "status"], symbol: str, lines: bytes) -> None:
        self.sent += 1
        self.size += len(lines)
        self._kept.append(publication := Publication(self.sent, kind, symbol, lines))
        for sink in self.sinks:
            sink.send(publication)

    def trim(self) -> int:
        """Forget what has been delivered, and return the number that it reaches."""
        delivered = min(sink.delivered.value for sink in self.sinks)
        while self._kept and self._kept[0].number <= delivered:
            self.size -= len(self._kept.popleft().lines)
        return delivered

    @property
    def oldest(self) -> int:
        """The number of the first publication that has yet to be delivered, or 0."""
        self.trim()
        return self._kept[0].number if self._kept else 0

    def to_store(self, after: int) -> list[Publication]:
        """Not the status: an old "online" would invite the feed too soon."""
        newer = takewhile(lambda publication: publication.number > after, reversed(self._kept))
        return [publication for publication in newer if publication.kind != "status"][::-1]

    async def drain(self, size: int = 0) -> None:
        while self.size > size:
            oldest = self._kept[0].number
            for sink in self.sinks:
                await sink.delivered.reach(oldest)
            self.trim()
