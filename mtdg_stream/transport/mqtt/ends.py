"""MQTT as a Source, and how it is put together with its Sink.

Each has a connection of its own, so that the feed can be left unread while the forecasts' acknowledgements still
come in. The broker's window would not hold the feed back: Mosquitto 2.0.11 reopens it whole at each ack.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import cast

from mtdg_stream.config import Broker
from mtdg_stream.errors import MtdgError
from mtdg_stream.service.counters import Counters, Refuse
from mtdg_stream.service.seams import Fault, Notebook, Sink, Source, Take
from mtdg_stream.tasks import background
from mtdg_stream.transport import payloads
from mtdg_stream.transport.mqtt.access import Access, access_to
from mtdg_stream.transport.mqtt.identity import client_id_of, home_of
from mtdg_stream.transport.mqtt.link import Receipt, Terms
from mtdg_stream.transport.mqtt.session import Session, new_client_id
from mtdg_stream.transport.mqtt.sink import MqttSink
from mtdg_stream.transport.mqtt.topics import filters, symbol_of, wider_filters

_ROUTES = 1 << 15
#: For this long a session that may be another's acknowledges nothing. Its owner would take it back by then.
PROBATION_SECONDS, _TAKEN_OVER_SECONDS = 2, 10


class MqttSource:
    can_pause = True

    def __init__(
        self, settings: Broker, new_session: partial[Session], notes: Notebook, counters: Counters, is_in_doubt: bool
    ) -> None:
        needed, wider = filters(settings, "feed"), wider_filters(settings)
        self._settings, self._filters, self._notes, self._counters = settings, needed + wider, notes, counters
        earlier = notes.recall("filters", list[str]) or []
        self._expects_session, stale = bool(earlier and settings.broker), sorted({*earlier} - {*self._filters})
        self._session = new_session(
            needed, persistent=True, optional_filters=wider, stale_filters=stale, on_connect=self._connected
        )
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
        return self._routes.setdefault(
            name, (symbol := symbol_of(self._settings, name), partial(self._counters.refuse, symbol))
        )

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

    async def catch_up(self) -> bool:
        return self._held is None and await self._session.round_trip()

    def faults(self) -> Iterator[Fault]:
        for name in self._session.denied_filters:
            yield symbol_of(self._settings, name) if self._settings.symbols else None, "denied", f"to read {name}"
        if time.monotonic() < self._session.taken_over_at + _TAKEN_OVER_SECONDS:
            yield None, "two_owners", "it uses this one's client id, so it has a clone of its state folder"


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
            MqttSink(settings, new_session, own_id),
            access,
        )
