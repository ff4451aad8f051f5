"""MQTT as a Source and a Sink.

Each has a connection of its own, so that the feed can be left unread while the forecasts' acknowledgements still
come in. The broker's window would not hold the feed back: Mosquitto 2.0.11 reopens it whole at each ack.
"""

import uuid
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from typing import cast

from mtdg_stream.config import Broker
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Notebook, Publication, Sink, Source, Take
from mtdg_stream.transport import payloads
from mtdg_stream.transport.mqtt.access import Access, access_to
from mtdg_stream.transport.mqtt.session import Receipt, Session
from mtdg_stream.transport.mqtt.topics import filters, status_topic, symbol_of, topic

_ARRAY = 1000


class MqttSource:
    can_pause = True

    def __init__(self, settings: Broker, new_session: partial[Session], notes: Notebook, counters: Counters) -> None:
        self._filters, self._notes, self._counters = filters(settings, "feed"), notes, counters
        stale = sorted({*(notes.recall("filters", list[str]) or ())} - {*self._filters})
        self._session = new_session(self._filters, persistent=True, stale_filters=stale, on_reconnect=self._count)

    def _count(self) -> None:
        self._counters.counts["broker_reconnects"] += 1

    @asynccontextmanager
    async def open(self, take: Take) -> AsyncIterator[None]:
        async with self._session.open(partial(self._receive, take)):
            self._notes.remember("filters", self._filters)
            yield

    def _receive(self, take: Take, name: str, payload: bytes, receipt: Receipt | None, retained: bool) -> None:
        refuse = partial(self._counters.refuse, symbol := symbol_of(name))
        if retained:  # it would come again at every subscription
            refuse("retained", "a retained message on a feed topic is stale")
        take(symbol, [] if retained else payloads.decode(payload, refuse), len(payload), receipt)

    def pause(self, paused: bool) -> None:
        self._session.set_reading(not paused)

    def confirm(self, receipts: list[object]) -> None:
        for receipt in receipts:
            self._session.ack(cast(Receipt, receipt))

    @property
    def is_online(self) -> bool:
        return self._session.connected.is_set()

    has_caught_up = is_online


class MqttSink:
    def __init__(self, settings: Broker, new_session: partial[Session]) -> None:
        will = status_topic(settings), b'{"state":"offline"}'
        self._settings, self._session = settings, new_session(will=will, on_reconnect=self._publish_again)
        self.delivered, self.open = self._session.delivered, self._session.open
        self._retained: dict[str, bytes] = {}

    def send(self, publication: Publication) -> None:
        number, kind, symbol, lines = publication
        name = status_topic(self._settings) if kind == "status" else topic(self._settings, kind, symbol)
        texts = lines.splitlines()
        if kind == "forecast" and self._settings.batch:
            texts = [b"[%s]" % b",".join(texts[k : k + _ARRAY]) for k in range(0, len(texts), _ARRAY)]
        for text in texts:
            self._session.publish(name, text, True)
        self._retained[name] = texts[-1]
        self._session.mark(number)

    def _publish_again(self) -> None:
        """The broker may have lost what it retained, and has published the last will."""
        for name, text in self._retained.items():
            self._session.publish(name, text, True)

    @property
    def is_online(self) -> bool:
        return self._session.connected.is_set()


@asynccontextmanager
async def connect(settings: Broker, notes: Notebook, counters: Counters) -> AsyncIterator[tuple[Source, Sink, Access]]:
    """The ends on the configured broker, or else on an embedded one."""
    from mtdg_stream.transport.mqtt.broker import embedded_broker

    if not settings.broker:
        client_id = uuid.uuid4().hex  # nobody else can guess it, and so take the session over
    elif not (client_id := notes.recall("client_id", str) or ""):  # the broker keeps the feed for it
        notes.remember("client_id", client_id := f"mtdg-{settings.instance or 'default'}-{uuid.uuid4().hex[:8]}")
    broker = (
        nullcontext(access_to(settings)) if settings.broker else embedded_broker(settings, client_id, counters.counts)
    )
    async with broker as access:
        new_session = partial(Session, access, lost=set[Session]())
        yield (
            MqttSource(settings, partial(new_session, client_id=client_id), notes, counters),
            MqttSink(settings, partial(new_session, client_id=f"{client_id}-out")),
            access,
        )
