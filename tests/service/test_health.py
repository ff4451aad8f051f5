"""The alarms that the service judges by the clock, and what must not be left standing."""

import asyncio
import json
import random
import re
import shutil
import signal
import time
import urllib.error
import urllib.request
from itertools import count, islice

import pytest
from harness import CONFIGS, MOSQUITTO, MTDG, Listener, Mosquitto, Process, numbered, serve, simulated, until
from msgspec.structs import replace
from support import T0, ScriptedFit, market, offline, require, send, write

from mtdg_stream import MtdgError, Trade
from mtdg_stream.config import SECOND
from mtdg_stream.messages import encode
from mtdg_stream.service import health, monitor, refits
from mtdg_stream.store.sqlite import SqliteStore
from mtdg_stream.tapes.simulated import as_table
from mtdg_stream.tasks import background
from mtdg_stream.transport.mqtt import lookout, session

TAPE = numbered(simulated(2, 150))
DAY = TAPE[: len(TAPE) // 2]


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(monitor, "ROUND_SECONDS", 0.02)
    monkeypatch.setattr(lookout, "LOOK_SECONDS", 0.05)
    monkeypatch.setattr(session, "RETRY_SECONDS", 0.1)
    monkeypatch.setattr(refits, "RETRY_SECONDS", 0.1)
    for name in ("REFUSALS_SECONDS", "GAP_SECONDS", "HELD_UP_SECONDS"):
        monkeypatch.setattr(health, name, 0.2)


async def get(url):
    def fetch():
        try:
            return 200, urllib.request.urlopen(url).read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    return await asyncio.to_thread(fetch)


def alarms(status):
    return {(a["symbol"], a["kind"]) for a in status.get("alarms", []) if a["kind"] != "worse_than_baseline"}


async def test_a_live_feed_broken_at_random_raises_each_alarm_everywhere_and_ends_it(serving, caplog):
    ids, now = count(10**9), [T0]
    faults = [
        ("silent", lambda q, t: []),
        ("refused", lambda q, t: [q, replace(t, price=-1)]),
        ("refused", lambda q, t: [q, q, t, t]),
        ("gaps", lambda q, t: [t]),
        ("gaps", lambda q, t: [replace(q, seq=next(ids)), t]),
        ("lagging", lambda q, t: [replace(m, ts=m.ts - 100 * SECOND) for m in (q, t)]),
        ("quotes_frozen", lambda q, t: [replace(q, bid=50, ask=200, bid_size=1, ask_size=1), t]),
    ]
    fault, sound = [None], []  # and the ends of the last sound batches

    async def feed():
        numbers, pairs = count(), market(0)
        while True:
            batch = [[replace(m, seq=next(numbers)) for m in pair] for pair in islice(pairs, 20)]
            now[0] = batch[-1][1].ts
            send(listener, [m for pair in batch for m in (fault[0](*pair) if fault[0] else pair)])
            await asyncio.sleep(0.01)
            sound[:] = [] if fault[0] else [*sound[-4:], now[0]]
            await until(keeps_up)  # or on a busy machine the feed outruns the service

    def keeps_up():
        return len(sound) < 5 or ("X" in service.symbols and service.symbols["X"].engine.ts >= sound[0])

    settings = {"http": "127.0.0.1:0", "silence": "5s", "symbols": ["X"], "model": "unconditional"}
    async with serving({"clock": lambda: now[0]}, **settings) as (service, listener), background(feed()):
        for kind, change in random.Random(0).sample(faults, len(faults)):
            taken = listener.count("messages")
            await until(lambda taken=taken: listener.count("messages") > taken + 100 and not alarms(listener.status))
            while (await get(service.page + "readyz"))[0] != 200:
                pass
            fault[0] = change
            if kind == "lagging":
                await until(lambda: service.symbols["X"].engine.ts < now[0] - 5 * SECOND)
            await until(lambda kind=kind: ("X", kind) in alarms(listener.status))
            found, metrics = [], ""
            while not found or f'mtdg_alarm{{kind="{kind}",symbol="X"}} 1.0' not in metrics:
                code, text = await get(service.page + "readyz?symbol=X")
                found = [alarm for alarm in json.loads(text)["alarms"] if alarm["kind"] == kind]
                metrics = (await get(service.page + "metrics"))[1]
            assert code == 503 and T0 < found[0]["since"] <= now[0] and "mtdg_ready 0.0" in metrics
            assert f"ALARM {kind}: {found[0]['detail'][:18]}" in caplog.text
            assert (await get(service.page + "healthz"))[0] == 200
            fault[0] = None
        await until(lambda: not alarms(listener.status))
    for name in re.findall(r"mtdg_\w+", (CONFIGS / "mtdg.rules.yml").read_text()):
        assert f"\n{name}" in metrics


async def test_readiness_of_one_symbol_and_of_one_never_heard(serving):
    now = [time.time_ns()]
    async with serving({"clock": lambda: now[0]}, http="127.0.0.1:0", symbols=["X", "TYPO"]) as (service, listener):
        now[0] += 301 * SECOND
        send(listener, DAY)
        await until(lambda: alarms(listener.status) == {("TYPO", "silent")})
        assert "never been heard" in listener.status["alarms"][0]["detail"]
        queries = ["", "?symbol=X", "?symbol=TYPO", "?symbol=UNKNOWN"]
        assert [(await get(f"{service.page}readyz{query}"))[0] for query in queries] == [503, 200, 503, 503]


async def test_a_feed_that_is_refused_from_its_start_or_never_comes(serving):
    now = [time.time_ns()]
    async with serving({"clock": lambda: now[0]}) as (_, listener):
        now[0] += 301 * SECOND
        await until(lambda: alarms(listener.status) == {(None, "silent")})
        send(listener, [{"time": 1, "price": 2}] * 20)
        await until(lambda: ("X", "refused") in alarms(listener.status))
        assert "missing required field `ts`" in str(listener.status["alarms"])


async def test_a_killed_fit_is_tried_again_and_a_failing_or_overdue_one_is_an_alarm(serving, tmp_path, caplog):
    script = write(tmp_path, "script", "die")
    async with serving({"fit": ScriptedFit(script)}) as (service, listener):
        send(listener, TAPE[: len(DAY) + 1])
        await until(lambda: alarms(listener.status) == {("X", "fits_failing")})
        script.write_text("hang")
        await until(lambda: service.refits.pending)
        service.refits.pending[service.symbols["X"]] -= 601
        await until(lambda: ("X", "stale_model") in alarms(listener.status))
        script.write_text("fit")
        await until(lambda: listener.models and not alarms(listener.status))
    assert "tried again" in caplog.text


async def test_a_broker_that_stalls_is_a_backlog_and_delays_the_close(serving, mosquitto):
    day, now = simulated(1, 150)[0].messages(), [0]
    now[0] = day[-1].ts
    settings = {"broker": mosquitto.url, "hours": "09:30-16:00", "tz": "America/New_York", "silence": "24h"}
    async with serving({"clock": lambda: now[0]}, **settings) as (service, listener):
        send(listener, day[:-1])
        await until(lambda: listener.count("messages") == len(day) - 1)
        mosquitto.child.send_signal(signal.SIGSTOP)
        send(listener, day[-1:])
        service.outbox.publish("status", "", encode(service.monitor.status()))
        now[0] = T0 + 6 * 3600 * SECOND + 60 * SECOND
        await until(lambda: (None, "backlog") in service.monitor.health.alarms)
        mosquitto.child.send_signal(signal.SIGCONT)
        await until(lambda: listener.count("messages") + listener.count("late") == len(day))
        now[0] += 5 * SECOND
        await until(lambda: listener.models and not alarms(listener.status))
        assert not listener.count("late")


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_denied_forecasts_are_an_alarm_until_the_acl_is_mended(serving, tmp_path, version):
    require(MOSQUITTO, "needs Mosquitto")
    acl = write(tmp_path, "acl", "topic read #\ntopic write mtdg/feed/#\ntopic write mtdg/status/#\n")
    with Mosquitto(tmp_path, f"acl_file {acl}") as broker:
        async with serving(broker=broker.url, mqtt_version=version) as (_, listener):
            send(listener, DAY)
            await until(lambda: alarms(listener.status) == {("X", "denied")})
            acl.write_text("topic readwrite #\n")
            broker.child.send_signal(signal.SIGHUP)
            await until(lambda: not alarms(listener.status) and listener.forecasts)
    assert listener.forecasts[-1] == offline(DAY)[-1]


@pytest.mark.parametrize("name", ["b", None])
async def test_two_owners_and_the_status_after_a_handover(serving, mosquitto, tmp_path, name):
    async with serving(broker=mosquitto.url) as (first, listener):
        async with serving(broker=mosquitto.url, instance=name, symbols=["X"], state_dir=str(tmp_path / "b")) as (b, _):
            send(listener, DAY)
            send(listener, DAY, "Y")
            await until(lambda: all(set(s.monitor.health.alarms) == {("X", "two_owners")} for s in (first, b)))
        await until(lambda: listener.status["state"] == "online" and listener.status["symbols"] == 2)
        await until(lambda: not alarms(listener.status))


async def test_what_an_earlier_state_left_standing_is_cleared(serving, mosquitto, tmp_path):
    async with serving(broker=mosquitto.url) as (_, listener):
        send(listener, TAPE)
        await until(lambda: listener.models)
    shutil.rmtree(tmp_path / "state")
    async with serving(broker=mosquitto.url, symbols=["X", "NEW"]) as (_, listener):
        await until(lambda: len(listener.cleared) == 2)
    assert set(listener.cleared) == {"mtdg/model/X", "mtdg/forecast/X"}


async def test_a_failed_commit_leaves_the_status_offline(serving, mosquitto, monkeypatch):
    def full(*_):
        raise MtdgError("the disk is full")

    async with (listener := Listener(mosquitto.access)).open():
        with pytest.raises(MtdgError, match="full"):
            async with serving(broker=mosquitto.url):
                await listener.online()
                monkeypatch.setattr(SqliteStore, "commit", full)
                send(listener, DAY)
                await asyncio.Event().wait()
        await until(lambda: listener.status["state"] == "offline")


@pytest.mark.parametrize("symbols", [[], ["BTC/USD"]])
@pytest.mark.parametrize("broker", ["embedded", "mosquitto"])
async def test_a_slash_in_a_topic_is_part_of_the_symbol(serving, request, broker, symbols):
    url = request.getfixturevalue("mosquitto").url if broker == "mosquitto" else None
    async with serving(broker=url, symbols=symbols) as (_, listener):
        send(listener, DAY[:100], "BTC/USD")
        send(listener, DAY[100:], "BTC%2FUSD")
        await until(lambda: listener.count("messages") == len(DAY))
        assert listener.forecasts == offline(DAY, "BTC/USD") and not listener.count("duplicate")


async def test_a_history_that_is_gone_blocks_no_restart_but_a_misspelt_one_does(serving, tmp_path):
    as_table(simulated(1, 150)[0]).write_csv(path := tmp_path / "X.csv")
    async with serving(history=[str(path)]):
        path.unlink()
    async with serving(history=[str(path)]) as (service, _):
        assert service.symbols["X"].served
    with pytest.raises(MtdgError, match="typo"):
        await serving(history=[str(tmp_path / "typo.csv")]).__aenter__()


async def test_the_advice_for_a_feed_with_no_quotes_works(serving, caplog):
    trades = [replace(message, seq=None) for message in DAY if isinstance(message, Trade)]
    async with serving() as (_, listener):
        send(listener, trades)
        await until(lambda: alarms(listener.status) == {("X", "trades_skipped")})
    assert 'price_change = "trade-price"' in caplog.text
    async with serving(price_change="trade-price") as (_, listener):
        send(listener, trades)
        await until(lambda: listener.forecasts and listener.forecasts[-1]["n"] == 150)


async def test_watch_shows_alarms_and_a_dead_service(mosquitto, tmp_path):
    watch = Process([*MTDG, "watch", "--broker", mosquitto.url], tmp_path / "watch")
    with serve(tmp_path, "--broker", mosquitto.url) as service, watch:
        async with (listener := Listener(mosquitto.access)).open():
            await listener.online()
            send(listener, DAY[::3])
            await until(lambda: "ALARM X: gaps" in watch.log)
        assert "offline" not in watch.log
        service.stop(kill=True)
        await until(lambda: "offline" in watch.log)
