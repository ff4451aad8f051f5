import asyncio
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
import pytest
from fault_drill import drill
from harness import MOSQUITTO, Listener, numbered, simulated, until
from support import ScriptedFit, Unpausable, offline, require, send, write

from mtdg_stream import InputError, Model, MtdgError
from mtdg_stream.cli.assembly import running
from mtdg_stream.config import Labelling, load_config
from mtdg_stream.messages import encode
from mtdg_stream.model.kinds import Day
from mtdg_stream.service.rules import rules_of
from mtdg_stream.service.seams import Changes, SymbolChanges
from mtdg_stream.store.schema import VERSION
from mtdg_stream.store.sqlite import SqliteStore

TAPE = numbered(simulated(4, 150))
DAY_LENGTH = len(TAPE) // 4
FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format-1"


def by_key(forecasts):
    return {(f["n"], f["revision"]): f for f in forecasts}


def query(folder, sql):
    with closing(sqlite3.connect(folder / "state.sqlite")) as db, db:
        return db.execute(sql).fetchall()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def open_store(**settings):
    return SqliteStore(load_config(**settings))


def commit_a_day(store, states=b"\1"):
    store.commit(
        Changes(
            [
                SymbolChanges(
                    "X'; DROP TABLE days; --",
                    b"",
                    b"",
                    [Day("2024-01-08", states)],
                    Day("", b""),
                    0,
                    [],
                    {},
                    rules=rules_of(Labelling()),
                )
            ]
        )
    )


@pytest.mark.parametrize("model", ["gmm", "book"])
async def test_a_restart_resumes_mid_day_and_redoes_an_interrupted_refit(serving, tmp_path, model):
    script, received = write(tmp_path, "script", "hang"), []
    settings = {"swap": "at-boundary", "model": model, "window": 2, "keep_days": 1}
    for start, stop, taken in (
        (0, DAY_LENGTH + 1, DAY_LENGTH),
        (DAY_LENGTH - 9, 800, 800),
        (800, len(TAPE), len(TAPE)),
    ):
        async with serving({"fit": ScriptedFit(script)}, **settings) as (service, listener):
            send(listener, TAPE[start:stop])
            await until(lambda taken=taken, listener=listener: listener.count("messages") == taken)
            assert len(service.refits.pending) == (start == 0)
        received += listener.forecasts
        script.write_text("fit")
    assert by_key(received) == by_key(offline(TAPE, model=model, window=2))
    assert query(tmp_path / "state", "SELECT DISTINCT date FROM days") == [
        ("2024-01-09",),
        ("2024-01-10",),
        ("2024-01-11",),
    ]
    assert query(tmp_path / "state", "SELECT first_event FROM models") == [(300,), (450,)]


async def test_a_close_that_was_missed_is_made_up_after_the_brokers_backlog(serving, mosquitto):
    now = [TAPE[200].ts]
    async with serving({"clock": lambda: now[0]}, broker=mosquitto.url) as (_, listener):
        send(listener, TAPE[:200])
        await until(lambda: listener.count("messages") == 200)
    async with listener.open():
        send(listener, TAPE[200:DAY_LENGTH])
        await listener.session.drain()
    now[0] = TAPE[DAY_LENGTH].ts
    async with serving({"clock": lambda: now[0]}, broker=mosquitto.url) as (_, listener):
        await until(lambda: listener.count("messages") == DAY_LENGTH)
        now[0] += 3 * 10**9
        await until(lambda: listener.models)
    assert listener.models[0]["fit"]["events"] == 150


async def test_nothing_is_acknowledged_before_its_commit_and_a_full_disk_loses_nothing(serving, mosquitto):
    with pytest.raises(MtdgError, match="cannot keep the state in .*: database or disk is full"):
        async with serving(broker=mosquitto.url, model="book") as (service, listener):
            service._commits._store._db.execute("PRAGMA max_page_count = 1")
            send(listener, TAPE[:200])
            await asyncio.Event().wait()
    async with serving(broker=mosquitto.url, model="book") as (_, listener):
        await until(lambda: listener.count("messages") == 200)
    assert listener.forecasts[-1] == offline(TAPE[:200], model="book")[-1]


async def test_forecasts_that_the_broker_never_got_are_sent_after_a_restart(serving, mosquitto):
    async with serving(broker=mosquitto.url) as (service, _):
        mosquitto.stop()
        await until(lambda: not service.outbox.sinks[0].is_online)
        service.router.take(Unpausable(), "X", TAPE[:100], None)
    mosquitto.start()
    async with _.open(), serving(broker=mosquitto.url):
        await until(lambda: by_key(_.forecasts) == by_key(offline(TAPE[:100])))


def test_a_recording_that_failed_is_finished_at_the_next_start_or_given_up(tmp_path, caplog):
    def fail(folder):
        with closing(open_store(state_dir=str(tmp_path), record=str(folder))) as store:
            blocker = write(folder, "X", "in the way")
            with pytest.raises(MtdgError, match="cannot record to .*--record"):
                store.commit(Changes([SymbolChanges("X", b"", b"", [], Day("", b""), 0, [], {"day": TAPE[:1]})]))
        return blocker

    fail(tmp_path / "first")
    fail(tmp_path / "second").unlink()
    assert "first/X/day.jsonl may lack its last 1 messages" in caplog.text
    open_store(state_dir=str(tmp_path), record=str(tmp_path / "second")).close()
    assert (tmp_path / "second" / "X" / "day.jsonl").read_text().count(str(TAPE[0].ts)) == 1


