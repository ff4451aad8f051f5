"""`lead` and `within`, checked against a subscriber who works them out from the messages."""

import bisect
import math
from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from harness import numbered, simulated, until
from msgspec import to_builtins
from support import MS, T0, market, send

from mtdg_stream import STATES, Forecaster, InputError, Model, Quote, replay
from mtdg_stream.config import DAY, load_config

TIMED = {"model": "book", "lead": "20ms", "within": ["10ms", "100ms"], "order": 5, "window": 1}
TAPE = [m for day in range(3) for _, pair in zip(range(900), market(day, T0 + day * DAY), strict=False) for m in pair]
FRAME = pl.DataFrame([to_builtins(message) for message in TAPE], infer_schema_length=None)


async def test_a_late_subscriber_gets_the_services_score_and_the_replays_across_a_restart(serving, tmp_path):
    forecasts = {}
    for start, stop in ((0, 2501), (2501, len(TAPE))):
        async with serving(swap="at-boundary", **TIMED) as (_, listener):
            send(listener, TAPE[start:stop])
            await until(lambda stop=stop: listener.count("messages") == stop)
        forecasts |= {(f["n"], f["revision"]): f for f in listener.forecasts}
    ordered = [forecasts[key] for key in sorted(forecasts)]
    times, states = [f["ts"] for f in ordered], {f["last"]["n"]: f["last"]["state"] for f in ordered if f["last"]}
    held = [ordered[max(bisect.bisect(times, forecasts[n + 1, 0]["ts"] - 20 * MS) - 1, 0)] for n in states]
    losses = [-2 * math.log(f["probs"][STATES.index(state)]) for f, state in zip(held, states.values(), strict=True)]
    assert (ordered[-1]["cross_entropy"], ordered[-1]["last"]["loss"]) == pytest.approx((np.mean(losses), losses[-1]))
    assert (ordered[-1]["lead"], listener.models[-1]["lead"], listener.models[-1]["within"]) == (
        0.02,
        0.02,
        [0.01, 0.1],
    )
    replay(FRAME, out=tmp_path / "out.parquet", **TIMED)
    assert pl.read_parquet(tmp_path / "out.parquet")["loss"].to_list()[:-1] == pytest.approx(losses)


def test_within_is_scored_on_what_then_happened(tmp_path):
    forecaster, quotes = Forecaster("X", **TIMED), [m for m in TAPE if isinstance(m, Quote)]
    firsts = [f for message in TAPE for f in forecaster.push(message) if f.revision == 0]
    quote_times, losses = [quote.ts for quote in quotes], []
    for f, following in pairwise(firsts[900:]):
        w, day_end = f.within[1], TAPE[(f.n - 1) // 900 * 1800 + 1799].ts
        if f.ts + 100 * MS < day_end:
            then, now = (quotes[bisect.bisect(quote_times, f.ts + wait) - 1].bid for wait in (100 * MS, 0))
            trade = w.p_trade if following.ts <= f.ts + 100 * MS else 1 - w.p_trade
            losses.append([trade, w.p_up if then > now else w.p_down if then < now else 1 - w.p_up - w.p_down])
    both = {**TIMED, "model": ["gmm", "book"]}
    result = replay(FRAME, out=tmp_path / "out.csv", report=tmp_path / "r.html", **both).symbols["tape"]
    found = result.models["book"].within[1]
    assert [found.trade, found.move] == pytest.approx(-2 * np.log(losses).mean(axis=0), abs=1e-5)
    assert found.move != found.move_baseline and result.models["gmm"].within is None
    assert "gmm is only scored at the lead" in str(result.warnings)
    assert pl.read_csv(tmp_path / "out.csv").filter("full_window")["move_0.1s"].count() == len(losses)
    assert "move within 100 ms" in (tmp_path / "r.html").read_text()


def test_a_book_that_is_fitted_for_the_delay_does_better_there():
    late, fitted = (
        replay(FRAME, model="book", order=5, window=1, **how) for how in ({"latency": "50ms"}, {"lead": "50ms"})
    )
    assert fitted.symbols["tape"].models["book"].cross_entropy < late.symbols["tape"].models["book"].cross_entropy - 0.1


def test_a_replay_says_when_little_is_left_at_10_ms():
    quick = FRAME.with_columns(ts=pl.col("ts") - (pl.col("ts") - T0) % DAY // 10 * 9)
    assert "left at a delay of 10 ms" in str(replay(quick, order=5).symbols["tape"].warnings)


async def test_a_changed_lead_refits_and_no_model_is_used_under_another(serving):
    tape = numbered(simulated(4, 150))
    for day, timing in enumerate([{}, {}, {"lead": "10ms"}, {"within": ["1s"]}]):
        async with serving(model="book", swap="at-boundary", **timing) as (service, listener):
            send(listener, tape[day * 301 : day * 301 + 301])
            await until(lambda day=day: listener.count("messages") == 301 * (day + 1))
            engine = service.symbols["X"].engine
            assert day == 0 or Model.from_json(service.symbols["X"].served.document).timing == engine.timing
            assert [bool(one.inputs) for one in engine.window] == [day < 2] * day and engine.today().inputs


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: load_config(lead="1ms", conflate=True), "conflate would drop"),
        (lambda: Forecaster("X", within=["1s"]), "needs the model book"),
        (lambda: replay(FRAME, within="1s"), "needs the model book"),
        (lambda: load_config(within="1s,1000ms"), "different durations"),
        (lambda: load_config(lead=10), "not a duration"),
    ],
)
def test_what_makes_no_sense_is_refused(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()
