"""`smoothing`, `interactions` and `monotonic_cst`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold

from skvs import (
    ConvexCombination,
    GeneralizedRegressor,
    KernelClassifier,
    LocalLinear,
    VSBandwidthCC,
    VSWeightingCC,
    partial_effect,
)

from .saved_models import SAVED

GRID = np.linspace(-0.5, 1.5, 301)
CURVES = {
    "step": lambda x: special.expit(40 * (x - 0.5)),
    "kink": lambda x: 2 * np.maximum(x - 0.5, 0),
    "flat": lambda x: 0 * x,
}


def sample(rng, n_rows, n_features):
    X = rng.random((n_rows, n_features))
    truth = np.sin(6 * X[:, 0]) + 3 * (X[:, -1] - 0.5) * (X[:, 0] - 0.5)
    return X, truth + 0.3 * rng.normal(size=n_rows)


def along_first(predict, others):
    """Return the predictions along GRID in the first feature, one row for each of `others`."""
    rows = np.column_stack([np.tile(GRID, len(others)), others.repeat(len(GRID), axis=0)])
    return predict(rows).reshape(len(others), -1)


@pytest.mark.parametrize("n_features", [1, 3])
def test_more_smoothing_lowers_the_variance_down_to_a_line(n_features, rng):
    X, y = sample(rng, 400, n_features)
    fits = [ConvexCombination(smoothing=factor).fit(X, y) for factor in (0.5, 1, 2, 4, np.inf)]
    variances = [np.square(fit.smoother_weights(X[:100])).sum() for fit in fits]
    assert np.all(np.diff(variances) < 0)
    line = fits[-1].predict(X)
    assert_allclose(LinearRegression().fit(X, line).predict(X), line, atol=1e-3)


def test_a_smoother_fit_is_still_levelled(stabilizer, rng):
    X, y = sample(rng, 1000, 1)
    points, errors = np.linspace(0.3, 0.7, 20)[:, None], []
    for factor in (1, 1.5):
        errors.append(stabilizer(smoothing=factor).fit(X, y).predict(points, return_std=True)[1])
        assert errors[-1].max() < 1.05 * errors[-1].min()
    assert errors[1].max() < errors[0].min()


def test_without_interactions_the_effects_add_up(rng):
    X, y = sample(rng, 500, 3)
    others = rng.random((5, 2))
    free, additive = (ConvexCombination(interactions=flag).fit(X, y) for flag in (True, False))
    inside = (GRID > 0.02) & (GRID < 0.98)
    for model, is_parallel in (free, False), (additive, True):
        curves = along_first(model.predict, others)[:, inside]
        assert (np.ptp(curves - curves[0], axis=1).max() < 1e-9) == is_parallel
    assert not any(additive.summary().to_dict()["interacts_with"])


def test_the_stabilizers_need_interactions(stabilizer, rng):
    with pytest.raises(ValueError, match="interactions"):
        stabilizer(interactions=False).fit(*sample(rng, 100, 2))


@pytest.mark.slow
def test_a_search_over_groups_finds_the_plain_fit(rng):
    groups, sites = np.arange(800) % 80, rng.normal(size=(2080, 3))
    X = sites[groups] + 0.05 * rng.normal(size=(800, 3))
    y = X[:, 0] + rng.normal(size=80)[groups] + 0.1 * rng.normal(size=800)
    search = GridSearchCV(ConvexCombination(), {"smoothing": [1, 4, np.inf]}, cv=GroupKFold(4))
    fits = search.fit(X, y, groups=groups), ConvexCombination().fit(X, y)
    searched, default = (np.mean((fit.predict(sites[80:]) - sites[80:, 0]) ** 2) for fit in fits)
    assert searched < 0.5 * default


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", CURVES)
def test_a_monotone_curve_is_closer_to_a_monotone_truth_and_covers_it(shape, rng):
    errors, covered, points = np.zeros(2), [], np.linspace(0.02, 0.98, 50)[:, None]
    truth = CURVES[shape](points[:, 0])
    for _ in range(10):
        x = rng.random((300, 1))
        y = CURVES[shape](x[:, 0]) + 0.2 * rng.normal(size=300)
        free, held = (ConvexCombination(monotonic_cst=cst).fit(x, y) for cst in (None, [1]))
        errors += [np.mean((fit.predict(points) - truth) ** 2) for fit in (free, held)]
        low, high = held.predict_interval(points).T
        covered.append((low <= truth) & (truth <= high))
        assert np.diff(held.predict(GRID[:, None])).min() > -1e-9
        assert held.derivative().predict(GRID[:, None]).min() > -1e-9
    assert errors[1] < errors[0] and np.mean(covered) > 0.9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("regressor", "sign"),
    [
        (ConvexCombination, 1),
        (LocalLinear, -1),
        pytest.param(VSBandwidthCC, -1, marks=pytest.mark.slow),
        pytest.param(VSWeightingCC, 1, marks=pytest.mark.slow),
    ],
)
def test_a_monotone_table_holds_for_any_other_features(regressor, sign, rng):
    warnings.filterwarnings("ignore", "The variance could be made constant")
    X = np.column_stack([rng.random((600, 2)), rng.integers(3, size=600)])
    truth = sign * X[:, 2] * CURVES["step"](X[:, 0]) + np.sin(5 * X[:, 1])
    model = regressor(monotonic_cst=[sign, 0, 0], categorical_features=[2])
    model.fit(X, y := truth + 0.2 * rng.normal(size=600))
    others = np.column_stack([rng.uniform(-1, 2, 20), rng.integers(4, size=20)])
    others[0, 0] = np.nan
    assert (sign * np.diff(along_first(model.predict, others))).min() > -1e-9
    # Each level keeps its own rise.
    rises = np.ptp(along_first(model.predict, np.array([[0.5, 0], [0.5, 2]]))[:, 80:220], axis=1)
    assert_allclose(rises, [0, 2], atol=0.3)
    assert (sign * np.diff(partial_effect(model, X, 0).effect)).min() > -1e-9
    # The weights give the prediction from y by construction, so other responses must test them.
    weights, (mean, std) = model.smoother_weights(X[:60]), model.predict(X[:60], return_std=True)
    assert_allclose(weights @ y, mean, atol=1e-7)
    assert_allclose(weights.sum(axis=1), 1, atol=1e-6)
    for level in range(3):
        assert np.abs(weights @ (X[:, 2] == level) - (X[:60, 2] == level)).mean() < 0.1
    assert 0.6 < np.median(np.sqrt(weights**2 @ model.noise_variance(X)) / std) < 1.1
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.parametrize("outer", [GeneralizedRegressor, KernelClassifier])
def test_a_constraint_holds_under_a_link(outer, n_features, rng):
    X = rng.random((600, n_features))
    y = rng.random(600) < special.expit(3 * CURVES["kink"](X[:, 0]) + X[:, 1:].sum(axis=1) - 2)
    model = outer(ConvexCombination(monotonic_cst=[1] + [0] * (n_features - 1))).fit(X, y)
    predict = model.decision_function if outer is KernelClassifier else model.predict
    curves = along_first(predict, rng.uniform(-1, 2, (10, n_features - 1)))
    assert np.diff(curves).min() > -1e-9 and np.all(curves[:, -1] > curves[:, 0])


@pytest.mark.parametrize("n_features", [1, 3])
def test_the_smoothest_fit_under_a_link_is_a_generalized_linear_model(n_features, rng):
    X, inner = rng.random((1500, n_features)), ConvexCombination(smoothing=np.inf)
    y = rng.poisson(np.exp(np.sin(4 * X[:, 0]) + X[:, -1]))
    line = PoissonRegressor(alpha=0).fit(X, y).predict(X)
    assert_allclose(GeneralizedRegressor(inner).fit(X, y).predict(X), line, rtol=0.1)
    chance = sm.Logit(y > 1, sm.add_constant(X)).fit(disp=0).predict()
    chance = np.column_stack([1 - chance, chance])
    assert_allclose(KernelClassifier(inner).fit(X, y > 1).predict_proba(X), chance, atol=0.05)


@pytest.mark.parametrize("n_features", [1, 2])
def test_data_that_contradict_a_constraint_warn(n_features, rng):
    X, y = sample(rng, 400, n_features)
    frame = pd.DataFrame(X, columns=["dose", "age"][:n_features])
    with pytest.warns(UserWarning, match="dose"):
        ConvexCombination(monotonic_cst={"dose": 1}).fit(frame, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"monotonic_cst": {"arm": 1}}, "arm"),
        ({"monotonic_cst": {"hour": 1}, "period": [None, 24, None]}, "hour"),
        ({"monotonic_cst": {"dosage": 1}}, "dosage"),
        ({"monotonic_cst": [1, 0]}, "monotonic_cst"),
        ({"monotonic_cst": [2, 0, 0]}, "monotonic_cst"),
        ({"smoothing": 0}, "smoothing"),
        ({"smoothing": np.nan}, "smoothing"),
        ({"interactions": "no"}, "interactions"),
    ],
    ids=str,
)
def test_bad_settings_name_their_cause(settings, message, rng):
    frame = pd.DataFrame(rng.random((60, 2)), columns=["dose", "hour"])
    frame["arm"] = pd.Categorical(rng.choice(["a", "b"], 60))
    with pytest.raises(ValueError, match=message):
        LocalLinear(**settings).fit(frame, rng.normal(size=60))


def test_many_classes_have_no_direction(rng):
    with pytest.raises(ValueError, match="monotonic_cst"):
        KernelClassifier(LocalLinear(monotonic_cst=[1])).fit(rng.random((60, 1)), np.arange(60) % 3)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_old_models_have_the_defaults_and_fit_again(version, rng):
    model = pickle.loads(SAVED[f"format_{version}-local_linear"].read_bytes())
    assert (model.smoothing, model.interactions, model.monotonic_cst) == (1.0, True, None)
    X, y = sample(rng, 100, 1)
    assert_array_equal(clone(model).fit(X, y).predict(X), LocalLinear().fit(X, y).predict(X))
