"""The planes on nearest neighbours: what they find, and that they stay the paper's method."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.model_selection import KFold, cross_val_score
from statsmodels.datasets import sunspots

from skvs import ConvexCombination, VSBandwidthCC, VSWeightingCC
from skvs._routes.table._neighbors import Search, grow_leaves


def error(model, X, truth):
    return np.sqrt(np.mean((model.predict(X) - truth) ** 2))


def together(rng, n_rows, n_together=3, n_features=6):
    X = rng.random((n_rows, n_features))
    product = 2 ** (n_together - 1) * np.prod(2 * X[:, :n_together] - 1, axis=1)
    truth = product + np.sin(6 * X[:, n_together:]).sum(axis=1)
    return X, truth + 0.2 * rng.normal(size=n_rows), truth


@pytest.mark.parametrize(
    ("shape", "truth", "limit", "effects"),
    [
        ((1000, 2), lambda x: np.sin(26 * np.pi * x[0]), 0.09, "ci"),
        ((20_000, 3), lambda x: 3 * np.exp(-0.5 * ((x[0] - 0.5) / 0.005) ** 2) + x[0], 0.03, "cii"),
        ((3900, 3), lambda x: np.sin(30 * x[0]) * np.sin(30 * x[1]), 0.14, "cci"),
        ((5000, 7), lambda x: np.sin(5 * x[:5].sum(axis=0)), 0.08, "cccccii"),
    ],
    ids=["fast wave", "narrow peak", "ripples", "oblique ridge"],
)
@pytest.mark.slow
def test_fine_shapes_beside_useless_columns(shape, truth, limit, effects, rng):
    X, queries = rng.random(shape), rng.random((2000, shape[1]))
    model = ConvexCombination().fit(X, truth(X.T) + 0.2 * rng.normal(size=len(X)))
    assert error(model, queries, truth(queries.T)) < limit
    assert "".join(effect[0] for effect in model.feature_effects_.values()) == effects


@pytest.mark.slow
def test_more_rows_do_no_worse_across_the_sizes_at_which_the_method_changes(rng):
    X, y, _ = together(rng, 270_000)
    queries, _, truth = together(rng, 3000)
    sizes = 900, 2700, 3100, 19_500, 21_000, 240_000, 270_000
    errors = np.array([error(ConvexCombination().fit(X[:n], y[:n]), queries, truth) for n in sizes])
    assert (
        np.all(errors[1:] < 1.2 * np.minimum.accumulate(errors)[:-1]) and errors[-1] < errors[0] / 4
    )


@pytest.mark.parametrize(("n_rows", "n_levels"), [(3000, 20), (8000, 800)])
def test_levels_with_curves_or_effects_of_their_own(n_rows, n_levels, rng):
    x, code = rng.random(n_rows), rng.integers(n_levels, size=n_rows)
    X = pd.DataFrame({"x": x, "level": pd.Categorical([f"g{c}" for c in code])})
    truth = np.sin(2 * np.pi * (x + code / 20))
    if n_levels > 20:
        truth = np.sin(6 * x) + rng.normal(size=n_levels)[code]
    model = ConvexCombination().fit(X, y := truth + 0.3 * rng.normal(size=n_rows))
    assert error(model, X, truth) < 0.105
    (mean, std), weights = model.predict(X[:30], True), model.smoother_weights(X[:30])
    assert_allclose(weights @ y, mean, atol=1e-9)
    assert_allclose(std**2, weights**2 @ model.noise_variance(X), rtol=0.02)


def test_the_spread_between_levels_counts_at_an_unseen_one(rng):
    x, code = rng.random(800), rng.integers(40, size=800)
    y = np.sin(6 * x) + rng.normal(size=40)[code] + 0.3 * rng.normal(size=800)
    model = ConvexCombination(categorical_features=[1]).fit(np.column_stack([x, code]), y)
    seen, unseen = model.predict([[0.5, 3], [0.5, 99]], return_std=True)[1]
    assert seen < 0.15 and 0.7 < unseen < 1.4


@pytest.mark.slow
def test_a_useless_column_leaves_the_sunspot_cycle(rng):
    data = sunspots.load_pandas().data
    X = np.column_stack([data["YEAR"], rng.random((len(data), 2))])
    folds = KFold(shuffle=True, random_state=0)
    assert cross_val_score(ConvexCombination(), X, data["SUNACTIVITY"], cv=folds).mean() > 0.8


def test_a_column_that_names_the_rows_does_no_harm(rng):
    X, y, truth = together(rng, 1500, n_features=3)
    X = np.column_stack([X, np.arange(1500)])
    model = ConvexCombination(categorical_features=[3]).fit(X[:1000], y[:1000])
    assert error(model, X[1000:], truth[1000:]) < 0.12
    assert model.feature_effects_["x3"] == "ignored"


def test_a_plane_without_noise_is_reported_as_lines(rng):
    X = rng.random((6000, 3))
    assert set(ConvexCombination().fit(X, X @ [1, 2, 3]).feature_effects_.values()) == {"line"}


def test_tied_rows_keep_what_only_they_show(rng):
    # No neighbour says anything of a cell, but its own rows do.
    cells, effect = rng.random((150, 3)), rng.normal(size=150)
    y = effect.repeat(8) + 0.3 * rng.normal(size=1200)
    assert error(ConvexCombination().fit(cells.repeat(8, axis=0), y), cells, effect) < 0.2


def test_columns_that_nearly_repeat_each_other_on_few_rows(rng):
    X = rng.normal(size=(240, 1)) + 0.01 * rng.normal(size=(240, 8))
    truth = 100 * (X[:, 0] - X[:, 1])
    model = ConvexCombination().fit(X[:40], truth[:40] + 0.1 * rng.normal(size=40))
    assert error(model, X[40:], truth[40:]) < 0.12


@pytest.mark.parametrize("kind", [VSBandwidthCC, VSWeightingCC])
@pytest.mark.slow
def test_the_true_variance_is_levelled(kind, rng):
    X, y, _ = together(rng, 5000, n_together=4)
    model, queries = kind().fit(X, y), rng.random((300, 6))
    stabilized = model.local_parameters(queries).stabilized
    low, high = np.quantile((model.smoother_weights(queries) ** 2).sum(1)[stabilized], [0.05, 0.95])
    assert stabilized.mean() > 0.7 and high < 1.3 * low


@pytest.mark.parametrize("kind", [ConvexCombination, VSWeightingCC])
def test_the_fit_is_continuous(kind, rng):
    X, y, _ = together(rng, 1500, n_features=3)
    path = np.linspace([-0.3, 0.1, 0.8], [1.3, 0.7, 0.2], 6000)
    assert np.abs(np.diff(kind().fit(X, y).predict(path))).max() < 0.01


def test_leaves_give_weights_errors_and_slopes(rng):
    X = rng.random((24_000, 4))
    truth = 4 * np.prod(2 * X[:, :3] - 1, axis=1)
    model = ConvexCombination().fit(X, y := truth + rng.normal(size=len(X)))
    assert len(model._fitted.fit.value.stages.neighbors.weight) < len(X) / 4
    (mean, std), weights = model.predict(X[:50], True), model.smoother_weights(X[:50])
    assert_allclose([weights @ y, weights.sum(axis=1)], [mean, np.ones(50)], atol=1e-9)
    assert_allclose(std**2, weights**2 @ model.noise_variance(X), rtol=0.05)
    slope = 8 * np.prod(2 * X[:300, 1:3] - 1, axis=1)
    assert error(model.derivative(0), X[:300], slope) < 0.3 * slope.std()
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X[:50], True), (mean, std))


def test_correlation_is_found_beside_what_the_trend_misses(rng):
    X, _, truth = together(rng, 2000, n_features=3)
    X = np.column_stack([np.arange(2000), X])
    y = truth + signal.lfilter([0.2], [1, -0.8], rng.normal(size=2000))
    assert ConvexCombination(correlation="auto").fit(X, y).correlation_ > 0.55


@pytest.mark.parametrize("shape", [(3000, 2), (3000, 14), (90, 3)])
def test_the_search_finds_the_nearest_points(shape, rng):
    points, queries = rng.normal(size=shape), rng.normal(size=(20, shape[1]))
    metric = np.eye(shape[1]) + 0.1 * rng.normal(size=(shape[1], shape[1]))
    distance = np.linalg.norm((points - queries[:, None]) @ metric, axis=2)
    found = Search(points, metric, 30)(queries, 30)
    assert np.array_equal(np.sort(found), np.sort(np.argsort(distance)[:, :30]))


def test_rounding_does_not_choose_between_flags_that_cut_the_rows_alike(rng):
    points = np.indices([2] * 6).reshape(6, -1).T.repeat(5, axis=0).astype(float)
    first, second = (points + 1e-13 * rng.normal(size=points.shape) for _ in range(2))
    leaves = [grow_leaves(own, np.eye(6), 4)(own) for own in (first, second)]
    assert np.array_equal(*leaves)


def test_rounding_does_not_change_which_neighbors_a_rough_search_misses(rng):
    # These points spread alike in all directions, so they have no principal axes.
    points, queries, found = rng.normal(size=(1500, 2)), rng.normal(size=(400, 2)), []
    points = 1500**0.5 * np.linalg.qr(points - points.mean(axis=0))[0]
    for _ in range(2):
        own = points + 1e-12 * rng.normal(size=points.shape)
        found.append(np.sort(Search(own, np.eye(2), 20, rough=True)(queries, 20)))
    assert np.array_equal(*found)
