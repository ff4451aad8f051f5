import json
import socket

import aiohttp
import pytest
from harness import numbered, simulated, until
from support import offline, send
from yarl import URL

from mtdg_stream import Model
from mtdg_stream.web import stream

TAPE = numbered(simulated(2, 100))


@pytest.fixture
async def client():
    async with aiohttp.ClientSession() as session:
        yield session


async def events(response, count):
    found = []
    while len(found) < count:
        if (line := await response.content.readline()).startswith(b"data: "):
            found.append(json.loads(line[6:]))
    return found


async def test_the_standing_forecast_the_model_and_the_stream(serving, client):
    expected = offline(TAPE, "BTC/USD")
    async with serving(http="127.0.0.1:0", swap="at-boundary") as (service, listener):
        everything = await client.get(service.page + "stream")
        send(listener, TAPE[:1], "BTC%2FUSD")
        await until(lambda: listener.forecasts)
        one = await client.get(service.page + "stream", params={"symbol": "BTC/USD"})
        assert "warming up" in (await (await client.get(service.page + "model/BTC/USD")).json())["error"]
        send(listener, TAPE[:1], "OTHER")
        send(listener, TAPE[1:], "BTC%2FUSD")
        assert (one.content_type, await events(one, len(expected))) == ("text/event-stream", expected)
        assert [f["symbol"] for f in await events(everything, 3)] == ["BTC/USD", "OTHER", "BTC/USD"]
        for name in ("BTC/USD", "BTC%2FUSD"):
            assert await (await client.get(URL(f"{service.page}forecast/{name}", encoded=True))).json() == expected[-1]
        assert (
            Model.from_json(await (await client.get(service.page + "model/BTC/USD")).read()).id == expected[-1]["model"]
        )
        for route in ("forecast/<b>", "model/<b>", "stream?symbol=<b>"):
            answer = await client.get(service.page + route)
            assert (answer.status, (await answer.json())["symbol"]) == (404, "<b>")
    assert await one.read() == b"\n"  # the stream ends with the service


async def test_a_reader_that_stalls_is_cut_off_and_the_others_get_everything(serving, client, monkeypatch):
    monkeypatch.setattr(stream, "READER_BUFFER", 3 << 20)
    tape = numbered(simulated(1, 25_000))
    async with serving(http="127.0.0.1:0", batch=True, model="unconditional") as (service, listener):
        with socket.socket() as stalled:
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            stalled.connect(("127.0.0.1", URL(service.page).port))
            stalled.sendall(b"GET /stream HTTP/1.1\r\nHost: x\r\n\r\n")
            good, seen = await client.get(service.page + "stream"), set()
            for start in range(0, len(tape) - 1, 2000):
                send(listener, tape[start : start + 2000], size=500)
                while max(seen, default=0) < (start + 2000) // 2:
                    seen.add((await events(good, 1))[0]["n"])
            await until(lambda: listener.count("slow_subscribers") == 1)
    assert seen == set(range(25_001))
