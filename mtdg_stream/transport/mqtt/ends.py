"""MQTT as a Source and a Sink.

Each has a connection of its own, so that the feed can be left unread while the forecasts' acknowledgements still
come in. The broker's window would not hold the feed back: Mosquitto 2.0.11 reopens it whole at each ack.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import cast

from mtdg_stream.config import Broker
from mtdg_stream.errors import MtdgError
from mtdg_stream.service.counters import Counters, Refuse
from mtdg_stream.service.seams import Notebook, Publication, Sink, Source, Take
from mtdg_stream.tasks import background
from mtdg_stream.transport import payloads
from mtdg_stream.transport.mqtt.access import Access, access_to
from mtdg_stream.transport.mqtt.identity import client_id_of, home_of
from mtdg_stream.transport.mqtt.link import Receipt, Terms
from mtdg_stream.transport.mqtt.session import Session, new_client_id
from mtdg_stream.transport.mqtt.topics import filters, status_topic, symbol_of, topic

_ARRAY, _LEAST_LINE, _ROUTES = 1000, 250, 1 << 15
#: For this long a session that may be another's acknowledges nothing. Its owner would take it back by then.
PROBATION_SECONDS = 2


class MqttSource:
    can_pause = True

    def __init__(
        self, settings: Broker, new_session: partial[Session], notes: Notebook, counters: Counters, is_in_doubt: bool
    ) -> None:
        self._filters, self._notes, self._counters = filters(settings, "feed"), notes, counters
        earlier = notes.recall("filters", list[str]) or []
        self._expects_session, stale = bool(earlier and settings.broker), sorted({*earlier} - {*self._filters})
        self._session = new_session(self._filters, persistent=True, stale_filters=stale, on_connect=self._connected)
        self._held: list[object] | None = [] if is_in_doubt else None
        self._routes: dict[str, tuple[str, Refuse]] = {}

    def _connected(self, terms: Terms) -> None:
        self._counters.counts["broker_reconnects"] += self._session.connections > 1
        if self._expects_session and not terms.session_present:
            text = "the broker has lost this session, and with it whatever feed came meanwhile"
            self._counters.report("sessions_lost", self._filters[0], text)
        self._expects_session = True
        if not terms.qos or not terms.retains:
            lack = "QoS 1, so an outage loses messages" if terms.retains else "retained messages"
            self._counters.warn("terms", str(self._session.access), f"this broker has no {lack}")

    @asynccontextmanager
    async def open(self, take: Take) -> AsyncIterator[None]:
        def receive(name: str, payload: bytes, receipt: Receipt | None, retained: bool) -> None:
            symbol, refuse = self._routes.get(name) or self._route(name)
            if retained:  # it would come again at every subscription
                refuse("retained", "a retained message on a feed topic is stale")
            take(symbol, [] if retained else payloads.decode(payload, refuse), receipt)

        async with self._session.open(receive), background(self._probation()):
            self._notes.remember("filters", self._filters)
            yield

    def _route(self, name: str) -> tuple[str, Refuse]:
        if len(self._routes) > _ROUTES:
            self._routes.clear()
        return self._routes.setdefault(name, (symbol := symbol_of(name), partial(self._counters.refuse, symbol)))

    async def _probation(self) -> None:
        if self._held is not None:
            await asyncio.sleep(PROBATION_SECONDS)
            if self._session.connections > 1:
                raise MtdgError(
                    f"another service took its session back at {self._session.access}, so {self._notes.folder} is a "
                    "copy of a state folder that is in use: stop that service, or give another --state-dir"
                )
            held, self._held = self._held, None
            self.confirm(held)
            self._notes.remember("home", home_of(self._notes.folder))

    def pause(self, paused: bool) -> None:
        self._session.set_reading(not paused)

    def confirm(self, receipts: list[object]) -> None:
        if self._held is not None:
            self._held += receipts
            return
        for link, packet_id in cast(list[Receipt], receipts):
            link.ack(packet_id)

    @property
    def is_online(self) -> bool:
        return self._session.connected.is_set()

    has_caught_up = is_online


def _arrays(lines: bytes) -> list[bytes]:
    if len(lines) < _ARRAY * _LEAST_LINE or lines.count(b"\n") <= _ARRAY:
        return [b"[%s]" % memoryview(lines.replace(b"\n", b","))[:-1]]
    texts = lines.splitlines()
    return [b"[%s]" % b",".join(texts[k : k + _ARRAY]) for k in range(0, len(texts), _ARRAY)]


class MqttSink:
    def __init__(self, settings: Broker, new_session: partial[Session]) -> None:
        will = status_topic(settings), b'{"state":"offline"}'
        self._batch, self._session = settings.batch, new_session(will=will, on_connect=self._publish_again)
        self.delivered, self.open = self._session.delivered, self._session.open
        self._settings, self._forecast_topics = settings, dict[str, str]()
        self._retained: dict[str, bytes] = {}

    def send(self, publication: Publication) -> None:
        symbol, lines, is_array = publication.symbol, publication.lines, False
        if publication.kind != "forecast":
            name = topic(self._settings, publication.kind, symbol) if symbol else status_topic(self._settings)
        else:
            if not (name := self._forecast_topics.get(symbol, "")):
                name = self._forecast_topics[symbol] = topic(self._settings, "forecast", symbol)
            is_array = self._batch
        for text in _arrays(lines) if is_array else lines.splitlines():
            self._session.publish(name, text, True)
        self._retained[name] = text
        self._session.mark(publication.number)

    def _publish_again(self, _: Terms) -> None:
        """The broker may have lost what it retained, and has published the last will."""
        on_their_way = set(self._session.topics())
        for name, text in self._retained.items():
            if name not in on_their_way and self._session.connections > 1:
                self._session.publish(name, text, True)

    @property
    def is_online(self) -> bool:
        return self._session.connected.is_set()


@asynccontextmanager
async def connect(settings: Broker, notes: Notebook, counters: Counters) -> AsyncIterator[tuple[Source, Sink, Access]]:
    """The ends on the configured broker, or else on an embedded one, where nobody can guess the id."""
    from mtdg_stream.transport.mqtt.broker import embedded_broker

    own_id, is_in_doubt = client_id_of(notes) if settings.broker else (new_client_id(), False)
    broker = nullcontext(access_to(settings)) if settings.broker else embedded_broker(settings, own_id, counters.counts)
    async with broker as access:
        known = access if settings.broker else replace(access, version="3.1.1")
        new_session = partial(Session, known, report=counters.report, lost=set[Session]())
        yield (
            MqttSource(settings, partial(new_session, client_id=own_id), notes, counters, is_in_doubt),
            MqttSink(settings, partial(new_session, client_id=own_id + ("o" if own_id.isalnum() else "-out"))),
            access,
        )
