"""Quantiles of a new count, amount or share."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import special, stats

from skvs import GeneralizedRegressor

from ..saved_models import FOLDER

pytestmark = pytest.mark.filterwarnings("error")
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
# Each takes the generator, the link and the exposure.
KINDS = {
    "poisson": lambda rng, eta, w: rng.poisson(w * np.exp(eta + 2)) / w,
    "poisson overdispersed": lambda rng, eta, w: rng.poisson(w * rng.gamma(2, np.exp(eta))) / w,
    "poisson underdispersed": lambda rng, eta, w: rng.binomial(40 * w, np.exp(eta - 1.3)) / w,
    "poisson not whole": lambda rng, eta, w: rng.gamma(w * np.exp(eta)),
    "gamma": lambda rng, eta, w: rng.gamma(2 * w, np.exp(eta) / w),
    "gamma lognormal": lambda rng, eta, w: rng.lognormal(eta, 1.3),
    "tweedie": lambda rng, eta, w: rng.gamma(rng.poisson(w * np.exp(eta / 2)), np.exp(eta / 2)) / w,
    "binomial": lambda rng, eta, w: rng.binomial(w, special.expit(eta)) / w,
    "binomial overdispersed": lambda rng, eta, w: rng.binomial(w, rng.beta(2 * np.exp(eta), 2)) / w,
    "binomial not whole": lambda rng, eta, w: rng.beta(5 * np.exp(eta), 5),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_each_level_has_its_share_of_new_rows(kind, rng):
    X = rng.random((5000, 2))
    weight = rng.integers(1, 12, 5000) ** (not kind.endswith(("whole", "lognormal")))
    y = KINDS[kind](rng, np.sin(6 * X[:, 0]), weight)
    model = GeneralizedRegressor(family=kind.split()[0]).fit(X[:2000], y[:2000], weight[:2000])
    found, y = model.predict_quantiles(X[2000:], LEVELS, weight[2000:]), y[2000:, None]
    assert np.all(np.mean(y < found - 1e-9, axis=0) < LEVELS + 0.035)
    assert np.all(np.mean(y <= found + 1e-9, axis=0) > LEVELS - 0.035)
    assert found.min() >= 0 and np.diff(found).min() >= 0
    assert found.max() <= 1 or not kind.startswith("binomial")


def test_counts_have_the_quantiles_of_their_exposure(rng):
    X = rng.random((4000, 1))
    model, years = GeneralizedRegressor().fit(X, rng.poisson(3, 4000)), np.array([0.1, 1, 20])
    counts = years[:, None] * model.predict_quantiles(np.full((3, 1), 0.5), LEVELS, years)
    assert_allclose(counts, counts.round(), atol=1e-9)
    assert_allclose(counts, stats.poisson.ppf(LEVELS, 3 * years[:, None]), rtol=0.04, atol=1)
    ends = model.predict_interval(np.full((3, 1), 0.5), 0.9, "prediction", years)
    assert_allclose(years[:, None] * ends, counts[:, [0, -1]])


def test_a_missing_value_widens_the_interval(rng):
    X = rng.random((3000, 2))
    y, is_missing = rng.poisson(np.exp(2 + 3 * X[:, 1])), np.arange(3000) % 15 == 0
    X[is_missing, 1] = np.nan
    low, high = GeneralizedRegressor().fit(X, y).predict_interval(X, 0.9, "prediction").T
    assert np.mean(((low <= y) & (y <= high))[is_missing]) > 0.85 and np.median(high / y) < 1.6


def test_a_single_trial_is_0_or_1(rng):
    X = rng.random((500, 1))
    model = GeneralizedRegressor(family="binomial").fit(X, rng.random(500) < X[:, 0], X[:, 0] + 1)
    assert_equal(model.predict_quantiles([[0.05], [0.5]], [0.8, 0.2]), [[0, 0], [1, 0]])


def test_few_rows_and_far_rows_widen_the_interval(rng):
    held = []
    for _ in range(30):
        X, y = rng.random((210, 1)), rng.gamma(3, 1, 210)
        model = GeneralizedRegressor(family="gamma").fit(X[:10], y[:10])
        low, high = model.predict_interval(X[10:], 0.9, "prediction").T
        held.append(np.mean((low < y[10:]) & (y[10:] < high)))
    assert 0.85 < np.mean(held) < 0.97
    near, far = model.predict_interval([[0.5], [30]], 0.9, "prediction")
    assert far[1] / far[0] > 3 * near[1] / near[0]


@pytest.mark.parametrize(
    ("levels", "weight", "message"),
    [([1.0], None, "quantiles"), ([0.5], [1, 0], "above zero"), ([0.5], [1], "shape")],
)
def test_bad_input(levels, weight, message, rng):
    model = GeneralizedRegressor().fit(rng.random((30, 1)), rng.poisson(2, 30))
    with pytest.raises(ValueError, match=message):
        model.predict_quantiles([[0.1], [0.2]], levels, weight)


def test_a_model_of_format_3_asks_to_be_fitted_again():
    model = pickle.loads((FOLDER / "format_3" / "poisson_curve.pickle").read_bytes())
    with pytest.raises(ValueError, match="Fit it again"):
        model.predict_quantiles([[0.5]], [0.5])
