"""Slopes and curvatures."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from skvs import ConvexCombination, CurveDisplay, LocalLinear

from ..saved_models import FOLDER

GRID = np.linspace(0.1, 0.9, 41)


def truth(x, order):
    return 5**order * np.sin(5 * x + order * np.pi / 2)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("n_features", "settings"),
    [
        (1, {}),
        (1, {"bandwidth": 0.2, "kernel": "uniform"}),
        (1, {"robust": True, "correlation": "auto"}),
        (2, {}),
        (2, {"bandwidth": [0.05, 0.4]}),
        (2, {"algorithm": "cells", "bandwidth": "cv"}),
        (2, {"algorithm": "cells", "bandwidth": [0.05, 1e9]}),
    ],
)
@pytest.mark.slow
def test_against_the_truth(regressor, order, n_features, settings, rng):
    X = rng.random((1000, n_features))
    model = regressor(**settings).fit(X, np.sin(5 * X[:, 0]) + 0.1 * rng.normal(size=1000))
    assert (model.algorithm_ == "cells") == ("algorithm" in settings)
    points, wanted = np.column_stack([GRID, 0.5 + 0 * GRID])[:, :n_features], truth(GRID, order)
    derivative = model.derivative(order=order)
    value, std = derivative.predict(points, return_std=True)
    assert np.abs(value - wanted).mean() < 0.05 * 2**order * 5**order
    low, high = derivative.predict_interval(points, kind="simultaneous").T
    assert np.mean((low < wanted) & (wanted < high)) > 0.8
    assert np.all(high - low > 4 * std)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(derivative)).predict(points), value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["plain", "serial", "groups", "period", "table", "cells", "straight"]
)
def test_standard_errors_match_the_scatter(kind):
    scores = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.linspace(0, 1, 500), rng.random(500)])
        group = np.arange(500) // 10 if kind == "groups" else None
        noise = signal.lfilter([1], [1, -0.6 * (kind == "serial")], rng.normal(size=500))
        noise += 0 if group is None else rng.normal(size=50)[group]
        settings = {
            "serial": {"correlation": "auto"},
            "period": {"period": 1},
            "cells": {"algorithm": "cells", "bandwidth": [0.04, 0.3]},
            "straight": {"algorithm": "cells", "bandwidth": [0.07, 1e9]},
        }.get(kind, {})
        X = X if kind in ("table", "cells", "straight") else X[:, :1]
        model = ConvexCombination(**settings).fit(
            X, np.sin(2 * np.pi * X[:, 0]) + 0.2 * noise, groups=group
        )
        value, std = model.derivative(int(kind == "straight")).predict(X[50:450], return_std=True)
        scores.append(
            (value - (kind != "straight") * 2 * np.pi * np.cos(2 * np.pi * X[50:450, 0])) / std
        )
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_dates_give_a_rate_per_second(rng):
    X = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=200), "other": rng.random(200)})
    y = 3.0 * np.arange(200) + 0.1 * rng.normal(size=200)
    for columns in (["day"], ["other", "day"]):
        slope = LocalLinear().fit(X[columns], y).derivative("day")
        np.testing.assert_allclose(slope.predict(X[columns]) * 86_400, 3, rtol=0.01)
    display = CurveDisplay.from_estimator(slope, X[columns], y, feature="day")
    np.testing.assert_allclose(display.mean * 86_400, 3, rtol=0.01)
    assert display.scatter_ is None


def test_outside_the_range(rng):
    X = rng.random((200, 1))
    model = LocalLinear().fit(X, 2 * X[:, 0])
    slope = model.derivative()
    model.fit(X, X[:, 0] ** 2)
    np.testing.assert_allclose(slope.predict([[-1], [0.5], [3]]), 2, rtol=1e-6)
    assert model.derivative(order=2).predict([[0.5], [3]]) == pytest.approx([2, 0], abs=0.01)
    assert model.set_params(extrapolation="constant").derivative().predict([[3]]) == 0
    with pytest.raises(ValueError, match="outside the training range"):
        model.set_params(extrapolation="error").derivative().predict([[3]])


@pytest.mark.parametrize("n_rows", [2, 3, 4, 8])
@pytest.mark.filterwarnings("ignore:No residual degrees")
def test_very_few_rows(n_rows):
    X = np.arange(n_rows)[:, None] ** 2.0
    slope = ConvexCombination().fit(X, 1 - 2 * X[:, 0]).derivative()
    np.testing.assert_allclose(slope.predict(X), -2, rtol=1e-6)
    assert np.isfinite(slope.predict_interval(X, kind="simultaneous")).all()


@pytest.mark.parametrize(
    "path",
    sorted(set(FOLDER.glob("format_1/*.pickle")) - {FOLDER / "format_1/checker.pickle"}),
    ids=lambda path: path.stem,
)
def test_models_of_format_1(path):
    model = pickle.loads(path.read_bytes())
    points = np.column_stack([GRID] * model.n_features_in_)
    low, high = model.derivative().predict_interval(points, kind="simultaneous").T
    shift = 0.05 * np.eye(model.n_features_in_)[0]
    difference = (model.predict(points + shift) - model.predict(points - shift)) / 0.1
    assert np.mean((low < difference) & (difference < high)) > 0.7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3,), "index below 3"),
        (("x",), "index below"),
        ((0, 3), "1 or 2"),
        ((1,), "categorical or constant"),
        ((2,), "categorical or constant"),
    ],
)
def test_bad_arguments(arguments, message, rng):
    X = np.column_stack([rng.random(40), np.arange(40) % 3, np.ones(40)])
    with pytest.raises(ValueError, match=message):
        LocalLinear(categorical_features=[1]).fit(X, rng.random(40)).derivative(*arguments)
