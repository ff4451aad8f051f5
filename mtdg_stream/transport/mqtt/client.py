"""A subscriber."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import msgspec

from mtdg_stream.config import Broker
from mtdg_stream.errors import MtdgError
from mtdg_stream.messages import BAD_JSON, Forecast, Status
from mtdg_stream.transport.mqtt.access import Access
from mtdg_stream.transport.mqtt.link import Receipt
from mtdg_stream.transport.mqtt.session import Session
from mtdg_stream.transport.mqtt.topics import filters

log = logging.getLogger(__name__)

_UNREAD = 32 << 20  # bytes; beyond that the socket is left unread, and the broker holds the rest if it can
_BURST, _BEHIND_SECONDS, _TURN_SECONDS = 100, 0.5, 0.02
_decode = msgspec.json.Decoder(Forecast | list[Forecast]).decode


class Subscription:
    """Forecasts are numbered, so what a broker or an outage has dropped shows as a jump in `n`, and is logged."""

    def __init__(
        self, settings: Broker, access: Access, on_status: Callable[[str, Status], None] | None = None
    ) -> None:
        """`on_status` is given each service's status with its topic."""
        self._status, self._on_status = f"{settings.prefix}/status", on_status
        statuses = [f"{self._status}/#"] if on_status else []
        self._session = Session(access, filters(settings, "forecast"), optional_filters=statuses)
        self._unread: asyncio.Queue[tuple[str, bytes, bool]] = asyncio.Queue()
        self._unread_bytes, self._unchecked, self._was_behind = 0, 0, False
        self._last: dict[str, tuple[int, int]] = {}

    @property
    def is_connected(self) -> bool:
        return self._session.connected.is_set()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[AsyncIterator[Forecast]]:
        """Subscribed from the start of the block."""
        async with self._session.open(self._receive) as session:
            if session.denied_filters:
                raise MtdgError(f"the broker at {session.access} denies a subscription to {session.denied_filters[0]}")
            yield self._forecasts()

    def _receive(self, topic: str, payload: bytes, receipt: Receipt | None, retained: bool) -> None:
        if self._on_status and topic.startswith(self._status):
            self._session.ack(receipt)
            with suppress(*BAD_JSON):
                self._on_status(topic, msgspec.json.decode(payload, type=Status))
            return
        self._unread.put_nowait((topic, payload, retained))
        self._unread_bytes += len(payload)
        self._session.ack(receipt)
        self._unchecked += not retained
        self._was_behind |= self._unchecked > _BURST + 4 * len(self._last)
        if self._unread_bytes > _UNREAD:
            self._session.set_reading(False)

    async def _next_payload(self) -> tuple[str, bytes, bool]:
        if self._unread_bytes < _UNREAD // 2:
            self._session.set_reading(True)
        while self._was_behind and self._unread.empty():
            with suppress(TimeoutError):
                async with asyncio.timeout(_BEHIND_SECONDS):
                    return await self._unread.get()
            self._was_behind, self._unchecked = False, 0
            with suppress(OSError):  # a full queue drops the newest, which only the standing forecast would show
                await self._session.subscribe_again()
        return await self._unread.get()

    async def _forecasts(self) -> AsyncIterator[Forecast]:
        turned = time.monotonic()
        while True:
            topic, payload, retained = await self._next_payload()
            self._unread_bytes -= len(payload)
            try:
                found = _decode(payload) if payload else []
            except BAD_JSON as error:
                log.warning("skipped a message on %r that is no forecast: %s", topic, error)
                continue
            for forecast in found if isinstance(found, list) else [found]:
                key = forecast.n, forecast.revision
                last = self._last.get(forecast.symbol)
                if last and retained and key <= last:
                    continue
                if last and (lost := forecast.n - last[0] - 1) > 0:
                    log.warning(
                        "%r: lost the forecasts for %d events, from n = %d: this subscriber fell behind or was cut off",
                        forecast.symbol, lost, last[0] + 1,
                    )  # fmt: skip
                self._last[forecast.symbol], given = key, time.monotonic()
                yield forecast
                self._was_behind |= (now := time.monotonic()) - given > _BEHIND_SECONDS
                if now - turned > _TURN_SECONDS:  # a consumer that never awaits would keep the session from running
                    await asyncio.sleep(0)
                    turned = now
