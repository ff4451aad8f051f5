"""The commands that the docs and the help show are real. Those that need no network are run, on a small tape."""

import os
import re
import shlex
import shutil
import signal
import sys
from pathlib import Path

import msgspec
import pytest
import typer
from harness import numbered, simulated

from mtdg_stream.cli.app import app, run, spread_history
from mtdg_stream.messages import encode

ROOT = Path(__file__).parent.parent
CLI = typer.main.get_command(app)
COMMANDS = {(name,): command for name, command in CLI.commands.items() if name != "state"}
COMMANDS |= {("state", name): command for name, command in CLI.commands["state"].commands.items()}
#: The folders of tapes that the docs name, each with its share of the simulated days. One of 11 days has a refit.
FOLDERS = {"my-tapes": slice(None), "toronto": slice(None), "april": slice(6), "may": slice(6, None)}
DAYS, EVENTS = 11, 150


def shown(page):
    blocks = re.findall(r"^ *```\w*\n(.*?)^ *```", page.read_text(), re.S | re.M)
    lines = "".join(blocks).replace("\\\n", " ")
    return re.findall(r"^ *(?:\$ )?(?:\w+=\S+ )*(mtdg .*)", lines, re.M)


PAGES = {page.name: lines for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if (lines := shown(page))}
PAGES["--help"] = [line for command in COMMANDS.values() for line in command.epilog.splitlines()]


def parse(line):
    """Gives the arguments, the command's name, its parameters, and the file on standard input. Runs nothing."""
    words = shlex.split(line, comments=True)[1:]
    stdin = words[words.index("<") + 1] if "<" in words else None
    arguments = words[: next((k for k, word in enumerate(words) if word in ("<", ">", "|", "&")), None)]
    path = tuple(arguments[: 2 if arguments[0] == "state" else 1])
    context = COMMANDS[path].make_context(path[-1], spread_history(arguments[len(path) :]))
    return arguments, path[0], context.params, stdin


def is_offline(name, given):
    if any(given.get(key) for key in ("broker", "listen", "http", "scheduler", "config_file", "config_argument")):
        return False
    if name == "serve":
        return list(given["feeds"] or ()) == ["-"] and given["out"] == "-"
    return name in ("replay", "fit", "inspect", "simulate")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, days = tmp_path_factory.mktemp("docs"), simulated(DAYS, EVENTS)

    def lines(days):
        return b"".join(encode(msgspec.to_builtins(message) | {"symbol": "SIM"}) + b"\n" for message in numbered(days))

    for name, share in FOLDERS.items():
        (folder / name).mkdir()
        (folder / name / "SIM.jsonl").write_bytes(lines(days[share]))
    (folder / "feed.jsonl").write_bytes(lines(days[:1]))
    return folder


@pytest.fixture
def mtdg(files, tmp_path, monkeypatch, capfd):
    """Runs a command in this process, beside the files. The service takes over signals and reads descriptor 0."""
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "files"))
    monkeypatch.setattr("mtdg_stream.cli.terminal.log_to_stderr", lambda: None)
    # Fits of order 100, and the figures of a report, would take nearly all of the time. Both have their own tests.
    monkeypatch.setenv("MTDG_ORDER", "3")
    monkeypatch.setattr("mtdg_stream.backtest.report.pictures", lambda _: [])
    handlers, own_stdin = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}, os.dup(0)

    def mtdg(arguments, stdin=None):
        monkeypatch.setattr(sys, "argv", ["mtdg", *arguments])
        with open(stdin or os.devnull) as file:
            os.dup2(file.fileno(), 0)
        with pytest.raises(SystemExit) as end:
            run()
        out, err = capfd.readouterr()
        assert end.value.code == 0, (arguments, err)
        return out

    yield mtdg
    os.dup2(own_stdin, 0)
    os.close(own_stdin)
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.mark.parametrize("page", PAGES)
def test_the_commands_parse_and_the_offline_ones_run(page, mtdg):
    for line in PAGES[page]:
        arguments, name, given, stdin = parse(line)
        if is_offline(name, given):
            out = mtdg(arguments, stdin)
            written = [Path(given[key]) for key in ("out", "report") if given.get(key) not in (None, "-")]
            assert all(path.stat().st_size for path in written) if written else "SIM" in out, line


def test_a_wrong_flag_is_noticed_and_a_venue_is_never_run():
    with pytest.raises(Exception, match="No such option"):
        parse("mtdg replay my-tapes/ --repot report.html")
    assert not is_offline(*parse("mtdg serve --feed - --feed binance:BTCUSDT --out -")[1:3])
    assert {name for _, name, given, _ in map(parse, PAGES["README.md"]) if is_offline(name, given)} >= {
        "inspect",
        "replay",
        "serve",
    }


def test_the_readmes_python_runs(capsys):
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    exec(code, {})
    assert capsys.readouterr().out.startswith("(0.")
