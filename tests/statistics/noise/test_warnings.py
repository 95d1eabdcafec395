"""Shared noise is found at any size, and a warning points at the caller."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from skvs import ConvexCombination, LocalLinear


def autoregression(rng, shape, correlation=0.8):
    return signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], rng.normal(size=shape))


@pytest.mark.parametrize("as_category", [True, False])
@pytest.mark.slow
def test_stacked_series(as_category, rng):
    time, series = np.tile(np.linspace(0, 1, 500), 3), np.arange(3).repeat(500)
    X = pd.DataFrame({"time": time, "series": pd.Categorical(series) if as_category else series})
    truth = np.sin(5 * time) + series
    y = truth + 0.3 * autoregression(rng, (3, 500)).ravel()
    plain = ConvexCombination(correlation=None).fit(X, y)
    model = ConvexCombination().fit(X, y).smooth_part()
    assert model.correlation_ == pytest.approx(0.8, abs=0.07)
    assert np.mean((model.predict(X) - truth) ** 2) < np.mean((plain.predict(X) - truth) ** 2)
    low, high = model.predict_interval(X).T
    assert np.mean((low < truth) & (truth < high)) > 0.85


@pytest.mark.parametrize("n_rows", [199_999, 200_000])
def test_a_long_series_with_a_given_bandwidth(n_rows, rng):
    x = rng.random(n_rows)
    y = np.sin(5 * x) + autoregression(rng, n_rows)[x.argsort().argsort()]
    assert LocalLinear(bandwidth=0.05).fit(x[:, None], y).correlation_ == pytest.approx(
        0.8, abs=0.1
    )


@pytest.mark.parametrize("n_rows", [3900, 4100])
@pytest.mark.slow
def test_a_season_is_no_correlation(n_rows, rng):
    hour = np.arange(n_rows) * 1.0
    rush = np.exp(-((hour % 24 - 8) ** 2) / 2) + np.exp(-((hour % 24 - 17) ** 2) / 2)
    y = 3 * rush * (hour % 168 < 120) + hour / n_rows + 0.3 * rng.normal(size=n_rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = ConvexCombination(period=[None, 168]).fit(np.column_stack([hour, hour]), y)
    assert model.score(np.column_stack([hour, hour]), y) > 0.8


def test_warnings_point_at_the_caller(rng):
    X, y = rng.integers(5, size=(300, 1)), rng.integers(2, size=300)
    with pytest.warns(UserWarning, match="survey") as survey:
        LocalLinear().fit(X, y, sample_weight=rng.integers(200, 900, 300))
    with pytest.warns(UserWarning, match="Cross-validation") as fallback:
        LocalLinear(bandwidth="plugin").fit(X % 3, rng.random(300))
    assert survey[0].filename == fallback[0].filename == __file__
