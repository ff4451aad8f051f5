"""The service in this process, with real brokers."""

import asyncio
import json
import random
import socket
import time
import urllib.request
from contextlib import aclosing
from itertools import pairwise

import pytest
from harness import MOSQUITTO, Mosquitto, numbered, simulated, until
from support import T0, ScriptedFit, Unpausable, offline, require, send, write

from mtdg_stream import InputError, MtdgError, Quote, Trade, replay, subscribe
from mtdg_stream.config import DAY, SECOND
from mtdg_stream.messages import encode
from mtdg_stream.service import monitor, router
from mtdg_stream.tapes.simulated import as_table
from mtdg_stream.transport import payloads
from mtdg_stream.transport.mqtt import broker, pacing
from mtdg_stream.transport.mqtt.play import play

TAPE = numbered(simulated(3, 150))
DAY_LENGTH = len(TAPE) // 3


@pytest.fixture(autouse=True)
def _quick_rounds(monkeypatch):
    monkeypatch.setattr(monitor, "ROUND_SECONDS", 0.02)


async def get(url):
    return (await asyncio.to_thread(lambda: urllib.request.urlopen(url).read())).decode()


async def test_played_symbols_get_the_offline_forecasts_on_their_own_topics(serving):
    tapes = {"BTC/USD+#%": simulated(3, 400, seed=1), "<b>": simulated(2, 400, seed=2)}
    async with serving(swap="at-boundary", horizons=[5]) as (service, listener):
        await play(tapes, service.config.broker, service.access, None, 0)
        expected = {symbol: offline(numbered(days), symbol, horizons=[5]) for symbol, days in tapes.items()}
        await until(lambda: len(listener.forecasts) >= sum(map(len, expected.values())))
        for symbol in tapes:
            assert [f for f in listener.forecasts if f["symbol"] == symbol] == expected[symbol]
        async with aclosing(subscribe("BTC/USD+#%", broker=str(service.access))) as forecasts:
            assert json.loads(encode(await anext(forecasts))) == expected["BTC/USD+#%"][-1]  # retained
        (model,) = (m for m in listener.models if m["symbol"] == "<b>")
        assert (model["estimator"], model["days"], model["first_event"]) == ("gmm", ["2024-01-08"], 400)
        assert (model["id"], len(model["parameters"]["A"])) == (expected["<b>"][-1]["model"], 5)


async def test_batch_publishes_arrays(serving):
    async with serving(batch=True) as (_, listener):
        send(listener, TAPE[:DAY_LENGTH], size=1000)
        await until(lambda: listener.forecasts)
        assert listener.forecasts == offline(TAPE[:DAY_LENGTH])


async def test_forecasts_flow_during_a_refit_and_none_is_lost_or_repeated_at_the_swap(serving, tmp_path):
    script = write(tmp_path, "script", "hang")
    async with serving({"fit": ScriptedFit(script)}) as (service, listener):
        send(listener, TAPE[: DAY_LENGTH + 101])
        await until(lambda: listener.forecasts and listener.forecasts[-1]["n"] == 200)
        assert len(service.refits.pending) == 1 and {f["model"] for f in listener.forecasts} == {"warmup"}
        script.write_text("fit")
        await until(lambda: listener.models)
        send(listener, TAPE[DAY_LENGTH + 101 : 2 * DAY_LENGTH])
        await until(lambda: listener.forecasts[-1]["n"] == 300)
    keys = [(f["n"], f["revision"]) for f in listener.forecasts]
    assert all(b in ((a[0], a[1] + 1), (a[0] + 1, 0)) for a, b in pairwise(keys))
    first = next(f for f in listener.forecasts if f["model"] != "warmup")
    assert (first["n"], first["scored"], listener.models[0]["first_event"]) == (200, 199, 200)


