"""One connection to a broker, as a Session sees it in either version of the protocol."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

TIMEOUT = 10  # seconds for a broker to answer a request


class Hello(NamedTuple):
    client_id: str
    persistent: bool
    will: tuple[str, bytes] | None


class Terms(NamedTuple):
    """What the broker answered. 3.1.1 tells only the first, and leaves `largest_packet` to be found out."""

    session_present: bool
    in_flight: int = 256
    largest_packet: int | None = None
    qos: int = 1
    retains: bool = True


class OtherVersion(ConnectionError):
    """The broker does not speak this version, or has hung up as if it did not."""


class TakenOver(ConnectionError):
    pass


#: A link and a packet id. QoS 0 has none.
Receipt = tuple["Link", int]
#: Given the topic, the payload, the receipt, and whether this is an old, retained message.
OnMessage = Callable[[str, bytes, Receipt | None, bool], None]
#: Given the packet id of a publish, and the broker's reason if it denied it.
OnAnswer = Callable[[int, str | None], None]


class Link(Protocol):
    #: Gets the cause, once the connection has ended.
    ended: asyncio.Future[OSError]

    def connect(self, hello: Hello) -> AbstractAsyncContextManager[Terms]:
        """Raises OSError. A block that ends by an error or a cancellation still says goodbye."""

    async def subscribe(self, filters: Sequence[str]) -> list[bool]:
        """Which of them were granted."""

    async def unsubscribe(self, filters: Sequence[str]) -> None: ...

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        """Returns the packet id."""

    def ack(self, packet_id: int) -> None: ...

    def set_reading(self, reading: bool) -> None:
        """A link that does not read still shows the broker that it is alive."""
