"""Every venue, against loopback servers that check what they are sent."""

import asyncio
import gzip
import json
import logging
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import databento_dbn as dbn
import pytest
from harness import until
from support import MS, T0, offline, read_all, stream_quote, stream_trade
from websockets.asyncio.server import serve

from mtdg_stream import InputError, Quote, Trade
from mtdg_stream.service import monitor
from mtdg_stream.venues import connection


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(monitor, "ROUND_SECONDS", 0.02)
    monkeypatch.setattr(connection, "backoff", lambda _: 0.01)


def iso(ms):
    return datetime.fromtimestamp((T0 // MS + ms) / 1000, UTC).isoformat()


def coinbase(k, book=True):
    match = {"type": "match", "trade_id": k, "side": "sell", "size": "1", "price": "101", "time": iso(10 * k + 5)}
    first = {"type": "snapshot", "bids": [["100", "5"]], "asks": [["101", "5"], ["102", "1"]]}
    change = {"type": "l2update", "changes": [["sell", "101", str(k)]], "time": iso(10 * k)}
    return [message | {"product_id": "X"} for message in (first if book else change, match)]


def bybit(k, book=True):
    update = {"s": "X", "b": [["100", "5"]] * book, "a": [["101", str(k)]], "u": k, "seq": 2 * k}
    trade = {"T": T0 // MS + 10 * k + 5, "s": "X", "S": "Buy", "v": "1", "p": "101", "BT": False, "seq": 2 * k + 1}
    return [
        {"topic": "orderbook.1.X", "type": "snapshot" if book else "delta", "data": update, "cts": T0 // MS + 10 * k},
        {"topic": "publicTrade.X", "type": "snapshot", "data": [trade, trade | {"BT": True}]},
    ]


def okx(k, book=True):
    update = {
        "bids": [["100", "5", "0", "1"]] * book,
        "asks": [["101", str(k), "0", "1"]],
        "ts": str(T0 // MS + 10 * k),
    }
    trade = {
        "tradeId": str(2 * k),
        "count": "2",
        "px": "101",
        "sz": "1",
        "side": "buy",
        "ts": str(T0 // MS + 10 * k + 5),
    }
    return [
        {
            "arg": {"channel": "bbo-tbt", "instId": "X"},
            "action": "snapshot" if book else "update",
            "data": [update | {"seqId": k, "prevSeqId": k - 1}],
        },
        {"arg": {"channel": "trades", "instId": "X"}, "data": [trade]},
    ]


def binance(k, book=True):
    quote = stream_quote(k, 101, k, e="bookTicker", T=T0 // MS + 10 * k)
    return [message | {"s": "X"} for message in (quote, stream_trade(k, 101, 10 * k + 5, e="aggTrade", a=k))]


#: Its messages, what it must be sent, how it rejects that, and the counter that shows a gap.
VENUES = {
    "binance": (binance, None, None, "gaps"),
    "coinbase": (
        coinbase,
        {"type": "subscribe", "product_ids": ["X"], "channels": ["matches", "level2_batch", "heartbeat"]},
        {"type": "error", "message": "Failed to subscribe", "reason": "X is not a valid product"},
        "gaps",
    ),
    "bybit": (
        bybit,
        {"op": "subscribe", "args": ["publicTrade.X", "orderbook.1.X"]},
        {"success": False, "ret_msg": "error:handler not found,topic:publicTrade.X", "op": "subscribe"},
        "book_gap",
    ),
    "okx": (
        okx,
        {"op": "subscribe", "args": [{"channel": "trades", "instId": "X"}, {"channel": "bbo-tbt", "instId": "X"}]},
        {"event": "error", "code": "60018", "msg": "Wrong URL or channel:trades,instId:X doesn't exist"},
        "book_gap",
    ),
}


@asynccontextmanager
async def feeding(serving, venue, symbols, handle, refuse=None, **settings):
    async with serve(handle, "127.0.0.1", 0, process_request=refuse) as server:
        url = {f"{venue}_url": f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"}
        async with serving(feeds=[f"{venue}:{symbols}"], **url, **settings) as parts:
            yield parts


@pytest.mark.parametrize("venue", VENUES)
async def test_a_refusal_a_drop_a_silence_a_malformed_message_and_a_gap(serving, caplog, venue):
    (write, request, rejection, counter), attempts, requests, pings = VENUES[venue], [], [], []

    def refuse(socket, _):
        attempts.append(socket)
        return socket.respond(503, "busy") if len(attempts) == 1 else None

    async def handle(socket):
        requests.append(json.loads(await socket.recv()) if request else None)
        turn = len(requests)
        plans = {1: [], 2: [*write(1), *write(2, False)], 3: write(3), 4: [*write(4), "{", *write(7, False)]}
        for message in plans.get(turn, write(8 if turn == 5 else turn + 4)):
            await socket.send(message if isinstance(message, str) else json.dumps(message))
        if turn == 1 and rejection:
            await socket.send(json.dumps(rejection))
            await until(lambda: "ALARM rejected" in caplog.text)
        if turn > 2:
            async for ping in socket:
                pings.append(ping)
                await socket.send('{"op":"ping","success":true}' if venue == "bybit" else "pong")

    async with feeding(serving, venue, "x=MINE", handle, refuse, watchdog="300ms", hold="5ms") as (_, listener):
        await until(
            lambda: listener.forecasts and listener.forecasts[-1]["ts"] >= T0 + 85 * MS and listener.count(counter)
        )
        await until(lambda: "rejected" not in str(listener.status["alarms"]) and listener.count("sides_agree") >= 5)
    assert requests[0] == request and listener.count("invalid") == 1 and listener.count("sides_disagree") == 0
    assert {f["symbol"] for f in listener.forecasts} == {"MINE"}
    assert "503" in caplog.text and "silent for 0.3 s" in caplog.text
    assert set(pings) == {"bybit": {'{"op":"ping"}'}, "okx": {"ping"}}.get(venue, set())
    assert (T0 + 75 * MS in {f["ts"] for f in listener.forecasts}) == (
        counter == "gaps"
    )  # no trade meets a broken book


@pytest.mark.parametrize("venue", ["coinbase", "bybit", "okx"])
async def test_a_recording_gives_the_same_events_live_and_its_sides_agree(serving, data, venue):
    (path,) = (data / "venue-stream").glob(f"{venue}*")
    tapes, agree = read_all(path), []

    async def handle(socket):
        for line in gzip.decompress(path.read_bytes()).decode().splitlines():
            await socket.send(line.split(" ", 1)[1])
        await socket.wait_closed()

    def events(forecasts):
        return [(f["ts"], f["last"] and f["last"]["state"]) for f in forecasts if f["revision"] == 0 and f["n"]]

    async with feeding(serving, venue, ",".join(tapes), handle, hold="1s") as (_, listener):
        await until(lambda: listener.count("messages") == sum(len(tape.messages) for tape in tapes.values()))
    for symbol, tape in tapes.items():
        assert events(f for f in listener.forecasts if f["symbol"] == symbol) == events(offline(tape.messages, symbol))
        for message in tape.messages:
            if isinstance(message, Quote):
                mid = (message.bid + message.ask) / 2
            else:
                agree.append((message.price > mid) == (message.side == "buy"))
    assert len(agree) > 60 and sum(agree) / len(agree) >= 0.95


async def test_two_venues_symbols_of_one_name_are_refused(serving):
    with pytest.raises(InputError, match="BTCUSDT comes twice.*bybit:BTCUSDT=BTCUSDT.BYBIT"):
        await serving(feeds=["binance:BTCUSDT", "bybit:btcusdt"]).__aenter__()


async def test_databento_resumes_with_nothing_lost_or_doubled_and_keeps_its_key(serving, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("DATABENTO_API_KEY", key := "db-" + "s3cret" * 4 + "abcde")
    levels, raw, asked = dbn.BidAskPair(100 * 10**9, 101 * 10**9, 3, 4), dbn.SType.RAW_SYMBOL, []
    records = [
        dbn.MBP1Msg(
            1,
            7,
            T0 + k // 3,
            (100 + k % 2) * 10**9,
            k + 1,
            dbn.Action("T"),
            dbn.Side("AB"[k % 2]),
            0,
            T0,
            levels=levels,
        )
        for k in range(20)
    ]

    async def gateway(reader, writer):
        writer.write(b"lsg_version=1.0.0\ncram=challenge\n")
        asked.append(fields := dict(pair.split("=") for pair in (await reader.readline()).decode().strip().split("|")))
        writer.write(b"success=0|error=Authentication failed.\n" if len(asked) == 1 else b"success=1|session_id=1\n")
        if len(asked) == 1:
            await until(lambda: "ALARM rejected" in caplog.text)
        else:
            while b"start_session" not in (line := await reader.readline()):
                fields |= dict(pair.split("=") for pair in line.decode().strip().split("|"))
            head = dbn.Metadata("GLBX.MDP3", T0, None, dbn.SType.INSTRUMENT_ID, None)
            due = [r for r in records if r.ts_event >= int(fields.get("start", 0))][: {2: 8, 3: 5}.get(len(asked))]
            writer.write(
                b"".join(map(bytes, [head, dbn.SymbolMappingMsg(0, 7, T0, raw, "ESH4", raw, "ESH4", T0, T0), *due]))
            )
            if len(asked) > 2:  # the third goes silent
                await reader.read()
        writer.close()

    async with await asyncio.start_server(gateway, "127.0.0.1", 0) as server:
        url = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with serving(feeds=["databento:GLBX.MDP3:ESH4"], databento_url=url, watchdog="1s") as (_, listener):
            await until(lambda: listener.count("messages") >= 20 and not listener.status["alarms"])
    trades = [
        Trade(r.ts_event, r.price / 1e9, r.size, ("sell", "buy")[k % 2], None, 100, 101, 3, 4)
        for k, r in enumerate(records)
    ]
    assert listener.forecasts == offline(trades, "ESH4") and listener.count("messages") == 20 and key not in caplog.text
    assert (asked[1]["slow_reader_behavior"], asked[1]["schema"], asked[2]["start"]) == ("warn", "mbp-1", str(T0 + 2))
