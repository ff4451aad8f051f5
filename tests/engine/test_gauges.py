"""The alarms that the accepted feed alone can raise."""

import random
from itertools import islice

import polars as pl
import pytest
from msgspec import to_builtins
from msgspec.structs import replace
from support import T0, market

from mtdg_stream import Forecaster, InputError, Quote, Trade, replay
from mtdg_stream.alarms import OF_THE_FEED
from mtdg_stream.backtest.summary import label
from mtdg_stream.config import DAY, SECOND, Forecasting, Labelling, Settings, make
from mtdg_stream.engine.machine import Engine
from mtdg_stream.tapes.tape import open_tapes

SILENCE = 5 * SECOND
FAULTS = {
    "quotes_stopped": lambda q, t, _: [t],
    "trades_stopped": lambda q, t, _: [q],
    "quotes_frozen": lambda q, t, last: [replace(last[0], ts=q.ts), t],
    "trades_frozen": lambda q, t, last: [q, replace(last[1], ts=t.ts)],
    "quotes_invalid": lambda q, t, _: [replace(q, bid=q.ask, ask=q.bid), t],
    "trades_off_quotes": lambda q, t, _: [q, replace(t, price=t.price + 0.5)],
    "sides_contradict": lambda q, t, _: [q, replace(t, side="buy" if t.side == "sell" else "sell")],
    "trades_skipped": lambda q, t, _: [q, replace(t, price=(q.bid + q.ask) / 2, side=None)],
    "price_jumps": lambda q, t, _: [replace(q, bid=q.bid * 100, ask=q.ask * 100), replace(t, price=t.price * 100)],
}


def stretch(pairs, seconds, fault=lambda q, t, _: [q, t]):
    first = next(pairs)
    messages = list(first)
    while (pair := next(pairs))[0].ts < first[0].ts + seconds * SECOND:
        messages += fault(*pair, first)
    return messages


@pytest.mark.parametrize("seed", range(4))
def test_a_feed_broken_at_random_raises_each_alarm_in_time_and_ends_it(seed):
    rng, pairs = random.Random(seed), market(seed)
    engine = Engine("X", Labelling(), Forecasting(silence="5s"))
    assert FAULTS.keys() == OF_THE_FEED.keys()
    for kind in rng.sample(list(FAULTS) * 2, 2 * len(FAULTS)):
        assert not any(f.suspect for m in stretch(pairs, rng.uniform(5, 40)) for f in engine.push(m))
        broken = stretch(pairs, rng.uniform(15, 30), FAULTS[kind])
        doubted = [f for m in broken for f in engine.push(m) if kind in (f.suspect or ())]
        assert doubted and doubted[0].ts - broken[0].ts <= 3 * SILENCE, kind
        assert kind in (engine.forecast.suspect or ()) or kind == "price_jumps"  # a jump passes

        restarted = Engine("X", Labelling(), Forecasting(silence="5s"))
        restarted.restore(engine.snapshot(), [engine.today()], None)
        for message in stretch(pairs, 10):
            assert restarted.push(message) == engine.push(message)
        assert not engine.forecast.suspect, kind


def test_a_thin_stock_and_a_pause_of_the_whole_feed_raise_nothing():
    rng, messages, pairs = random.Random(0), [], market(0, gap=2 * SECOND)
    for wait in [rng.expovariate(1 / 150) for _ in range(30)] + [1800, 60]:
        messages += stretch(pairs, wait, lambda q, *_: [q])
    messages += [m for pair in islice(market(1, messages[-1].ts + 3600 * SECOND), 500) for m in pair][1:]
    forecaster = Forecaster("X", order=2)
    assert not any(f.suspect for message in messages for f in forecaster.push(message) if f.suspect != ["price_jumps"])


def test_a_day_of_dead_quotes_is_warned_of_and_goes_into_no_fit():
    days = [stretch(market(k, T0 + k * DAY), 20) for k in range(3)]
    days[1] = days[1][:400] + [message for message in days[1][400:] if isinstance(message, Trade)]
    forecaster = Forecaster("X", order=3, silence="5s")
    for day in days:
        [forecaster.push(message) for message in day]
    forecaster.close_day()
    assert list(forecaster.model.days) == ["2024-01-08", "2024-01-10"]
    frame = pl.DataFrame([to_builtins(m) for day in days for m in day], infer_schema_length=None)
    result = replay(frame, order=3, silence="5s").symbols["tape"]
    assert result.events == forecaster.forecast.scored
    assert "quotes_stopped: trades go on" in str(result.warnings) and "1 day(s)" in str(result.warnings)


@pytest.mark.parametrize("message", [Trade(T0, 1e-10), Quote(T0, 2e-10, 1.0)])
def test_a_price_below_the_fixed_point_is_refused_as_that(message):
    with pytest.raises(InputError, match="is below 1e-09"):
        Forecaster("X").push(message)


@pytest.mark.parametrize("tape", ["toronto", "lean", "lobster", "binance-stream/spot", "binance-stream/usdm"])
def test_real_tapes_raise_none(data, tape):
    """Without hours, so that the quotes before each open are judged too."""
    with open_tapes([data / tape], make(Settings, {"tz": "America/Toronto"} if tape == "toronto" else {})) as tapes:
        for one in tapes:
            engine = Engine(one.symbol, Labelling(), Forecasting())
            for day in one.days():
                list(engine.run(day))
            assert engine.n and not engine.doubts(), one.symbol


def test_the_real_tape_whose_quotes_go_stale_raises_one(data):
    with open_tapes([data / "tardis"], Settings(), ["BTCUSDT"]) as (tape,):
        assert "trades_off_quotes" in str(label(tape, Forecasting())[1].warnings)
