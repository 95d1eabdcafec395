"""The automatic rule on tables: few rows, categories, and what the model says it learned."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import PartialDependenceDisplay, permutation_importance
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score

from skvs import ConvexCombination, LocalLinear, VSBandwidthCC


def shops(rng, n_rows=400, n_levels=4):
    code = rng.integers(n_levels, size=n_rows)
    X = pd.DataFrame(rng.random((n_rows, 3)), columns=["wave", "slope", "useless"])
    X["shop"] = pd.Categorical([f"s{level}" for level in code])
    truth = np.sin(6 * X["wave"].to_numpy()) + 2 * X["slope"].to_numpy() + np.cos(code)
    return X, truth + 0.3 * rng.normal(size=n_rows), truth


@pytest.mark.slow
def test_few_rows_of_many_columns_do_as_well_as_ridge(rng):
    errors = np.zeros(2)
    for _ in range(4):
        X = rng.normal(size=(35, 1)) + 0.6 * rng.normal(size=(35, 12))
        y = X[:, :4].sum(axis=1) + 2 * rng.normal(size=35)
        models = ConvexCombination(), RidgeCV(np.logspace(-3, 3, 13))
        errors -= [
            cross_val_score(m, X, y, scoring="neg_mean_squared_error").mean() for m in models
        ]
    assert errors[0] < 1.15 * errors[1]


def test_a_bump_that_no_sum_of_curves_can_make(rng):
    X = rng.random((600, 2))
    truth = 2 * np.exp(-((X - 0.5) ** 2).sum(axis=1) / 0.02)
    fitted = ConvexCombination().fit(X, truth + 0.2 * rng.normal(size=600)).predict(X)
    assert np.mean((fitted - truth) ** 2) < 0.25 * 0.2**2


def test_effects_are_named(regressor, rng):
    X, y, truth = shops(rng)
    model = regressor().fit(X, y)
    expected = {"wave": "curve", "slope": "line", "useless": "ignored", "shop": "levels"}
    assert model.feature_effects_ == expected
    assert np.mean((model.predict(X) - truth) ** 2) < 0.015
    np.testing.assert_allclose(model.smoother_weights(X[:5]) @ y, model.predict(X[:5]), atol=1e-9)


@pytest.mark.parametrize("bandwidth", ["auto", "cv", 0.2])
def test_every_way_to_name_a_category_gives_one_fit(bandwidth, rng):
    X, y, _ = shops(rng, 150)
    text = X.astype({"shop": object})
    polars = pl.DataFrame(text.to_dict("list")).cast({"shop": pl.Categorical})
    expected = LocalLinear(bandwidth=bandwidth).fit(X, y).predict(X)
    mask = [False, False, False, True]
    for data, setting in [
        (text, ["shop"]),
        (text.to_numpy(), [3]),
        (text, mask),
        (polars, "from_dtype"),
    ]:
        model = LocalLinear(bandwidth=bandwidth, categorical_features=setting).fit(data, y)
        np.testing.assert_allclose(model.predict(data), expected, atol=1e-9)


def test_plain_text_is_a_category(rng):
    X, y, _ = shops(rng, 50)
    text = X.astype({"shop": object})
    assert_allclose(*(ConvexCombination().fit(one, y).predict(one) for one in (X, text)))


@pytest.mark.parametrize(
    ("bandwidth", "algorithm"), [("auto", "neighbors"), (0.2, "exact"), (0.2, "cells")]
)
def test_an_unseen_level_is_pooled(bandwidth, algorithm, rng):
    X, y, _ = shops(rng)
    settings = {"bandwidth": bandwidth, "algorithm": algorithm.replace("neighbors", "auto")}
    model = ConvexCombination(extrapolation="error", **settings).fit(X, y)
    assert model.algorithm_ == algorithm
    share = X["shop"].value_counts(normalize=True)
    pooled = sum(part * model.predict(X[:20].assign(shop=level)) for level, part in share.items())
    np.testing.assert_allclose(model.predict(X[:20].assign(shop="new")), pooled, atol=0.05)


def test_rare_levels_borrow(rng):
    X, y, truth = shops(rng, 1000, n_levels=200)
    X["junk"] = pd.Categorical([f"j{level}" for level in rng.integers(200, size=1000)])
    model = ConvexCombination().fit(X, y)
    # Unshrunken effects for both columns would cost 0.4 σ².
    assert np.mean((model.predict(X) - truth) ** 2) < 0.28 * 0.3**2
    assert model.feature_effects_["junk"] == "ignored"


def test_inspection_tools(rng):
    X, y, _ = shops(rng, 200)
    model = ConvexCombination().fit(X, y)
    importance = permutation_importance(model, X, y, n_repeats=2, random_state=0).importances_mean
    assert importance[2] < 0.05 * importance[[0, 1, 3]].min()
    display = PartialDependenceDisplay.from_estimator(
        model, X, ["slope", "shop"], categorical_features=["shop"], grid_resolution=5
    )
    effect = display.pd_results[1].average[0]
    np.testing.assert_allclose(effect - effect[0], np.cos(np.arange(4)) - 1, atol=0.2)


@pytest.mark.slow
def test_bands_are_narrow_and_cover(regressor):
    covered = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.random((400, 3))
        truth = np.sin(5 * X[:, 0] * X[:, 1])
        model = regressor().fit(X, truth + 0.3 * rng.normal(size=400))
        low, high = model.predict_interval(X, kind="simultaneous").T
        assert (high - low)[0] / 2 < 5 * model.predict(X[:1], return_std=True)[1][0]
        covered.append(np.all((low < truth) & (truth < high)))
    assert sum(covered) >= 7


@pytest.mark.parametrize("shape", [(8, 4), (24, 24)])
@pytest.mark.slow
def test_noise_is_not_interpolated_when_columns_are_many(shape):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=shape)
        y = X @ 0.6 ** np.arange(shape[1]) + 0.4 * rng.normal(size=shape[0])
        model = ConvexCombination().fit(X, y)
        assert np.std(model.predict(X) - y) > 0.02
        assert list(model.feature_effects_.values()).count("curve") <= 2
        assert np.abs(model.smoother_weights(X) @ y - model.predict(X)).max() < 1e-8


def test_without_planes_nothing_is_skewed(rng):
    X = rng.random((80, 4))
    assert ConvexCombination().fit(X, X[:, 0] + rng.normal(size=80)).skew_weight_ == 0


def test_a_wide_table_with_a_given_bandwidth_is_levelled(rng):
    X = rng.normal(size=(400, 9))
    model = VSBandwidthCC(bandwidth=1.5).fit(X[:350], X[:350, 0] + rng.normal(size=350))
    variance = model.predict(X[350:], return_std=True)[1] ** 2
    assert np.median(np.abs(variance / model.target_variance_ - 1)) < 0.02