def test_a_second_process_is_refused(tmp_path):
    with closing(open_store(state_dir=str(tmp_path))), pytest.raises(MtdgError, match="another process is using"):
        open_store(state_dir=str(tmp_path))


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"hours": "09:30-16:00"}, InputError, "other labelling rules, hours = None .*--state-dir"),
        ({"price_change": "trade-price"}, InputError, "price_change = mid"),
        ("newer", InputError, f"format {VERSION + 1}, newer .*upgrade"),
        ("garbage", MtdgError, "damaged .*left as it is"),
        ("torn", MtdgError, "damaged .*left as it is"),
    ],
)
def test_a_folder_that_does_not_fit_is_refused_and_left_untouched(tmp_path, change, error, cause):
    with closing(open_store(state_dir=str(tmp_path))) as store:
        commit_a_day(store, bytes(50_000))
    path = tmp_path / "state.sqlite"
    if change == "newer":
        query(tmp_path, f"PRAGMA user_version = {VERSION + 1}")
    elif change in ("garbage", "torn"):
        path.write_bytes(
            b"not a database" * 99 if change == "garbage" else path.read_bytes()[:-20_000] + b"\xff" * 20_000
        )
    before = contents(tmp_path)
    with pytest.raises(error, match=cause):
        open_store(state_dir=str(tmp_path), **change if isinstance(change, dict) else {})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("symbol", ["GMM", "BOOK"])
async def test_a_state_folder_of_format_1_opens_whole(serving, tmp_path, symbol):
    shutil.copytree(FORMAT_1 / symbol, tmp_path / "state")
    expected = json.loads((FORMAT_1 / f"{symbol}.json").read_text())
    async with serving(model=symbol.lower(), swap="at-boundary") as (_, listener):
        await until(lambda: listener.forecasts and listener.models)
        listener.session.publish(f"mtdg/feed/{symbol}", json.dumps(expected["feed"]).encode())
        await until(lambda: len(listener.forecasts) == len(expected["forecasts"]))
    for ours, theirs in zip(listener.forecasts, expected["forecasts"], strict=True):
        assert [ours[key] for key in ("n", "revision", "model", "scored")] == theirs[:4]
        assert [*ours["probs"], ours["cross_entropy"]] == pytest.approx(theirs[4:], abs=1e-4)


async def test_a_changed_order_and_window_are_refitted_from_the_stored_days(serving, tmp_path):
    shutil.copytree(FORMAT_1 / "GMM", tmp_path / "state")
    async with serving(order=9, window=1) as (_, listener):
        await until(lambda: listener.models and len(listener.models[-1]["parameters"]["A"]) == 9)
    assert listener.models[-1]["days"] == ["2024-01-09"]


def test_a_model_file_of_format_1_opens():
    model = Model.load(FORMAT_1 / "model.json")
    stored = json.loads((FORMAT_1 / "model.json").read_text())
    assert (model.id, model.days, model.report.events) == (stored["id"], ("2024-01-08", "2024-01-09"), 120)
    assert model.forecast([3])[2] == stored["parameters"]["eta"][2] + stored["parameters"]["A"][0][3][2]


def test_the_default_state_folder_is_the_platforms(monkeypatch, tmp_path):
    monkeypatch.setattr("platformdirs.user_state_path", lambda name: tmp_path / name)
    with closing(open_store(instance="a")) as store:
        assert store.folder == tmp_path / "mtdg-stream" / "a"
        assert query(store.folder, "PRAGMA journal_mode") == [("wal",)]


@pytest.mark.parametrize("version", ["5", "3.1.1"])
async def test_a_short_fault_drill(tmp_path, version):
    require(MOSQUITTO, "needs Mosquitto")
    result = await drill(tmp_path, kills=3, restarts=1, days=3, events=700, model="book", seed=1, mqtt_version=version)
    assert result["passed"], result
    assert (result["kills"], result["broker_restarts"]) == (3, 1)


async def test_what_format_1_left_undelivered_is_sent_after_the_migration(serving, tmp_path, mosquitto):
    shutil.copytree(FORMAT_1 / "GMM", tmp_path / "state")
    forecasts, model = offline(TAPE[:9], "A/B"), {"symbol": "A/B", "format": "mtdg-model"}
    old = [("status", {"state": "online"}), ("model/A%2FB", model), ("forecast/A%2FB", forecasts)]
    rows = [(k, f"mtdg/{topic}", encode(value), True) for k, (topic, value) in enumerate(old, 900)]
    query(tmp_path / "state", f"INSERT INTO outbox VALUES (902, x'{msgspec.msgpack.encode(rows).hex()}')")
    async with (listener := Listener(mosquitto.access)).open(), serving(broker=mosquitto.url):
        await until(lambda: len(listener.forecasts) > len(forecasts))
    assert (listener.models[0], listener.forecasts[:-1]) == (model, forecasts)
    assert query(tmp_path / "state", "SELECT * FROM outbox") == []


async def test_an_outage_is_logged_once(mosquitto, caplog):
    caplog.set_level("INFO")
    async with running(load_config(broker=mosquitto.url, state_dir=str(mosquitto.log_path.parent))) as parts:
        mosquitto.stop()
        await until(lambda: not parts.service.outbox.sinks[0].is_online)
        mosquitto.start()
        await until(lambda: parts.service.monitor.is_online and "connected to" in caplog.text)
    assert (caplog.text.count("lost the broker"), caplog.text.count("connected to")) == (1, 1)
