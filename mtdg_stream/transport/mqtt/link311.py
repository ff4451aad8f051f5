"""MQTT 3.1.1, also over WebSockets. The only module that knows aiomqtt and paho.

aiomqtt makes the connection and the subscriptions. It acknowledges a message on receipt, cannot stop reading, and
hides whether the session was kept, so the rest goes through the public calls and callbacks of the paho client inside
it. Reaching that client is the one use of a private name, and the reason why aiomqtt's version is pinned.
"""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, TypeVar

import aiomqtt
from paho.mqtt.client import Client as Paho
from paho.mqtt.client import ConnectFlags, MQTTMessage

from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.link import TIMEOUT, Hello, OnAnswer, OnMessage, Terms

if TYPE_CHECKING:
    from paho.mqtt.client import SocketLike

logging.getLogger("mqtt").setLevel(logging.CRITICAL)  # aiomqtt logs what it also raises

T = TypeVar("T")


class Link311:
    _client: aiomqtt.Client
    _paho: Paho

    def __init__(self, access: Access, on_message: OnMessage, on_answer: OnAnswer) -> None:
        self._access, self._on_message, self._on_answer = access, on_message, on_answer
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[OSError] = self._loop.create_future()
        self._socket: SocketLike | None = None
        self._is_reading, self._is_blocked, self._resumed_at = True, False, -1e9
        self._session_present: bool | None = None

    @asynccontextmanager
    async def connect(self, hello: Hello) -> AsyncIterator[Terms]:
        access = self._access
        self._client = aiomqtt.Client(
            access.host,
            access.port,
            username=access.username,
            password=access.password,
            tls_context=access.tls,
            transport="websockets" if access.path else "tcp",
            websocket_path=access.path,
            identifier=hello.client_id,
            clean_session=not hello.persistent,
            will=aiomqtt.Will(*hello.will, qos=1, retain=True) if hello.will else None,
            keepalive=access.keep_alive,
            timeout=TIMEOUT,
            max_inflight_messages=0,  # the session keeps the count
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._take_over(self._client._client)
        pings = asyncio.create_task(self._ping())
        try:
            await self._answer(self._client.__aenter__())
            yield Terms(bool(self._session_present))
        finally:
            pings.cancel()
            if self._socket:
                self._paho.disconnect()
                self._write()
            self._end("closed")

    def _take_over(self, paho: Paho) -> None:
        """The connection is made in another thread, which is where the first two socket callbacks run."""
        self._paho, logged_in, soon = paho, paho.on_connect, self._loop.call_soon_threadsafe

        def on_connect(client: Paho, data: object, flags: ConnectFlags, *rest: object) -> None:
            self._session_present = flags.session_present
            logged_in(client, data, flags, *rest)  # type: ignore[misc, arg-type]

        def on_message(_: Paho, __: object, message: MQTTMessage) -> None:
            receipt = (self, message.mid) if message.qos else None
            self._on_message(message.topic, bytes(message.payload), receipt, message.retain)

        def on_socket_open(_: Paho, __: object, sock: "SocketLike") -> None:
            soon(self._opened, sock)

        def on_write(*_: object) -> None:
            (self._loop.call_soon if self._socket else soon)(self._write)

        paho.disable_logger()
        paho.manual_ack_set(True)
        paho.on_connect, paho.on_message, paho.on_disconnect = on_connect, on_message, None
        # paho holds a lock during this callback, under which nothing more could be published.
        paho.on_publish = lambda _, __, mid, *___: self._loop.call_soon(self._answered, mid)  # type: ignore[assignment]
        paho.on_socket_open, paho.on_socket_close = on_socket_open, lambda *_: self._end("it hung up")
        paho.on_socket_register_write, paho.on_socket_unregister_write = on_write, None

    async def _answer(self, request: Awaitable[T]) -> T:
        """aiomqtt would wait out its timeout on a connection that has ended."""
        task = asyncio.ensure_future(request)
        try:
            outcomes: list[asyncio.Future[T] | asyncio.Future[OSError]] = [task, self.ended]
            await asyncio.wait(outcomes, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.wait([task], timeout=0.05)  # a refusal comes just before the end
            if task.done():
                return task.result()
        except aiomqtt.MqttError as error:
            raise ConnectionError(str(error)) from None
        finally:
            task.cancel()
        if self._session_present is None:
            raise ConnectionError("it hung up before the login; it may want TLS, or a client certificate")
        raise self.ended.result()

    async def _ping(self) -> None:
        """paho would miss the answers that lie unread, and hang up. Meanwhile any packet will do for a ping."""
        while True:
            await asyncio.sleep(min(self._access.keep_alive / 4, 1))
            if self._socket and self._is_reading and self._loop.time() > self._resumed_at + self._access.keep_alive:
                self._paho.loop_misc()
            elif self._socket:
                self._paho.unsubscribe("ping")

    async def subscribe(self, filters: Sequence[str]) -> list[bool]:
        grants = await self._answer(self._client.subscribe([(name, 1) for name in filters]))
        return [not getattr(grant, "is_failure", False) for grant in grants]

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._answer(self._client.unsubscribe(list(filters)))

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        return self._paho.publish(topic, payload, 1, retain).mid

    def ack(self, packet_id: int) -> None:
        if self._socket:
            self._paho.ack(packet_id, 1)

    def set_reading(self, reading: bool) -> None:
        if self._socket and reading != self._is_reading:
            self._is_reading, self._resumed_at = reading, self._loop.time()
            if reading:
                self._loop.add_reader(self._socket.fileno(), self._read)
                self._loop.call_soon(self._read)
            else:
                self._loop.remove_reader(self._socket.fileno())

    def _opened(self, sock: "SocketLike") -> None:
        if self.ended.done():
            sock.close()
        else:
            self._socket = sock
            self._loop.add_reader(sock.fileno(), self._read)

    def _read(self) -> None:
        if self._socket and self._is_reading:
            try:
                self._paho.loop_read()
            except (OSError, ValueError) as error:
                self._end(str(error))
            if getattr(self._socket, "pending", int)():  # TLS has read ahead, so the selector would not tell
                self._loop.call_soon(self._read)

    def _write(self) -> None:
        """Tries the socket first, which is quicker than asking the selector."""
        if self._socket:
            self._paho.loop_write()
        if self._socket and self._paho.want_write() != self._is_blocked:
            self._is_blocked, number = not self._is_blocked, self._socket.fileno()
            self._loop.add_writer(number, self._write) if self._is_blocked else self._loop.remove_writer(number)

    def _answered(self, packet_id: int) -> None:
        if self._socket:
            self._on_answer(packet_id, None)

    def _end(self, cause: str) -> None:
        sock, self._socket = self._socket, None
        if sock:
            self._loop.remove_reader(sock.fileno())
            self._loop.remove_writer(sock.fileno())
            with suppress(OSError):
                sock.close()
        if not self.ended.done():
            self.ended.set_result(ConnectionError(cause))
