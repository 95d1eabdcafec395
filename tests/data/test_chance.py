"""Equal rows that arise by chance are observations, and copies are not, in memory as on Dask."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skvs import ConvexCombination, LocalLinear

da = pytest.importorskip("dask.array")
pytestmark = pytest.mark.filterwarnings("error")


def in_memory(X, y, weight=None):
    return X, y, weight


def on_dask(X, y, weight=None):
    return da.from_array(X, (len(y) // 3, -1)), y, weight


CONTAINERS = pytest.mark.parametrize("container", [in_memory, on_dask])


def sales(rng, n_rows, n_features, n_values=21):
    X = rng.integers(n_values, size=(n_rows, n_features)) / (n_values - 1)
    truth = 1 + np.sin(5 * X[:, 0]) / 2 + X[:, -1]
    return X, (rng.random(n_rows) < 0.3) * rng.exponential(truth / 0.3), truth


@CONTAINERS
@pytest.mark.parametrize(("n_features", "n_values"), [(1, 21), (2, 21), (2, 150)])
@pytest.mark.slow
def test_zeros_are_no_copies(container, n_features, n_values, rng):
    X, y, truth = sales(rng, 120_000, n_features, n_values)
    model = ConvexCombination().fit(*container(X, y))
    mean, std = model.predict(X[:500], return_std=True)
    error = np.sqrt(np.mean((mean - truth[:500]) ** 2))
    assert error < 0.08 and 0.6 * error < np.sqrt(np.mean(std**2)) < 0.07
    assert_allclose(np.median(model.noise_variance(X[:500]) / truth[:500] ** 2), 17 / 3, rtol=0.15)
    low, high = model.predict_interval(X[:3000], 0.9, kind="prediction").T
    assert np.mean(y[:3000] > high) == pytest.approx(0.05, abs=0.02)
    assert np.mean(y[:3000] < low) < 0.08


def test_a_pile_is_the_same_as_rows_counts_or_copies(regressor, rng):
    X, y, _ = sales(rng, 3000, 1)
    expected = regressor().fit(X, y).predict(X[:30], return_std=True)
    rows, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    for data in ((rows[:, :1], rows[:, 1], counts / 7), (X.repeat(3, axis=0), y.repeat(3))):
        assert_allclose(
            regressor().fit(*data).predict(X[:30], return_std=True), expected, rtol=1e-6
        )
    # As if no two rows were equal.
    apart = regressor().fit(X, y + 1e-9 * rng.random(3000)).predict(X[:30], return_std=True)
    assert_allclose(apart, expected, rtol=1e-3)


def test_controls_that_are_all_zero(rng):
    x = rng.integers(8, size=4000) * 1.0
    y = np.where(x > 0, np.sqrt(x) + rng.normal(size=4000), 0.0)
    mean, std = LocalLinear().fit(x[:, None], y).predict(np.arange(8)[:, None], return_std=True)
    assert np.abs(mean - np.sqrt(np.arange(8))).max() < 0.12 and std.max() < 0.06


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("kind", ["join", "survey"])
def test_dask_agrees_with_memory_on_copies(kind, n_features, rng):
    X, weight = rng.random((30_000, n_features)), None
    y = np.sin(5 * X[:, 0]) + rng.normal(size=len(X))
    if kind == "join":
        rows = rng.permutation(np.arange(len(y)).repeat(rng.integers(1, 7, len(y))))
        X, y = X[rows], y[rows]
    else:
        X, y, weight = X.round(1), 1.0 * (y > 0), rng.lognormal(size=len(y))
    first, second = (
        LocalLinear(bandwidth=0.1, algorithm="cells")
        .fit(*container(X, y, weight))
        .predict(X[:50], return_std=True)[1]
        for container in (in_memory, on_dask)
    )
    assert np.median(first / second) == pytest.approx(1, abs=0.05)


@CONTAINERS
@pytest.mark.parametrize(("n_rows", "rate"), [(4000, 0.01), (30_000, 0.001), (300_000, 0.0002)])
@pytest.mark.slow
def test_the_noise_of_rare_events(container, n_rows, rate, rng):
    X, y = rng.random((n_rows, 2)), 1.0 * (rng.random(n_rows) < rate)
    model = ConvexCombination().fit(*container(X, y))
    ratio = model.noise_variance(X[:500]) / y.var()
    assert ratio.min() > 0.5 and ratio.max() < 2
    low, high = model.predict_interval(X[:500]).T
    assert np.mean((low < rate) & (rate < high)) > 0.9
