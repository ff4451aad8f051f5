import json

import numpy as np
import pytest
from baselines import cvxpy_fit, plain_losses
from hypothesis import given, settings
from hypothesis import strategies as st

from mtdg_stream import FitError, InputError, Model, fit, paper_model
from mtdg_stream.model.estimate import ESTIMATORS
from mtdg_stream.model.kernels import pair_sums
from mtdg_stream.model.mle import PAPER_FITS
from mtdg_stream.model.moments import count_pairs

states = st.lists(st.integers(0, 3), max_size=120)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@settings(max_examples=25)
@given(
    days=st.lists(
        states | st.builds(lambda s, n: [s] * n, st.integers(0, 3), st.integers(0, 500)), min_size=1, max_size=3
    ),
    order=st.integers(1, 9),
)
def test_any_data_gives_a_model_that_is_valid_for_every_history_or_a_refusal(estimator, days, order):
    try:
        model = fit(days, estimator, order=order)
    except FitError as error:
        assert "too few" in str(error)
        return
    for state in range(4):  # the worst history for each state
        forecast = model.forecast(model.A[:, :, state].argmin(axis=1)[::-1])
        assert forecast.min() >= 1e-4 - 1e-12
        assert forecast.sum() == pytest.approx(1, abs=1e-9)
    np.testing.assert_allclose(model.A, model.A[:, ::-1, ::-1], atol=1e-12)


@given(x=states, order=st.integers(1, 30))
def test_the_table_look_ups_equal_a_plain_loop(x, order):
    model, x = paper_model("aapl", order), np.array(x, np.uint8)
    np.testing.assert_allclose(model.losses(x), plain_losses(model.eta, model.A, x), atol=1e-12)
    np.testing.assert_allclose(
        model.predict(x), np.reshape([model.forecast(x[:t]) for t in range(len(x))], (-1, 4)), atol=1e-12
    )


@pytest.mark.parametrize("m", [2, 3, 4, 7, 20])
def test_pairs_are_counted_within_days(m):
    days = [np.random.default_rng(n).integers(0, m, n).astype(np.uint8) for n in (3, 5000)]
    expected = np.zeros((131, m, m))
    for day in days:
        for k in range(min(131, len(day))):
            np.add.at(expected[k], (day[: len(day) - k], day[k:]), 1)
    np.testing.assert_array_equal(count_pairs(days, 130, m), expected)
    np.testing.assert_array_equal(sum(pair_sums(day, np.ones(len(day)), m, 130) for day in days), expected)


@pytest.mark.parametrize("stock", PAPER_FITS)
def test_the_estimators_recover_a_model_from_its_own_simulation(stock):
    truth = paper_model(stock)
    x, fresh = truth.simulate(1_000_000, seed=1), truth.simulate(200_000, seed=2)
    gmm, mle = fit(x), fit(x, "mle")
    np.testing.assert_allclose(gmm.A, truth.A, atol=0.01)
    assert gmm.losses(fresh).mean() - truth.losses(fresh).mean() < 0.003
    np.testing.assert_allclose(mle.A, truth.A, atol=0.003)
    for name, value in PAPER_FITS[stock]._asdict().items():
        assert mle.report.estimates[name] == pytest.approx(value, abs=0.06 if name[:2] in ("al", "be") else 0.015), name
    assert mle.report.status == "solved"


@pytest.mark.parametrize("estimator", ["gmm", "gmm-paper"])
def test_the_quadratic_programs_agree_with_cvxpy(estimator):
    x = paper_model("msft").simulate(40_000)
    model = fit(x, estimator)
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    assert model.report.margin < 1e-7  # the constraints bind
    np.testing.assert_allclose(model.A, cvxpy_fit(x, 100, estimator == "gmm-paper", **tolerances), atol=1e-5)


def test_two_states_give_dar():
    weights, eta = np.array([0.3, 0.15, 0.05]), np.array([0.35, 0.65])
    dar = Model(eta, weights[:, None, None] * (np.eye(2) - eta))
    for estimator in ("gmm", "gmm-paper"):
        fitted = fit(dar.simulate(300_000), estimator, order=3, n_states=2)
        np.testing.assert_allclose(fitted.A[:, 0, 0] - fitted.A[:, 1, 0], weights, atol=0.01)


@pytest.mark.parametrize("m", [3, 4, 5])
def test_any_number_of_states_without_symmetry(m):
    rng = np.random.default_rng(m)
    eta = rng.dirichlet([9] * m)
    centre = np.eye(m) - eta
    truth = Model(eta, 0.02 * centre @ rng.normal(size=(2, m, m)) @ centre)
    fitted = fit(truth.simulate(400_000), order=2, n_states=m, symmetric=False)
    np.testing.assert_allclose(fitted.A, truth.A, atol=0.006)
    assert fitted.report.parameter_count == m - 1 + 2 * (m - 1) ** 2


def test_the_factorisation_is_the_same_model():
    model = fit(paper_model("aapl").simulate(20_000), order=6)
    weights, Q = model.factorise()
    history = [3, 0, 1, 1, 2, 0]
    np.testing.assert_allclose(sum(weights[g] * Q[g, s] for g, s in enumerate(history[::-1])), model.forecast(history))
    np.testing.assert_allclose(model.eta @ Q, np.tile(model.eta, (6, 1)))
    assert weights.sum() == pytest.approx(1)


def test_a_fit_reports_its_likelihood_and_criteria():
    x = paper_model("aapl").simulate(5000)
    model = fit(x, order=4)
    report = model.report
    assert report.log_likelihood == pytest.approx(np.log(model.predict(x)[np.arange(5000), x]).sum())
    assert (report.parameter_count, report.status) == (21, "solved")
    assert report.aic == pytest.approx(42 - 2 * report.log_likelihood)
    assert report.bic == pytest.approx(21 * np.log(5000) - 2 * report.log_likelihood)
    assert report.margin == pytest.approx(model.least_probability - 1e-4)


def test_a_model_file_gives_the_model_back_or_names_its_fault(tmp_path):
    model, path = fit(paper_model("aapl").simulate(500), order=3), tmp_path / "model.json"
    model.save(path)
    assert Model.load(path).to_document() == model.to_document()
    document = json.loads(path.read_text())
    for change, cause in [
        ({"version": 3}, "newer than 2: upgrade"),
        ({"format": "other"}, "not a model file"),
        ({"parameters": {"eta": [0.25] * 4}}, "lacks the key 'A'"),
        ({"parameters": {"eta": [0.5] * 4, "A": model.A.tolist()}}, "do not sum to 1"),
    ]:
        path.write_text(json.dumps(document | change))
        with pytest.raises(InputError, match=f"model.json: .*{cause}"):
            Model.load(path)


@pytest.mark.parametrize(
    ("x", "cause"), [([0, 4, 1], "position 1 holds 4"), ([0.5, 1.0], "integers"), ([-1], "holds -1")]
)
def test_bad_states_are_named(x, cause):
    with pytest.raises(InputError, match=cause):
        fit(x)
