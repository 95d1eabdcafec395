"""Gross errors: the robust fit, and the warning of the plain one."""

import warnings

import numpy as np
import pytest
from scipy import signal

from skvs import ConvexCombination, CurveDisplay, LocalLinear, NoiseWarning


def wave(rng, n_rows=500, n_features=1):
    X = rng.random((n_rows, n_features))
    truth = np.sin(6 * X[:, 0]) + X[:, -1]
    return X, truth + (0.1 + 0.3 * X[:, 0]) * rng.normal(size=n_rows), truth


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.slow
def test_spikes_and_codes_are_set_aside(regressor, n_features, rng):
    X, y, truth = wave(rng, n_features=n_features)
    y[:30] += rng.uniform(3, 10, 30)
    y[30:33] = -9999, -9999, 9.97e36
    given = y.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = regressor(robust=True).fit(X, y)
    np.testing.assert_array_equal(y, given)
    assert model.robustness_weights_[:33].max() < 0.05
    assert np.mean(model.robustness_weights_[33:]) > 0.85
    assert np.mean((model.predict(X) - truth) ** 2) < 0.006
    np.testing.assert_allclose(model.smoother_weights(X[:9]) @ y, model.predict(X[:9]), atol=1e-9)


def test_a_run_of_codes(rng):
    x = np.linspace(0, 1, 400)
    y = np.sin(6 * x) + 0.1 * rng.normal(size=400)
    y[150:180] = -9999
    assert (
        np.abs(
            LocalLinear(robust=True).fit(x[:, None], y).predict(x[:, None]) - np.sin(6 * x)
        ).max()
        < 0.1
    )


@pytest.mark.parametrize("n_rows", [600, 60_000])
def test_cauchy_noise(n_rows, rng):
    X, _, truth = wave(rng, n_rows)
    model = ConvexCombination(robust=True).fit(X, truth + 0.2 * rng.standard_cauchy(n_rows))
    mean, std = model.predict(X[:300], return_std=True)
    assert np.mean((mean - truth[:300]) ** 2) < 3 / n_rows
    assert np.abs((mean - truth[:300]) / std).max() < 4


@pytest.mark.parametrize("shape", ["peak", "jump", "counts"])
@pytest.mark.slow
def test_clean_features_are_kept(shape, rng):
    x = np.linspace(0, 1, 400)
    y = {
        "peak": np.exp(-0.5 * ((x - 0.5) / 0.012) ** 2) + 0.005 * rng.normal(size=400),
        "jump": (x > 0.4) + 0.01 * rng.normal(size=400),
        "counts": rng.poisson(0.1 + x),
    }[shape]
    plain, robust = (ConvexCombination(robust=flag).fit(x[:, None], y) for flag in (False, True))
    assert np.abs(plain.predict(x[:, None]) - robust.predict(x[:, None])).max() < 0.15


def test_order_ties_and_weights(rng):
    X, y, _ = wave(rng)
    X, counts = X.round(2), rng.integers(0, 3, len(y))
    y[::20] += 5
    rows = rng.permutation(np.repeat(np.arange(len(y)), counts))
    weighted, repeated = (
        LocalLinear(robust=True).fit(X, y, counts),
        LocalLinear(robust=True).fit(X[rows], y[rows]),
    )
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X), atol=1e-6)
    np.testing.assert_allclose(
        weighted.robustness_weights_[rows], repeated.robustness_weights_, atol=1e-6
    )


def test_the_display_marks_what_was_set_aside(rng):
    X, y, _ = wave(rng)
    y[:2] = -9999, 4
    display = CurveDisplay.from_estimator(LocalLinear(robust=True).fit(X, y), X, y)
    assert set(X[:2, 0]) <= set(display.set_aside_.get_offsets()[:, 0])
    assert display.ax_.get_ylim()[0] > -10


