"""What weights and copies of a row say about the noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skvs import ConvexCombination, FeasibilityChecker, LocalLinear

pytestmark = pytest.mark.filterwarnings("error")
GRID = np.linspace(0.02, 0.98, 49)[:, None]


def wave(rng, weight=None, sd=0.3):
    X = rng.random((300, 1))
    return X, np.sin(6 * X[:, 0]) + sd * rng.normal(size=300), weight


def joined(rng):
    X, y, _ = wave(rng)
    copies = rng.integers(1, 7, 300)
    return X.repeat(copies, axis=0), y.repeat(copies), None


def chance(x):
    return 0.5 + 0.3 * np.sin(6 * x)


def outcomes(rng, weight=None):
    X = rng.integers(0, 41, (3000, 1)) / 40
    return X, rng.random(3000) < chance(X[:, 0]), weight


def table_of_counts(rng):
    X, y, _ = outcomes(rng)
    rows, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    return rows[:, :1], rows[:, 1], counts


def inverse_variances(rng):
    weight = 30 * rng.lognormal(0, 1.2, 300)
    return wave(rng, weight, weight**-0.5)


CASES = {
    "rounded": lambda rng: wave(rng, rng.uniform(0.5, 2, 300).round(2)),
    "survey": lambda rng: wave(rng, rng.integers(100, 901, 300)),
    "classes": lambda rng: wave(rng, rng.choice([0.7, 1.3], 300)),
    "continuous": lambda rng: wave(rng, rng.lognormal(0, 0.7, 300)),
    "join": joined,
    "0/1 counts": table_of_counts,
    "0/1 rounded": lambda rng: outcomes(rng, rng.uniform(0.5, 2, 3000).round(2)),
}


def coverage(model, draw, truth, n_seeds=20):
    covered = []
    for seed in range(n_seeds):
        low, high = model.fit(*draw(np.random.default_rng(seed))).predict_interval(GRID).T
        covered.append((low <= truth) & (truth <= high))
    return np.mean(covered)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_coverage_with_defaults(regressor, case):
    truth = chance(GRID[:, 0]) if "0/1" in case else np.sin(6 * GRID[:, 0])
    model = regressor()
    # The errors of a table of counts move together, so its mean coverage needs more samples.
    n_seeds = 60 if case == "0/1 counts" else 20
    assert 0.9 <= coverage(model, CASES[case], truth, n_seeds) <= 0.99
    assert model.weight_type_ == ("frequency" if case == "0/1 counts" else "sampling")


@pytest.mark.slow
def test_coverage_with_precisions(regressor):
    model = regressor(weight_type="precision")
    assert 0.92 <= coverage(model, inverse_variances, np.sin(6 * GRID[:, 0]), 80) <= 0.98


@pytest.mark.parametrize("n_features", [1, 2])
def test_precisions_give_the_noise_of_a_row_of_weight_one(rng, n_features):
    X, weight = rng.random((1500, n_features)), 30 * rng.lognormal(0, 1, 1500)
    y = X.sum(axis=1) + 2 * rng.normal(size=1500) / np.sqrt(weight)
    model = ConvexCombination(weight_type="precision").fit(X, y, weight)
    std = model.predict(X[:9], return_std=True)[1]
    assert_allclose(np.median(model.noise_variance(X)), 4, rtol=0.12)
    assert_allclose(std**2, model.smoother_weights(X[:9]) ** 2 @ (model.noise_variance(X) / weight))
    assert_allclose(np.diff(model.predict_interval(X[:9], kind="prediction")), 7.84, rtol=0.15)


def test_frequencies_change_only_the_uncertainty(regressor, rng):
    X, y, _ = wave(rng)
    mean, std = regressor().fit(X, y).predict(GRID, return_std=True)
    model = regressor(weight_type="frequency")
    for data in ((X, y, np.full(300, 4)), (X.repeat(4, axis=0), y.repeat(4))):
        assert_allclose(model.fit(*data).predict(GRID, True), [mean, std / 2], atol=1e-7)
        assert model.weight_type_ == "frequency"


def test_results_are_continuous_in_the_weights(regressor, rng):
    X, y, weight = wave(rng, rng.integers(1, 5, 300))
    whole, near = (regressor().fit(X, y, w) for w in (weight, weight + 1e-8 * rng.random(300)))
    assert_allclose(near.predict_interval(GRID), whole.predict_interval(GRID), atol=1e-5)


def test_a_table_of_counts_equals_its_rows(regressor, rng):
    X, y, counts = table_of_counts(rng)
    expected = regressor().fit(X.repeat(counts, axis=0), y.repeat(counts)).predict(GRID, True)
    assert_allclose(regressor().fit(X, y, counts).predict(GRID, True), expected, atol=1e-8)
    assert_allclose(regressor().fit(X, y, counts / 3000).predict(GRID), expected[0], atol=1e-8)


def test_counts_with_very_different_means_repeat_by_chance(rng):
    x = np.repeat([5, 20, 50, 100], 100)
    model = LocalLinear().fit(x[:, None], rng.poisson(x))
    assert model.weight_type_ == "frequency"


def test_whole_survey_weights_on_a_discrete_y_are_pointed_out(rng):
    with pytest.warns(UserWarning, match="divide them by their mean"):
        LocalLinear().fit(*outcomes(rng, rng.integers(100, 901, 3000)))


@pytest.mark.parametrize("estimator", [LocalLinear, FeasibilityChecker])
def test_rows_of_weight_zero_may_hold_anything(estimator, rng):
    X, y, weight = wave(rng, np.arange(300) > 2)
    method = "predict" if estimator is LocalLinear else "transform"
    params = {} if estimator is LocalLinear else {"output": "diagnostics"}
    expected = getattr(estimator(**params).fit(X[3:], y[3:]), method)(GRID)
    X[0], y[1], y[2] = np.nan, np.nan, np.inf
    assert_allclose(getattr(estimator(**params).fit(X, y, weight), method)(GRID), expected)
