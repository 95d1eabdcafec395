"""The default sets gross errors aside, and keeps whatever has an explanation."""

import numpy as np
import pandas as pd
import pytest

from skvs import ConvexCombination, NoiseWarning


def set_aside(X, y):
    return np.flatnonzero(ConvexCombination().fit(X, y).robustness_weights_ == 0).tolist()


@pytest.mark.parametrize("n_features", [1, 3])
def test_slipped_decimal_points(n_features, rng):
    X = rng.random((300, n_features))
    y = 12 + X.sum(axis=1) + 0.5 * rng.normal(size=300)
    y[[3, 90, 211]] *= 100
    with pytest.warns(NoiseWarning, match="3 of 300 rows"):
        assert set_aside(X, y) == [3, 90, 211]


def test_a_code_among_long_tailed_amounts(rng):
    X, y = rng.random((500, 2)), rng.lognormal(4, 1.2, 500)
    y[[5, 77, 300, 412]] = -9999
    with pytest.warns(NoiseWarning):
        assert set_aside(X, y) == [5, 77, 300, 412]


def test_a_last_week_that_is_not_over(rng):
    y = 500 + 4 * np.arange(60) + 10 * rng.normal(size=60)
    y[-1] /= 4
    with pytest.warns(NoiseWarning):
        assert set_aside(np.arange(60.0)[:, None], y) == [59]


def test_long_tails_are_kept(rng):
    for y in rng.lognormal(0, 1.5, 800), rng.pareto(2, 800), rng.standard_t(3, 800):
        assert not set_aside(rng.random((800, 1)), y)


def test_spikes_that_a_feature_or_the_calendar_explains_are_kept(rng):
    X = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=1100), "price": rng.random(1100)})
    noise, X["sale"] = rng.normal(size=1100), rng.random(1100) < 0.01
    assert not set_aside(X, 80 * X.sale + noise)
    assert not set_aside(X[["day"]], 80 * (X.day.dt.strftime("%m-%d") == "11-11") + noise)


def test_a_peak_that_several_rows_resolve_is_kept(rng):
    x = np.arange(400.0)
    assert not set_aside(x[:, None], 200 * np.exp(-((x - 150) ** 2) / 4) + rng.normal(size=400))
