"""What the broker shows of a service from outside: other owners of its symbols, and what stands on its topics.

It has a connection of its own. A broker that does not let the service read these topics is no fault.
"""

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import islice

import msgspec

from mtdg_stream.config import Broker
from mtdg_stream.messages import BAD_JSON, Status
from mtdg_stream.service.seams import Fault
from mtdg_stream.tasks import background
from mtdg_stream.transport.mqtt.link import Receipt, Terms
from mtdg_stream.transport.mqtt.session import Session
from mtdg_stream.transport.mqtt.topics import status_topic, symbol_of

#: Seconds between looks; rounds after which an unseen status means that we may not read it; topics in one look.
LOOK_SECONDS, _BLIND_ROUNDS, _TOPICS = 1.0, 3, 64
_TS = re.compile(rb'"ts":(\d+)')


class Lookout:
    def __init__(
        self, settings: Broker, new_session: partial[Session], out: Session, standing: dict[str, bytes]
    ) -> None:
        """`standing` has what the service last sent through `out` on each topic."""
        self._settings, self._out, self._standing, self._own = settings, out, standing, status_topic(settings)
        wanted = [f"{settings.prefix}/status/#"]
        self._session = new_session(optional_filters=wanted, on_connect=self._connected, report=lambda *_: None)
        self.process, self._can_read = "", False
        self._others: dict[str, tuple[str, set[str]]] = {}  # by status topic: the process, and its symbols
        #: Topics on which nothing should stand. Topics to check, as 3.1.1 acknowledges what it drops.
        self.to_clear: dict[str, None] = {}
        self.to_check: dict[str, None] = {}
        self._seen: dict[str, bytes] = {}
        self._dropped: dict[str, None] = {}

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        async with self._session.open(self._receive), background(self._run()):
            yield

    def _connected(self, _: Terms) -> None:
        self._others.clear()

    def _receive(self, topic: str, payload: bytes, receipt: Receipt | None, retained: bool) -> None:
        self._session.ack(receipt)
        if not topic.startswith(f"{self._settings.prefix}/status"):
            self._seen[topic] = payload
            return
        with suppress(*BAD_JSON):
            status = msgspec.json.decode(payload, type=Status)
            if status.process and status.process == self.process:
                self._can_read = True
            elif status.state != "online":
                self._others.pop(topic, None)
                if topic == self._own and not retained and topic in self._standing:  # a predecessor's farewell
                    self._out.publish(topic, self._standing[topic], True)
            elif not retained:  # a retained one may have outlived both its service and its last will
                process, symbols = self._others.get(topic, ("", set()))
                self._others[topic] = status.process, {*status.serving, *(symbols if process == status.process else ())}

    def faults(self, serves: Callable[[str], bool]) -> Iterator[Fault]:
        for topic, (_, symbols) in self._others.items():
            yield from ((symbol, "two_owners", f"its status is on {topic}") for symbol in symbols if serves(symbol))
        for topic in self._dropped:
            yield symbol_of(self._settings, topic), "denied", f"what is sent on {topic} cannot be read back"

    async def _run(self) -> None:
        rounds = 0
        while True:
            await asyncio.sleep(
                0 if self._can_read and self.to_clear and self._session.connected.is_set() else LOOK_SECONDS
            )
            rounds += self._own in self._standing
            if self._can_read or rounds >= _BLIND_ROUNDS:
                await self._clear(list(islice(self.to_clear, _TOPICS)))
            if self._can_read and self._out.version == "3.1.1":
                await self._check(list(islice({**self._dropped, **self.to_check}, _TOPICS)))

    async def _look(self, topics: list[str]) -> bool:
        self._seen.clear()
        return self._can_read and await self._session.glance(topics)

    async def _clear(self, topics: list[str]) -> None:
        """Subscribers are spared an empty payload where nothing stands."""
        has_looked = await self._look(topics)
        for topic in topics:
            if topic in self.to_clear:
                del self.to_clear[topic]
                if self._seen.get(topic) or not has_looked:
                    self._out.publish(topic, b"", True)

    async def _check(self, topics: list[str]) -> None:
        sent = {topic: self._standing[topic] for topic in topics if topic in self._standing}
        for topic in sent:
            self.to_check.pop(topic, None)
            if topic in self._dropped:
                self._out.publish(topic, sent[topic], True)
        if sent and await self._out.round_trip() and await self._look(list(sent)):
            on_their_way = set(self._out.topics())
            for topic, payload in sent.items():
                if _newest(self._seen.get(topic, b"")) >= _newest(payload):
                    self._dropped.pop(topic, None)
                elif topic not in on_their_way and topic not in self._out.denied:
                    self._dropped[topic] = None


def _newest(payload: bytes) -> int:
    return max(map(int, _TS.findall(payload)), default=0)
