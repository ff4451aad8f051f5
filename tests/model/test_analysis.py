import numpy as np
import pytest
from harness import simulated

from mtdg_stream import Forecaster, correlations, paper_model, signature
from mtdg_stream.messages import STATES


def test_empirical_correlations_follow_the_definition():
    x = paper_model("aapl").simulate(3000)
    sign, moved = np.where(x > 1, 1, -1), (x == 0) | (x == 3)
    expected = np.mean((sign * moved)[:-2] * (sign * ~moved)[2:]) / (moved.mean() * (~moved).mean())
    assert correlations(x, 2)["C", "NC"][1] == pytest.approx(expected)


@pytest.mark.parametrize("stock", ["msft", "aapl"])
def test_implied_correlations_agree_with_simulation(stock):
    model = paper_model(stock, order=10)
    implied, empirical = correlations(model, 25), correlations(model.simulate(3_000_000), 25)
    for pair in implied:
        np.testing.assert_allclose(empirical[pair], implied[pair], atol=0.03)
    assert abs(implied["C", "NC"][0] - implied["NC", "C"][0]) > 0.1  # so a transposed lag would show


def test_the_signature_plot_recovers_the_impact_and_the_added_diffusion():
    model = paper_model("aapl", order=10)
    x = model.simulate(400_000)
    steps = 2.0 * ((x == 3) * 1 - (x == 0)) + np.random.default_rng(0).normal(0, 1.5, len(x))
    plot = signature(model, x, np.cumsum(steps) - steps, lags=20)
    assert plot.impact == pytest.approx(2, abs=0.02)
    assert plot.d_lf == pytest.approx(1.5**2, abs=0.15)
    np.testing.assert_allclose(plot.model, plot.empirical, rtol=0.02)


def test_horizons_agree_with_monte_carlo():
    forecaster, history = Forecaster("X", order=8, horizons=[1, 5, 20]), {}
    for message in (m for day in simulated(2, 1500, stock="aapl") for m in day.messages()):
        for forecast in forecaster.push(message):
            history |= {forecast.last.n: STATES.index(forecast.last.state)} if forecast.last else {}
    forecast, model = forecaster.forecast, forecaster.model
    open_state = STATES.index(forecaster.close_day()[0].last.state)
    rng, paths = np.random.default_rng(0), np.tile([*list(history.values())[-7:], open_state], (200_000, 1))
    for _ in range(20):
        probs = model.eta + sum(model.A[g][paths[:, -1 - g]] for g in range(8))
        paths = np.column_stack([paths, (probs.cumsum(axis=1)[:, :3] < rng.random((len(paths), 1))).sum(axis=1)])
    assert forecast.horizons[0].probs == pytest.approx(forecast.probs)
    for horizon in forecast.horizons:
        ahead = paths[:, 8 : 8 + horizon.h]
        assert horizon.probs == pytest.approx(np.bincount(ahead[:, -1]) / len(ahead), abs=0.004)
        assert horizon.net_moves == pytest.approx(
            ((ahead == 3).sum() - (ahead == 0).sum()) / len(ahead), abs=0.012 * horizon.h**0.5
        )