@pytest.mark.parametrize(("n_rows", "n_features"), [(15, 1), (500, 1), (500, 3), (20_000, 2)])
def test_one_code_is_set_aside_with_one_warning(n_rows, n_features, rng):
    X, y, _ = wave(rng, n_rows, n_features)
    y[7] = -9999
    with pytest.warns(NoiseWarning, match=r"they are 7 \(y = -9999\)") as caught:
        model = LocalLinear().fit(X, y)
    assert np.flatnonzero(model.robustness_weights_ == 0).tolist() == [7]
    assert np.abs(model.predict(X)).max() < 5
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize("n_features", [1, 2])
def test_serial_correlation_is_found(n_features, rng):
    X = np.column_stack([np.linspace(0, 1, 500), rng.random(500)])[:, :n_features]
    y = np.sin(6 * X[:, -1]) + 0.2 * signal.lfilter([1], [1, -0.75], rng.normal(size=500))
    assert LocalLinear().fit(X, y).correlation_ == pytest.approx(0.75, abs=0.1)


@pytest.mark.slow
def test_a_long_series_shows_mild_correlation(rng):
    x = np.linspace(0, 1, 3000)
    found = [
        LocalLinear(bandwidth=0.05).fit(x[:, None], np.sin(6 * x) + 0.3 * noise).correlation_
        for noise in signal.lfilter([1], [1, -0.27], rng.normal(size=(40, len(x))))
    ]
    assert np.sum(np.array(found) > 0.15) >= 36


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_features", [1, 2])
def test_clean_data_give_none(n_features, rng):
    X, y, truth = wave(rng, 300, n_features)
    x = X[:, 0]
    peak = np.exp(-0.5 * ((x - 0.5) / 0.01) ** 2)
    discrete = rng.poisson(0.02, 300), rng.random(300) < x**3, rng.poisson(20 * x), y.round()
    for values in (y, truth, np.exp(8 * x), truth + rng.exponential(size=300), *discrete):
        LocalLinear().fit(X, values)
    LocalLinear().fit(X[:, :1], peak + 0.001 * y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_features", [1, 2])
def test_a_skewed_y_or_a_row_far_out_gives_none(n_features, rng):
    X, y, _ = wave(rng, 500, n_features)
    LocalLinear().fit(X, rng.lognormal(X[:, 0], 1.2))
    X[0, -1] = 300
    LocalLinear().fit(X, y + X[:, -1])


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.slow
def test_spikes_among_the_offsets_of_groups(regressor, n_features, rng):
    X, group, spikes = rng.random((600, n_features)), np.arange(600) % 30, rng.random(600) < 0.06
    y = np.sin(6 * X[:, 0]) + 2 * rng.normal(size=30)[group] + 0.1 * rng.normal(size=600)
    weights = regressor(robust=True).fit(X, y + 3 * spikes, groups=group).robustness_weights_
    assert weights[spikes].max() < 0.05 and weights[~spikes].mean() > 0.98


@pytest.mark.parametrize(
    "shape",
    [
        lambda X: X[:, 0] ** 2 / 4 + X[:, 1],
        lambda X: -X[:, 0] * X[:, 1],
        lambda X: 9 * np.exp(-0.5 * ((X[:, 0] - 1) / 0.02) ** 2),
    ],
)
@pytest.mark.slow
def test_rows_beyond_the_first_fit_come_back(shape, rng):
    X = rng.lognormal(size=(1000, 2))
    y = shape(X) + 0.3 * rng.normal(size=1000)
    plain, robust = (ConvexCombination(robust=on).fit(X, y).predict(X) for on in (False, True))
    assert np.mean((robust - shape(X)) ** 2) < 1.2 * np.mean((plain - shape(X)) ** 2)


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.slow
def test_events_are_no_outliers(regressor, n_features, rng):
    X = rng.random((1500, n_features))
    y = 1.0 * (rng.random(1500) < 0.2 * X[:, 0])
    assert regressor(robust=True).fit(X, y).robustness_weights_.min() == 1
    y *= rng.gamma(2.0, size=1500)
    y[:3] = 90, 200, 500
    weights = regressor(robust=True).fit(X, y).robustness_weights_
    assert weights[:3].max() == 0 and weights[3:][y[3:] > 0].mean() > 0.98
