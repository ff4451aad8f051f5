"""The routes. The live page polls, so a slow browser only slows itself."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from importlib.resources import files

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from mtdg_stream.alarms import HARMLESS, NEVER_HEARD, detail
from mtdg_stream.config import parse_address
from mtdg_stream.errors import cannot_listen
from mtdg_stream.messages import Alarm, encode
from mtdg_stream.service.core import Service
from mtdg_stream.service.monitor import ROUND_SECONDS
from mtdg_stream.service.worker import Worker
from mtdg_stream.web.metrics import Metrics
from mtdg_stream.web.stream import StreamSink

_CARDS = 24
_POLICY = "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"


def _live(service: Service, search: str) -> dict[str, object]:
    monitor = service.monitor
    matches = [symbol for symbol in monitor.watches if search.casefold() in symbol.casefold()]
    cards, alarms = [], list(monitor.health.alarms.values())
    alarmed = {alarm.symbol for alarm in alarms}
    for symbol in sorted(matches, key=lambda symbol: (symbol not in alarmed, symbol))[:_CARDS]:
        watch, worker = monitor.watches[symbol], service.symbols[symbol]
        cards.append(
            {
                "symbol": symbol,
                "forecast": watch.forecast,
                "trail": watch.trail,
                "swaps": list(worker.swaps),
                "model_age": monitor.model_age_of(worker),
                "silence": monitor.silence_of(worker),
                "counters": watch.counters,
                "alarms": [alarm.kind for alarm in alarms if alarm.symbol == symbol],
            }
        )
    return {"connected": monitor.is_online, "matches": len(matches), "cards": cards, "alarms": alarms[:_CARDS]}


def _json(body: bytes, status: int = 200) -> web.Response:
    return web.Response(
        body=body, status=status, content_type="application/json", headers={"Cache-Control": "no-store"}
    )


def _not_found(symbol: str, cause: str) -> web.HTTPNotFound:
    return web.HTTPNotFound(text=encode({"symbol": symbol, "error": cause}).decode(), content_type="application/json")


async def _asset(name: str, kind: str, _: web.Request) -> web.Response:
    body = files(__package__).joinpath(name).read_bytes()
    return web.Response(body=body, content_type=kind, charset="utf-8", headers={"Content-Security-Policy": _POLICY})


def _application(service: Service, sink: StreamSink) -> web.Application:
    routes, cached = web.RouteTableDef(), (0.0, "", b"")

    def worker_of(symbol: str) -> Worker:
        if symbol not in service.symbols:
            raise _not_found(symbol, "unknown symbol: none of its messages has been taken, and no --symbol names it")
        return service.symbols[symbol]

    @routes.get("/forecast/{symbol:.+}")
    async def forecast(request: web.Request) -> web.Response:
        worker = worker_of(request.match_info["symbol"])
        if not (standing := worker.engine.forecast):
            raise _not_found(worker.symbol, "no forecast yet: no message has come within its hours")
        return _json(encode(standing))

    @routes.get("/model/{symbol:.+}")
    async def model(request: web.Request) -> web.Response:
        if not (worker := worker_of(request.match_info["symbol"])).served:
            raise _not_found(worker.symbol, "no model yet: it is warming up")
        return _json(worker.served.document)

    @routes.get("/stream", allow_head=False)
    async def stream(request: web.Request) -> web.StreamResponse:
        wanted = set(request.query.getall("symbol", []))
        workers = [*map(worker_of, wanted)] or service.symbols.values()
        return await sink.stream(request, wanted, [f for worker in workers if (f := worker.engine.forecast)])

    @routes.get("/metrics")
    async def metrics(_: web.Request) -> web.Response:
        text = await asyncio.to_thread(generate_latest, Metrics(service))
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    @routes.get("/healthz")
    async def health(_: web.Request) -> web.Response:
        return _json(encode(status := service.monitor.status()), 200 if status.state == "online" else 503)

    @routes.get("/readyz")
    async def readiness(request: web.Request) -> web.Response:
        monitor, wanted = service.monitor, request.query.getall("symbol", [])
        alarms = [a for a in monitor.health.alarms.values() if not wanted or a.symbol is None or a.symbol in wanted]
        unknown = [name for name in wanted if name not in service.symbols and all(a.symbol != name for a in alarms)]
        alarms += (Alarm(name, "silent", time.time_ns(), detail("silent", NEVER_HEARD)) for name in unknown)
        is_ready = monitor.is_online and all(alarm.kind == HARMLESS for alarm in alarms)
        answer = {"ready": is_ready, "state": "online" if monitor.is_online else "offline", "alarms": alarms}
        return _json(encode(answer), 200 if is_ready else 503)

    @routes.get("/live.json")
    async def live(request: web.Request) -> web.Response:
        nonlocal cached
        search = request.query.get("search", "")
        if time.monotonic() > cached[0] + ROUND_SECONDS or search != cached[1]:
            cached = time.monotonic(), search, encode(_live(service, search))
        return _json(cached[2])

    routes.get("/")(partial(_asset, "live.html", "text/html"))
    routes.get("/live.js")(partial(_asset, "live.js", "text/javascript"))
    application = web.Application()
    application.add_routes(routes)
    return application


@asynccontextmanager
async def web_server(address: str, service: Service, sink: StreamSink) -> AsyncIterator[str]:
    """Yields the live page's URL."""
    host, port = parse_address(address, "http")
    runner = web.AppRunner(_application(service, sink), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise cannot_listen("the web server", address, "--http", error) from None
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()
