"""Constant variance where x comes in steps, and the noise where errors have long tails."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skvs import ConvexCombination, FeasibilityChecker, VSBandwidthCC

UNEVEN = "The variance could be made constant"


def mean(x):
    return np.cos(4 * x)


def noise(x):
    return 0.9 - 0.55 * x


def stepped(rng, n_steps, n_rows=4000):
    x = (rng.integers(n_steps, size=n_rows) + 0.5) / n_steps
    return x[:, None], mean(x) + noise(x) * rng.normal(size=n_rows)


def true_variance(model, X, at):
    return model.smoother_weights(at[:, None]) ** 2 @ noise(X[:, 0]) ** 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_steps", [20, 33, 80])
@pytest.mark.parametrize("kernel", ["gaussian", "tricube"])
def test_one_variance_at_the_recorded_values(stabilizer, n_steps, kernel, rng):
    X, y = stepped(rng, n_steps)
    model, at = stabilizer(kernel=kernel).fit(X, y), np.unique(X[np.abs(X - 0.5) < 0.4])
    variance = true_variance(model, X, at)
    assert variance.max() / variance.min() < 1.3
    assert model.local_parameters(X).stabilized.mean() > 0.7
    assert np.mean((model.predict(at[:, None]) - mean(at)) ** 2) < 3 * model.target_variance_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_steps", [24, 50])
def test_a_domain_holds_between_the_steps(stabilizer, n_steps, rng):
    X, y = stepped(rng, n_steps)
    model = stabilizer(domain=(0.15, 0.85)).fit(X, y)
    variance = true_variance(model, X, np.linspace(0.15, 0.85, 401))
    assert variance.max() / variance.min() < 1.3


def test_stabilized_is_honest_between_the_steps(stabilizer, rng):
    model, grid = stabilizer().fit(*stepped(rng, 12)), np.linspace(0, 1, 500)[:, None]
    ratio = model.predict(grid, return_std=True)[1] ** 2 / model.target_variance_
    is_stable = model.local_parameters(grid).stabilized
    assert 0.2 < is_stable.mean() < 0.9
    assert np.array_equal(is_stable, np.abs(ratio - 1) <= 0.024)


@pytest.mark.parametrize(("domain", "where"), [(None, "rows"), ((0, 16), "domain")])
def test_five_doses_get_a_warning_and_a_way_out(stabilizer, domain, where, rng):
    x = np.repeat([0.0, 1, 2, 4, 16], 60)
    X, y = x[:, None], np.sqrt(x) + (0.1 + 0.3 * x) * rng.normal(size=300)
    with pytest.warns(UserWarning, match=f"{UNEVEN}.*of the {where}.*stabilization='ceiling'"):
        stabilizer(domain=domain).fit(X, y)
    with warnings.catch_warnings(action="error"):
        model = stabilizer(domain=(0, 16), stabilization="ceiling").fit(X, y)
    widths = np.diff(model.predict_interval(np.unique(x)[:, None]))
    assert widths.max() / widths.min() < 1.03


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize(("n_rows", "growth"), [(6, 0), (300, 0), (300, 9)])
def test_the_warning_follows_the_share_of_rows(n_features, n_rows, growth, rng):
    X = rng.random((n_rows, n_features))
    y = np.sin(5 * X[:, 0]) + 0.2 * np.exp(growth * (X[:, 0] - 1)) * rng.normal(size=n_rows)
    with warnings.catch_warnings(record=True, action="always") as caught:
        share = VSBandwidthCC().fit(X, y).local_parameters(X).stabilized.mean()
    assert any(UNEVEN in str(one.message) for one in caught) == (share < 0.5)


def test_copies_of_all_rows_change_nothing(stabilizer, rng):
    X, y = stepped(rng, 15, 1500)
    y[::97] += 9
    expected = stabilizer().fit(X, y).predict(X[:40], return_std=True)
    copied = stabilizer().fit(X.repeat(2, axis=0), y.repeat(2))
    assert_allclose(copied.predict(X[:40], return_std=True), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n_steps", [10, 20])
def test_bands_cover_at_and_between_the_steps(stabilizer, n_steps, rng):
    def covers():
        X, y = stepped(rng, n_steps)
        grid = np.linspace(X.min(), X.max(), 200)
        low, high = stabilizer().fit(X, y).predict_interval(grid[:, None], kind="simultaneous").T
        return np.all((low < mean(grid)) & (mean(grid) < high))

    assert np.mean([covers() for _ in range(60)]) > 0.88


@pytest.mark.parametrize("seed", range(3))
def test_single_large_values_make_no_peak_in_the_noise(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(40, size=(6000, 1)) * 1.0
    y, ages = rng.lognormal(0, 1, 6000), np.arange(40.0)[:, None]
    variance = ConvexCombination().fit(X, y).noise_variance(ages)
    assert np.abs(np.diff(np.log(variance))).max() < 0.15
    assert np.mean(variance) == pytest.approx(y.var(), rel=0.1)
    assert FeasibilityChecker().fit(X, y).gamma_ratio_ < 2.5


def test_a_true_jump_in_long_tailed_noise_is_followed(rng):
    X = rng.integers(40, size=(6000, 1)) * 1.0
    y = np.where(X[:, 0] < 20, 0.1, 1.0) * rng.standard_t(4, 6000)
    variance = ConvexCombination().fit(X, y).noise_variance([[10], [17], [22], [30]])
    assert_allclose(np.log(variance), np.log([0.02, 0.02, 2, 2]), atol=0.5)
