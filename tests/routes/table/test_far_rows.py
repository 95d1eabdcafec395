"""Tables, at rows that lie far from the others."""

import numpy as np
from numpy.testing import assert_allclose

from skvs import ConvexCombination


def test_a_mistyped_value(regressor, rng):
    size = rng.lognormal(0, 0.3, 3000)
    X = size[:, None] * (1 + 0.02 * rng.normal(size=(3000, 2)))
    y = size**2 * (1 + 0.1 * rng.normal(size=3000))
    model, queries = regressor().fit(X, y), [[100, 1], [1, -1e6], [2.5, 0.5]]
    mean, std = model.predict(queries, return_std=True)
    assert np.all(np.abs(mean - y.mean()) < np.ptp(y))
    assert std.min() > 10 * model.predict([[1, 1]], return_std=True)[1]
    assert_allclose(model.smoother_weights(queries) @ y, mean, atol=1e-8)


def test_long_tails():
    rng = np.random.default_rng(1)
    X = rng.lognormal(0, 2, (6000, 4))
    truth = np.log1p(X[:, 0]) + np.log1p(X[:, 1]) * np.tanh(X[:, 2])
    model = ConvexCombination().fit(X[:1000], truth[:1000] + 0.3 * rng.normal(size=1000))
    miss, (low, high) = model.predict(X[1000:]) - truth[1000:], model.predict_interval(X[1000:]).T
    is_held = (low < truth[1000:]) & (truth[1000:] < high)
    assert miss.std() < 0.2 and np.abs(miss[~is_held]).max() < 2


def test_the_slope_at_the_edge_goes_on_and_then_levels_off(regressor, rng):
    X = rng.random((1000, 2))
    model = regressor().fit(X, 4 * np.sin(2.4 * X[:, 0]) + 0.1 * rng.normal(size=1000))
    mean, std = model.predict([[x, 0.5] for x in (1, 1.1, 1.2, 30, 3000)], return_std=True)
    assert_allclose(mean[:3], [2.7, 1.95, 1.2], atol=0.45)
    assert abs(mean[3] - mean[4]) < 1e-3 and abs(mean[4]) < 8 and np.all(np.diff(std) > -1e-3)


def test_each_level_keeps_its_own_slope_past_the_edge(rng):
    x, level = rng.random(1000), rng.integers(2, size=1000)
    y = (4 * level - 2) * x + 0.1 * rng.normal(size=1000)
    model = ConvexCombination(categorical_features=[1]).fit(np.column_stack([x, level]), y)
    assert_allclose(model.predict([[1.2, 0], [1.2, 1]]), [-2.4, 2.4], atol=0.12)


def test_a_line_that_is_pinned_down_stays_a_line(regressor, rng):
    X = rng.random((1000, 2))
    model = regressor().fit(X, 3 * X[:, 0] + np.sin(6 * X[:, 1]) + 0.1 * rng.normal(size=1000))
    mean = model.predict([[x, 0.5] for x in (1, 3, 20)])
    assert_allclose(np.diff(mean), [6, 51], rtol=0.03)


def test_a_curve_that_has_often_turned_may_turn_again_past_the_data(rng):
    X = np.column_stack([np.linspace(0, 1.2, 720), rng.random(720)])
    y = np.sin(20 * X[:, 0]) + X[:, 1] + 0.2 * rng.normal(size=720)
    model = ConvexCombination().fit(X[:600], y[:600])
    low, high = model.predict_interval(X[600:660], 0.9, "prediction").T
    assert np.mean((low < y[600:660]) & (y[600:660] < high)) > 0.8


def test_a_curve_that_ends_flat_may_move_again_as_it_did_before(rng):
    X = np.column_stack([np.linspace(0, 1.2, 2400), rng.random(2400)])
    wave = np.sin(3 * np.pi * X[:, 0]) ** 2 * np.where(X[:, 0] < 1, (1 - X[:, 0]).clip(0) ** 2, 0.3)
    y = 3 * wave + X[:, 1] + 0.1 * rng.normal(size=2400)
    low, high = ConvexCombination().fit(X[:2000], y[:2000]).predict_interval(X[2000:]).T
    mean = (3 * wave + X[:, 1])[2000:]
    assert np.mean((low < mean) & (mean < high)) > 0.8
