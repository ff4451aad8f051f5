"""The Binance feeds, against a local WebSocket server that plays recordings."""

import gzip
import json
from collections import Counter
from contextlib import asynccontextmanager

import pytest
from harness import until
from support import MS, T0, read_all, stream_quote, stream_trade
from websockets.asyncio.server import serve

from mtdg_stream import Quote


@asynccontextmanager
async def exchange(payloads):
    """Each route's first connection is dropped, its second goes silent, and its third plays to the end."""
    visits = Counter()

    async def handle(connection):
        route, _, names = connection.request.path.partition("stream?streams=")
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
