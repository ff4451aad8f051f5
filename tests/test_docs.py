"""The docs agree with the code."""

import asyncio
import re
import runpy
from pathlib import Path

import pytest
from harness import numbered, simulated, until
from support import send, write

from mtdg_stream import Forecast
from mtdg_stream.alarms import CONDITIONS
from mtdg_stream.backtest.results import SymbolResult
from mtdg_stream.config import Config, keys_of
from mtdg_stream.engine.state import FEED_COUNTS, SKIPS
from mtdg_stream.messages import Status
from mtdg_stream.service.counters import COUNTS

ROOT = Path(__file__).parent.parent
MODULES = {path.stem for path in (ROOT / "mtdg_stream").rglob("[a-z]*.py")}


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("configuration", list(keys_of(Config))),
        ("service", Forecast.__struct_fields__ + Status.__struct_fields__ + FEED_COUNTS + COUNTS),
        ("labelling", SKIPS),
        ("operations", list(CONDITIONS)),
        ("replay", SymbolResult.__struct_fields__),
        ("architecture", sorted(MODULES)),
    ],
)
def test_every_name_is_documented(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text()
    assert [name for name in names if f"`{name}`" not in text] == []


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], (
                    page.name,
                    anchor,
                )


async def test_the_python_examples_run(serving, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text(), re.S))
    async with serving() as (service, listener):
        send(listener, numbered(simulated(1, 7)), "SIM")
        await until(lambda: listener.forecasts and listener.forecasts[-1]["n"] == 7)
        script = write(tmp_path, "examples.py", code.replace("mqtt://127.0.0.1:1883", str(service.access)))
        await asyncio.to_thread(runpy.run_path, str(script))
    assert capsys.readouterr().out.splitlines()[-1].startswith("SIM 7 (")
