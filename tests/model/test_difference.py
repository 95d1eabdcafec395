"""Differences from a reference: their value, their errors and their bands."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skvs import ConvexCombination, CurveDisplay, LocalLinear, VSBandwidthCC


def trial(rng, effect, n_rows=600):
    dose, treated = rng.random(n_rows), rng.random(n_rows) < 0.4
    X = pd.DataFrame({"dose": dose, "arm": pd.Categorical(np.where(treated, "drug", "placebo"))})
    return X, np.sin(5 * dose) + treated * effect(dose) + 0.3 * rng.normal(size=n_rows)


@pytest.mark.parametrize(
    ("model", "n_features", "rtol"),
    [
        (ConvexCombination(), 1, 0.01),
        (VSBandwidthCC(), 1, 0.01),
        (LocalLinear(kernel="epanechnikov"), 1, 0.01),
        (LocalLinear(period=1), 1, 0.01),
        (ConvexCombination(), 3, 0.01),
        (VSBandwidthCC(), 2, 0.01),
        (ConvexCombination(bandwidth=0.15), 2, 0.01),
        (LocalLinear(bandwidth=0.1, algorithm="cells"), 2, 0.3),
        (ConvexCombination(bandwidth=[1e6, 0.15], algorithm="cells"), 2, 0.3),
    ],
)
def test_errors_allow_for_shared_rows(model, n_features, rtol, rng):
    X = rng.random((1500, n_features))
    model.fit(X, np.sin(6 * X.sum(axis=1)) + 0.3 * rng.normal(size=1500))
    points = 0.15 + 0.7 * X[:40]
    moved = np.column_stack([np.full(40, 0.4), points[:, 1:]])
    value, std = model.difference({0: 0.4}).predict(points, return_std=True)
    assert_allclose(value, model.predict(points) - model.predict(moved), atol=1e-9)
    weights = model.smoother_weights(points) - model.smoother_weights(moved)
    assert_allclose(std, np.sqrt(weights**2 @ model.noise_variance(X)), rtol=rtol)
    assert not model.difference({0: 0.4}).predict_interval(moved).any()


@pytest.mark.parametrize(
    "effect",
    [
        lambda x: 0 * x,
        lambda x: 0.25 * x**2,
        lambda x: 0.3 * np.exp(-(((x - 0.6) / 0.15) ** 2)),
        lambda x: np.sin(7 * x),
    ],
)
@pytest.mark.slow
def test_bands_cover_a_difference_of_any_size(effect, rng):
    points, covered = pd.DataFrame({"dose": np.linspace(0.01, 0.99, 50), "arm": "drug"}), 0
    for _ in range(15):
        difference = ConvexCombination().fit(*trial(rng, effect)).difference({"arm": "placebo"})
        low, high = difference.predict_interval(points, kind="simultaneous").T
        covered += np.all((low < effect(points["dose"])) & (effect(points["dose"]) < high))
        assert np.median(high - low) < 0.7
    assert covered >= 13


def test_dates_gaps_groups_and_pickles(regressor, rng):
    day, size = np.arange(400), np.where(rng.random(400) < 0.2, np.nan, rng.random(400))
    X = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D"), "size": size})
    y = day / 200 + np.nan_to_num(size, nan=3) + rng.normal(size=20)[day % 20]
    model = regressor().fit(X, y + 0.2 * rng.normal(size=400), groups=day % 20)
    for reference in ({"day": X["day"][100]}, {"size": 0.5}, {"size": np.nan}):
        difference = pickle.loads(pickle.dumps(model.difference(reference)))
        expected = model.predict(X) - model.predict(X.assign(**reference))
        value, std = difference.predict(X, return_std=True)
        assert_allclose(value, expected, atol=1e-9)
        # The offsets of the groups cancel.
        assert np.median(std) < 0.5 * np.median(model.predict(X, return_std=True)[1])


def test_it_is_drawn_for_the_other_levels(rng):
    X, y = trial(rng, np.square)
    display = CurveDisplay.from_estimator(LocalLinear().fit(X, y).difference({1: "placebo"}), X, y)
    assert display.name == "drug" and display.ylabel.startswith("difference")
    assert_allclose(display.mean, display.x**2, atol=0.2)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({}, "must map"),
        ("placebo", "must map"),
        ({"age": 1}, "feature must be"),
        ({"arm": "none"}, "no level"),
        ({"arm": 1}, "its levels in fit"),
        ({"dose": np.nan}, "no value such as"),
        ({"dose": [1, 2]}, "one value"),
        ({"dose": pd.Timestamp("2020")}, "held numbers"),
        ({"dose": 0.5, 0: 0.5}, "twice"),
        ({"dose": 2}, "outside the training range"),
    ],
)
def test_bad_references(reference, message, rng):
    model = LocalLinear(extrapolation="error").fit(*trial(rng, np.square, 60))
    with pytest.raises(ValueError, match=message):
        model.difference(reference)
