"""`--feed -` and `--out`."""

import json
import os
import subprocess

import psutil
import pytest
from harness import MTDG, numbered, simulated, until
from support import mtdg, offline, send, write

from mtdg_stream import InputError, MtdgError
from mtdg_stream.messages import encode_lines

TAPE = numbered(simulated(3, 400))
FILTER = ("serve", "--feed", "-", "--out", "-", "--symbol", "X", "--order", "5")


def test_the_filter_gives_the_replays_forecasts_every_time_and_keeps_nothing(tmp_path):
    home = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    first, second = (mtdg(*FILTER, input=encode_lines(TAPE).decode(), env=home) for _ in range(2))
    assert [json.loads(line) for line in first.stdout.splitlines()] == offline(TAPE)
    assert (first.returncode, second.stdout, list(tmp_path.iterdir())) == (0, first.stdout, [])


def test_the_filter_answers_at_once_opens_no_port_and_ends_quietly_with_its_reader():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*MTDG, *FILTER], bufsize=0, **pipes) as child:
        child.stdin.write(encode_lines(TAPE[:1]))
        assert json.loads(child.stdout.readline()) == offline(TAPE[:1])[0]
        assert psutil.Process(child.pid).net_connections() == []
        child.stdout.close()
        child.stdin.write(encode_lines(TAPE[1:9]))
        assert child.wait(60) == 0
        assert [line.split()[2:4] for line in child.stderr.readlines()] == [[b"INFO", b"online:"]]


async def test_a_file_is_appended_to_beside_the_broker_and_a_torn_line_is_ended(serving, tmp_path):
    path = write(tmp_path, "out.jsonl", '{"symbol":"X","n')
    async with serving(out=str(path), swap="at-boundary", batch=True) as (_, listener):
        send(listener, TAPE)
        await until(lambda: listener.count("messages") == len(TAPE))
    assert [json.loads(line) for line in path.read_text().splitlines()[1:]] == listener.forecasts == offline(TAPE)


async def test_what_a_full_disk_did_not_take_is_written_after_a_restart(serving, tmp_path):
    if not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")
    with pytest.raises(MtdgError, match="cannot write to /dev/full: No space"):
        async with serving(out="/dev/full") as (_, listener):
            send(listener, TAPE[:99])
            await until(lambda: False)
    async with serving(out=str(tmp_path / "out")):
        pass
    assert [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()[:-1]] == offline(TAPE[:99])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"out": "-", "listen": None}, "no feed: give --feed"), ({"out": "/no/such/file"}, "--out: .*No such file")],
)
async def test_an_output_that_cannot_work_is_refused(serving, settings, cause):
    with pytest.raises(InputError, match=cause):
        await serving(**settings).__aenter__()
