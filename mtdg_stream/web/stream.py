"""HTTP as a Sink: forecasts as server-sent events."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

from aiohttp import web

from mtdg_stream.messages import Forecast, encode_lines
from mtdg_stream.service.counters import Counters
from mtdg_stream.service.seams import Fault, Publication
from mtdg_stream.tasks import Watermark

#: A reader with this many bytes unread is cut off. A quiet stream gets a comment this often, which keeps proxies
#: from closing it, and finds a reader that has gone.
READER_BUFFER, _QUIET_SECONDS = 8 << 20, 15


@dataclass(eq=False)
class _Reader:
    request: web.Request
    symbols: set[str]
    unread: bytearray
    news: asyncio.Event = field(default_factory=asyncio.Event)


def _events(lines: bytes) -> bytes:
    return b"data: " + lines[:-1].replace(b"\n", b"\n\ndata: ") + b"\n\n" if lines else b""


class StreamSink:
    is_online = True

    def __init__(self, counters: Counters) -> None:
        self._counters, self._readers, self.delivered = counters, set[_Reader](), Watermark()

    @asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        try:
            yield
        finally:
            while self._readers:
                self._readers.pop().news.set()

    def send(self, publication: Publication) -> None:
        for reader in list(self._readers) if publication.kind == "forecast" else ():
            if len(reader.unread) > READER_BUFFER:
                self._readers.remove(reader)
                self._counters.report(
                    "slow_subscribers", str(reader.request.remote), "has stopped reading /stream, and was cut off"
                )
                if reader.request.transport:
                    reader.request.transport.abort()
            elif not reader.symbols or publication.symbol in reader.symbols:
                reader.unread += _events(publication.lines)
                reader.news.set()
        self.delivered.rise(publication.number)

    def faults(self) -> list[Fault]:
        return []

    async def stream(self, request: web.Request, symbols: set[str], standing: Iterable[Forecast]) -> web.StreamResponse:
        reader = _Reader(request, symbols, bytearray(_events(encode_lines(standing))))
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        response = web.StreamResponse(headers=headers)
        self._readers.add(reader)
        with suppress(ConnectionError):
            try:
                await response.prepare(request)
                while reader.unread or reader in self._readers:
                    text, reader.unread = bytes(reader.unread), bytearray()
                    reader.news.clear()
                    await response.write(text or b":\n\n")
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_QUIET_SECONDS if reader in self._readers else 0):
                            await reader.news.wait()
            finally:
                self._readers.discard(reader)
        return response
