"""The report and the live page, in headless Chromium."""

import shutil

import polars as pl
import pytest
from harness import numbered, simulated
from playwright.async_api import async_playwright, expect
from support import offline, require, send

from mtdg_stream import replay
from mtdg_stream.tapes.simulated import as_table

SYMBOL = "<script>alert(1)</script>"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture
async def page():
    """A page, which fails its test on any script error, alert, or request beyond the loopback."""
    require(chromium := shutil.which("chromium") or shutil.which("chromium-browser"), "needs Chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page, faults = await browser.new_page(), []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("request", lambda r: r.url.startswith(("http://127.0.0.1:", "file:", "data:")) or faults.append(r.url))
        expect.set_options(timeout=60_000)
        yield page
        await browser.close()
    assert not faults


async def test_the_report(page, tmp_path):
    frame = pl.concat(map(as_table, simulated(4, 500)))
    results = replay(frame, symbols=[SYMBOL], model=["gmm", "markov"], order=8, window=2, report=tmp_path / "r.html")
    await page.goto((tmp_path / "r.html").as_uri())
    assert await page.locator("h2").all_inner_texts() == [SYMBOL]
    assert await page.locator("script").count() == 0
    assert (
        f"{results.symbols[SYMBOL].models['gmm'].cross_entropy:.4f}" in await page.locator("table").first.inner_text()
    )
    titles = await page.locator("figure:has(svg):has(figcaption) h3").all_inner_texts()
    assert [title.split()[0] for title in titles] == [
        "Cumulative",
        "Gain",
        "Calibration",
        "Signature",
        "Correlations",
        "Lag",
    ]
    assert "outside_hours" in await page.locator("table").last.inner_text()


@pytest.mark.parametrize("rows", [1, 3, 500])
def test_a_report_of_a_tape_too_short_for_its_figures(tmp_path, rows):
    frame = pl.concat(as_table(day).head(rows) for day in simulated(2, 40))
    replay(
        pl.concat([frame.tail(1).with_columns(ts=frame["ts"][0] - 1, price=1.0), frame]),
        order=3,
        report=tmp_path / "r.html",
    )
    assert "What was skipped" in (tmp_path / "r.html").read_text()


async def test_the_live_page_shows_within(page, serving):
    async with serving(http="127.0.0.1:0", model="book", within=["1s"]) as (service, listener):
        send(listener, numbered(simulated(1, 20)))
        await page.goto(service.page)
        await expect(page.locator("article .within")).to_contain_text("within 1 s: trade")


async def test_the_live_page(page, serving):
    tape = numbered(simulated(2, 300))
    async with serving(http="127.0.0.1:0", swap="at-boundary") as (service, listener):
        await page.goto(service.page)
        await expect(page.locator("#state")).to_contain_text("no symbol")
        card = page.locator("article").first
        for start, stop in ((0, 301), (301, len(tape))):
            send(listener, tape[start:stop], SYMBOL.replace("/", "%2F"))
            await expect(card.locator(".feed")).to_contain_text(f"{stop:,} messages")
        last = offline(tape)[-1]
        await expect(card.locator("h2")).to_have_text(SYMBOL)
        await expect(card.locator(".percent")).to_have_text([f"{p:.1%}" for p in last["probs"]])
        await expect(card.locator(".model")).to_contain_text(last["model"])
        await expect(card.locator(".score")).to_contain_text(
            f"{last['cross_entropy']:.3f} against {last['baseline']:.3f}"
        )
        assert await card.locator(".model-line").get_attribute("points") and await card.locator(".swaps").get_attribute(
            "d"
        )
        send(listener, [{"ts": "<b>"}] * 30, SYMBOL.replace("/", "%2F"))
        await expect(page.locator("#alarms li")).to_contain_text([f"{SYMBOL} · refused since"])
        await expect(card.locator(".verdict")).to_contain_text("refused")
        await page.fill("#search", "other")
        await expect(page.locator("article")).to_have_count(0)
    await expect(page.locator("#state")).to_contain_text("stale")
