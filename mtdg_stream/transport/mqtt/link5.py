"""MQTT 5 on the `mqtt5` codec: read all that has arrived, and answer with one write."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import cast

import mqtt5

from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.link import TIMEOUT, Hello, OnAnswer, OnMessage, OtherVersion, TakenOver, Terms

_FOR_EVER = 2**32 - 1  # without an expiry interval, the broker would queue nothing
_IN_FLIGHT = 1024
#: To be woken for each acknowledgement would delay the next forecast. A link that only publishes collects a few.
_DEAF_SECONDS = 0.01
_QOS_0, _QOS_1 = mqtt5.QoS.AT_MOST_ONCE, mqtt5.QoS.AT_LEAST_ONCE
_PUBLISH, _PUBACK, _FAILURE = 3, 4, 0x80


def _words(reason: mqtt5.ConnAckReasonCode | mqtt5.PubAckReasonCode | mqtt5.DisconnectReasonCode) -> str:
    return reason.name.replace("_", " ").capitalize()


class Link5(asyncio.Protocol):
    def __init__(self, access: Access, on_message: OnMessage, on_answer: OnAnswer) -> None:
        self._access, self._on_message, self._on_answer = access, on_message, on_answer
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[OSError] = self._loop.create_future()
        self._transport: asyncio.Transport | None = None
        self._unread, self._unsent = bytearray(), list[bytes]()
        self._requests: dict[int, asyncio.Future[mqtt5.Packet]] = {}  # by packet id; the login's is 0
        self._in_use, self._id, self._qos = set[int](), 0, 1
        self._has_heard = self._is_reading = True
        self._is_answering = self._has_subscribed = False
        self._deaf: asyncio.TimerHandle | None = None
        self._few = 0

    @asynccontextmanager
    async def connect(self, hello: Hello) -> AsyncIterator[Terms]:
        """A broker that keeps no will of the best kind refuses the login, and is then offered a lesser one."""
        refusals = mqtt5.ConnAckReasonCode
        qos, retain, pings = _QOS_1, True, None
        try:
            while (answer := await self._log_in(hello, qos, retain)).reason_code != refusals.SUCCESS:
                if answer.reason_code == refusals.QUALITY_NOT_SUPPORTED and qos == _QOS_1:
                    qos = _QOS_0
                elif answer.reason_code == refusals.RETAIN_NOT_SUPPORTED and retain:
                    retain = False
                elif answer.reason_code == refusals.UNSUPPORTED_PROTOCOL_VERSION:
                    raise OtherVersion("it does not speak MQTT 5")
                else:
                    raise ConnectionError(_words(answer.reason_code))
                await asyncio.wait_for(asyncio.shield(self.ended), TIMEOUT)
                self.ended = self._loop.create_future()
            self._qos = min(int(answer.max_qos), 1)
            pings = asyncio.create_task(self._ping(answer.server_keep_alive or self._access.keep_alive))
            in_flight, largest = min(answer.receive_max, _IN_FLIGHT), answer.max_packet_size or 1 << 28
            self._few = min(in_flight // 2, 10)
            yield Terms(answer.session_present, in_flight, largest, self._qos, answer.retain_available)
        finally:
            if pings:
                pings.cancel()
                self._write(mqtt5.DisconnectPacket().write())
                self._flush()
                self.set_reading(True)
                await asyncio.wait([self.ended], timeout=1)  # closing with data unread could undo the last write
            self._end(ConnectionError("closed"))

    async def _log_in(self, hello: Hello, qos: mqtt5.QoS, retain: bool) -> mqtt5.ConnAckPacket:
        access = self._access
        async with asyncio.timeout(TIMEOUT):
            await self._loop.create_connection(lambda: self, access.host, access.port, ssl=access.tls)
        packet = mqtt5.ConnectPacket(
            hello.client_id,
            username=access.username,
            password=access.password.encode() if access.password else None,
            clean_start=not hello.persistent,
            will=mqtt5.Will(hello.will[0], payload=hello.will[1], qos=qos, retain=retain) if hello.will else None,
            keep_alive=access.keep_alive,
            session_expiry_interval=_FOR_EVER * hello.persistent,
        )
        try:
            return cast(mqtt5.ConnAckPacket, await self._request(0, packet.write()))
        except OSError as error:
            raise OtherVersion(f"no MQTT 5 login ({error})") from None

    async def _request(self, packet_id: int, packet: bytes) -> mqtt5.Packet:
        answer: asyncio.Future[mqtt5.Packet] = self._loop.create_future()
        self._requests[packet_id] = answer
        self._write(packet)
        outcomes: list[asyncio.Future[mqtt5.Packet] | asyncio.Future[OSError]] = [answer, self.ended]
        await asyncio.wait(outcomes, timeout=TIMEOUT, return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            raise self.ended.result() if self.ended.done() else TimeoutError("it does not answer")
        return answer.result()

    async def _ping(self, keep_alive: int) -> None:
        silent = 0
        while silent < 3:
            self._write(mqtt5.PingReqPacket().write())
            self._has_heard = not self._is_reading
            await asyncio.sleep(keep_alive / 2)
            silent = 0 if self._has_heard else silent + 1
        self._end(TimeoutError("it does not answer pings"))

    async def subscribe(self, filters: Sequence[str]) -> list[bool]:
        self._listen()
        self._has_subscribed = True
        wanted = [mqtt5.TopicFilter(name, max_qos=_QOS_1, retain_as_published=False) for name in filters]
        answer = await self._request(number := self._new_id(), mqtt5.SubscribePacket(number, wanted).write())
        return [int(code) < _FAILURE for code in cast(mqtt5.SubAckPacket, answer).reason_codes]

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        await self._request(number := self._new_id(), mqtt5.UnsubscribePacket(number, list(filters)).write())

    def publish(self, topic: str, payload: bytes, retain: bool) -> int:
        number = self._new_id()
        if self._qos:
            packet = mqtt5.PublishPacket(topic, payload, qos=_QOS_1, retain=retain, packet_id=number).write()
            if len(self._in_use) > self._few or self._unsent or not self._transport or self._transport.is_closing():
                self._write(packet)
                self._listen()
            else:
                self._transport.write(packet)  # on a calm feed it waits for no company
                if not self._deaf and not self._has_subscribed:
                    self._transport.pause_reading()
                    self._deaf = self._loop.call_later(_DEAF_SECONDS, self._listen)
        else:
            self._write(mqtt5.PublishPacket(topic, payload, retain=retain).write())
            self._loop.call_soon(self._answered, number, None)
        return number

    def _listen(self) -> None:
        if self._deaf and self._transport:
            self._deaf.cancel()
            self._deaf = None
            self._transport.resume_reading()

    def ack(self, packet_id: int) -> None:
        self._write(mqtt5.PubAckPacket(packet_id).write())

    def set_reading(self, reading: bool) -> None:
        if self._transport and reading != self._is_reading:
            self._is_reading = reading
            self._transport.resume_reading() if reading else self._transport.pause_reading()

    def _new_id(self) -> int:
        while (number := self._id % 65_535 + 1) in self._in_use:
            self._id = number
        self._in_use.add(number)
        self._id = number
        return number

    def _write(self, packet: bytes) -> None:
        if not self._unsent and not self._is_answering:
            self._loop.call_soon(self._flush)
        self._unsent.append(packet)

    def _flush(self) -> None:
        if self._unsent and self._transport and not self._transport.is_closing():
            self._transport.write(b"".join(self._unsent))
        self._unsent.clear()

    def _end(self, cause: OSError) -> None:
        if not self.ended.done():
            self.ended.set_result(cause)
        if self._transport:
            self._transport.abort()
            self._transport = None

    def _answered(self, packet_id: int, denial: str | None) -> None:
        self._in_use.discard(packet_id)
        if self._transport:
            self._on_answer(packet_id, denial)

    # asyncio calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._end(ConnectionError(str(error or "") or "it hung up"))

    def data_received(self, data: bytes) -> None:
        if self._unread:
            self._unread += data
            if _bounds(self._unread)[1] > len(self._unread):  # a large packet is copied once, not with each piece
                self._has_heard = True
                return
            data, self._unread = bytes(self._unread), bytearray()
        self._has_heard = self._is_answering = True
        view = memoryview(data)
        while view and self._transport:
            try:
                packet, size = mqtt5.read(view)
            except (IndexError, ValueError) as error:
                start, size = _bounds(view)
                if size > len(view):
                    self._unread += view
                    break
                self._salvage(view[0], view[start:size], error)
            else:
                if type(packet) is mqtt5.PublishPacket:
                    number = packet.packet_id
                    self._on_message(packet.topic, packet.payload, (self, number) if number else None, packet.retain)
                elif type(packet) is mqtt5.PubAckPacket:
                    reason = packet.reason_code
                    self._answered(packet.packet_id, _words(reason) if int(reason) >= _FAILURE else None)
                else:
                    self._take_other(packet)
            if size == len(view):
                break
            view = view[size:]
        self._is_answering = False
        if self._unsent:
            self._flush()

    def _take_other(self, packet: mqtt5.Packet) -> None:
        if isinstance(packet, mqtt5.DisconnectPacket):
            is_taken = packet.reason_code == mqtt5.DisconnectReasonCode.SESSION_TAKEN_OVER
            self._end((TakenOver if is_taken else ConnectionError)(_words(packet.reason_code)))
        elif answer := self._requests.pop(number := getattr(packet, "packet_id", 0), None):
            self._in_use.discard(number)
            answer.set_result(packet)

    def _salvage(self, first: int, body: memoryview, error: Exception) -> None:
        """The codec is strict. A publisher's bad property, or a reason that a broker should not give (as
        Mosquitto does for `message_size_limit`), would otherwise end every connection at the same packet."""
        if first >> 4 == _PUBACK and len(body) > 2:
            self._answered(int.from_bytes(body[:2]), f"Reason {body[2]:#x}" if body[2] >= _FAILURE else None)
        elif first >> 4 == _PUBLISH:
            end = 2 + int.from_bytes(body[:2])
            packet_id = int.from_bytes(body[end : end + 2]) if first & 6 else None
            properties = body[end + 2 * bool(packet_id) - 1 :]  # their length is written like a packet's
            topic, payload = bytes(body[2:end]).decode(errors="replace"), bytes(properties[_bounds(properties)[1] :])
            self._on_message(topic, payload, (self, packet_id) if packet_id else None, bool(first & 1))
        else:
            self._end(ConnectionError(f"it sent what is not MQTT 5: {error}"))


def _bounds(packet: memoryview | bytearray) -> tuple[int, int]:
    """Where a packet's body starts and ends. The end lies beyond the data if its length is not all there."""
    length = 0
    for k, byte in enumerate(packet[1:5]):
        length |= (byte & 0x7F) << 7 * k
        if byte < 0x80 or k == 3:
            return k + 2, k + 2 + length
    return len(packet), len(packet) + 1
