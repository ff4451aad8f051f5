"""What format 2 wrote must open, and go on as it would have."""

import json
import tarfile
from pathlib import Path

import msgspec
import pytest
from harness import until
from support import offline, send

from mtdg_stream import Forecaster, Model
from mtdg_stream.messages import Message, encode

FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "format-2"
SETTINGS = {"model": "book", "lead": "20ms", "within": ["10ms", "100ms"], "order": 5, "window": 1}
NEXT = json.loads((FORMAT_2 / "next.json").read_text())
FEED = msgspec.convert(NEXT["feed"], list[Message])


@pytest.fixture(autouse=True)
def unpacked(tmp_path):
    (tmp_path / "state").mkdir()
    with tarfile.open(FORMAT_2 / "files.tar.xz") as archive:
        for member in archive:
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())


def check(forecasts):
    for ours, theirs in zip(forecasts, NEXT["forecasts"], strict=True):
        assert [ours[key] for key in ("n", "revision", "model", "scored")] == theirs[:4]
        assert [*ours["probs"], ours["cross_entropy"]] == pytest.approx(theirs[4:], abs=1e-4)
        assert (ours["lead"], len(ours["within"])) == (0.02, 2)


async def test_a_state_folder_goes_on(serving):
    async with serving(swap="at-boundary", **SETTINGS) as (_, listener):
        await until(lambda: listener.forecasts and listener.models)
        send(listener, FEED)
        await until(lambda: len(listener.forecasts) == len(NEXT["forecasts"]))
    check(listener.forecasts)


def test_a_saved_forecaster_goes_on(tmp_path):
    forecaster = Forecaster.load(tmp_path / "forecaster.mtdg")
    forecasts = [forecaster.forecast, *(f for message in FEED for f in forecaster.push(message))]
    check(json.loads(encode(forecasts)))


def test_a_model_file_opens_and_forecasts(tmp_path):
    path = tmp_path / "model.json"
    stored, model = json.loads(path.read_text()), Model.load(path)
    assert (stored["version"], model.id, model.report.events) == (2, NEXT["forecasts"][0][2], 60)
    assert model.A.tolist() == stored["parameters"]["A"]
    forecasts = offline(FEED, model_file=str(path), refit="never", **SETTINGS)
    assert {(f["model"], f["lead"], len(f["within"])) for f in forecasts} == {(model.id, 0.02, 2)}
