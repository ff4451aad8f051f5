"""Keeps a played tape near the services that take it, by what their status and forecasts show."""

import asyncio
import logging
import re
from contextlib import suppress

import msgspec

from mtdg_stream.config import Broker
from mtdg_stream.errors import MtdgError
from mtdg_stream.messages import Status
from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.link import Receipt
from mtdg_stream.transport.mqtt.session import Session
from mtdg_stream.transport.mqtt.topics import status_topic, symbol_of, topic

log = logging.getLogger(__name__)

#: A broker drops what overflows its queue, by default 1,000 payloads: a tape stays this close to the service.
_MESSAGES_AHEAD = 200_000
_STATUS_SECONDS, _PATIENCE_SECONDS = 3, 60


class Pacer:
    def __init__(self, settings: Broker, access: Access, symbols: list[str]) -> None:
        self.session = Session(access, [f"{status_topic(settings)}/#"], report=self._report)
        self._settings = settings
        self._failure: str | None = None
        self.forecast_until: dict[str, int] = {}
        self._first_look = [*(topic(settings, "forecast", symbol) for symbol in symbols), f"{status_topic(settings)}/#"]
        self._counts: dict[str, tuple[int, int]] = {}  # by service: messages dealt with at first, and now
        self._news, self._is_followed = asyncio.Event(), False

    def _report(self, counter: str, name: str, text: str) -> None:
        if counter in ("publishes_denied", "oversize"):
            self._failure = f"{name}: {text}"

    def check(self) -> None:
        if self._failure:
            raise MtdgError(self._failure)

    def on_status(self, name: str, payload: bytes, receipt: Receipt | None, _: bool) -> None:
        self.session.ack(receipt)
        with suppress(msgspec.MsgspecError):
            if (status := msgspec.json.decode(payload, type=Status)).state == "online":
                count = status.counters.get("messages", 0) + sum(status.refused.values())
                count += status.skipped.get("duplicate", 0) + status.skipped.get("late", 0)
                self._counts[name] = self._counts.get(name, (count,))[0], count
                self._news.set()

    async def arrive(self) -> None:
        """Wait for a service, and see how far it has forecast each symbol."""
        has_seen_all = asyncio.Event()

        def receive(name: str, payload: bytes, receipt: Receipt | None, _: bool) -> None:
            look.ack(receipt)
            if name not in self._first_look[:-1]:  # retained messages come in the order of the filters
                has_seen_all.set()
            elif found := re.search(rb'"ts":(\d+)', payload):
                self.forecast_until.setdefault(symbol_of(self._settings, name), int(found[1]))

        look = Session(self.session.access, self._first_look)
        try:
            async with asyncio.timeout(_STATUS_SECONDS):
                await self._news.wait()
                async with look.open(receive):
                    await has_seen_all.wait()
        except TimeoutError:
            log.warning("no service is online at %s; playing all the same", self.session.access)
        self._is_followed = bool(self._counts)

    async def catch_up(self, sent: int) -> None:
        deadline = asyncio.get_running_loop().time() + _PATIENCE_SECONDS
        while self._is_followed and sent - sum(now - first for first, now in self._counts.values()) > _MESSAGES_AHEAD:
            self._news.clear()
            try:
                async with asyncio.timeout_at(deadline):
                    await self._news.wait()
            except TimeoutError:
                log.warning("no service is taking this tape; playing on, so the broker may drop some of it")
                self._is_followed = False
