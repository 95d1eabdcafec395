"""Partial effects and averages."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import special
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

from skvs import (
    ConvexCombination,
    GeneralizedRegressor,
    KernelClassifier,
    LocalLinear,
    average,
    partial_effect,
)

from ..saved_models import SAVED

pytestmark = pytest.mark.filterwarnings("error")
ROUTES = [
    (1, {}),
    (3, {}),
    (2, {"bandwidth": 0.15}),
    (2, {"bandwidth": 0.15, "algorithm": "cells"}),
]


def truth(X):
    return np.sin(5 * X[:, 0]) * (1 + X[:, -1])


def by_hand(predict, X, feature, values):
    return np.array(
        [predict(np.where(np.arange(X.shape[1]) == feature, v, X)).mean() for v in values]
    )


def covers(interval, value):
    return np.all((interval[..., 0] <= value) & (value <= interval[..., 1]))


@pytest.fixture
def trial(rng):
    X = pd.DataFrame({"age": rng.integers(20, 80, 500), "noise": rng.random(500)})
    X["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(700, size=500), "D")
    arms = ["placebo", "low", "high"]
    X["arm"] = pd.Categorical.from_codes(rng.binomial(2, X["age"] / 100), arms)
    y = (X["age"] / 30) ** 2 + X["arm"].cat.codes + (X["day"] - X["day"].min()).dt.days / 350
    return X, y + 0.5 * rng.normal(size=500)


@pytest.mark.parametrize(("n_features", "settings"), ROUTES, ids=str)
def test_they_are_means_of_the_predictions(regressor, n_features, settings, rng):
    X, weight = rng.random((200, n_features)), rng.random(40)
    model, some = regressor(**settings).fit(X, truth(X) + 0.3 * rng.normal(size=200)), X[:40]
    found = partial_effect(model, some, 0, values=[0.1, 0.5, 0.8], reference=0.5)
    means = by_hand(model.predict, some, 0, [0.1, 0.5, 0.8])
    assert_allclose(found.effect, means - means[1], atol=1e-7)
    assert found.std[1] < 1e-6 < found.std[[0, 2]].min() and found.interval.shape == (3, 2)
    for answer in model, model.derivative(), model.difference({0: 0.5}):
        found = average(answer, some, sample_weight=weight)
        assert found.mean == pytest.approx(np.average(answer.predict(some), weights=weight))
        assert found.interval[0] < found.mean - found.std < found.mean < found.interval[1]


@pytest.mark.parametrize(("n_features", "settings"), ROUTES, ids=str)
def test_the_error_of_a_mean_is_about_that_of_its_weights(n_features, settings, rng):
    X = rng.random((600, n_features))
    model = LocalLinear(**settings).fit(X, X[:, 0] + 0.3 * rng.normal(size=600))
    weights = model.smoother_weights(some := X[X[:, 0] < 0.4]).mean(axis=0)
    assert 0.95 < average(model, some).std / np.sqrt(weights**2 @ model.noise_variance(X)) < 1.6


def test_without_a_reference_the_effect_has_a_mean_of_zero(rng):
    X = rng.lognormal(0, 0.5, (300, 2))
    model = ConvexCombination().fit(X, np.log(X[:, 0]) + 0.2 * rng.normal(size=300))
    found, own = partial_effect(model, X, 0), partial_effect(model, X, 0, values=X[:30, 0])
    centre = by_hand(model.predict, X, 0, X[:, 0]).mean()
    for one in found, own:
        assert_allclose(one.effect, by_hand(model.predict, X, 0, one["values"]) - centre, atol=2e-3)
    assert_allclose(found.values[[0, -1]], [X[:, 0].min(), X[:, 0].max()])


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.parametrize("has_groups", [False, True])
@pytest.mark.slow
def test_bands_and_means_cover(has_groups, n_features, rng):
    covered, groups = [], np.arange(400) % 40 if has_groups else None
    for _ in range(25):
        X, noise = rng.random((400, n_features)), rng.normal(size=440)
        noise = 0.4 * (noise[:400] + (noise[400:][groups] if has_groups else 0))
        model, some = ConvexCombination().fit(X, truth(X) + noise, groups=groups), X[X[:, 0] < 0.3]
        found = partial_effect(model, X[:50], 0, reference=0.5, kind="simultaneous")
        true = by_hand(truth, X[:50], 0, found["values"]) - by_hand(truth, X[:50], 0, [0.5])
        slope = np.mean(truth(some + 1e-6 * np.eye(n_features)[0]) - truth(some)) / 1e-6
        covered.append(
            [
                covers(found.interval, true),
                covers(average(model, some).interval, truth(some).mean()),
                covers(average(model.derivative(), some).interval, slope),
            ]
        )
    assert np.mean(covered, axis=0).min() > 0.83


def test_a_confounded_treatment(trial):
    X, y = trial
    model = ConvexCombination().fit(X, y)
    found = partial_effect(model, X, "arm", reference="placebo")
    assert found["values"].tolist() == ["placebo", "low", "high"]
    assert np.all(np.abs(found.effect - [0, 1, 2]) <= 3 * found.std) and found.std.max() < 0.08
    treated = X[X["arm"] == "high"]
    same = partial_effect(model, treated, "arm", values=["high"], reference="placebo")
    of_difference = average(model.difference({"arm": "placebo"}), treated)
    assert_allclose(of_difference.interval, same.interval[0])


def test_an_effect_that_was_shrunk_away_keeps_its_error(rng):
    X = rng.random((300, 4))
    model = ConvexCombination().fit(X, rng.normal(size=300))
    found = partial_effect(model, X, 0, values=[1], reference=0)
    assert 0.9 < found.std[0] / (12 / 300) ** 0.5 < 2.5


def test_features_that_go_together_have_wide_bands(rng):
    widths, (first, other, noise) = [], rng.normal(size=(3, 600))
    for rho in 0, 0.995:
        X = np.column_stack([first, rho * first + (1 - rho**2) ** 0.5 * other])
        found = partial_effect(ConvexCombination().fit(X, X[:, 0] + noise), X, 0, values=[-1, 1])
        assert covers(found.interval, np.array([-1, 1]) - first.mean())
        widths.append(np.diff(found.interval).mean())
    assert widths[1] > 4 * widths[0]


@pytest.mark.parametrize("contain", [pd.DataFrame, pl.from_pandas], ids=["pandas", "polars"])
@pytest.mark.parametrize("has_steps", [False, True])
@pytest.mark.slow
def test_dates_levels_and_gaps_in_frames_and_pipelines(has_steps, contain, trial):
    X, y = trial
    X = contain(X.assign(noise=X["noise"].where(X.index > 100)))
    model = make_pipeline(*[FunctionTransformer(lambda X: X[::1])] * has_steps, LocalLinear()).fit(
        X, y
    )
    days = partial_effect(model, X, "day")
    assert np.all(np.diff(days["values"]).astype("m8[s]") > np.timedelta64(0, "s"))
    assert days.effect[-1] - days.effect[0] == pytest.approx(2, abs=0.3)
    year = partial_effect(
        model, X, 2, values=[np.datetime64("2021-03-01")], reference=pd.Timestamp("2020-03-01")
    )
    assert covers(year.interval, 365 / 350)
    assert covers(partial_effect(model, X, "arm", values=["high"], reference="low").interval, 1)
    assert covers(partial_effect(model, X, "noise", kind="simultaneous").interval, 0)
    assert covers(partial_effect(model, X, "age", values=[60.5], reference=30).interval, 3.07)


def test_through_encoders_searches_and_transformed_targets(trial):
    X, y = trial
    encode = make_column_transformer((OneHotEncoder(), ["arm"]), (StandardScaler(), ["age"]))
    inner = TransformedTargetRegressor(
        make_pipeline(encode, LocalLinear()), transformer=StandardScaler()
    )
    model = GridSearchCV(inner, {}, cv=2).fit(X, y)
    found = partial_effect(model, X, "arm", reference="placebo")
    assert np.all(np.abs(found.effect - [0, 1, 2]) <= 3 * found.std) and 0.05 < found.std[1] < 0.15
    assert average(model, X).mean == pytest.approx(model.predict(X).mean())
    with pytest.raises(ValueError, match=r"no level 'none' in X, but \['high', 'low', 'placebo'\]"):
        partial_effect(model, X, "arm", reference="none")


@pytest.mark.parametrize("n_features", [1, 2])
def test_under_a_link(n_features, rng):
    X, exposure = rng.random((1000, n_features)), rng.uniform(0.5, 2, 1000)
    y = rng.poisson(exposure * np.exp(2 * X[:, 0] - 2)) / exposure
    model = GeneralizedRegressor().fit(X, y, exposure)
    assert covers(partial_effect(model, X, 0, values=[0.9], reference=0.1).interval, 1.6)
    found = average(model, X, sample_weight=exposure)
    assert found.mean == pytest.approx(np.average(y, weights=exposure))
    assert found.std == pytest.approx((y @ exposure) ** 0.5 / exposure.sum(), rel=0.2)
    assert found.interval[1] - found.mean > found.mean - found.interval[0] > 1.8 * found.std


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classes(n_classes, rng):
    X = rng.random((800, 2))
    y = np.digitize(3 * X[:, 0] + rng.logistic(size=800), [1, 2][: n_classes - 1])
    model = KernelClassifier().fit(X, y)
    found, mean = (
        partial_effect(model, X, 0, values=[1], reference=0),
        average(model, X, confidence_level=0.999),
    )
    shares = np.bincount(y)[slice(None) if n_classes > 2 else 1] / 800
    assert found.interval.shape == (1, *np.shape(shares), 2)
    assert covers(found.interval.reshape(-1, 2)[-1], 3)
    assert_allclose(mean.mean, shares, atol=1e-3)
    assert_allclose(mean.std, np.sqrt(shares * (1 - shares) / 800), rtol=0.2)
    assert covers(
        mean.interval.reshape(-1, 2)[-1], special.expit(3 * X[:, 0] + 1 - n_classes).mean()
    )


def test_each_of_many_levels(rng):
    X, effects = np.column_stack([rng.random(1500), np.arange(1500) % 150]), rng.normal(size=150)
    y = X[:, 0] + effects[np.arange(1500) % 150] + rng.normal(size=1500)
    found = partial_effect(LocalLinear(categorical_features=[1]).fit(X, y), X[:150], 1)
    assert np.mean(np.abs(found.effect - effects + effects.mean()) < 1.96 * found.std) > 0.88
    assert_allclose(found.std, 0.3, rtol=0.2)


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.slow
def test_a_fit_from_dask_knows_all_its_rows(n_features, rng):
    da = pytest.importorskip("dask.array")
    X = rng.random((60_000, n_features))
    y = X[:, 0] + rng.normal(size=60_000)
    model = LocalLinear().fit(blocks := da.from_array(X, (20_000, -1)), da.from_array(y, 20_000))
    assert average(model, blocks).std == pytest.approx(60_000**-0.5, rel=0.25)
    assert covers(partial_effect(model, X[:100], 0, values=[0.8], reference=0.2).interval, 0.6)


def test_an_older_table_asks_to_be_fitted_again():
    model = pickle.loads(SAVED["format_3-planes"].read_bytes())
    with pytest.raises(ValueError, match="Fit it again"):
        average(model, np.full((2, 3), 0.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"feature": "dose"}, r"one of \['age', 'noise', 'day', 'arm'\]"),
        ({"feature": "arm", "reference": "none"}, r"no level 'none'.*'high', 'low', 'placebo'"),
        ({"feature": "arm", "values": ["none"]}, "no level 'none'"),
        ({"feature": "day", "values": [3.0]}, "held dates"),
        ({"feature": "age", "values": []}, "values must be"),
        ({"feature": "age", "values": [np.nan]}, "no value such as"),
        ({"feature": "age", "kind": "prediction"}, "kind"),
        ({"feature": "age", "confidence_level": 95}, "confidence_level"),
    ],
)
def test_bad_input(arguments, message, trial):
    X, y = (part[:60] for part in trial)
    given = X.copy()
    with pytest.raises(ValueError, match=message):
        partial_effect(LocalLinear().fit(X, y), X, **arguments)
    assert_equal(X.to_numpy(), given.to_numpy())


def test_a_sample_of_the_rows_gives_the_mean_over_all(rng):
    X = rng.random((3000, 3))
    y = 8 * X[:, 0] * X[:, 1] ** 2 + 0.1 * rng.normal(size=3000)
    model, values = ConvexCombination().fit(X, y), np.linspace(0, 1, 40)
    found = partial_effect(model, X, 0, values=values, reference=0.0)
    means = by_hand(model.predict, X, 0, values[::13])
    # An uncalibrated sample of these rows would be off by 0.3, or about twenty standard errors.
    assert np.all(np.abs(found.effect[::13] - means + means[0]) <= 0.5 * found.std[::13] + 1e-9)
    assert found.std.max() < 0.05
