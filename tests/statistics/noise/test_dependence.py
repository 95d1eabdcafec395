"""Serial correlation and groups."""

import pickle

import numpy as np
import pytest
import sklearn
from scipy import signal
from sklearn.model_selection import GroupKFold, cross_validate

from skvs import ConvexCombination, LocalLinear, VSBandwidthCC
from skvs._statistics.noise._serial import Correlation
from skvs.datasets import choi_hall_design

GRID = np.linspace(0.02, 0.98, 60)[:, None]


def autoregression(rng, size, rho):
    noise = signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=size + 100))
    return noise[100:]


def visits(rng, n_subjects=60, n_visits=8):
    subject = np.arange(n_subjects * n_visits) // n_visits
    x = rng.uniform(0, 0.8, n_subjects)[subject] + 0.2 * rng.random(len(subject))
    noise = 0.4 * rng.normal(size=n_subjects)[subject] + 0.2 * rng.normal(size=len(x))
    return x[:, None], np.sin(6 * x) + noise, subject


@pytest.mark.parametrize(
    "correlation",
    [Correlation(0.7), Correlation(0.6, -0.4), Correlation(-0.5), Correlation(0.95, nugget=0.8)],
)
def test_the_whitener_is_exact_on_even_steps(correlation):
    time = np.arange(30.0)
    series = time // 20
    whitener = correlation.whitener(time, series)
    matrix = correlation(time[:, None] - time) * (series[:, None] == series)
    np.fill_diagonal(matrix, 1.0)
    np.testing.assert_allclose(whitener(whitener(matrix).T), np.eye(30), atol=1e-7)
    weights = np.sin([time, time**2])
    np.testing.assert_allclose(
        whitener.variance(weights), np.diag(weights @ matrix @ weights.T), 1e-6
    )


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("bandwidth", ["auto", "cv", 0.1])
@pytest.mark.slow
def test_standard_errors_follow_the_correlation(regressor, n_features, bandwidth, rng):
    time = np.sort(rng.choice(1000, 700, replace=False))
    X = np.column_stack([time / 999, rng.random(700)])[:, :n_features]
    truth = np.sin(6 * X[:, 0]) + X[:, -1]
    y, order = truth + 0.3 * autoregression(rng, 1000, 0.7)[time], rng.permutation(700)
    model = regressor(correlation="auto", bandwidth=bandwidth).fit(X[order], y[order])
    model = model.smooth_part()
    assert model.correlation_ == pytest.approx(0.7, abs=0.08)
    mean, std = model.predict(X[::10], return_std=True)
    weights = model.smoother_weights(X[::10])[:, np.argsort(order)]
    np.testing.assert_allclose(weights @ y, mean, atol=1e-9)
    true = np.sqrt(np.diag(weights @ (0.09 * 0.7 ** np.abs(time[:, None] - time)) @ weights.T))
    np.testing.assert_allclose(std, true, rtol=0.3)
    assert np.mean((mean - truth[::10]) ** 2) < 0.03
    if hasattr(model, "target_variance_"):
        level = true[model.local_parameters(X[::10]).stabilized]
        assert len(level) > 35
        assert level.max() / level.min() < 1.3
    reopened = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(reopened.predict(X[::10], return_std=True), (mean, std), rtol=1e-9)


@pytest.mark.parametrize(
    ("n_rows", "rho", "n_features"), [(50_000, 0.6, 1), (200_000, 0.995, 1), (20_000, 0.6, 3)]
)
@pytest.mark.slow
def test_long_series(n_rows, rho, n_features, rng):
    X = np.column_stack([np.linspace(0, 1, n_rows), rng.random((n_rows, n_features - 1))])
    truth = np.sin(6 * X[:, 0]) + X[:, -1]
    model = ConvexCombination(correlation="auto").fit(X, truth + autoregression(rng, n_rows, rho))
    assert 1 - model.correlation_ == pytest.approx(1 - rho, rel=0.25)
    low, high = model.smooth_part().predict_interval(X[::100], kind="simultaneous").T
    assert np.all((low < truth[::100]) & (truth[::100] < high))
    assert np.median(high - low) < 40 * ((1 + rho) / (1 - rho) / n_rows) ** 0.5 * n_features**0.5


def test_independent_noise_gives_the_plain_fit(rng):
    X = rng.random((500, 1))
    y = np.tanh(60 * (X[:, 0] - 0.4)) + 0.02 * rng.normal(size=500)
    model = ConvexCombination(correlation="auto").fit(X, y)
    assert model.correlation_ == 0
    np.testing.assert_array_equal(model.predict(GRID), ConvexCombination().fit(X, y).predict(GRID))


def test_time_runs_on_through_a_cycle(rng):
    X = np.arange(1200.0)[:, None]
    y = np.sin(2 * np.pi * X[:, 0] / 100) + 0.4 * autoregression(rng, 1200, 0.7)
    model = ConvexCombination(correlation="auto", period=100).fit(X, y)
    assert model.correlation_ == pytest.approx(0.7, abs=0.06)
    weights = model.smoother_weights(X[:100:7])
    true = np.sqrt(np.diag(weights @ (0.16 * 0.7 ** np.abs(X - X.T)) @ weights.T))
    np.testing.assert_allclose(model.predict(X[:100:7], return_std=True)[1], true, rtol=0.25)


