"""Quantiles of a new y: their level at every x, their order, and their range."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from skvs import ConvexCombination, LocalLinear

LEVELS = np.array([0.05, 0.5, 0.95])


def turning(X):
    """The distribution of y, whose skew turns from left to right along the last feature."""
    return stats.pearson3(3 * X[:, -1] - 1.5, np.sin(5 * X[:, 0]), 0.5)


def misses(model, distribution, X):
    return distribution(X).cdf(model.predict_quantiles(X, LEVELS).T).T - LEVELS


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.slow
def test_the_skew_follows_x(regressor, n_features, rng):
    X, new = rng.random((4000, n_features)), rng.random((1500, n_features))
    model = regressor().fit(X, turning(X).rvs(random_state=rng))
    found, fifth = misses(model, turning, new), (5 * new[:, -1]).astype(int)
    assert max(np.abs(found[fifth == part].mean(axis=0)).max() for part in range(5)) < 0.04


def test_few_rows_keep_the_pooled_shape(rng):
    n_bent = 0
    for _ in range(20):
        X = rng.random((100, 1))
        model = ConvexCombination().fit(X, np.sin(5 * X[:, 0]) + rng.gamma(3, size=100))
        low, middle, high = model.predict_quantiles(X, LEVELS).T
        n_bent += stats.iqr((high - middle) / (middle - low)) > 1e-6
    assert n_bent <= 2


def test_a_spread_that_grows_with_the_skew(rng):
    x = rng.random(3000)
    y = (10 + 5 * x) * np.exp((0.05 + 0.75 * x) * rng.normal(size=3000))
    interval = ConvexCombination().fit(x[:, None], y).predict_interval([[0.95]], 0.94, "prediction")
    assert_allclose(interval[0], [3.5, 62], rtol=0.35)


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.slow
def test_amounts_with_zeros(regressor, n_features, rng):
    X = rng.random((5000, n_features))
    y = rng.gamma(2 * rng.poisson(0.1 + 2 * X[:, 0]), 50.0)
    model, X, y = regressor().fit(X[:3000], y[:3000]), X[3000:], y[3000:]
    low, middle, high = model.predict_quantiles(X, LEVELS).T
    assert_array_equal(low, 0.0)
    assert middle[X[:, 0] < 0.15].max() == 0 < middle[X[:, 0] > 0.6].min()
    assert np.mean(y <= high) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(
    "settings", [{}, {"robust": True}, {"correlation": "auto"}, {"period": [None, None, 0.5]}]
)
def test_quantiles_are_ordered_and_stand_alone(settings, rng):
    X = rng.random((700, 2))
    frame = pd.DataFrame(
        {
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(700), "D"),
            "site": pd.Categorical(np.where(X[:, 0] > 0.5, "a", "b")),
            "size": np.where(X[:, 1] > 0.9, np.nan, X[:, 1]),
        }
    )
    y = np.sin(4 * np.pi * X[:, 1]) + np.sign(X[:, 0] - 0.5) * rng.exponential(size=700)
    model, levels = ConvexCombination(**settings).fit(frame, y), np.linspace(0.001, 0.999, 99)
    frame.loc[:3, "day"] = pd.NaT
    found = model.predict_quantiles(frame, levels)
    assert np.diff(found).min() >= 0
    alone = pickle.loads(pickle.dumps(model)).predict_quantiles(frame[2:9], levels[[70, 3]])
    assert_allclose(alone, found[2:9, [70, 3]], atol=1e-9)
    assert_allclose(
        model.predict_interval(frame, 0.9, "prediction"),
        model.predict_quantiles(frame, [0.05, 0.95]),
    )
    below = y[:, None] <= model.predict_quantiles(frame, LEVELS)
    assert_allclose(below.mean(axis=0), LEVELS, atol=0.04)


def test_new_levels_are_covered(regressor, rng):
    level, x = np.append(rng.integers(40, size=800), 40 + np.arange(800)), rng.random(1600)
    y = rng.normal(size=840)[level] + np.sin(6 * x) + 0.2 * rng.standard_t(3, 1600)
    X = np.column_stack([x, level])
    model = regressor(categorical_features=[1]).fit(X[:800], y[:800])
    with pytest.warns(UserWarning, match="none of the levels"):
        low, high = model.predict_interval(X[800:], kind="prediction").T
    assert np.mean((low < y[800:]) & (y[800:] < high)) > 0.9


@pytest.mark.slow
def test_a_close_fit_covers_new_rows(regressor, rng):
    X = rng.random((2500, 4))
    y = np.sin(7 * X[:, 0] * X[:, 1] + 5 * X[:, 2] * X[:, 3]) + 0.01 * rng.normal(size=2500)
    low, high = regressor().fit(X[:1000], y[:1000]).predict_interval(X[1000:], 0.9, "prediction").T
    assert 0.86 < np.mean((low < y[1000:]) & (y[1000:] < high)) < 0.94


@pytest.mark.parametrize("levels", [[], [0.0], [0.5, 1], [np.nan], [[0.5]], ["a"], None])
def test_bad_levels(levels, rng):
    model = LocalLinear().fit(rng.random((30, 1)), rng.random(30))
    with pytest.raises(ValueError, match="quantiles must be"):
        model.predict_quantiles([[0.5]], levels)


def test_anscombes_first_set(regressor):
    x = np.array([10, 8, 13, 9, 11, 14, 6, 4, 12, 7, 5.0])
    y = [8.04, 6.95, 7.58, 8.81, 8.33, 9.96, 7.24, 4.26, 10.84, 4.82, 5.68]
    interval = regressor().fit(x[:, None], y).predict_interval([[9]], kind="prediction")
    # A constant variance is that of the ends, and so is larger in the middle.
    assert_allclose(interval[0], [4.7, 10.4], atol=1.1 if "VS" in regressor.__name__ else 0.1)


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.slow
def test_few_rows_do_about_as_least_squares(n_features, rng):
    shares, widths = [], []
    for n in [*range(n_features + 3, 17)] * 2:
        X = rng.random((n + 200, n_features))
        y = 3 * X.sum(axis=1) + rng.normal(size=len(X))
        low, high = LocalLinear().fit(X[:n], y[:n]).predict_interval(X[n:], 0.9, "prediction").T
        shares.append(np.mean((low < y[n:]) & (y[n:] < high)))
        widths.append(np.median(high - low))
    assert np.mean(shares) == pytest.approx(0.9, abs=0.06)
    assert 3 < np.median(widths) < 6 and max(widths) < 25


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.filterwarnings("ignore::skvs.NoiseWarning")
def test_a_plainly_positive_y_has_positive_quantiles(n_features, rng):
    X = rng.random((6000, n_features))
    y = np.exp(np.sin(6 * X[:, 0]) + X[:, -1] + 2 * rng.normal(size=6000))
    found = ConvexCombination().fit(X[:2000], y[:2000]).predict_quantiles(X[2000:], LEVELS)
    assert found.min() > 0
    assert_allclose(np.mean(y[2000:, None] < found, axis=0), LEVELS, atol=0.025)


def test_a_positive_y_that_stays_far_from_zero_may_run_below_it(rng):
    x = rng.uniform(0, 1, (300, 1))
    model = LocalLinear().fit(x, 10 - 5 * x[:, 0] + 0.2 * rng.normal(size=300))
    assert model.predict_quantiles([[4]], LEVELS)[0, 1] == pytest.approx(
        model.predict([[4]])[0], 0.1
    )
