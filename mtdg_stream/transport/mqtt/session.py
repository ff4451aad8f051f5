"""An MQTT session that outlives its connections. The only module that knows aiomqtt and paho.

aiomqtt makes and ends each connection. Messages go through the paho client inside it, because aiomqtt 2
acknowledges on receipt, queues without bound, and needs a task for each publish in flight.
"""

import asyncio
import logging
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.client import Client as Paho
from paho.mqtt.client import MQTTMessage

from mtdg_stream.errors import MtdgError
from mtdg_stream.tasks import Watermark, backoff
from mtdg_stream.transport.mqtt.access import Access

log = logging.getLogger(__name__)
logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # aiomqtt logs what it also raises

IN_FLIGHT = 256
#: What `Session.ack` takes. QoS 0 has none.
Receipt = tuple[Paho, int]
#: Given the topic, the payload, the receipt, and whether this is an old, retained message.
Receiver = Callable[[str, bytes, Receipt | None, bool], None]


class Outgoing(NamedTuple):
    mark: int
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
        *,
        client_id: str | None = None,
        persistent: bool = False,
        will: tuple[str, bytes] | None = None,
        stale_filters: Sequence[str] = (),
        on_reconnect: Callable[[], None] = lambda: None,
        lost: "set[Session] | None" = None,
    ) -> None:
        """The broker keeps a `persistent` session, and queues for it, between connections. Sessions that
        share `lost`, the set of those that are cut off, log an outage once."""
        self.access, self._filters, self._stale_filters = access, filters, stale_filters
        self._client_id, self._persistent, self._will = client_id, persistent, will
        self._on_reconnect, self._lost = on_reconnect, set() if lost is None else lost
        self.connected = asyncio.Event()
        self.queued_bytes = self._mark = 0
        self.delivered = Watermark()
        self._waiting: deque[Outgoing] = deque()
        self._flying: dict[int, Outgoing] = {}
        self._delivered = asyncio.Event()
        self._link: _Link | None = None
        self._loop = asyncio.get_running_loop()

    @asynccontextmanager
    async def open(self, receive: Receiver = lambda *_: None) -> AsyncIterator["Session"]:
        """Connect, or raise MtdgError. After that, a lost connection is made again for as long as it takes."""
        first: asyncio.Future[None] = self._loop.create_future()
        task = asyncio.create_task(self._stay_connected(first, receive))
        try:
            await asyncio.wait([first, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                task.result()
            yield self
        finally:
            while not task.done():  # in Python 3.11 wait_for can swallow a cancellation
                task.cancel()
                await asyncio.wait([task], timeout=1)

    async def _stay_connected(self, first: asyncio.Future[None], receive: Receiver) -> None:
        failures = quick_ends = 0
        while True:
            link, since = self._new_link(receive), None
            try:
                async with link:
                    await self._subscribe(link)
                    self._attach(link)
                    if first.done():
                        self._on_reconnect()
                        self._lost.discard(self)
                        if not self._lost:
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
                elif not self._lost:
                    log.warning("lost the broker at %s (%s); trying again", self.access, error.__cause__ or error)
                self._lost.add(self)
            finally:
                self._detach()
                link.hang_up()
            await asyncio.sleep(backoff(max(failures, quick_ends)))
            failures += 1

    def _new_link(self, receive: Receiver) -> _Link:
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
        link.paho.on_message, link.paho.on_publish = partial(self._on_message, receive), self._on_publish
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

    def _detach(self) -> None:
        self._waiting.extendleft(reversed(self._flying.values()))
        self._flying.clear()
        self._link = None
        self.connected.clear()

    def _on_message(self, receive: Receiver, paho: Paho, _: object, message: MQTTMessage) -> None:
        receive(message.topic, bytes(message.payload), (paho, message.mid) if message.qos else None, message.retain)

    def _on_publish(self, paho: Paho, _: object, mid: int, *__: object) -> None:
        if self._link and paho is self._link.paho and (message := self._flying.pop(mid, None)):
            self.queued_bytes -= len(message.payload)
            self._delivered.set()
            if self._waiting:
                self._loop.call_soon(self._send)  # paho holds a lock during this callback
            self._note_delivery()

    def _send(self) -> None:
        while self._link and self._waiting and len(self._flying) < IN_FLIGHT:
            message = self._waiting.popleft()
            self._flying[self._link.paho.publish(message.topic, message.payload, 1, message.retain).mid] = message

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Never waits. The caller keeps `queued_bytes` within bounds."""
        self.queued_bytes += len(payload)
        self._waiting.append(Outgoing(self._mark, topic, payload, retain))
        self._send()

    def mark(self, number: int) -> None:
        """`delivered` rises to `number` once the broker has all that has been published so far."""
        self._mark = number
        self._note_delivery()

    def _note_delivery(self) -> None:
        oldest = next(chain(self._flying.values(), self._waiting), None)
        self.delivered.rise(oldest.mark if oldest else self._mark)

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
