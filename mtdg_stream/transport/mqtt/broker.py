"""The embedded broker: amqtt, with its unbounded queues taken out.

amqtt speaks the protocol. Routing is replaced, because its own queues each message three times without limit
and forgets what a publisher sent just before it disconnected. Here a message is written to its subscribers
before it is acknowledged. A feed's publisher waits for the service, and any other reader that falls far
behind is disconnected. amqtt's plug-ins can watch messages but not route them, so this overrides its private
methods, and its version is pinned.
"""

import asyncio
import hmac
import ipaddress
import logging
import re
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker, RetainedApplicationMessage
from amqtt.mqtt.publish import PublishPacket

from mtdg_stream.config import Broker as Settings
from mtdg_stream.errors import InputError, cannot_listen
from mtdg_stream.transport.mqtt.access import Access, listen_address, password_of

log = logging.getLogger(__name__)
for _name in ("amqtt", "transitions"):
    logging.getLogger(_name).setLevel(logging.CRITICAL)

SUBSCRIBER_BUFFER, LARGEST_PACKET = 8 << 20, 32 << 20
_MQTT_5, _OTHER_VERSION = re.compile(rb"\x10.{1,4}\x00\x04MQTT\x05", re.S), b"\x20\x02\x00\x01"


class _Connection(StreamReaderAdapter):  # type: ignore[misc]
    """One client's reader. It also stands in for that client's queue of incoming messages."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, broker: "_Broker") -> None:
        super().__init__(reader)
        self.writer, self._broker, self._sent_feed = writer, broker, False
        self._start = b""

    async def read(self, n: int = -1) -> bytes:
        if n > LARGEST_PACKET:
            self._broker.counters["broker_refusals"] += 1
            raise ConnectionError("packet too large")
        if n == 1:  # how each packet starts
            await asyncio.sleep(0)  # amqtt handles the previous one in a task: let it run
            if self._sent_feed:
                await self._broker.room_for_feed()
                self._sent_feed = False
        data = bytes(await super().read(n))
        if len(self._start) < 16:  # amqtt would take MQTT 5's properties for a client id, and wait for the rest
            self._start += data
            if _MQTT_5.match(self._start):
                self.writer.write(_OTHER_VERSION)
                raise ConnectionError("not MQTT 3.1.1")
        return data

    def put_nowait(self, message: Any) -> None:
        self._sent_feed = message.topic.startswith(self._broker.feed_prefix)
        self._broker.route(message.topic, message.data, message.qos, message.retain)

    async def put(self, message: Any) -> None:
        self.put_nowait(message)

    async def get(self) -> None:
        await asyncio.Event().wait()

    def qsize(self) -> int:
        return 0

    def empty(self) -> bool:
        return True


class _Broker(Broker):  # type: ignore[misc]
    def __init__(self, settings: Settings, service_id: str, counters: Counter[str]) -> None:
        super().__init__({"listeners": {"default": {"type": "external", "bind": "unused"}}, "plugins": {}})
        self.feed_prefix, self.counters = f"{settings.prefix}/feed/", counters
        self._login, self._service_id = (settings.username, password_of(settings)), service_id
        self.clients: dict[asyncio.Task[object], asyncio.StreamWriter] = {}

    async def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task
        self.clients[task] = writer
        try:
            with suppress(Exception, asyncio.CancelledError):  # a client's end, however abrupt, is its own affair
                await self.external_connected(_Connection(reader, writer, self), StreamWriterAdapter(writer), "default")
        finally:
            del self.clients[task]
            writer.transport.abort()

    async def _authenticate(self, session: Any, _: Any) -> bool:
        if self._login[1] is None:
            return True
        return hmac.compare_digest(repr(self._login).encode(), repr((session.username, session.password)).encode())

    async def _handle_client_session(self, reader: _Connection, writer: Any, session: Any, *rest: Any) -> None:
        session.delivered_message_queue, session.clean_session = reader, True
        await super()._handle_client_session(reader, writer, session, *rest)

    async def room_for_feed(self) -> None:
        if self._service_id in self._sessions:
            with suppress(ConnectionError):
                await self._sessions[self._service_id][0].delivered_message_queue.writer.drain()

    def route(self, topic: str, data: bytes, qos: int, retain: bool) -> None:
        if retain and data:
            self._retained_messages[topic] = RetainedApplicationMessage(None, topic, data, qos)
        elif retain:
            self._retained_messages.pop(topic, None)
        for name, subscribers in self._subscriptions.items():
            if subscribers and self._matches(topic, name):
                for session, granted in subscribers:
                    self._deliver(session, topic, data, min(qos, granted), False)

    def _deliver(self, session: Any, topic: str, data: bytes, qos: int, retained: bool) -> None:
        transport = session.delivered_message_queue.writer.transport
        if transport.is_closing():
            return
        if (
            not retained
            and session.client_id != self._service_id
            and transport.get_write_buffer_size() > SUBSCRIBER_BUFFER
        ):
            log.warning("subscriber %r has stopped reading, and was disconnected", session.client_id)
            self.counters["slow_subscribers"] += 1
            transport.abort()
            return
        packet_id = session.next_packet_id if qos else None
        transport.write(PublishPacket.build(topic, data, packet_id, False, min(qos, 1), retained).to_bytes())

    async def _broadcast_message(self, session: Any, topic: str, data: bytes, force_qos: int | None = None) -> None:
        self.route(topic, data, force_qos or 0, False)  # only last wills come this way

    async def _publish_retained_messages_for_subscription(self, subscription: tuple[str, int], session: Any) -> None:
        name, qos = subscription
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(name, ())):
            for topic, message in self._retained_messages.items():
                if self._matches(topic, name):
                    self._deliver(session, topic, message.data, min(qos, message.qos or 0), True)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@asynccontextmanager
async def embedded_broker(settings: Settings, service_id: str, counters: Counter[str]) -> AsyncIterator[Access]:
    """Listens on `settings.listen`. `service_id` is the client that reads the feed."""
    (host, port), password = listen_address(settings), password_of(settings)
    if not _is_loopback(host) and not password:
        raise InputError(
            f"the embedded broker listens beyond loopback ({host}) only with MTDG_USERNAME and MTDG_PASSWORD set"
        )
    broker = _Broker(settings, service_id, counters)
    await broker.start()
    try:
        try:
            server = await asyncio.start_server(broker.accept, host, port)
        except OSError as error:
            raise cannot_listen(
                "the embedded broker", f"{host}:{port}", "--listen, or use a running broker with --broker", error
            ) from None
        try:
            own_host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
            yield Access(own_host, server.sockets[0].getsockname()[1], settings.username, password)
        finally:
            server.close()
            for writer in broker.clients.values():
                writer.close()  # sends what is buffered first
            if broker.clients:
                await asyncio.wait(list(broker.clients), timeout=1)
            for writer in broker.clients.values():
                writer.transport.abort()
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(broker.shutdown(), 3)
