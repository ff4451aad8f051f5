"""`mtdg state`, and chosen models."""

import json
import shutil
import sqlite3
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl
import pytest
from harness import numbered, simulated, until
from support import mtdg, offline, send

from mtdg_stream import STATES, Forecaster, InputError, Model, MtdgError, replay
from mtdg_stream.store import folder, steering
from mtdg_stream.store.folder import Folder
from mtdg_stream.tapes.simulated import as_table

DAYS = simulated(4, 150)
TAPE, LENGTH = numbered(DAYS), 301
CUT, NEW_YORK = 2 * LENGTH + 100, {"hours": "09:30-16:00", "tz": "America/New_York"}


@pytest.fixture
async def state(serving, tmp_path):
    """X and Y, stopped during their third day."""
    async with serving(swap="at-boundary") as (_, listener):
        send(listener, TAPE[:CUT])
        send(listener, TAPE[:CUT], "Y")
        await until(lambda: listener.count("messages") == 2 * CUT)
    return Folder(tmp_path / "state")


def run(state, *arguments):
    return mtdg("state", *arguments, "--state-dir", state.folder, stdin=-3)


async def test_looking_is_safe_beside_the_service_and_changing_is_refused(state, serving, tmp_path):
    async with serving():
        shown = json.loads(run(state, "show", "--json").stdout)["symbols"]
        steering.backup(state, tmp_path / "copy.sqlite")
        with pytest.raises(MtdgError, match="another process is using"):
            steering.rollback(state, "X", None)
    last = offline(TAPE[:CUT])[-1]
    assert [shown["X"][key] for key in ("model", "n", "cross_entropy")] == [
        last[key] for key in ("model", "n", "cross_entropy")
    ]
    assert [day["events"] for day in shown["Y"]["days"]] == [150, 150, 49]
    (tmp_path / "restored").mkdir()
    shutil.copy(tmp_path / "copy.sqlite", tmp_path / "restored/state.sqlite")
    assert steering.show(Folder(tmp_path / "restored"), None) == shown
    assert steering.export(state, "X", shown["X"]["models"][0]["id"]).days == ("2024-01-08",)


async def test_rollback_lasts_until_the_next_refit_and_forget_refits(state, serving):
    first = steering.rollback(state, "X", None)
    assert "destroys the 150 events of Y on 2024-01-08: give --yes" in run(state, "forget", "Y", "2024-01-08").stderr
    assert steering.forget(state, "Y", "2024-01-08", print)
    for _ in range(2):
        async with serving(swap="at-boundary") as (service, listener):
            await until(lambda: service.symbols["Y"].engine.model.days[0] == "2024-01-09")
            assert service.symbols["X"].engine.forecast.model == first == offline(TAPE[: LENGTH + 1])[-1]["model"]
    async with serving(swap="at-boundary") as (service, listener):
        send(listener, TAPE[CUT:])
        await until(lambda: listener.forecasts and listener.forecasts[-1]["probs"] == offline(TAPE)[-1]["probs"])
        assert not listener.status["alarms"]


async def test_changed_rules_stop_one_symbol_and_the_named_command_resolves_it(state, serving, mosquitto):
    settings = {"broker": mosquitto.url, "markets": [{"symbols": ["Y"], "tick_rule": True}]}
    async with serving(broker=mosquitto.url) as (_, listener):
        await until(lambda: len(listener.models) == 2)
    async with serving(**settings) as (_, listener):
        send(listener, TAPE[CUT : CUT + 2])
        send(listener, TAPE[CUT : CUT + 2], "Y")
        await until(lambda: (listener.count("messages"), listener.count("stopped")) == (CUT + 2, 2))
        (alarm,) = listener.status["alarms"]
    command = alarm["detail"].split("or run mtdg ")[1].split(")")[0].split()
    assert alarm["symbol"] == "Y" and mtdg(*command, "--yes").returncode == 0
    async with serving(**settings) as (_, listener):
        await until(lambda: sorted(listener.cleared) == ["mtdg/forecast/Y", "mtdg/model/Y"])
        assert not listener.status["alarms"]


