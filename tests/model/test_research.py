"""Bands, chosen lags, the mixtures by EM, and labels."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from mtdg_stream import STATES, FitError, Forecaster, InputError, Model, fit, paper_model
from mtdg_stream.model.mle import Parameters, _matrices

Q = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]])


def mixture(weights, matrices):
    W = np.zeros((max(weights), 3, 3))
    for (lag, weight), matrix in zip(weights.items(), matrices, strict=True):
        W[lag - 1] = weight * matrix
    eta = np.linalg.solve((np.eye(3) - W.sum(axis=0) + 1).T, np.ones(3))
    return Model(eta, W - (eta @ W)[:, None])


SPARSE = mixture({1: 0.4, 7: 0.3, 30: 0.3}, [Q, Q[::-1], Q[:, [1, 2, 0]]])


@pytest.mark.parametrize("days", [1, 10])
def test_bands_cover_the_truth_as_often_as_they_say(days):
    base, covered = paper_model("aapl", 8), []
    truth = Model(base.eta, base.A / 2)
    for seed in range(20):
        x = [truth.simulate(30_000 // days, seed=100 * seed + day) for day in range(days)]
        low, high = fit(x, order=8).bands(x)
        covered.append((low <= truth.A) & (high >= truth.A))
    assert 0.90 <= np.mean(covered) <= 0.98


def test_bands_refuse_what_they_cannot_tell():
    x = paper_model("aapl").simulate(3000)
    with pytest.raises(InputError, match="for gmm"):
        fit(x, "markov").bands(x)
    with pytest.raises(InputError, match="level"):
        fit(x, order=2).bands(x, 95)
    with pytest.raises(FitError, match="too few"):
        fit(x).bands(x)


def test_standard_errors_match_the_spread_of_the_estimates():
    inside = Parameters(1.2, 0.3, 0.2, -0.15, -0.08, 0.1, 0.15, 0.15, 0.2, 0.1, 0.1)  # away from the constraints
    truth = Model(*_matrices(inside, 10))
    reports = [fit(truth.simulate(40_000, seed), "mle", order=10).report for seed in range(20)]
    for name in ("beta", "B1", "B2", "mu1", "nu2"):
        spread = np.std([report.estimates[name] for report in reports], ddof=1)
        assert 0.5 < np.median([report.standard_errors[name] for report in reports]) / spread < 2


@pytest.mark.parametrize("estimator", ["gmm", "gmm-paper", "mtdg"])
def test_three_live_lags_are_found_among_fifty(estimator):
    x = SPARSE.simulate(60_000)
    model = fit(x, estimator, order=50, lags="bic", n_states=3)
    assert model.lags == [1, 7, 30]
    np.testing.assert_allclose(model.A, SPARSE.A, atol=0.012)
    np.testing.assert_array_equal(fit(x, estimator, lags=[30, 1, 7], n_states=3).A, model.A)


def test_the_order_is_chosen():
    x = mixture({1: 0.6, 4: 0.4}, [Q, Q]).simulate(30_000)
    assert fit(x, order="bic", n_states=3).order == 4


def test_noise_has_no_lags():
    assert fit(np.random.default_rng(0).integers(0, 4, 5000), lags="bic").lags == []


@pytest.mark.parametrize("options", [{"lags": []}, {"lags": [0]}, {"lags": "aic"}, {"lags": 3}, {"order": "aic"}])
def test_bad_lags_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        fit([0, 1, 2, 3] * 50, **options)


@pytest.mark.parametrize(("estimator", "matrices"), [("mtd", [Q, Q, Q]), ("mtdg", [Q, Q[::-1], Q[:, [1, 2, 0]]])])
def test_em_reaches_the_truths_likelihood_with_a_true_mixture(estimator, matrices):
    truth = mixture({1: 0.5, 2: 0.2, 5: 0.3}, matrices)
    x = truth.simulate(30_000)
    model = fit(x, estimator, order=8, n_states=3)
    assert model.losses(x).sum() <= truth.losses(x).sum()
    weights, found = model.factorise()
    assert weights.min() >= 0 and found.min() >= 0
    np.testing.assert_allclose([weights.sum(), *found.sum(axis=2).ravel()], 1)
    np.testing.assert_allclose(weights @ found[np.arange(8), x[7::-1]], model.forecast(x[:8]))
    if estimator == "mtd":
        np.testing.assert_allclose(weights[[0, 1, 4]], [0.5, 0.2, 0.3], atol=0.03)


@pytest.mark.parametrize("hold", [list, np.array, pd.Series, pl.Series, lambda x: pd.Series(x, dtype="category")])
def test_labels_are_taken_as_people_hold_them(hold, tmp_path):
    x, names = SPARSE.simulate(2000), ("$<a>^$", "rain", "sun")
    model = fit(hold([names[state] for state in x]), order=2)
    model.save(tmp_path / "model.json")
    assert Model.load(tmp_path / "model.json").labels == model.labels == names
    np.testing.assert_array_equal(model.forecast(["sun", "rain"]), fit(x, order=2, n_states=3).forecast([2, 1]))


def test_only_our_own_names_get_the_symmetry_and_can_be_served(tmp_path):
    x = paper_model("aapl").simulate(2000)
    np.testing.assert_array_equal(fit([STATES[state] for state in x], order=2).A, fit(x, order=2).A)
    other = fit(["abcd"[state] for state in x], order=2)
    np.testing.assert_array_equal(other.A, fit(x, order=2, symmetric=False).A)
    other.save(tmp_path / "model.json")
    with pytest.raises(InputError, match="states"):
        Forecaster("X", model_file=tmp_path / "model.json")
    with pytest.raises(InputError, match="position 1 holds None"):
        fit(["a", None, "b"])
    with pytest.raises(InputError, match="'e' is not one of"):
        other.forecast(["e"])


def test_a_model_prints_and_draws_itself():
    model = fit([("$<a>^$", "rain", "sun")[state] for state in SPARSE.simulate(2000)], lags=[1, 7])
    assert "3 states, order 7, lags 1, 7" in str(model)
    page = model._repr_html_()
    assert "<svg" in page and "<a>" not in page
