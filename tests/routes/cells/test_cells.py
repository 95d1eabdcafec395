"""The route on cells, against the exact one and against the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

from skvs import ConvexCombination, LocalLinear, VSBandwidthCC, VSWeightingCC


def table(rng, n_rows, n_features=3):
    X = rng.random((n_rows, n_features))
    truth = np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1]) + X[:, -1]
    sd = 0.2 + 0.4 * X[:, 0]
    return X, truth + sd * rng.normal(size=n_rows), truth, sd


@pytest.mark.parametrize("regressor", [LocalLinear, ConvexCombination])
@pytest.mark.parametrize(
    "settings",
    [
        {"bandwidth": [0.08, 0.12, 0.3]},
        {"bandwidth": [0.08, 0.12, 1e9]},
        {"bandwidth": 1e9},
        {"bandwidth": [0.2, 0.3, 1e9], "kernel": "epanechnikov"},
    ],
)
def test_cells_agree_with_the_rows(regressor, settings, rng):
    X, y, _, _ = table(rng, 8000)
    queries, weight = rng.random((200, 3)), rng.uniform(0.5, 2, len(y))
    exact, cells = (regressor(algorithm=a, **settings).fit(X, y, weight) for a in ("auto", "cells"))
    assert (exact.algorithm_, cells.algorithm_) == ("exact", "cells")
    weights = exact.smoother_weights(queries)
    std = np.sqrt(weights**2 @ (0.2 + 0.4 * X[:, 0]) ** 2)
    mean, reported = cells.predict(queries, return_std=True)
    assert np.sqrt(np.mean(((mean - weights @ y) / std) ** 2)) < 0.1
    np.testing.assert_allclose(reported, std, rtol=0.15)


def test_a_blend_of_rungs_is_the_fit_at_its_reported_bandwidth(rng):
    # The bias is about ten standard errors, so a coarse blend shows.
    X, queries = rng.random((6000, 2)), rng.random((40, 2))
    y = np.sin(2 * np.pi * X[:, 0]) * np.cos(3 * X[:, 1]) + 0.1 * rng.normal(size=len(X))
    model = VSBandwidthCC(bandwidth=[0.08, 0.12], algorithm="cells").fit(X, y)
    (mean, std), local = model.predict(queries, return_std=True), model.local_parameters(queries)
    exact = [
        ConvexCombination(bandwidth=h, skew_weight=weight).fit(X, y).predict([point])[0]
        for point, h, weight in zip(queries, local.bandwidth, local.skew_weight, strict=True)
    ]
    assert np.sqrt(np.mean(((mean - exact) / std) ** 2)) < 0.1


@pytest.mark.slow
def test_the_automatic_rule(regressor, rng):
    X, y, _, sd = table(rng, 10_000, 5)
    queries, _, truth, _ = table(rng, 200, 5)
    model = regressor().fit(X, y)
    assert model.algorithm_ == "neighbors"
    mean, std = model.predict(queries, return_std=True)
    boosted = HistGradientBoostingRegressor(random_state=0).fit(X, y).predict(queries)
    assert np.mean((mean - truth) ** 2) < 0.3 * np.mean((boosted - truth) ** 2)
    weights = model.smoother_weights(queries)
    np.testing.assert_allclose(weights @ y, mean, atol=1e-9)
    np.testing.assert_allclose(std, np.sqrt(weights**2 @ sd**2), rtol=0.2)
    low, high = model.predict_interval(queries).T
    assert np.mean((low < truth) & (truth < high)) > 0.88
    if hasattr(model, "target_variance_"):
        stabilized = model.local_parameters(queries).stabilized
        assert stabilized.mean() > 0.7
        np.testing.assert_allclose(std[stabilized] ** 2, model.target_variance_, rtol=0.025)
    np.testing.assert_allclose(model.predict(queries[:1]), mean[:1], rtol=1e-9)
    reopened = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(reopened.predict(queries, return_std=True), (mean, std), rtol=1e-9)


def test_order_threads_and_copies_do_not_matter(rng):
    X, y, _, _ = table(rng, 40_000)
    counts = rng.integers(1, 3, len(y))
    rows = rng.permutation(np.repeat(np.arange(len(y)), counts))
    weighted = ConvexCombination().fit(X, y, counts).predict(X[:50])
    repeated = ConvexCombination(n_jobs=2).fit(X[rows], y[rows]).predict(X[:50])
    np.testing.assert_allclose(repeated, weighted, atol=1e-8)


def test_a_large_model_keeps_only_its_summary(rng):
    X, y, truth, _ = table(rng, 300_000)
    model = ConvexCombination().fit(X, y)
    saved = pickle.dumps(model)
    assert len(saved) < X.nbytes / 2
    low, high = pickle.loads(saved).predict_interval(X[:5000], kind="prediction").T
    assert np.mean((low < y[:5000]) & (y[:5000] < high)) == pytest.approx(0.95, abs=0.015)
    assert np.abs(model.predict(X[:5000]) - truth[:5000]).mean() < 0.01
    with pytest.raises(ValueError, match="keeps only a summary"):
        model.smoother_weights(X[:2])


@pytest.mark.parametrize(
    "model",
    [
        ConvexCombination(),
        ConvexCombination(bandwidth="cv"),
        VSBandwidthCC(bandwidth=0.3, stabilization="asymptotic"),
        VSBandwidthCC(domain=(0.1, 0.9)),
        VSBandwidthCC(bandwidth=0.3, domain=(0.1, 0.9)),
        VSWeightingCC(bandwidth=0.3),
    ],
)
@pytest.mark.parametrize("columns", ["x level", "level other", "x constant copy", "dummy level"])
@pytest.mark.slow
def test_odd_columns(model, columns, rng):
    code, x = rng.integers(3, size=(2, 600)), rng.random(600)
    X = pd.DataFrame({"x": x, "copy": x, "constant": 0.5, "dummy": (x > 0.5) * 1.0})
    X["level"], X["other"] = (pd.Categorical(np.array(list("abc"))[part]) for part in code)
    X = X[columns.split()]
    truth = 1.0 * X.get("x", X.get("dummy", 0 * x)) + code[0] * ("level" in X)
    model.set_params(algorithm="cells").fit(X, truth + 0.1 * rng.normal(size=600))
    # The automatic bandwidth takes the neighbours, whatever the algorithm.
    assert model.algorithm_ == ("neighbors" if model.bandwidth == "auto" else "cells")
    mean, std = model.predict(X, return_std=True)
    assert np.abs(mean - truth).mean() < 0.03
    assert np.all((std > 0.002) & (std < 0.1))


def test_progress_is_reported_only_when_asked(rng, capsys):
    X, y, _, _ = table(rng, 5000)
    ConvexCombination().fit(X, y)
    assert not capsys.readouterr().out
    ConvexCombination(verbose=1).fit(X, y)
    assert "adding up the rows" in capsys.readouterr().out
