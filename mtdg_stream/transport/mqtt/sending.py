"""What a session publishes: in order, within the broker's limits, and kept until the broker has answered."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain

import msgspec
from msgspec.structs import replace

from mtdg_stream.tasks import Watermark
from mtdg_stream.transport.mqtt.link import Link, Terms

#: Given the name of a counter, the topic that it concerns, and what happened.
Report = Callable[[str, str, str], None]
_HEADER = 10  # bytes of a packet beside its topic and payload, at most
_NO_CAP, TOO_LARGE = 1 << 28, "too large"
#: Under 3.1.1, a message is too large if the broker hangs up on it this often in a row. Then that is believed
#: for this many seconds.
_STRIKES, _CAP_SECONDS = 3, 3600


class Outgoing(msgspec.Struct, gc=False):
    mark: int
    topic: str
    payload: bytes
    retain: bool


class Sending:
    """3.1.1 does not tell the packet cap. There, a message that is larger than any that has passed travels alone,
    so that a hang-up can be laid at its door."""

    def __init__(self, report: Report) -> None:
        self._report, self.delivered, self.queued_bytes = report, Watermark(), 0
        #: The topics whose last message did not get through, with the reason and that message.
        self.denied: dict[str, tuple[str, Outgoing]] = {}
        self._waiting: deque[Outgoing] = deque()
        self._flying: dict[int, Outgoing] = {}
        self._link: Link | None = None
        self._answered = asyncio.Event()
        self._mark = self._window = self._in_flight = self._strikes = 0
        self._cap, self._cap_until, self._retains = _NO_CAP, 0.0, True
        self._passes = 0  # a payload up to this size needs no thought

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Never waits. The caller keeps `queued_bytes` within bounds."""
        self.queued_bytes += len(payload)
        message = Outgoing(self._mark, topic, payload, retain and self._retains)
        if self._link and not self._waiting and len(self._flying) < self._window and len(payload) <= self._passes:
            self._flying[self._link.publish(topic, payload, message.retain)] = message
        else:
            self._waiting.append(message)
            self._send()

    def mark(self, number: int) -> None:
        """`delivered` rises to `number` once the broker has answered all that has been published so far."""
        self._mark = number
        if not self._flying and not self._waiting:
            self.delivered.rise(number)

    def topics(self) -> Iterator[str]:
        return (message.topic for message in chain(self._flying.values(), self._waiting))

    async def drain(self, queued_bytes: int = 0) -> None:
        while self.queued_bytes > queued_bytes:
            self._answered.clear()
            await self._answered.wait()

    def try_denied_again(self) -> None:
        """Or a topic that is seldom written would stay empty after the broker's rules have been mended."""
        on_their_way = set(self.topics()) if self.denied else ()
        for topic, (reason, message) in list(self.denied.items()):
            if message.retain and reason != TOO_LARGE and topic not in on_their_way:
                self.publish(topic, message.payload, True)

    @property
    def largest_payload(self) -> int:
        return self._cap - 300 if time.monotonic() < self._cap_until else _NO_CAP

    def attach(self, link: Link, terms: Terms) -> None:
        self._link, self._window, self._in_flight, self._retains = link, terms.in_flight, terms.in_flight, terms.retains
        if terms.largest_packet:
            self._cap, self._cap_until = terms.largest_packet, float("inf")
        elif self._cap_until == float("inf"):
            self._cap_until = 0
        self._passes = max(self._cap - 1024, 0) if terms.largest_packet else 0
        self._send()

    def detach(self) -> bool:
        """Returns whether a message's size may be to blame."""
        if is_suspect := self._link is not None and self._window < self._in_flight:
            self._strikes += 1
            if self._strikes == _STRIKES:  # the next of its kind will be a little larger or smaller
                self._cap, self._strikes = _size(next(iter(self._flying.values()))) * 9 // 10, 0
                self._cap_until = time.monotonic() + _CAP_SECONDS
        self._waiting.extendleft(reversed(self._flying.values()))
        self._flying.clear()
        self._link, self._window = None, 0
        return is_suspect

    def on_answer(self, packet_id: int, denial: str | None) -> None:
        if not (message := self._flying.pop(packet_id, None)):
            return
        if self._window < self._in_flight:
            self._window, self._passes, self._strikes = self._in_flight, len(message.payload), 0
        if denial and message.payload:  # an empty one only clears
            self.denied[message.topic] = denial, message
            self._report("publishes_denied", message.topic, f"the broker denied a publish ({denial})")
        elif self.denied and message.payload:
            self.denied.pop(message.topic, None)
        self.queued_bytes -= len(message.payload)
        if self._waiting:
            self._send()
        self._note_progress()

    def _note_progress(self) -> None:
        oldest = next(iter(self._flying.values() or self._waiting), None)
        self.delivered.rise(oldest.mark if oldest else self._mark)
        self._answered.set()

    def _send(self) -> None:
        while self._link and self._waiting and len(self._flying) < self._window:
            message = self._waiting[0]
            if len(message.payload) > self._passes:
                if _size(message) > self._cap and time.monotonic() < self._cap_until:
                    self._split(self._waiting.popleft())
                    continue
                if self._cap_until != float("inf"):
                    if self._flying:
                        return
                    self._window = 1
            packet_id = self._link.publish(message.topic, message.payload, message.retain and self._retains)
            self._flying[packet_id] = self._waiting.popleft()

    def _split(self, message: Outgoing) -> None:
        """An array goes in two halves. Anything else is left out."""
        self.queued_bytes -= len(message.payload)
        parts = msgspec.json.decode(message.payload, type=list[msgspec.Raw]) if message.payload[:1] == b"[" else []
        for half in (parts[len(parts) // 2 :], parts[: len(parts) // 2]) if len(parts) > 1 else ():
            self._waiting.appendleft(replace(message, payload=msgspec.json.encode(half)))
            self.queued_bytes += len(self._waiting[0].payload)
        if len(parts) <= 1:
            text = f"left out a message of {_size(message):,} bytes: the broker takes about {self._cap:,} at most"
            self._report("oversize", message.topic, text)
            self.denied[message.topic] = TOO_LARGE, message
            if message.retain and message.payload:  # an older one would pass for the current one
                self._waiting.appendleft(replace(message, payload=b""))
            self._note_progress()


def _size(message: Outgoing) -> int:
    return len(message.payload) + len(message.topic.encode()) + _HEADER
