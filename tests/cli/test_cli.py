"""The command, in processes of its own."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys

import polars as pl
import pytest
from harness import MTDG, Listener, Process, free_port, numbered, serve, simulated, until
from support import mtdg, offline, require, write

from mtdg_stream import STATES, Model
from mtdg_stream.cli import main
from mtdg_stream.messages import encode


@pytest.fixture
def run(monkeypatch, capsys):
    """`mtdg` in this process. Gives its exit status, its output and its errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mtdg", *map(str, arguments)])
        monkeypatch.setattr("mtdg_stream.cli.terminal.log_to_stderr", lambda: None)
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run


def test_help_imports_nothing_heavy():
    result = subprocess.run([sys.executable, "-X", "importtime", *MTDG[1:], "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "replay" in result.stdout and "typer" in imported
    assert not imported & {"numpy", "numba", "polars", "scipy", "aiomqtt"}


def test_simulate_fit_inspect_and_replay(run, tmp_path):
    tape, model = tmp_path / "sim.csv", tmp_path / "model.json"
    assert run("simulate", "aapl", "--days", 3, "--events", 400, "--symbol", "[b]X", "--out", tape)[0] == 0
    assert "log_likelihood" in run("fit", tape, "--order", 3, "--window", 2, "--out", model)[1]
    assert Model.load(model).days == ("2024-01-09", "2024-01-10")
    assert run("simulate", model, "--days", 1, "--events", 5)[1].count("\n") == 12
    shown = run("inspect", tape)[1]
    assert all(text in shown for text in ("[b]X", "table", "time=ts", "1,200", "100.0%"))
    result = json.loads(run("replay", tape, "--order", "2,3", "--window", 2, "--json")[1])["symbols"]["[b]X"]
    assert (result["days"], result["events"], result["scored"], result["skipped"]) == (
        3,
        1200,
        400,
        {"outside_hours": 0},
    )
    assert f"{result['models']['gmm@3']['cross_entropy']:.4f}" in run("replay", tape, "--order", 3, "--window", 2)[1]


def test_bad_input_exits_with_2_and_the_good_symbols_still_have_results(run, tmp_path):
    write(tmp_path, "A.csv", "ts,price,side\n1704726000,1,buy\n")
    write(tmp_path, "B.csv", "ts,price,side\n1704726000,-1,buy\n")
    status, out, errors = run("replay", tmp_path, "--json")
    assert (status, list(json.loads(out)["symbols"])) == (2, ["A"])
    assert errors.endswith("B.csv: row 2: price -1.0 is negative\n")
    assert run("serve", write(tmp_path, "c.toml", "ordr = 3")) == (
        2,
        "",
        f"mtdg: {tmp_path}/c.toml: unknown key 'ordr'; did you mean 'order'?\n",
    )


@pytest.mark.parametrize("command", ["serve", "watch"])
def test_an_unreachable_broker_is_one_line(tmp_path, command):
    url = f"mqtt://127.0.0.1:{free_port()}"
    result = mtdg(command, "--broker", url, env=os.environ | {"MTDG_STATE_DIR": str(tmp_path)})
    assert result.returncode == 1
    assert (
        result.stderr == f"mtdg: cannot connect to the broker at {url}: [Errno 111] Connection refused\n"
        or sys.platform != "linux"
    )


async def test_a_played_tape_gives_the_replays_forecasts_and_mosquitto_sub_can_check_the_score(
    run, mosquitto, tmp_path
):
    require(shutil.which("mosquitto_sub"), "needs mosquitto_sub")
    tape, flags = (
        tmp_path / "sim.csv",
        ("--order", "10", "--window", "2", "--hours", "09:30-16:00", "--tz", "America/New_York"),
    )
    run("simulate", "--days", 4, "--events", 2100, "--out", tape)
    run("replay", tape, *flags, "--out", tmp_path / "o.parquet")
    listener = Listener(mosquitto.access)
    sub = Process(
        ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(mosquitto.port), "-t", "mtdg/forecast/#", "-t", "mtdg/status"],
        tmp_path / "sub.log",
    )
    watch = Process([*MTDG, "watch", "SIM", "--json", "--broker", mosquitto.url], tmp_path / "watch.log")
    with (
        serve(tmp_path, "--broker", mosquitto.url, "--swap", "at-boundary", *flags, start_new_session=True) as service,
        sub,
        watch,
    ):
        await until(lambda: "online" in sub.log and "watching" in watch.log)
        assert mtdg("play", tape, "--broker", mosquitto.url, "--speed", "max").returncode == 0
        await until(lambda: '"n":8400' in sub.log and '"n":8400' in watch.log)
        os.killpg(service.child.pid, signal.SIGINT)  # as Ctrl-C does
        watch.child.send_signal(signal.SIGINT)
        assert (service.child.wait(30), watch.child.wait(30)) == (0, 0)
        async with listener.open():
            await until(lambda: listener.status.get("state") == "offline")
    assert "Traceback" not in service.log + watch.log

    forecasts = [json.loads(line) for line in sub.log.splitlines() if '"probs"' in line]
    held, states = (
        {f["n"]: f["probs"] for f in forecasts},
        {f["last"]["n"]: f["last"]["state"] for f in forecasts if f["last"]},
    )
    losses = [-2 * math.log(held[n][STATES.index(state)]) for n, state in states.items()]
    assert sum(losses) / len(losses) == pytest.approx(forecasts[-1]["cross_entropy"], abs=1e-9)
    for n, probs in enumerate(pl.read_parquet(tmp_path / "o.parquet").select(pl.col("^p_.*$")).rows()):
        assert max(abs(a - b) for a, b in zip(probs, held[n], strict=True)) < 1e-9
    assert [json.loads(line) for line in watch.log.splitlines()[1:]][:8000] == forecasts[:8000]


async def test_standard_input_is_a_feed_and_a_second_start_compiles_nothing(mosquitto, tmp_path):
    messages = numbered(simulated(2, 50))
    lines = [b'{"symbol":"X",' + encode(message)[1:] for message in messages]
    feed = write(tmp_path, "feed.jsonl", b"\r\n".join([*lines[:9], b"oops", b"", encode(messages[0]), *lines[9:]]))
    arguments = (
        "serve",
        "--feed",
        "-",
        "--broker",
        mosquitto.url,
        "--state-dir",
        tmp_path,
        "--order",
        5,
        "--swap",
        "at-boundary",
    )
    listener = Listener(mosquitto.access)
    async with listener.open():
        for turn in range(2):
            with feed.open() as stdin:
                result = mtdg(
                    *arguments, stdin=stdin, env=os.environ | {"NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
                )
            assert result.returncode == 0
            await until(
                lambda turn=turn: (
                    listener.count("duplicate") == turn * len(messages) and listener.status.get("state") == "offline"
                )
            )
    assert listener.forecasts[:-1] == offline(messages)  # the second start repeats the standing forecast
    assert listener.status["refused"] == {"malformed": 1, "bad_symbol": 1}
    assert "data loaded" in result.stdout and "data saved" not in result.stdout


def test_the_demo_ends_by_itself_with_a_summary():
    result = mtdg("demo", "--days", 2)
    assert (result.returncode, result.stderr) == (0, "")
    assert all(
        text in result.stdout
        for text in ("SIMULATED", "http://127.0.0.1:", "swap at event  2,500", "4,999 events scored")
    )


def test_ctrl_c_during_an_import_prints_nothing(tmp_path):
    write(tmp_path, "typer.py", "import signal\ntry: signal.raise_signal(2)\nfinally: raise ImportError")
    result = mtdg("--help", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert (result.returncode, result.stdout, result.stderr) == (130, "", "")
