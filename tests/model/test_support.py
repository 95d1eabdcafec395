"""Intervals for shares and counts."""

import numpy as np
import pytest

from skvs import ConvexCombination

GRID = np.linspace(0, 1, 50)[:, None]


@pytest.mark.parametrize("kind", ["pointwise", "simultaneous", "prediction"])
def test_intervals_stay_inside(regressor, kind, rng):
    X = rng.random((300, 1))
    for y, top in ((rng.random(300) < X[:, 0] ** 3, 1), (rng.poisson(5 * X[:, 0] ** 3), np.inf)):
        model = regressor().fit(X, y)
        low, high = model.predict_interval(GRID, kind=kind).T
        # A pile that a new y almost surely joins is an interval of one point.
        is_pile = (kind == "prediction") & (low == high) & np.isin(low, (0, top))
        assert np.all((low >= 0) & ((low < high) | is_pile) & (high <= top))
        mean = GRID[:, 0] ** 3 * (1 if top == 1 else 5)
        assert np.all(np.abs(mean - low)[is_pile] < 0.15)
        np.testing.assert_allclose(model.smoother_weights(GRID) @ y, model.predict(GRID), atol=1e-9)


def test_whole_measurements_are_no_counts():
    X = np.arange(20.0)[:, None]
    low, high = ConvexCombination().fit(X, 2 * X[:, 0]).predict_interval([[-3]])[0]
    assert (low, high) == pytest.approx((-6, -6), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "size"),
    [
        (lambda x: 0.02 + 0 * x, 300),
        (lambda x: x**3, 300),
        (lambda x: 0.003 + 0 * x, 300),
        (lambda x: 0.005 + 0.1 * np.exp(-50 * (x - 0.5) ** 2), 600),
    ],
)
def test_rare_events_are_covered(rate, size):
    covered = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.random((size, 1))
        low, high = ConvexCombination().fit(X, rng.poisson(rate(X[:, 0]))).predict_interval(GRID).T
        covered.append((low <= rate(GRID[:, 0])) & (rate(GRID[:, 0]) <= high))
    assert np.mean(covered) > 0.92
