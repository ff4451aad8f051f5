"""The Binance feeds, against a local WebSocket server that plays recordings."""

import asyncio
import gzip
import json
import os
import time
from collections import Counter
from contextlib import asynccontextmanager

import pytest
from harness import until
from support import MS, T0, read_all, stream_quote, stream_trade
from websockets.asyncio.server import serve

from mtdg_stream import Quote
from mtdg_stream.service import monitor
from mtdg_stream.venues import connection as venue


@asynccontextmanager
async def exchange(payloads):
    """Each route's first connection is dropped, its second goes silent, and its third plays to the end."""
    visits = Counter()

    async def handle(connection):
        route, _, names = connection.request.path.removesuffix("&timeUnit=MICROSECOND").partition("stream?streams=")
        visits[route] += 1
        turn, third = min(visits[route], 3), -(-len(payloads) // 3)
        await (await connection.ping(b"echo this"))
        for payload in payloads[(turn - 1) * third : turn * third]:
            if json.loads(payload).get("stream", "").replace(
                "@trade", "@aggTrade" if route != "/" else "@trade"
            ) in names.split("/"):
                await connection.send(payload)
        await (connection.close(1001) if turn == 1 else connection.wait_closed())

    async with serve(handle, "127.0.0.1", 0) as server:
        yield f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}", visits


def written(market):
    for k in range(1, 91):
        timed = {"e": "bookTicker", "T": T0 // MS + 10 * k} if market == "binance-futures" else {}
        yield json.dumps({"stream": "btcusdt@bookTicker", "data": stream_quote(k, 101, k, **timed)})
        yield json.dumps(
            {
                "stream": "btcusdt@trade",
                "data": stream_trade(k, 100 + k % 2, 10 * k + 5, **{} if timed else {"M": True}),
            }
        )


@pytest.mark.parametrize("market", ["binance", "binance-futures"])
@pytest.mark.parametrize("origin", ["written", "recorded"])
async def test_forecasts_come_through_a_dropped_connection_and_a_silent_stream(
    serving, request, caplog, market, origin
):
    if origin == "written":
        payloads = list(written(market))
    else:
        path = (
            request.getfixturevalue("data")
            / "binance-stream"
            / ("spot" if market == "binance" else "usdm")
            / "btcusdt_20240808.gz"
        )
        payloads = [line.split(" ", 1)[1] for line in gzip.decompress(path.read_bytes()).decode().splitlines()[:3000]]
    last_trade = max(json.loads(payload)["data"]["T"] for payload in payloads if "@trade" in payload) * MS
    async with exchange(payloads) as (url, visits):
        urls = {"binance_url": url, "binance_futures_url": url}
        async with serving(feeds=[f"{market}:BTCUSDT"], watchdog="400ms", **urls) as (service, listener):
            await until(lambda: listener.forecasts and listener.forecasts[-1]["ts"] >= last_trade)
            assert service.counters.counts["feed_reconnects"] >= 2
    assert listener.forecasts[-1]["n"] > 20 and listener.forecasts[-1]["symbol"] == "BTCUSDT"
    assert set(visits) == ({"/"} if market == "binance" else {"/market/", "/public/"})
    assert "1001" in caplog.text and "silent for 0.4 s" in caplog.text


@pytest.mark.parametrize(("market", "share"), [("usdm", 0.97), ("spot", 0.90)])
def test_orders_meet_the_quote_that_they_traded_against(data, market, share):
    met, quote, order = [], None, None
    for message in read_all(data / "binance-stream" / market)["BTCUSDT"].messages:
        if isinstance(message, Quote):
            quote = message
        elif quote and order != (order := (message.ts, message.side)):
            met.append(message.price == (quote.ask if message.side == "buy" else quote.bid))
    assert len(met) > 5000 and sum(met) / len(met) >= share


@asynccontextmanager
async def feeding(serving, handle, refuse=None, **settings):
    async with serve(handle, "127.0.0.1", 0, process_request=refuse) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with serving(feeds=["binance:BTCUSDT"], binance_url=url, hold="5ms", **settings) as parts:
            yield parts


def kinds(listener):
    return [alarm["kind"] for alarm in listener.status.get("alarms", [])]


async def test_a_wait_is_honoured_and_a_barred_region_is_not_tried_again(serving, monkeypatch):
    monkeypatch.setattr(monitor, "ROUND_SECONDS", 0.02)
    attempts = []

    def refuse(connection, _):
        attempts.append(time.monotonic())
        response = connection.respond(429 if len(attempts) == 1 else 451, "no")
        response.headers["Retry-After"] = "1"
        return response

    async with feeding(serving, None, refuse) as (_, listener):
        await until(lambda: kinds(listener) == ["exchange"])
        await until(lambda: kinds(listener) == ["barred"])
        assert "stream.binance.us" in listener.status["alarms"][0]["detail"]
    assert len(attempts) == 2 and attempts[1] - attempts[0] >= 1


async def test_the_gate_keeps_to_the_connection_limit():
    gate = venue.Gate()
    for _ in range(gate.ATTEMPTS):
        await gate.wait()
    await asyncio.wait([one_more := asyncio.create_task(gate.wait())], timeout=0)
    assert one_more.cancel()


async def test_a_shutdown_notice_loses_nothing_and_a_jump_in_the_ids_is_counted(serving):
    paths = []

    async def handle(connection):
        paths.append(connection.request.path)
        for k in range(1, 21) if len(paths) == 1 else [*range(15, 31), *range(40, 50)]:
            await connection.send(json.dumps(stream_trade(k, 100, 0, M=True) | {"T": T0 // 1000 + k}))
            if k == 10:
                await connection.send('{"stream":"!serverShutdown","data":{"e":"serverShutdown","E":1}}')
        await connection.wait_closed()

    async with feeding(serving, handle, price_change="trade-price") as (_, listener):
        await until(lambda: listener.count("messages") == 40)
        assert (listener.count("gaps"), listener.count("missing"), kinds(listener)) == (1, 9, ["gaps"])
    assert listener.forecasts[-1]["ts"] == T0 + 49_000 and paths[1].endswith("&timeUnit=MICROSECOND")


async def test_a_socks_proxy_in_the_environment_is_used(serving, monkeypatch):
    monkeypatch.setattr(venue, "DOWN_SECONDS", 0)
    greetings = []

    async def proxy(reader, writer):
        greetings.append(await reader.read(1))
        writer.close()

    async with await asyncio.start_server(proxy, "127.0.0.1", 0) as server:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        port = server.sockets[0].getsockname()[1]
        monkeypatch.setenv("socks_proxy", f"socks5h://127.0.0.1:{port}")
        async with serving(feeds=["binance:BTCUSDT"], binance_url=f"wss://127.0.0.1:{port}") as (_, listener):
            await until(lambda: kinds(listener) == ["exchange"])
    assert greetings[0] == b"\x05"
