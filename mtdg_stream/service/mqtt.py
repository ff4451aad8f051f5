"""An MQTT session that outlives its connections. The only module that knows aiomqtt and paho.

aiomqtt makes and ends each connection. Messages go through the paho client inside it, because aiomqtt 2
acknowledges on receipt, queues without bound, and needs a task for each publish in flight.
"""

import asyncio
import logging
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager
from itertools import chain, takewhile
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.client import Client as Paho
from paho.mqtt.client import MQTTMessage

from mtdg_stream.errors import MtdgError
from mtdg_stream.service.access import Access
from mtdg_stream.service.backoff import backoff

log = logging.getLogger(__name__)
logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # aiomqtt logs what it also raises

IN_FLIGHT = 256
#: What `Session.ack` takes. QoS 0 has none.
Receipt = tuple[Paho, int]
#: Given the topic, the payload, the receipt, and whether this is an old, retained message.
Receiver = Callable[[str, bytes, Receipt | None, bool], None]


class Outgoing(NamedTuple):
    number: int
    topic: str
    payload: bytes
    retain: bool


class _Link(aiomqtt.Client):
    """One connection. aiomqtt wakes the loop and asks the selector before each write; this tries the socket
    first, which is quicker, and leaves no stale registration behind when the socket closes."""

    is_up = _is_blocked = _is_paused = False

    @property
    def paho(self) -> Paho:
        return self._client

    def _on_socket_register_write(self, *_: Any) -> None:
        # The connection is made in another thread.
        (self._loop.call_soon if self.is_up else self._loop.call_soon_threadsafe)(self._write)

    def _write(self) -> None:
        if self.paho.socket():
            self.paho.loop_write()
        if (sock := self.paho.socket()) and self.paho.want_write() and not self._is_blocked:
            self._is_blocked = True
            self._loop.add_writer(sock.fileno(), self._write)

    def _on_socket_unregister_write(self, client: Paho, userdata: Any, sock: Any) -> None:
        if self._is_blocked:
            self._is_blocked = False
            self._loop.remove_writer(sock.fileno())

    def _on_disconnect(self, *arguments: Any) -> None:
        if not self._connected.done():  # aiomqtt would wait for its timeout
            self._connected.set_exception(
                aiomqtt.MqttError("it hung up before the login; it may want TLS, or a client certificate")
            )
        super()._on_disconnect(*arguments)

    def set_reading(self, reading: bool) -> None:
        was_paused, self._is_paused = self._is_paused, not reading
        if (sock := self.paho.socket()) and reading and was_paused:
            self._on_socket_open(self.paho, None, sock)
        elif sock and not reading and self._misc_task:
            self._loop.remove_reader(sock.fileno())
            self._misc_task.cancel()  # the keep-alive check, which would miss its unread answers

    def hang_up(self) -> None:
        self.paho._sock_close()
        for future in (self._connected, self._disconnected):  # mark their errors as seen
            future.add_done_callback(lambda done: done.cancelled() or done.exception())


