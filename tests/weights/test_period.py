"""A feature on a circle."""

import numpy as np
import pandas as pd
import pytest

from skvs import ConvexCombination, LocalLinear


@pytest.mark.parametrize("bandwidth", ["auto", "cv", 2.0])
@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.slow
def test_the_curve_closes(regressor, bandwidth, n_features, rng):
    X = rng.uniform(-24, 48, (500, n_features))
    angle = 2 * np.pi * X[:, 0] / 24
    truth = np.exp(np.cos(angle))
    y = truth + (0.3 + 0.1 * np.sin(angle)) * rng.normal(size=500)
    widths = [bandwidth, 50][:n_features] if bandwidth == 2 else bandwidth
    model = regressor(bandwidth=widths, period=[24, None][:n_features]).fit(X, y)
    seam = np.column_stack([[-1e-7, 1e-7, 24, 240], np.ones(4)])[:, :n_features]
    mean, std = model.predict(seam, return_std=True)
    np.testing.assert_allclose([mean / mean[0], std / std[0]], 1, atol=1e-3)
    assert np.mean((model.predict(X) - truth) ** 2) < 0.03
    weights = model.smoother_weights(seam)
    np.testing.assert_allclose(weights @ y, mean, atol=1e-9)
    np.testing.assert_allclose(np.sqrt(weights**2 @ model.noise_variance(X)), std, rtol=1e-3)
    low, high = model.predict_interval(seam, kind="simultaneous").T
    assert np.all((high - low > 4 * std) & (low < np.e) & (np.e < high))
    # A given bandwidth of 2 flattens the peak, and the band must make room for that bias.
    room = np.maximum(30 * std, 4 * np.abs(mean - np.e) * (bandwidth == 2))
    assert np.all(high - low < room)


def test_a_given_bandwidth_is_least_squares_round_the_circle(rng):
    x, y = rng.random(200), rng.normal(size=200)
    tiled = np.concatenate([x + turn for turn in range(-3, 4)])[:, None], np.tile(y, 7)
    expected = ConvexCombination(bandwidth=0.15).fit(*tiled).predict(x[:, None])
    model = ConvexCombination(bandwidth=0.15, period=1).fit(x[:, None], y)
    np.testing.assert_allclose(model.predict(x[:, None]), expected, atol=1e-9)


@pytest.mark.parametrize("n_rows", [24 * 20, 24 * 5000])
def test_hours_of_dates(n_rows, rng):
    X = pd.DataFrame({"time": pd.date_range("2024-01-01", periods=n_rows, freq="h")})
    truth = np.sin(2 * np.pi * np.arange(n_rows) / 24)
    model = LocalLinear(period=pd.Timedelta("1D")).fit(X, truth + 0.1 * rng.normal(size=n_rows))
    assert np.abs(model.predict(X + pd.Timedelta("700D")) - truth).max() < 0.08


@pytest.mark.parametrize("n_features", [1, 3])
def test_many_rows(n_features, rng):
    X = rng.random((150_000, n_features))
    truth = np.cos(2 * np.pi * X[:, 0])
    model = ConvexCombination(period=[1, None, None][:n_features]).fit(
        X, truth + rng.normal(size=len(X))
    )
    mean, std = model.predict(X, return_std=True)
    assert np.abs((mean - truth) / std).max() < 4.5
