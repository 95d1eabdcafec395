"""Counts and amounts that are awkward: rare, long-tailed, sharp, tied or correlated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special
from sklearn.linear_model import LogisticRegression
from statsmodels.datasets import randhie

from skvs import ConvexCombination, GeneralizedRegressor

from ..linked.test_generalized import FAMILIES, coverage, draw

pytestmark = pytest.mark.filterwarnings("error")


def effects(X):
    return np.sin(6 * X[:, 0]) + X[:, 1]


def test_rare_events_in_pure_noise_are_flat(rng):
    X = rng.random((2000, 3))
    chances = GeneralizedRegressor(family="binomial").fit(X, rng.random(2000) < 0.02).predict(X)
    assert 0.008 < chances.min() < chances.max() < 0.04


@pytest.mark.slow
def test_rare_events_on_a_plane_are_near_logistic_regression(rng):
    X = rng.normal(size=(8000, 3))
    y = rng.random(8000) < special.expit(X[:, 0] / 2 + X[:, 1] - 2.5)
    line = np.linspace(-2, 2, 200)[:, None] * [1, 0, 0]
    expected = LogisticRegression().fit(X, y).predict_proba(line)[:, 1]
    found = GeneralizedRegressor(family="binomial").fit(X, y).predict(line)
    assert_allclose(found, expected, rtol=0.15)


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_fitted_total_is_the_observed_one(family, n_features, rng):
    X, weight = rng.random((400, n_features)), rng.integers(0, 4, 400)
    X[:40, 1:] = np.nan
    y = draw(rng, family, 2 * np.sin(6 * X[:, 0]) - 1)[0]
    fitted = GeneralizedRegressor(family=family).fit(X, y, weight).predict(X)
    assert weight @ fitted == pytest.approx(weight @ y, rel=1e-6)


def test_a_few_means_that_are_too_large_do_not_lower_all_the_others(rng):
    ratios = []
    for _ in range(5):
        X = rng.lognormal(0, 0.7, (1000, 2))
        truth = np.exp(X.sum(axis=1).clip(max=6))
        y = truth * rng.lognormal(-0.5, 1, 1000)
        fitted = GeneralizedRegressor(family="gamma").fit(X, y).predict(X)
        assert fitted.sum() == pytest.approx(y.sum(), rel=1e-6)
        ratios.append(np.median(fitted / truth))
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_rare_claims_at_many_levels_are_not_followed_one_by_one(rng):
    level, errors = (200 * rng.random(3000) ** 2).astype(int), []
    for _ in range(6):
        X, truth = (
            np.column_stack([rng.random(3000), level]),
            np.exp(0.6 * rng.normal(size=200))[level],
        )
        y = rng.poisson(0.05 * truth**0.5) * rng.lognormal(-0.6, 1.1, 3000) * truth**0.5
        model = GeneralizedRegressor(ConvexCombination(categorical_features=[1]), family="tweedie")
        errors.append(np.std(np.log(model.fit(X, y).predict(X) / truth)))
    assert max(errors) < 0.9


def test_long_tails(rng):
    X = rng.random((2000, 3))
    y, truth = np.exp(effects(X) + 1.5 * rng.normal(size=2000)), np.exp(effects(X) + 1.125)
    model = GeneralizedRegressor(family="gamma").fit(X, y)
    assert_allclose(np.log(model.predict(X)), np.log(truth), atol=0.8)
    assert coverage(model, X, truth) > 0.85


@pytest.mark.parametrize("n_features", [1, 2])
def test_past_the_data_the_fit_levels_off_and_its_interval_widens(n_features, rng):
    X = rng.lognormal(0, 0.5, (300, n_features))
    model = GeneralizedRegressor().fit(X, rng.poisson(np.exp(X[:, 0])))
    far = np.ones((3, n_features))
    far[:, 0] = X[:, 0].max() * np.array([1, 2, 20])
    top, (low, high) = model.predict(X).max(), model.predict_interval(far).T
    assert model.predict(far).max() < 2.5 * top and low.max() < 1.2 * top
    assert high[1] > 3 * top and np.all(np.diff(high / low) > 0)


def test_one_huge_count_does_not_move_the_peaks(rng):
    x = np.arange(200.0)
    truth = 1000 + 2e6 * np.exp(-0.5 * ((x[:, None] - [60, 140]) / [4, 6]) ** 2).sum(axis=1)
    truth[0] = 5e6
    model = GeneralizedRegressor().fit(x[:, None], rng.poisson(truth))
    assert_allclose(model.predict([[0], [60], [140]]), truth[[0, 60, 140]], rtol=0.01)


@pytest.mark.slow
def test_a_jump_from_zeros(rng):
    X, grid = np.linspace(0, 1, 300)[:, None], np.linspace(0, 1, 2001)[:, None]
    models = [GeneralizedRegressor().fit(X, rng.poisson(50 * (X[:, 0] > 0.5))) for _ in range(5)]
    assert np.mean([model.predict(grid).max() for model in models]) < 58
    assert max(model.predict(grid[:980]).max() for model in models) < 0.5


@pytest.mark.slow
def test_slow_dependence_under_rare_counts(rng):
    X, covered = np.linspace(0, 1, 1460)[:, None], []
    for _ in range(16):
        drift = signal.lfilter([0.0975**0.5], [1, -0.95], rng.normal(size=1760))[300:]
        rate = np.exp(np.sin(6 * X[:, 0]) - 1)
        model = GeneralizedRegressor(ConvexCombination(correlation="auto"))
        model.fit(X, rng.poisson(rate * np.exp(0.7 * drift)))
        covered.append(coverage(model, X, rate * np.exp(0.7**2 / 2)))
    assert np.mean(covered) > 0.82


def test_tied_rows_that_share_their_noise(rng):
    x, grid = rng.random(150), np.linspace(0.05, 0.95, 100)[:, None]
    y = rng.poisson((np.exp(1 + x) * rng.gamma(2, 0.5, 150)).repeat(20))
    model = GeneralizedRegressor().fit(x.repeat(20)[:, None], y)
    assert_allclose(model.predict(grid), np.exp(1 + grid[:, 0]), rtol=0.25)
    assert coverage(model, grid, np.exp(1 + grid[:, 0])) > 0.85


def test_tied_rows_with_means_of_their_own_keep_them(rng):
    x, rates = np.arange(24), rng.uniform(20, 200, 24)
    model = GeneralizedRegressor().fit(x.repeat(200)[:, None], rng.poisson(rates.repeat(200)))
    assert_allclose(model.predict(x[:, None]), rates, rtol=0.06)


@pytest.mark.slow
def test_doctor_visits_rise_smoothly_with_disease():
    data = randhie.load_pandas()
    model = GeneralizedRegressor().fit(data.exog[["disea"]].to_numpy(), data.endog)
    assert np.all(np.diff(model.predict(np.linspace(0, 35, 200)[:, None])) > 0)


@pytest.mark.slow
def test_planes_follow_a_strong_oblique_ridge(rng):
    X = rng.random((4000, 4))
    truth = np.exp(1 + 2 * np.sin(7 * X[:, :3] @ [1, 1, -1]))
    model = GeneralizedRegressor().fit(X[:2000], rng.poisson(truth[:2000]))
    assert special.kl_div(truth[2000:], model.predict(X[2000:])).mean() < 0.12
    assert coverage(model, X[2000:], truth[2000:]) > 0.88 and model.dispersion_ < 1.3


@pytest.mark.slow
def test_more_rows_keep_helping_once_they_are_pooled_in_leaves(rng):
    X = rng.random((62_000, 3))
    truth = np.exp(np.sin(6 * X @ [1, 1, -1]) - 2)
    y = rng.poisson(truth)
    models = (GeneralizedRegressor().fit(X[:size], y[:size]) for size in (15_000, 60_000))
    few, many = (special.kl_div(truth[-2000:], one.predict(X[-2000:])).mean() for one in models)
    assert many < 0.7 * few


def test_one_far_row_that_is_held_out_does_not_flatten_large_counts(rng):
    X = rng.normal(size=(200, 10))
    X[0, 0] = 9
    mean = np.exp(3 + 1.2 * X[:, 0].clip(max=3) + 0.5 * np.sin(2 * X[:, 1]))
    fitted = GeneralizedRegressor().fit(X, rng.poisson(mean)).predict(X)
    assert np.median(np.abs(np.log(fitted / mean))) < 0.2