async def test_a_fit_that_fails_leaves_the_old_model_serving(serving, tmp_path, caplog):
    faults = {
        "raise": "no good",
        "invalid": "invalid model",
        "other rule": "price_change",
        "hang": "more than 1 s",
        "die": "died",
    }
    script, days = write(tmp_path, "script", "fit"), simulated(8, 50)
    async with serving({"fit": ScriptedFit(script)}, swap="at-boundary", fit_timeout="1s") as (_, listener):
        for k, action in enumerate(["fit", "fit", *faults, "fit"]):
            script.write_text(action)
            send(listener, days[k].messages())
            await until(lambda k=k: listener.forecasts and listener.forecasts[-1]["n"] == 50 * (k + 1))
            if action in faults:
                assert listener.forecasts[-1]["model"] == listener.models[0]["id"]
                assert faults[action] in caplog.text
        await until(lambda: listener.count("fit_failures") == 5 and len(listener.models) == 2)


async def test_one_symbols_wait_or_fault_does_not_stop_another(serving, tmp_path):
    async with serving({"fit": ScriptedFit(write(tmp_path, "script", "hang"))}, swap="at-boundary") as (
        service,
        listener,
    ):
        service.symbols.add("BROKEN").engine.push = lambda _: 1 / 0
        for symbol, length in (("WAITING", len(TAPE)), ("BROKEN", 9), ("X", DAY_LENGTH)):
            send(listener, TAPE[:length], symbol)
        await until(lambda: listener.count("fault") == 9 and offline(TAPE[:DAY_LENGTH])[-1] in listener.forecasts)
        assert max(f["n"] for f in listener.forecasts if f["symbol"] == "WAITING") == 150


async def test_a_live_day_closes_by_the_clock_and_a_played_one_does_not(serving):
    day, now = simulated(1, 150)[0], [0]
    now[0] = int(day.ts[-1])
    async with serving({"clock": lambda: now[0]}, hours="09:30-16:00", tz="America/New_York") as (service, listener):
        send(listener, day.messages(), "LIVE")
        send(listener, day._replace(ts=day.ts - 30 * DAY).messages(), "PLAYED")
        await until(lambda: listener.count("messages") == 2 * len(day.ts))
        now[0] = T0 + 6 * 3600 * SECOND - 1  # just before the close
        await service.monitor.make_round()
        assert not len(service.refits.pending) and not listener.models
        now[0] += 5 * SECOND
        await until(lambda: listener.forecasts[-1]["model"] != "warmup")
        assert [(m["symbol"], m["fit"]["events"]) for m in listener.models] == [("LIVE", 150)]
        assert not service.symbols["PLAYED"].engine.window


