from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from harness import numbered, simulated

from mtdg_stream import Forecaster, paper_model, replay
from mtdg_stream.backtest.walk import Walk
from mtdg_stream.config import Forecasting, Labelling
from mtdg_stream.tapes.simulated import as_table


def frame(days):
    return pl.concat(map(as_table, days))


def telling(days):
    """Make the side that will be hit next the thin one, four times in five."""
    rng = np.random.default_rng(0)
    for day in days:
        thin_ask = (day.side[1::2] > 0) ^ (rng.random(len(day.ts) // 2) < 0.2)
        day.ask_size[:-1:2][thin_ask] /= 100
        day.bid_size[:-1:2][~thin_ask] /= 100
    return days


def met(days):
    walk = Walk("X", Labelling(), Forecasting(model="book", order=5), 0)
    closed = [*(day for columns in days for day in walk.take(columns)), *walk.finish()]
    return np.concatenate([day.met["probs"] for day in closed])


@pytest.mark.parametrize("stock", ["msft", "aapl"])
def test_noise_in_the_sizes_neither_helps_nor_hurts(stock):
    scores = replay(frame(simulated(4, 12_000, stock=stock)), model=["gmm", "book"], window=2).symbols["tape"].models
    truth = paper_model(stock).losses(paper_model(stock).simulate(48_000))[24_000:].mean()
    assert truth < scores["book"].cross_entropy < scores["gmm"].cross_entropy + 0.01


def test_it_learns_what_the_sizes_tell():
    days = telling(simulated(3, 3000, stock="aapl"))
    scores = replay(frame(days), model=["gmm", "book"], window=2, order=5).symbols["tape"].models
    assert scores["book"].cross_entropy < scores["gmm"].cross_entropy - 0.2


def test_the_units_of_price_and_size_do_not_matter():
    days = telling(simulated(2, 800))
    factors = {"price": 1000, "bid": 1000, "ask": 1000, "size": 0.01, "bid_size": 7, "ask_size": 7}
    scaled = [day._replace(**{name: getattr(day, name) * factor for name, factor in factors.items()}) for day in days]
    np.testing.assert_allclose(met(scaled), met(days), atol=1e-4)


def test_no_forecast_knows_the_time_of_a_quote_or_of_the_next_trade():
    days = simulated(2, 800)
    expected = met(days)
    days[1].ts[2:-1:2] = days[1].ts[3::2] - 1  # each quote now comes just before the next trade
    days[1].ts[-2:] += 10**9
    np.testing.assert_array_equal(met(days), expected)


def test_without_sizes_it_says_so():
    result = replay(frame(simulated(2, 300)).drop("bid_size", "ask_size"), model="book", order=5).symbols["tape"]
    assert any("no quote sizes" in warning for warning in result.warnings)
    assert result.models["book"].cross_entropy < result.baseline


def test_min_revision_holds_back_small_changes():
    def revisions(threshold):
        forecaster = Forecaster("X", model="book", order=5, min_revision=threshold)
        forecasts = [f for message in numbered(simulated(1, 1500)) for f in forecaster.push(message)]
        return [np.abs(np.subtract(b.probs, a.probs)).max() for a, b in pairwise(forecasts) if b.revision]

    assert len(revisions(0)) > 1400
    assert 0 < len(revisions(0.01)) < 1000 and min(revisions(0.01)) >= 0.01
