"""A smoothing for each feature, and with it the partially linear model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skvs import (
    ConvexCombination,
    GeneralizedRegressor,
    LocalLinear,
    VSBandwidthCC,
    VSWeightingCC,
    partial_effect,
)

STRAIGHT = {"dose": np.inf}


def table(rng, size=1000):
    """The dose has a bend and an interaction, and the others a ridge that needs planes."""
    X = pd.DataFrame(rng.random((size, 4)), columns=["dose", "a", "b", "c"])
    truth = X["dose"] * (X["dose"] + X["a"]) + np.sin(6 * (X["a"] + X["b"] - X["c"]))
    return X, truth.to_numpy() + 0.1 * rng.normal(size=size)


def slopes(predict, X):
    doses = np.linspace(-0.5, 1.5, 9)
    return np.diff([predict(X[:30].assign(dose=dose)) for dose in doses], axis=0) / 0.25


@pytest.mark.parametrize(
    "model",
    [
        LocalLinear(),
        ConvexCombination(),
        VSBandwidthCC(),
        VSWeightingCC(),
        ConvexCombination(monotonic_cst={"dose": 1}),
        ConvexCombination(robust=True),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_a_straight_feature_has_one_slope_everywhere(model, rng):
    (X, y), (new, new_y) = table(rng), table(rng)
    model = pickle.loads(pickle.dumps(model.set_params(smoothing=STRAIGHT).fit(X, y)))
    found = slopes(model.predict, X)
    assert np.ptp(found) < 1e-6 and found.mean() == pytest.approx(1.5, abs=0.2)
    assert model.score(new, new_y) > 0.85 and model.feature_effects_["dose"] == "line"


@pytest.mark.parametrize("is_told", [True, False])
def test_it_stays_straight_with_clusters_and_missing_values(is_told, rng):
    (X, _), group = table(rng, 600), np.arange(60).repeat(10)
    X[["a", "b"]] = rng.random((60, 2))[group]
    y = X["dose"] ** 2 + X["c"] + rng.normal(size=60)[group] + 0.1 * rng.normal(size=600)
    X.loc[40::9, "c"] = np.nan
    model = ConvexCombination(smoothing=STRAIGHT).fit(X, y, groups=group if is_told else None)
    assert model.cluster_features_ == ([] if is_told else ["a", "b"])
    assert np.ptp(slopes(model.predict, X)) < 1e-6


def test_a_family_has_one_ratio(rng):
    X, y = table(rng)
    model = GeneralizedRegressor(ConvexCombination(smoothing=STRAIGHT)).fit(
        X, rng.poisson(np.exp(y))
    )
    effect = partial_effect(model, X, "dose", values=[0.2, 0.5, 0.8], reference=0).effect
    assert_allclose(effect / [0.2, 0.5, 0.8], effect[1] / 0.5, rtol=1e-6)


@pytest.mark.slow
def test_the_coefficient_has_about_the_interval_of_least_squares_on_the_true_form(rng):
    held, widths = [], []
    for _ in range(12):
        a = rng.uniform(-2, 2, 500)
        X = pd.DataFrame({"dose": np.sin(3 * a) + 0.5 * rng.normal(size=500), "a": a})
        y = 0.3 * X["dose"] + np.sin(3 * a) + rng.normal(size=500)
        model = ConvexCombination(smoothing=STRAIGHT).fit(X, y)
        low, high = partial_effect(model, X, "dose", values=[1], reference=0).interval[0]
        held.append(low < 0.3 < high), widths.append((high - low) / (3.92 * 2 / np.sqrt(500)))
    assert sum(held) >= 10 and np.median(widths) < 1.2


def test_a_bend_that_was_ruled_out_is_still_tested(rng):
    X = pd.DataFrame(rng.random((500, 2)), columns=["dose", "a"])
    model = ConvexCombination(smoothing=STRAIGHT).fit(
        X, 4 * X["dose"] ** 2 + 0.5 * rng.normal(size=500)
    )
    found = model.summary().to_dict()
    assert found["form"][0] == "line" and found["p_nonlinear"][0] < 1e-4


@pytest.mark.slow
def test_a_factor_smooths_that_feature_alone(rng):
    X = rng.random((1500, 2))
    y = np.sin(15 * X).sum(axis=1) + 0.2 * rng.normal(size=1500)
    free, smooth = (ConvexCombination(smoothing=own).fit(X, y) for own in ({}, {0: 30}))
    sizes = [[partial_effect(model, X, j).effect.std() for j in (0, 1)] for model in (free, smooth)]
    assert sizes[1][0] < 0.4 * sizes[0][0] and sizes[1][1] == pytest.approx(sizes[0][1], rel=0.1)
    assert_allclose(free.predict(X), ConvexCombination().fit(X, y).predict(X))


def test_on_a_curve_or_a_given_bandwidth_it_is_a_plain_factor(rng):
    X, y = table(rng, 200)
    for one, other, columns in (
        ({"smoothing": {"dose": 3}}, {"smoothing": 3}, ["dose"]),
        ({"smoothing": STRAIGHT}, {"smoothing": np.inf}, ["dose"]),
        ({"bandwidth": 0.2, "smoothing": {"a": 3}}, {"bandwidth": [0.2, 0.6]}, ["dose", "a"]),
    ):
        fits = (LocalLinear(**settings).fit(X[columns], y) for settings in (one, other))
        assert_allclose(*(fit.predict(X[columns]) for fit in fits), atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"smoothing": {"dosis": 2}}, "unknown feature"),
        ({"smoothing": {"site": 2}}, "categorical"),
        ({"smoothing": {"dose": 0}}, "positive number"),
        ({"smoothing": STRAIGHT, "period": [1, None]}, "cyclic"),
        ({"smoothing": STRAIGHT, "bandwidth": "cv"}, "bandwidth='auto'"),
    ],
)
def test_what_has_no_meaning_is_refused(settings, message, rng):
    X = pd.DataFrame({"dose": rng.random(50), "site": pd.Categorical(["a", "b"] * 25)})
    with pytest.raises(ValueError, match=message):
        ConvexCombination(**settings).fit(X, rng.random(50))
