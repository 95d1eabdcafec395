"""Frames and columns of other libraries, in their less usual forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import BaggingRegressor

from skvs import ConvexCombination, FeasibilityChecker, GeneralizedRegressor, LocalLinear


@pytest.fixture
def shops(rng):
    X = pd.DataFrame({"x": rng.random(120), "shop": pd.Categorical(np.repeat(list("abc"), 40))})
    return X, np.sin(4 * X["x"].to_numpy()) + np.arange(120) // 40 + 0.1 * rng.normal(size=120)


@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_swapped_columns_are_refused(library, rng):
    module = pytest.importorskip(library)
    frame = module.record_batch if library == "pyarrow" else module.DataFrame
    a, b = rng.random((2, 60))
    model = LocalLinear().fit(frame({"a": a, "b": b}), a - b)
    assert list(model.feature_names_in_) == ["a", "b"]
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(frame({"b": b, "a": a}))


@pytest.mark.parametrize("library", ["pandas", "pyarrow", "polars"])
def test_long_codes_stay_apart_beside_a_missing_one(library, shops):
    module, (X, y) = pytest.importorskip(library), shops
    codes = [None, *(2**53 * 8 + row // 40 for row in range(1, 120))]
    columns = {"x": X["x"].to_numpy(), "shop": codes}
    if library == "pandas":
        columns["shop"] = pd.array(codes, dtype="Int64")
    frame = module.table(columns) if library == "pyarrow" else module.DataFrame(columns)
    assert LocalLinear(categorical_features=["shop"]).fit(frame, y).score(frame, y) > 0.95


def test_arrow_views_and_runs(shops):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    compute, (X, y) = pytest.importorskip("pyarrow.compute"), shops
    expected = LocalLinear().fit(X, y).predict(X)
    views = pa.table(pl.from_pandas(X))
    runs = pa.table(
        {
            "x": compute.run_end_encode(pa.array(X["x"])),
            "shop": compute.run_end_encode(pa.array(list(X["shop"]))),
        }
    )
    for table in views, runs:
        model = LocalLinear(categorical_features=["shop"]).fit(table, y)
        assert_allclose(model.predict(table), expected)


def test_nullable_arrays_are_read_as_their_series(shops):
    X, weight = shops[0], np.arange(120) > 0
    y = pd.Series([None, *(10 * shops[1][1:]).astype(int)], dtype="Int64")
    groups = pd.Series(np.arange(120) % 20, dtype="Int64")
    with pytest.raises(ValueError, match="groups has a missing value in row 0"):
        LocalLinear().fit(X, y, weight, groups.where(weight).values)
    expected = LocalLinear().fit(X, y, weight, groups).predict(X)
    assert_array_equal(LocalLinear().fit(X, y.values, weight, groups.values).predict(X), expected)


@pytest.mark.parametrize("name", ["chunks", "columns", "dtype", "compute", "iloc"])
def test_a_column_may_have_any_name(name, rng):
    dd = pytest.importorskip("dask.dataframe")
    frame = pd.DataFrame(rng.random((100, 2)), columns=[name, "y"])
    lazy = dd.from_pandas(frame, npartitions=2)
    expected = LocalLinear().fit(frame[[name]], frame["y"]).predict(frame[[name]])
    assert_allclose(LocalLinear().fit(lazy[[name]], lazy["y"]).predict(frame[[name]]), expected)


def test_one_column_may_have_gaps(regressor, rng):
    x = np.where(np.arange(200) % 5, rng.random(200), np.nan)[:, None]
    truth = np.nan_to_num(np.sin(5 * x[:, 0]), nan=3.0)
    model = regressor().fit(x, truth + 0.1 * rng.normal(size=200))
    assert_allclose(model.predict(x), truth, atol=0.25)


def test_a_gap_that_only_a_new_row_has_widens_its_interval(rng):
    x = rng.random((200, 1))
    y = rng.poisson(np.exp(4 * x[:, 0]))
    for model in ConvexCombination().fit(x, y), GeneralizedRegressor().fit(x, y):
        known, unknown = model.predict_interval([[0.5], [np.nan]], 0.9, "prediction")
        assert np.mean((unknown[0] <= y) & (y <= unknown[1])) > 0.8
        assert np.ptp(unknown) > 2 * np.ptp(known)


def test_bagging_over_single_columns_with_gaps(rng):
    X = rng.random((150, 2))
    y = X.sum(axis=1) + 0.1 * rng.normal(size=150)
    X[rng.random(X.shape) < 0.1] = np.nan
    model = BaggingRegressor(LocalLinear(), n_estimators=4, max_features=1, random_state=0)
    assert model.fit(X, y).score(X, y) > 0.4


@pytest.mark.parametrize("kind", [LocalLinear, GeneralizedRegressor, FeasibilityChecker])
def test_text_as_the_response_points_to_the_classifier(kind, shops):
    with pytest.raises(ValueError, match="KernelClassifier"):
        kind().fit(shops[0][["x"]], shops[0]["shop"].astype(str))