class Session:
    """Publishes at QoS 1, in order, and keeps each message until the broker has acknowledged it."""

    def __init__(
        self,
        access: Access,
        filters: Sequence[str] = (),
        receive: Receiver = lambda *_: None,
        *,
        client_id: str | None = None,
        persistent: bool = False,
        will: tuple[str, bytes] | None = None,
        stale_filters: Sequence[str] = (),
    ) -> None:
        """The broker keeps a `persistent` session, and queues for it, between connections."""
        self.access, self._filters, self._stale_filters, self._receive = access, filters, stale_filters, receive
        self._client_id, self._persistent, self._will = client_id, persistent, will
        self.on_connect: Callable[[], None] = lambda: None
        self.on_delivery: Callable[[], None] = lambda: None
        self.connected = asyncio.Event()
        self.reconnects = self.published = self.queued_bytes = 0
        self._waiting: deque[Outgoing] = deque()
        self._flying: dict[int, Outgoing] = {}
        self._delivered = asyncio.Event()
        self._link: _Link | None = None
        self._loop = asyncio.get_running_loop()

    @asynccontextmanager
    async def open(self) -> AsyncIterator["Session"]:
        """Connect, or raise MtdgError. After that, a lost connection is made again for as long as it takes."""
        first: asyncio.Future[None] = self._loop.create_future()
        task = asyncio.create_task(self._stay_connected(first))
        try:
            await asyncio.wait([first, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                task.result()
            yield self
        finally:
            while not task.done():  # in Python 3.11 wait_for can swallow a cancellation
                task.cancel()
                await asyncio.wait([task], timeout=1)

    async def _stay_connected(self, first: asyncio.Future[None]) -> None:
        failures = quick_ends = 0
        while True:
            link, since = self._new_link(), None
            try:
                async with link:
                    await self._subscribe(link)
                    self._attach(link)
                    if first.done():
                        self.reconnects += 1
                        log.info("connected to %s again", self.access)
                    else:
                        first.set_result(None)
                    since = self._loop.time()
                    await anext(link.messages)  # it gets none, and so waits for the connection's end
            except (aiomqtt.MqttError, OSError) as error:
                if not first.done():
                    raise MtdgError(f"cannot connect to the broker at {self.access}: {error}") from None
                if since is not None:  # one that ends at once must not restart the backoff
                    failures, quick_ends = 0, quick_ends + 1 if self._loop.time() - since < 2 else 0
                if quick_ends == 5 and not failures:
                    log.warning("%s keeps hanging up: is a copy of this state folder in use elsewhere?", self.access)
                elif failures % 30 == 0:
                    log.warning("lost the broker at %s (%s); trying again", self.access, error.__cause__ or error)
            finally:
                self._detach()
                link.hang_up()
            await asyncio.sleep(backoff(max(failures, quick_ends)))
            failures += 1

    def _new_link(self) -> _Link:
        """A client that has failed once can keep failing, so each attempt gets its own."""
        link = _Link(
            self.access.host,
            self.access.port,
            username=self.access.username,
            password=self.access.password,
            tls_context=self.access.tls,
            identifier=self._client_id,
            clean_session=not self._persistent,
            will=aiomqtt.Will(*self._will, qos=1, retain=True) if self._will else None,
            max_inflight_messages=IN_FLIGHT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        link.paho.disable_logger()
        link.paho.manual_ack_set(True)
        link.paho.on_message, link.paho.on_publish = self._on_message, self._on_publish
        return link

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        if self._stale_filters:
            await client.unsubscribe(list(self._stale_filters))
        if self._filters:
            grants = await client.subscribe([(name, 1) for name in self._filters])
            for name, grant in zip(self._filters, grants, strict=False):
                if getattr(grant, "is_failure", False):
                    raise aiomqtt.MqttError(f"it refuses a subscription to {name}")

    def _attach(self, link: _Link) -> None:
        self._link, link.is_up = link, True
        self.connected.set()
        self._send()
        self.on_connect()

    def _detach(self) -> None:
        self._waiting.extendleft(reversed(self._flying.values()))
        self._flying.clear()
        self._link = None
        self.connected.clear()

    def _on_message(self, paho: Paho, _: object, message: MQTTMessage) -> None:
        self._receive(
            message.topic, bytes(message.payload), (paho, message.mid) if message.qos else None, message.retain
        )

    def _on_publish(self, paho: Paho, _: object, mid: int, *__: object) -> None:
        if self._link and paho is self._link.paho and (message := self._flying.pop(mid, None)):
            self.queued_bytes -= len(message.payload)
            self._delivered.set()
            if self._waiting:
                self._loop.call_soon(self._send)  # paho holds a lock during this callback
            self.on_delivery()

    def _send(self) -> None:
        while self._link and self._waiting and len(self._flying) < IN_FLIGHT:
            message = self._waiting.popleft()
            self._flying[self._link.paho.publish(message.topic, message.payload, 1, message.retain).mid] = message

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Never waits. The caller keeps `queued_bytes` within bounds."""
        self.published += 1
        self.queued_bytes += len(payload)
        self._waiting.append(Outgoing(self.published, topic, payload, retain))
        self._send()

    def undelivered(self, after: int = 0) -> list[Outgoing]:
        """The messages numbered above `after` that the broker has not acknowledged."""
        newest_first: Iterator[Outgoing] = chain(reversed(self._waiting), reversed(self._flying.values()))
        return list(takewhile(lambda message: message.number > after, newest_first))[::-1]

    @property
    def delivered_through(self) -> int:
        oldest = next(chain(self._flying.values(), self._waiting), None)
        return oldest.number - 1 if oldest else self.published

    async def drain(self, queued_bytes: int = 0) -> None:
        while self.queued_bytes > queued_bytes:
            self._delivered.clear()
            await self._delivered.wait()

    def ack(self, receipt: Receipt | None) -> None:
        """A receipt from an earlier connection is void: the broker sends that message again."""
        if receipt and receipt[0].socket() is not None:
            receipt[0].ack(receipt[1], 1)

    def set_reading(self, reading: bool) -> None:
        """Stop reading the socket, which holds the broker back, or go on."""
        if self._link:
            self._link.set_reading(reading)
