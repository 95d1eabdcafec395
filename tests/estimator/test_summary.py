"""What `summary` says of each feature."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal, special
from sklearn.base import is_regressor

from skvs import (
    ConvexCombination,
    GeneralizedRegressor,
    KernelClassifier,
    LocalLinear,
    NoiseWarning,
)

from ..saved_models import SAVED

pytestmark = pytest.mark.filterwarnings("error")
COLUMNS = ["feature", "form", "importance", "p_value", "p_nonlinear", "interacts_with"]


def table_of(model):
    return pd.DataFrame(model.summary().to_dict()).set_index("feature")


@pytest.fixture
def frame(rng):
    X = pd.DataFrame(rng.random((600, 4)), columns=["wave", "line", "useless", "gappy"])
    X = X.assign(arm=pd.Categorical(rng.choice(list("abc"), 600)), flag=rng.integers(2, size=600))
    linear = np.sin(6 * X["wave"]) + 2 * X["line"] + (X["arm"] == "b") + (X.index < 150) - 1.5
    return X.assign(same=1.0, gappy=X["gappy"].where(X.index >= 150)), linear.to_numpy()


def test_each_kind_of_feature(regressor, frame, rng):
    X, linear = frame
    model = regressor().fit(X, 10 * linear + 3 * rng.normal(size=600))
    found, head = table_of(model), model.summary().head
    assert list(model.summary().to_dict()) == COLUMNS
    assert found["form"].to_dict() == model.feature_effects_
    assert list(found.index[found["p_value"] < 0.001]) == ["wave", "line", "gappy", "arm"]
    assert list(found.index[found["p_nonlinear"] < 0.001]) == ["wave"]
    assert list(found.index[found["p_nonlinear"].isna()]) == ["arm", "flag"]
    expected = [7.2, 5.8, 0, 4.3, 4.7, 0, 0]
    assert found["importance"].to_numpy() == pytest.approx(expected, rel=0.15, abs=1.5)
    assert head["rows"] == 600 and head["noise sd"] == pytest.approx(3, rel=0.1)
    assert head["held-out R²"] == pytest.approx(0.93, abs=0.03)


def test_it_prints_and_shows_in_a_notebook(rng):
    X = pd.DataFrame(rng.random((100, 2)), columns=["a<b", "c"])
    summary = LocalLinear().fit(X, 5 * X["a<b"] + rng.normal(size=100)).summary()
    *_, names, first, _ = str(pickle.loads(pickle.dumps(summary))).splitlines()
    assert names.split() == COLUMNS and first.split()[:2] == ["a<b", "line"] and "<0.0001" in first
    assert "<td>a&lt;b</td>" in summary._repr_html_()


@pytest.mark.parametrize("n_together", [2, 3])
def test_features_that_act_only_together(n_together, rng):
    X = rng.uniform(-1, 1, (700, 6))
    y = 4 * X[:, :n_together].prod(axis=1) + X[:, 4] + 0.3 * rng.normal(size=700)
    found, names = table_of(ConvexCombination().fit(X, y)), {f"x{j}" for j in range(n_together)}
    assert set(found.index[found["p_value"] < 0.002]) == names | {"x4"}
    for name, others in found["interacts_with"].items():
        assert set(others) == (names - {name} if name in names else set())


@pytest.mark.parametrize("kind", ["normal", "skewed", "groups", "series", "rare events"])
@pytest.mark.slow
def test_useless_features_are_seldom_found(kind, rng):
    if kind == "skewed":
        # A long tail may rightly be taken for gross errors.
        warnings.simplefilter("ignore", NoiseWarning)
    found, groups = [], np.arange(400) % 25 if kind == "groups" else None
    for _ in range(25):
        X, noise = rng.normal(size=(400, 5)), rng.normal(size=400)
        X[:, 2] = 0.8 * X[:, 1] + 0.6 * X[:, 2]
        model = ConvexCombination(correlation="auto" if kind == "series" else None)
        if kind == "groups":
            X[:, 3], noise = X[groups, 3], noise + noise[-25:][groups]
        if kind == "series":
            X[:, 0], noise = np.arange(400), signal.lfilter([0.7], [1, -0.7], noise)
        y = 2 * np.sin(X[:, 1]) + (np.exp(noise) if kind == "skewed" else noise)
        if kind == "rare events":
            model, y = KernelClassifier(), rng.random(400) < special.expit(np.sin(X[:, 1]) - 3)
        found.append(np.delete(table_of(model.fit(X, y, groups=groups))["p_value"], 1))
    assert np.mean(np.array(found) < 0.05) < 0.11 and 0.3 < np.median(found) < 0.8


def test_a_column_of_many_levels(rng):
    X = np.column_stack([rng.random(900), rng.integers(150, size=900)])
    noise, model = rng.normal(size=900), LocalLinear(categorical_features=[1])
    assert table_of(model.fit(X, X[:, 0] + noise))["p_value"]["x1"] > 0.02
    assert table_of(model.fit(X, np.sin(X[:, 1]) + noise))["p_value"]["x1"] < 1e-4


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize(
    "settings", [{}, {"bandwidth": "cv"}, {"bandwidth": 0.1, "algorithm": "cells"}], ids=str
)
@pytest.mark.slow
def test_on_every_route(settings, n_features, rng):
    X, noise = rng.random((300, n_features)), 0.3 * rng.normal(size=300)
    line, wave, flat = (
        table_of(LocalLinear(**settings).fit(X, mean + noise)).iloc[0]
        for mean in (X[:, 0], np.sin(7 * X[:, 0]), 0)
    )
    assert max(line["p_value"], wave["p_nonlinear"]) < 1e-6
    assert min(line["p_nonlinear"], flat["p_value"]) > 0.01


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.slow
def test_a_fit_from_dask(n_features, rng):
    da = pytest.importorskip("dask.array")
    X = rng.random((30_000, n_features))
    y = 0.1 * X[:, 0] + rng.normal(size=30_000)
    summary = LocalLinear().fit(da.from_array(X, (10_000, -1)), da.from_array(y, 10_000)).summary()
    first, *others = summary.to_dict()["p_value"]
    assert first < 0.001 < min(others, default=1) and summary.head["rows"] == 30_000


@pytest.mark.parametrize("n_classes", [0, 2, 3])
@pytest.mark.slow
def test_under_a_link(n_classes, frame, rng):
    X, linear = frame
    if n_classes:
        y = np.digitize(2 * linear + rng.logistic(size=600), [-1, 1][: n_classes - 1])
    model = KernelClassifier() if n_classes else GeneralizedRegressor()
    model.fit(X, y if n_classes else rng.poisson(np.exp(linear)))
    found, (*_, first, second) = table_of(model), model.summary().head.values()
    assert list(found.index[found["p_value"] < 0.002]) == ["wave", "line", "gappy", "arm"]
    assert list(found.index[found["p_nonlinear"].isna()]) == ["arm", "flag"]
    assert 0.4 < (second / first if n_classes else second) < 0.85


def test_separated_classes_are_sure(rng):
    X = rng.random((200, 2))
    first, second = table_of(KernelClassifier().fit(X, X[:, 0] > 0.5))["p_value"]
    assert first < 0.001 and second > 0.05


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.parametrize("n_rows", [4, 10])
def test_few_rows_and_a_constant_y(n_rows, n_features, rng):
    X = rng.random((n_rows + n_features, n_features))
    for y in rng.normal(size=len(X)), np.ones(len(X)):
        assert table_of(LocalLinear().fit(X, y))["p_value"].between(0.01, 1).all()


@pytest.mark.parametrize("number", [1, 2, 3])
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_saved_models_of_older_formats(number):
    models = [pickle.loads(SAVED[name].read_bytes()) for name in SAVED if f"t_{number}" in name]
    for model in filter(is_regressor, filter(lambda one: hasattr(one, "fit"), models)):
        assert table_of(model)["p_value"].between(0, 1).all()
