"""Brokers' limits and faults, with Mosquitto, in each version of the protocol."""

import asyncio
import json
import platform
import re
import shutil
import socket
import sqlite3
import subprocess
from contextlib import ExitStack, aclosing, asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path

import pytest
import trustme
from harness import MOSQUITTO, Listener, Mosquitto, free_port, numbered, serve, simulated, until
from support import offline, require, send, write

from mtdg_stream import MtdgError, subscribe
from mtdg_stream.service import monitor
from mtdg_stream.transport.mqtt import ends, identity, session
from mtdg_stream.transport.mqtt.session import Session

TAPE = numbered(simulated(2, 150))
DAY = TAPE[: len(TAPE) // 2]


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(monitor, "ROUND_SECONDS", 0.02)
    monkeypatch.setattr(session, "backoff", lambda _: 0.02)


@pytest.fixture(params=["5", "3.1.1"])
def version(request):
    return request.param


@pytest.fixture
def broker_with(tmp_path):
    require(MOSQUITTO, "needs Mosquitto")
    with ExitStack() as stack:
        yield lambda extra: stack.enter_context(Mosquitto(tmp_path, extra))


@asynccontextmanager
async def watching(broker):
    listener = Listener(broker.access)
    async with listener.open():
        yield listener


async def test_a_model_above_the_packet_cap_is_left_out_and_arrays_are_split(serving, broker_with, version, caplog):
    broker = broker_with("max_packet_size 8000")
    settings = {"order": 40, "batch": True, "swap": "at-boundary", "mqtt_version": version}
    async with serving(broker=broker.url, **settings) as (_, listener):
        listener.session.publish("mtdg/model/X", b'{"id":"stale"}', retain=True)
        send(listener, TAPE, size=40)
        expected = offline(TAPE, order=40)
        await until(lambda: expected[-1] in listener.forecasts and listener.count("oversize"))
        assert list({(f["n"], f["revision"]): f for f in listener.forecasts}.values()) == expected
        assert listener.models == [{"id": "stale"}] and "mtdg/model/X" in listener.cleared
    assert "mtdg/model/X: left out a message" in caplog.text


async def test_a_denied_publish_is_counted_and_named(serving, broker_with, tmp_path, caplog):
    acl = write(tmp_path, "acl", "topic read #\ntopic write mtdg/feed/#\ntopic write mtdg/status/#\n")
    async with serving(broker=broker_with(f"acl_file {acl}").url) as (_, listener):
        send(listener, DAY)
        await until(lambda: listener.count("publishes_denied") >= len(offline(DAY)))
    assert "mtdg/forecast/X: the broker denied a publish (Not authorized)" in caplog.text


async def test_a_denied_subscription_is_counted_and_named(serving, broker_with, tmp_path, version, caplog):
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    require(plugin, "needs Mosquitto's dynamic security plug-in")
    rights = {"publishClientSend": True, "publishClientReceive": True, "subscribe": True, "unsubscribe": True}
    deny = {"rolename": "r", "acls": [{"acltype": "subscribePattern", "topic": "mtdg/feed/B", "allow": False}]}
    group = {"groupname": "all", "roles": [{"rolename": "r"}]}
    rules = {"defaultACLAccess": rights, "clients": [], "roles": [deny], "groups": [group], "anonymousGroup": "all"}
    broker = broker_with(f"plugin {plugin}\nplugin_opt_config_file {write(tmp_path, 'rules.json', json.dumps(rules))}")
    async with serving(broker=broker.url, symbols=list("ABCDEFGHIJ"), mqtt_version=version) as (_, listener):
        send(listener, DAY, "J")  # in the second request, as one has at most 8 filters
        await until(lambda: listener.count("subscriptions_denied") == 1 and listener.count("messages") == len(DAY))
    assert "mtdg/feed/B: the broker denied the subscription" in caplog.text


async def test_a_session_that_the_broker_has_lost_is_counted(serving, mosquitto, version):
    async with serving(broker=mosquitto.url, mqtt_version=version) as (_, listener):
        await listener.online()
        assert not listener.count("sessions_lost")
        mosquitto.stop()
        mosquitto.start()
        await until(lambda: listener.count("sessions_lost") == 1)


async def test_a_session_that_is_taken_over_is_counted(serving, mosquitto, version, tmp_path):
    async with serving(broker=mosquitto.url, mqtt_version=version) as (service, listener):
        with closing(sqlite3.connect(tmp_path / "state" / "state.sqlite")) as db:
            own_id = json.loads(db.execute("SELECT value FROM meta WHERE key = 'client_id'").fetchone()[0])
        assert own_id.isalnum() and len(own_id) < 23
        async with Session(service.access, client_id=own_id, persistent=True).open():
            await until(lambda: listener.count("sessions_taken_over"))


@pytest.mark.parametrize("how", ["beside it", "on another machine"])
async def test_a_copied_folder_costs_the_original_nothing(serving, mosquitto, version, tmp_path, monkeypatch, how):
    settings = {"broker": mosquitto.url, "mqtt_version": version}
    async with serving(**settings):
        pass
    shutil.copytree(tmp_path / "state", tmp_path / "copy")
    async with watching(mosquitto) as listener:
        send(listener, DAY[:100])  # queued for the original, which is down
        await listener.session.drain()
    monkeypatch.setattr("platform.node", (lambda: "other") if how != "beside it" else platform.node)
    async with serving(state_dir=str(tmp_path / "copy"), **settings) as (twin, listener):
        send(listener, DAY[100:])
        await until(lambda: twin.monitor.totals["messages"] == len(DAY) - 100)
    monkeypatch.undo()
    async with serving(**settings) as (_, listener):
        await until(lambda: listener.count("messages") == len(DAY))


async def test_a_clone_of_the_whole_disk_gives_the_session_back(serving, mosquitto, version, tmp_path, monkeypatch):
    monkeypatch.setattr(ends, "PROBATION_SECONDS", 1)
    settings = {"broker": mosquitto.url, "mqtt_version": version}
    async with serving(**settings) as (original, listener):
        shutil.copytree(tmp_path / "state", tmp_path / "copy")
        home = identity.home_of(tmp_path / "state")._replace(host="clone")
        monkeypatch.setattr(identity, "home_of", lambda _: home)
        with pytest.raises(MtdgError, match="copy of a state folder that is in use"):
            async with serving(state_dir=str(tmp_path / "copy"), **settings):
                send(listener, DAY, size=1)
                await asyncio.Event().wait()
        await until(lambda: original.monitor.totals["messages"] == len(DAY))


async def test_a_moved_folder_and_a_change_of_version_keep_the_queue(serving, mosquitto, tmp_path):
    async with serving(broker=mosquitto.url, mqtt_version="3.1.1"):
        pass
    async with watching(mosquitto) as listener:
        send(listener, DAY)
        await listener.session.drain()
    moved = (tmp_path / "state").rename(tmp_path / "moved")
    async with serving(broker=mosquitto.url, state_dir=str(moved)) as (_, listener):
        await until(lambda: listener.count("messages") == len(DAY))
        assert not listener.count("sessions_lost")


async def test_the_version_is_found_and_the_embedded_broker_refuses_5_at_once(serving, mosquitto):
    async with serving() as (service, listener), watching(mosquitto) as other:
        assert (listener.session.version, other.session.version) == ("3.1.1", "5")
        with pytest.raises(MtdgError, match="MQTT 5"):
            await Session(replace(service.access, version="5")).open().__aenter__()


async def test_a_session_that_does_not_read_stays_connected(mosquitto, version):
    heard = []
    paused = Session(replace(mosquitto.access, version=version, keep_alive=1), ["t"])
    with socket.create_connection(("127.0.0.1", mosquitto.port)) as witness:  # as keen, but sends no pings
        async with paused.open(lambda *message: heard.append(message[1])), watching(mosquitto) as other:
            paused.set_reading(False)
            witness.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x02\x00\x01w")
            other.session.publish("t", b"kept")
            await asyncio.to_thread(lambda: witness.makefile("rb").read())
            assert not heard
            paused.set_reading(True)
            await until(lambda: heard == [b"kept"])
            assert paused.connections == 1


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_websockets(serving, broker_with, tmp_path, scheme):
    authority, port = trustme.CA(), free_port()
    pem = write(tmp_path, "broker.pem", authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes())
    tls = {"ca_file": str(write(tmp_path, "ca.pem", authority.cert_pem.bytes()))} if scheme == "wss" else {}
    listen = f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n"
    broker_with(listen + f"certfile {pem}\nkeyfile {pem}" * bool(tls))
    async with serving(broker=f"{scheme}://127.0.0.1:{port}", **tls) as (_, listener):
        send(listener, DAY, size=7)
        await until(lambda: len(listener.forecasts) >= len(offline(DAY)))
    assert listener.forecasts == offline(DAY)


@pytest.mark.parametrize("blocks", [False, True])
async def test_a_slow_consumer_gets_all_or_is_told(serving, broker_with, version, caplog, blocks):
    """One that awaits leaves the session running. One that blocks the loop lets the broker's queue overflow."""
    broker, tape = broker_with("max_queued_messages 200\nmax_inflight_messages 5" * blocks), simulated(1, 1500)[0]
    messages, seen = tape.messages(), set()
    with serve(broker.log_path.parent, "--broker", broker.url, "--model", "unconditional") as service:
        await until(lambda: "online" in service.log)
        async with watching(broker) as listener:
            send(listener, messages[:2])
            async with aclosing(subscribe("X", broker=broker.url, mqtt_version=version)) as forecasts:
                seen.add((await anext(forecasts)).n)
                send(listener, messages[2:], size=len(messages))
                await listener.session.drain()
                while b'"n":1500,' not in retained(broker, "mtdg/forecast/X"):
                    blocks or await asyncio.sleep(0.01)
                while 1500 not in seen:
                    seen.add((await anext(forecasts)).n)
    lost = sum(map(int, re.findall(r"lost the forecasts for (\d+) events", caplog.text)))
    assert lost == 1501 - min(seen) - len(seen) and bool(lost) == blocks


def retained(broker, topic):
    return subprocess.run(
        ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(broker.port), "-t", topic, "-C", "1"], capture_output=True
    ).stdout
