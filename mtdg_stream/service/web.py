"""The HTTP side: /metrics, /healthz and the live page. The page polls, so a slow browser only slows itself."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from mtdg_stream.config import parse_address
from mtdg_stream.messages import encode
from mtdg_stream.service.broker import cannot_listen
from mtdg_stream.service.metrics import Metrics
from mtdg_stream.service.monitor import ROUND_SECONDS, Monitor

_CARDS = 24
_POLICY = "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"


def _live(monitor: Monitor, search: str) -> dict[str, Any]:
    matches = [symbol for symbol in monitor.watches if search.casefold() in symbol.casefold()]
    cards = []
    for symbol in sorted(matches, key=lambda symbol: (not monitor.watches[symbol].alarms, symbol))[:_CARDS]:
        watch, lane = monitor.watches[symbol], monitor.hub.lanes[symbol]
        cards.append(
            {
                "symbol": symbol,
                "forecast": watch.forecast,
                "trail": watch.trail,
                "swaps": list(lane.swaps),
                "model_age": monitor.model_age_of(lane),
                "silence": monitor.silence_of(lane),
                "counters": watch.counters,
                "alarms": sorted(watch.alarms),
            }
        )
    return {"connected": monitor.hub.is_connected, "matches": len(matches), "cards": cards}


def _application(monitor: Monitor) -> web.Application:
    cached: tuple[float, str, bytes] = (0, "", b"")

    async def metrics(_: web.Request) -> web.Response:
        text = await asyncio.to_thread(generate_latest, Metrics(monitor))
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(_: web.Request) -> web.Response:
        status = monitor.status()
        return web.json_response(status, status=200 if status["state"] == "online" else 503)

    async def live(request: web.Request) -> web.Response:
        nonlocal cached
        search = request.query.get("search", "")
        if time.monotonic() > cached[0] + ROUND_SECONDS or search != cached[1]:
            cached = time.monotonic(), search, encode(_live(monitor, search))
        return web.Response(body=cached[2], content_type="application/json", headers={"Cache-Control": "no-store"})

    def asset(name: str, kind: str) -> Any:
        body = files(__package__).joinpath(name).read_bytes()

        async def serve(_: web.Request) -> web.Response:
            return web.Response(
                body=body, content_type=kind, charset="utf-8", headers={"Content-Security-Policy": _POLICY}
            )

        return serve

    application = web.Application()
    routes = {"/metrics": metrics, "/healthz": health, "/live.json": live}
    routes |= {"/": asset("live.html", "text/html"), "/live.js": asset("live.js", "text/javascript")}
    application.add_routes(web.get(path, handler) for path, handler in routes.items())
    return application


@asynccontextmanager
async def web_server(address: str, monitor: Monitor) -> AsyncIterator[str]:
    """Yields the live page's URL."""
    host, port = parse_address(address, "http")
    runner = web.AppRunner(_application(monitor), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise cannot_listen("the web server", address, "--http", error) from None
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()
