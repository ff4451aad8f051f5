"""MQTT as a Sink. Everything is retained, so that a subscriber starts with what stands."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, nullcontext
from functools import partial

import msgspec

from mtdg_stream.config import Broker
from mtdg_stream.messages import Status, encode
from mtdg_stream.service.seams import Fault, Publication
from mtdg_stream.transport.mqtt.link import Terms
from mtdg_stream.transport.mqtt.lookout import Lookout
from mtdg_stream.transport.mqtt.sending import TOO_LARGE
from mtdg_stream.transport.mqtt.session import Session
from mtdg_stream.transport.mqtt.topics import status_topic, symbol_of, topic
from mtdg_stream.transport.payloads import arrays


class MqttSink:
    def __init__(self, settings: Broker, new_session: partial[Session], client_id: str) -> None:
        self._settings, self._status = settings, status_topic(settings)
        self._session = new_session(
            client_id=client_id + ("o" if client_id.isalnum() else "-out"),
            will=(self._status, b'{"state":"offline"}'),
            on_connect=self._publish_again,
        )
        self._batch, self.delivered = settings.batch, self._session.delivered
        self._forecast_topics, self._standing = dict[str, str](), dict[str, bytes]()
        self._serving: set[str] = set()
        self._lookout = Lookout(settings, new_session, self._session, self._standing)

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        """An embedded broker starts empty, denies nothing, and serves one service."""
        async with self._session.open(), self._lookout.open() if self._settings.broker else nullcontext():
            yield

    def send(self, publication: Publication) -> None:
        lines = publication.lines
        if publication.kind == "forecast" and (name := self._forecast_topics.get(publication.symbol)) and lines:
            for text in arrays(lines) if self._batch else lines.splitlines():
                self._session.publish(name, text, True)
            self._standing[name], self._lookout.to_check[name] = text, None
        elif publication.kind == "status":
            self._send_status(lines)
        else:
            name = topic(self._settings, publication.kind, publication.symbol)
            if not lines:
                self._standing.pop(name, None)
                self._forecast_topics.pop(publication.symbol, None)
                self._lookout.to_clear[name] = None
            else:
                self._lookout.to_clear.pop(name, None)
                if publication.kind == "forecast":
                    self._forecast_topics[publication.symbol] = name
                    return self.send(publication)
                self._standing[name] = lines
                self._session.publish(name, lines, True)
        return self._session.mark(publication.number)

    def _send_status(self, text: bytes) -> None:
        """It must get through, so it gives up alarms until it is within the broker's cap."""
        status = msgspec.json.decode(text, type=Status)
        self._lookout.process = status.process
        self._serving.update(status.serving)
        while len(text) > self._session.largest_payload and (status.alarms or status.serving):
            kept, status.serving = len(status.alarms) // 2, status.serving[: len(status.serving) // 2]
            status.alarms, status.more_alarms = status.alarms[:kept], status.more_alarms + len(status.alarms[kept:])
            text = encode(status)
        self._standing[self._status] = text
        self._session.publish(self._status, text, True)

    def _publish_again(self, _: Terms) -> None:
        """The broker may have lost what it retained, and has published the last will."""
        on_their_way = set(self._session.topics())
        for name, text in self._standing.items():
            if name not in on_their_way and self._session.connections > 1:
                self._session.publish(name, text, True)

    @property
    def is_online(self) -> bool:
        return self._session.connected.is_set()

    def faults(self) -> Iterator[Fault]:
        yield from self._lookout.faults(self._serving.__contains__)
        for name, (reason, _) in self._session.denied.items():
            if reason != TOO_LARGE or not name.startswith(f"{self._settings.prefix}/model/"):  # forecasts need none
                yield None if name == self._status else symbol_of(self._settings, name), "denied", f"{name}: {reason}"