async def test_a_move_that_is_cut_short_anywhere_loses_nothing_and_then_goes_on_undisturbed(
    state, serving, tmp_path, monkeypatch
):
    other, connect, left = Folder(tmp_path / "other"), folder.connect, [0]

    def dying(path):
        """Each statement may be the last."""

        def allow(*_):
            left[0] -= 1
            return sqlite3.SQLITE_DENY if left[0] < 0 else sqlite3.SQLITE_OK

        (db := connect(path)).set_authorizer(allow)
        return db

    monkeypatch.setattr(folder, "connect", dying)
    whole, seen = steering.show(state, "X"), set()
    while "X" in steering.show(state, None):
        left[0] = len(seen)
        with suppress(MtdgError):
            steering.move(state, "X", other)
        homes = [
            one for one in (state, other) if (one.folder / "state.sqlite").exists() and "X" in steering.show(one, None)
        ]
        assert homes and all(steering.show(home, "X") == whole for home in homes)
        seen.add((len(seen), len(homes)))
    assert 2 in {homes for _, homes in seen}
    monkeypatch.undo()
    async with serving(swap="at-boundary", state_dir=str(other.folder)) as (_, listener):
        send(listener, TAPE[CUT - 10 :])
        await until(lambda: offline(TAPE)[-1] in listener.forecasts)
    assert listener.forecasts == offline(TAPE)[len(offline(TAPE[:CUT])) - 1 :]


@pytest.fixture
def fitted(tmp_path):
    """A model of the first two days, from `mtdg fit`."""
    pl.concat(map(as_table, DAYS[:2])).write_csv(tmp_path / "X.csv")
    assert mtdg("fit", tmp_path / "X.csv", "--model", "markov", "--out", tmp_path / "X.json").returncode == 0
    return tmp_path / "X.json"


async def test_a_model_file_serves_for_good_or_until_the_first_refit(fitted, serving, tmp_path, caplog):
    model = Model.load(fitted)
    async with serving(model_file=str(tmp_path), refit="never", **NEW_YORK) as (_, listener):
        send(listener, TAPE[2 * LENGTH :])
        send(listener, TAPE[:1], "OTHER")
        await until(lambda: listener.count("messages") == 2 * LENGTH and listener.count("stopped"))
    held = {f["n"]: f["probs"] for f in listener.forecasts}
    states = list({f["last"]["n"]: STATES.index(f["last"]["state"]) for f in listener.forecasts if f["last"]}.values())
    np.testing.assert_allclose([held[n] for n in range(150)], model.predict(states[:150]), atol=1e-12)
    assert {f["model"] for f in listener.forecasts} == {model.id} and "look-ahead" not in caplog.text

    settings = {"model_file": str(fitted), "state_dir": str(tmp_path / "b"), "swap": "at-boundary"}
    async with serving(**settings) as (_, listener):
        send(listener, TAPE[:100])
        await until(lambda: "look-ahead" in caplog.text)
        send(listener, TAPE[100 : LENGTH + 1])
        await until(lambda: len(listener.models) == 2)
    for refit, wins in (("daily", listener.models[1]["id"]), ("never", model.id)):
        async with serving(refit=refit, **settings) as (service, _):
            assert service.symbols["X"].engine.forecast.model == wins

    test = partial(replay, symbols=["X"], model_file=fitted, refit="never", **NEW_YORK)
    result = test(as_table(DAYS[2])).symbols["X"]
    assert result.models["markov"].cross_entropy == pytest.approx(model.losses(states[:150]).mean())
    with pytest.raises(InputError, match="look-ahead.*--in-sample"):
        test(as_table(DAYS[1]))
    assert "look-ahead" in test(as_table(DAYS[1]), in_sample=True).symbols["X"].warnings[0]
    with pytest.raises(InputError, match="for price_change = mid, not trade-price"):
        Forecaster("X", model_file=fitted, price_change="trade-price")


def test_a_forecaster_is_saved_and_starts_from_history(tmp_path):
    original = Forecaster("X", history=pl.concat(map(as_table, DAYS[:2])), order=5, model="book", **NEW_YORK)
    assert original.model.days == ("2024-01-08", "2024-01-09")
    [original.push(message) for message in TAPE[2 * LENGTH : CUT]]
    original.save(path := tmp_path / "saved")
    loaded = Forecaster.load(path)
    assert [loaded.push(message) for message in TAPE[CUT:]] == [original.push(message) for message in TAPE[CUT:]]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="saved: not a saved Forecaster"):
        Forecaster.load(path)