def bad_payload(rng):
    good = {"type": "trade", "ts": T0, "price": 10.0, "size": 1, "side": "buy", "seq": 5}
    spoilt = {
        "type": ["bar", 3],
        "ts": [T0 // 10**5, T0 // 10**10, -1, 10**30, "now", 1.5, None, 4 * T0],
        "price": [float("nan"), float("inf"), -1, 0, "1,0", 1e-12, None, 1e300, [1]],
        "size": [-1, float("nan"), {}],
        "side": ["long", 0, "\ud800"],
        "seq": [-1, 2**64, 0.5],
    }
    if rng.random() < 0.7:
        key = rng.choice(list(spoilt))
        return json.dumps(good | {key: rng.choice(spoilt[key])}).encode()
    return rng.choice(
        [json.dumps(good).encode()[: rng.randrange(60)], b"\0" + rng.randbytes(30), b"[" * rng.randint(1, 40), b"null"]
    )


async def test_100_000_bad_payloads_change_no_forecast_and_do_not_flood_the_log(serving, caplog):
    rng = random.Random(0)
    async with serving(swap="at-boundary") as (service, listener):

        def receive(payload):
            messages = payloads.decode(payload, service.symbols["X"].refuse)
            service.router.take(Unpausable(), "X", messages, None)

        service.symbols.add("X")
        for k in range(100_000):
            if k % 100 == 0 and k // 100 < len(TAPE):
                receive(encode(TAPE[k // 100]))
                await asyncio.sleep(0)
            receive(bad_payload(rng))
        listener.session.publish("mtdg/feed/X", b"and one through the broker")
        expected = offline(TAPE)
        await until(
            lambda: len(listener.forecasts) >= len(expected) and sum(listener.status["refused"].values()) == 100_001
        )
    assert listener.forecasts == expected
    assert 10 < caplog.text.count("refused") < 500


async def test_one_wild_timestamp_neither_rolls_the_day_nor_silences_the_symbol(serving):
    wild = [Quote(T0 + days * DAY, 1, 2) for days in (200, 40_000)] + [Quote(time.time_ns(), 1, 2)]
    after_a_break = [Quote(m.ts + 60 * DAY, 99, 100) for m in TAPE[:2]]
    async with serving(swap="at-boundary") as (_, listener):
        send(
            listener,
            [*TAPE[:50], wild[0], *TAPE[50:99], wild[1], *TAPE[99:150], wild[2], *TAPE[150:DAY_LENGTH], *after_a_break],
            size=1,
        )
        await until(lambda: listener.count("messages") == DAY_LENGTH + 2)
        assert listener.count("future") == 3
    assert listener.forecasts == offline(TAPE[:DAY_LENGTH] + after_a_break)


async def test_limits_on_symbols(serving):
    async with serving(max_symbols=2) as (_, listener):
        for symbol in ("A", "B", "C", "x" * 65, "a%0Ab"):
            send(listener, TAPE[:1], symbol)
        await until(lambda: listener.status.get("refused") == {"too_many_symbols": 1, "bad_symbol": 2})


async def test_playing_a_tape_twice_says_why_nothing_happens(serving, caplog):
    days = simulated(1, 600)
    async with serving() as (service, listener):
        for turn in range(2):
            await play({"X": days}, service.config.broker, service.access, None, 0)
            await until(
                lambda turn=turn: (listener.count("messages"), listener.count("duplicate")) == (1201, 1201 * turn)
            )
    assert "played twice" in caplog.text and "has been forecast past this tape's start" in caplog.text


async def test_play_keeps_pace_with_the_service_so_a_short_broker_queue_loses_nothing(serving, tmp_path, monkeypatch):
    require(MOSQUITTO, "needs Mosquitto")
    monkeypatch.setattr(pacing, "_MESSAGES_AHEAD", 1500)
    with Mosquitto(tmp_path, "max_queued_messages 8\nmax_inflight_messages 1") as short:
        async with serving(broker=short.url, batch=True, model="unconditional") as (service, _):
            await play({"X": simulated(1, 10_000)}, service.config.broker, service.access, None, 0)
            assert service.monitor.totals["messages"] > 17_000
            await until(lambda: service.monitor.totals["messages"] == 20_001)


async def test_book_says_when_the_feed_has_no_sizes(serving, caplog):
    async with serving(model="book", price_change="trade-price") as (_, listener):
        send(listener, [message for message in TAPE[:60] if isinstance(message, Trade)])
        await until(lambda: listener.count("messages") == 30)
    assert caplog.text.count("no quote sizes") == 1


async def test_history_fills_the_window_before_the_first_forecast(serving, tmp_path):
    for k, day in enumerate(simulated(3, 150)[:2]):
        as_table(day).write_csv(tmp_path / f"X_2024-01-0{8 + k}.csv")
    async with serving(history=[str(tmp_path / "X_2024-01-08.csv"), str(tmp_path / "X_2024-01-09.csv")]) as (
        _,
        listener,
    ):
        send(listener, TAPE[DAY_LENGTH:])
        await until(lambda: listener.count("messages") == DAY_LENGTH)
        assert listener.count("late") == DAY_LENGTH  # the model has seen that day
    assert (listener.forecasts[0]["n"], listener.forecasts[0]["model"]) == (0, offline(TAPE)[-1]["model"])


async def test_a_recording_replays_to_the_live_score(serving, tmp_path):
    messages = [*TAPE[:40], *TAPE[30:]]
    messages[60] = Trade(TAPE[45].ts, 100.0, side="buy", seq=messages[60].seq)  # out of time order
    async with serving(swap="at-boundary", record=str(tmp_path / "tape")) as (_, listener):
        send(listener, [*messages, Quote(TAPE[-1].ts + DAY, 1, 2)], "..%2FX")
        await until(lambda: listener.count("messages") == len(TAPE) + 1 and listener.count("swaps") == 3)
    result = replay(tmp_path / "tape", order=5).symbols["../X"]
    assert result.models["gmm"].cross_entropy == pytest.approx(listener.forecasts[-1]["cross_entropy"], abs=1e-12)
    assert [path.name for path in (tmp_path / "tape").iterdir()] == ["%2E.%2FX"]


async def test_alarms_metrics_and_health(serving, caplog):
    def trades(day, sides):
        return [Trade(T0 + day * DAY + k, 10.0, side=side) for k, side in enumerate(sides)]

    now = [T0 + DAY + 3600 * SECOND]
    settings = {"http": "127.0.0.1:0", "price_change": "trade-price", "hours": "14:00-18:00", "swap": "at-boundary"}
    async with serving({"clock": lambda: now[0]}, **settings) as (service, listener):
        send(listener, trades(0, (["buy"] * 50 + ["sell"] * 50) * 3) + trades(1, ["buy", "sell"] * 150))
        await until(lambda: [a["kind"] for a in listener.status.get("alarms", [])] == ["worse_than_baseline"])
        assert json.loads(await get(service.page + "readyz"))["ready"]
        now[0] += 301 * SECOND
        await until(lambda: len(listener.status["alarms"]) == 2 and listener.count("messages") == 600)
        metrics = await get(service.page + "metrics")
        assert json.loads(await get(service.page + "healthz"))["alarms"][0]["kind"] == "silent"
        now[0] += 3 * 3600 * SECOND  # after the close, silence is no alarm
        await until(lambda: len(listener.status["alarms"]) == 1)
    assert "ALARM silent" in caplog.text and "ALARM worse_than_baseline" in caplog.text
    for line in (
        "messages_total 600.0",
        'feed_silence_seconds{symbol="X"} 301.0',
        "refit_seconds_count 1.0",
        "latency_seconds_count 3.0",
    ):
        assert f"mtdg_{line}" in metrics
    for name in (
        "skipped_total",
        "gaps_total",
        "queue_depth_bytes",
        "model_age_seconds",
        "fit_failures_total",
        "cross_entropy",
    ):
        assert f"\nmtdg_{name}" in metrics


async def test_a_fast_feed_waits_and_a_stalled_subscriber_is_cut_off(serving, monkeypatch):
    monkeypatch.setattr(router, "OUTBOX", 20_000)
    monkeypatch.setattr(broker, "SUBSCRIBER_BUFFER", 1 << 20)
    days = simulated(1, 25_000)
    async with serving(batch=True, model="unconditional") as (service, listener):
        with socket.socket() as stalled:
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            stalled.connect(("127.0.0.1", service.access.port))
            stalled.sendall(
                b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01s" + b"\x82\x06\x00\x01\x00\x01#\x00"
            )  # CONNECT, SUBSCRIBE
            await play({"X": days}, service.config.broker, service.access, None, 0)
            await until(lambda: listener.count("messages") == 50_001)
        assert listener.count("slow_subscribers") == 1
    assert {f["n"] for f in listener.forecasts} == set(range(25_001))


async def test_a_feed_that_cannot_wait_overflows_and_is_counted(serving, monkeypatch, tmp_path):
    monkeypatch.setattr(router, "BACKLOG_DROP", 20_000)
    monkeypatch.setattr(router, "BEHIND_FITS", 20_000)
    async with serving({"fit": ScriptedFit(write(tmp_path, "script", "hang"))}, swap="at-boundary") as (service, _):
        for message in TAPE:
            service.router.take(Unpausable(), "X", [message], None)
        assert service.router.backlog_bytes <= 41_200
        assert service.counters.refused["overflow"] == len(TAPE) - DAY_LENGTH - len(service.symbols["X"].backlog) > 0


async def test_a_symbol_that_waits_for_its_fit_holds_up_no_other_and_loses_nothing(
    serving, mosquitto, monkeypatch, tmp_path
):
    monkeypatch.setattr(router, "BACKLOG_PAUSE", 10_000)
    settings = {"hooks": {"fit": ScriptedFit(write(tmp_path, "script", "hang"))}, "swap": "at-boundary"}
    async with serving(broker=mosquitto.url, **settings) as (_, listener):
        send(listener, TAPE, size=1)  # more than the broker's window
        send(listener, TAPE[:DAY_LENGTH], "OTHER")
        await until(lambda: offline(TAPE[:DAY_LENGTH], "OTHER")[-1] in listener.forecasts)
    async with serving(swap="at-boundary") as (_, listener):  # on another broker: the store alone has the rest
        await until(lambda: offline(TAPE)[-1] in listener.forecasts)


@pytest.mark.parametrize("size", [1, 400])
async def test_conflation_keeps_what_the_score_needs(serving, size):
    settings = {"model": "book", "swap": "at-boundary"}
    expected = offline(TAPE, model="book")
    async with serving(conflate=True, **settings) as (_, listener):
        send(listener, TAPE, size=size)
        await until(lambda: listener.count("forecasts") + listener.count("conflated") == len(expected))
        assert listener.count("conflated") or size == 1
    assert all(forecast in expected for forecast in listener.forecasts)
    assert {f["n"]: f for f in listener.forecasts} == {f["n"]: f for f in expected}
    assert {f["last"]["n"] for f in listener.forecasts if f["last"]} == set(range(expected[-1]["scored"]))


async def test_two_instances_share_a_broker(serving, mosquitto, tmp_path):
    def instance(name):
        return serving(broker=mosquitto.url, instance=name, symbols=[name.upper()], state_dir=str(tmp_path / name))

    async with instance("a") as (_, listener), instance("b"):
        for symbol, length in (("A", 11), ("B", 21), ("C", 31)):
            send(listener, TAPE[:length], symbol)
        await until(
            lambda: (
                [listener.statuses.get(f"mtdg/status/{name}", {}).get("counters", {}).get("messages") for name in "ab"]
                == [11, 21]
            )
        )
        assert not any(status["refused"] for status in listener.statuses.values())  # each hears only its own
    assert [f for f in listener.forecasts if f["symbol"] == "B"] == offline(TAPE[:21], "B")
    assert {f["symbol"] for f in listener.forecasts} == {"A", "B"}


async def test_a_retained_feed_message_is_counted_and_not_taken(serving, mosquitto):
    async with serving(broker=mosquitto.url) as (_, listener):
        listener.session.publish("mtdg/feed/X", encode(TAPE[0]), retain=True)
        await until(lambda: listener.count("messages") == 1)
    async with serving(broker=mosquitto.url) as (_, listener):
        await until(lambda: listener.count("retained") == 1)


async def test_ports_in_use_and_listening_beyond_loopback_are_refused(serving):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        for setting in ("listen", "http"):
            with pytest.raises(MtdgError, match=f"cannot listen on {address}: Address already in use.*--{setting}"):
                await serving(**{setting: address}).__aenter__()
    with pytest.raises(InputError, match="beyond loopback"):
        await serving(listen="0.0.0.0:0").__aenter__()