@pytest.mark.parametrize("kind", ["curve", "ties", "table", "weights", "serial and robust"])
@pytest.mark.slow
def test_standard_errors_follow_the_groups(regressor, kind, rng):
    X, y, subject = visits(rng)
    X = X.round(1 if kind == "ties" else 10)
    X = np.column_stack([X, rng.random(len(X))]) if kind == "table" else X
    weight = rng.uniform(0.5, 2, len(y)) if kind == "weights" else None
    settings = {"correlation": "auto", "robust": True} if "robust" in kind else {}
    model = regressor(**settings).fit(X, y, weight, groups=[f"child {label}" for label in subject])
    mean, std = model.predict(X[::9], return_std=True)
    weights = model.smoother_weights(X[::9])
    np.testing.assert_allclose(weights @ y, mean, atol=1e-8)
    covariance = 0.16 * (subject[:, None] == subject) + (0.04 + 0.015 * (kind == "ties")) * np.eye(
        len(y)
    )
    np.testing.assert_allclose(std, np.sqrt(np.diag(weights @ covariance @ weights.T)), rtol=0.3)
    assert model.noise_variance(X).mean() == pytest.approx(0.2, rel=0.3)
    low, high = model.predict_interval(X, kind="prediction").T
    assert np.mean((low < y) & (y < high)) == pytest.approx(0.95, abs=0.045)
    reopened = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(reopened.predict(X[::9], return_std=True), (mean, std), rtol=1e-9)


@pytest.mark.parametrize("n_features", [1, 2])
def test_many_rows_of_few_groups(n_features, rng):
    X, site = rng.random((15_000, n_features)), rng.integers(30, size=15_000)
    offset = rng.normal(size=30)
    model = ConvexCombination().fit(
        X, X[:, 0] ** 2 + offset[site] + rng.normal(size=len(X)), groups=site
    )
    std = model.predict(X[:50], return_std=True)[1]
    np.testing.assert_allclose(std, offset.std() / 30**0.5, rtol=0.2)


@pytest.mark.parametrize("groups", [np.zeros(480), np.arange(480)])
def test_groups_that_tell_nothing(groups, rng):
    X, y, _ = visits(rng)
    np.testing.assert_allclose(
        LocalLinear().fit(X, y, groups=groups).predict(GRID), LocalLinear().fit(X, y).predict(GRID)
    )


@pytest.mark.slow
def test_coverage():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, y, subject = visits(rng)
        x = np.linspace(0, 1, 500)
        for model in (
            ConvexCombination().fit(X, y, groups=subject),
            ConvexCombination(correlation="auto").fit(
                x[:, None], np.sin(6 * x) + 0.4 * autoregression(rng, 500, 0.75)
            ),
        ):
            low, high = model.predict_interval(GRID).T
            covered.append(
                np.mean((low < np.sin(6 * GRID[:, 0])) & (np.sin(6 * GRID[:, 0]) < high))
            )
    assert np.reshape(covered, (-1, 2)).mean(axis=0).min() > 0.9


@pytest.mark.parametrize("requested", [False, True])
def test_groups_are_routed_only_on_request(requested, rng):
    X, y, subject = visits(rng, 20)
    with sklearn.config_context(enable_metadata_routing=True):
        model = LocalLinear().set_fit_request(groups=True) if requested else LocalLinear()
        found = cross_validate(
            model,
            X,
            y,
            cv=GroupKFold(2),
            params={"groups": subject},
            return_estimator=True,
            return_indices=True,
        )
    train = found["indices"]["train"][0]
    expected = LocalLinear().fit(X[train], y[train], groups=subject[train] if requested else None)
    np.testing.assert_allclose(found["estimator"][0].predict(GRID), expected.predict(GRID))


@pytest.mark.parametrize(
    ("model", "groups", "message"),
    [
        (LocalLinear(correlation=0.5), None, "correlation must be"),
        (LocalLinear(robust="yes"), None, "robust must be"),
        (LocalLinear(robust=True, bandwidth="plugin"), None, "robust cannot be combined"),
        (LocalLinear(robust=True, oracle=choi_hall_design()), None, "with oracle"),
        (VSBandwidthCC(stabilization="asymptotic"), np.arange(40) % 5, "groups cannot"),
        (LocalLinear(), np.arange(39), r"shape \(40,\)"),
        (LocalLinear(), [None] + [1] * 39, "missing value in row 0"),
    ],
)
def test_bad_settings(model, groups, message, rng):
    with pytest.raises(ValueError, match=message):
        model.fit(rng.random((40, 1)), rng.random(40), groups=groups)


@pytest.mark.parametrize("n_rows", [2, 3, 5, 9, 14])
@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.filterwarnings("ignore:No residual degrees")
@pytest.mark.slow
def test_very_few_rows(n_rows, n_features, rng):
    X, groups = rng.random((n_rows, n_features)), np.arange(n_rows) % 2
    model = ConvexCombination(correlation="auto", robust=True)
    for truth, noise in ((4 * X[:, 0], 0.02), (np.full(n_rows, 2.5), 0.0)):
        y = truth + noise * rng.normal(size=n_rows)
        mean, std = model.fit(X, y, groups=groups).predict(X, return_std=True)
        assert np.all(np.abs(mean - truth) <= 3 * std + 1e-9)
        assert std.max() <= (np.ptp(y) if n_rows < 9 else 2 * noise) + 1e-9
        assert np.abs(model.fit(X, y).predict(X) - truth).max() <= 3 * noise + 1e-9
