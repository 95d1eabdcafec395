"""Dask collections in the forms in which they come: rows are paired rightly, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skvs import ConvexCombination, FeasibilityChecker, LocalLinear

da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = np.linspace(0.05, 0.95, 19)


@pytest.fixture
def frame(rng):
    x = rng.random(3000)
    columns = {
        "x": x,
        "y": np.sin(6 * x) + 0.1 * rng.normal(size=3000),
        "key": np.arange(3000) % 50,
    }
    return pd.DataFrame(columns).assign(weight=1 + x).sample(frac=1, random_state=0)


def error(X, y, weight=None):
    model = LocalLinear(bandwidth=0.02).fit(X, y, weight)
    grid = pd.DataFrame({"x": GRID}) if hasattr(model, "feature_names_in_") else GRID[:, None]
    return np.abs(model.predict(grid) - np.sin(6 * GRID)).max()


def test_pandas_columns_are_paired_by_their_index(frame):
    lazy = dd.from_pandas(frame[["x"]], npartitions=4)
    assert error(lazy, frame.y, frame.weight) < 0.05
    assert error(lazy, dd.from_pandas(frame.y, npartitions=3)) < 0.05
    with pytest.raises(ValueError, match="same index in another order"):
        error(lazy, dd.from_pandas(frame.y, npartitions=4, sort=False))
    frame = frame.set_index("key")
    with pytest.raises(ValueError, match="same index in another order"):
        error(dd.from_pandas(frame[["x"]], npartitions=4), frame.y)


def test_an_unrelated_index_leaves_the_order(frame):
    lazy = dd.from_pandas(frame[["x"]], npartitions=4, sort=False).reset_index(drop=True)
    assert error(lazy, frame.y) < 0.05
    assert error(lazy, frame.y.to_numpy()) < 0.05


@pytest.mark.parametrize("step", ["set_index", "merge"])
def test_after_a_shuffle(step, frame):
    lazy = dd.from_pandas(frame, npartitions=6)
    other = dd.from_pandas(pd.DataFrame({"key": np.arange(50), "z": 0}), npartitions=5)
    lazy = lazy.set_index("key") if step == "set_index" else lazy.merge(other, broadcast=False)
    assert error(lazy[["x"]], lazy.y, lazy.weight) < 0.05
    rows = lazy[["x", "y"]].values
    assert error(rows[:, :1], rows[:, 1]) < 0.05
    with pytest.raises(ValueError, match="shuffled"):
        error(lazy[["x"]], lazy.y.values)
    with pytest.warns(UserWarning, match="shuffled"):
        LocalLinear().fit(frame[["x"]], frame.y).predict(lazy[["x"]])


def test_blocks_that_are_cut_at_other_rows(frame):
    frame = frame.reset_index(drop=True)
    lazy = dd.from_pandas(frame, npartitions=3)
    y = lazy.y.repartition(divisions=[0, 10, 2500, 2999])
    X = da.from_array(frame[["x"]].to_numpy(), (1000, 1))
    for features in (lazy[["x"]], lazy[["x"]].values, X):
        assert error(features, y, lazy.weight) < 0.05
        assert error(features, y.values, frame.weight) < 0.05


def test_parquet_is_read_only_in_the_columns_that_are_needed(frame, tmp_path, monkeypatch):
    wide = frame.assign(**{f"other{j}": frame.x for j in range(20)})
    dd.from_pandas(wide, npartitions=5).to_parquet(tmp_path)
    lazy, read = dd.read_parquet(tmp_path), []
    assert error(lazy[["x"]].values, lazy.y) < 0.05
    parquet = pytest.importorskip("pyarrow.parquet")
    original = parquet.ParquetFile.read

    def spy(self, *args, **kwargs):
        table = original(self, *args, **kwargs)
        read.extend(table.column_names)
        return table

    monkeypatch.setattr(parquet.ParquetFile, "read", spy)
    assert error(lazy[["x"]], lazy.y) < 0.05
    LocalLinear().fit(frame[["x"]], frame.y).predict(lazy[["x"]]).compute()
    assert "y" in read and not any(name.startswith("other") for name in read)


def test_scores_pipelines_and_the_checker(regressor, frame):
    frame = frame.sort_index()
    lazy, X = dd.from_pandas(frame, npartitions=4), frame[["x"]]
    model = regressor().fit(lazy[["x"]], lazy.y)
    expected = model.score(X, frame.y, frame.weight)
    assert model.score(lazy[["x"]], lazy.y, lazy.weight) == pytest.approx(expected)
    assert model.score(X, lazy.y, lazy.weight) == pytest.approx(expected)
    for first in (StandardScaler(), FeasibilityChecker()):
        pipeline = make_pipeline(first, regressor()).fit(lazy[["x"]], lazy.y)
        assert pipeline.score(lazy[["x"]], lazy.y) == pytest.approx(expected, abs=0.005)
    checker = FeasibilityChecker(output="diagnostics").fit(lazy[["x"]], lazy.y)
    assert_allclose(checker.transform(lazy[["x"]]).compute(), checker.transform(X))
    assert checker.gamma_ratio_ == pytest.approx(checker.fit(X, frame.y).gamma_ratio_, rel=0.1)


def test_levels_of_two_types_are_refused(tmp_path):
    codes = np.append(np.arange(3000) % 3 + 1, ["3", "A"] * 500)
    rows = pd.DataFrame({"c": codes, "x": np.linspace(0, 1, 4000), "y": np.arange(4000) % 7})
    parts = [rows[:3000].astype({"c": int}), rows[3000:]]
    lazy = dd.from_map(lambda part: part.astype({"c": "category"}), parts, enforce_metadata=False)
    with pytest.raises(ValueError, match="numbers in some blocks"):
        LocalLinear(categorical_features=["c"]).fit(lazy[["c", "x"]], lazy.y)


def test_masks_are_refused(frame):
    X, y = frame[["x"]].to_numpy(), np.ma.masked_greater(frame.y.to_numpy(), 1)
    lazy_y = da.ma.masked_greater(da.from_array(y.data, 700), 1)
    for data in ((da.from_array(X, 1000), y), (da.from_array(X, 1000), lazy_y), (X, lazy_y)):
        with pytest.raises(ValueError, match="y has masked values"):
            LocalLinear().fit(*data)


def test_swapped_columns_are_refused_at_once(frame):
    model = LocalLinear(bandwidth=[0.1, 99]).fit(frame[["x", "key"]][:300], frame.y[:300])
    lazy = dd.from_pandas(frame[:50], npartitions=2)
    for method in (model.predict, model.derivative().predict, model.noise_variance):
        with pytest.raises(ValueError, match="same order"):
            method(lazy[["key", "x"]])
        assert_allclose(method(lazy[["x", "key"]]), method(lazy[["x", "key"]].compute()))


def test_quantiles_and_differences_of_a_fit_from_dask(rng):
    X = rng.random((30_000, 2))
    y, lazy = X[:, 0] * (1 + X[:, 1]) + rng.exponential(size=len(X)), da.from_array(X, (9000, 2))
    model = ConvexCombination().fit(lazy, y)
    quantiles = model.predict_quantiles(lazy[:4000], [0.1, 0.9]).compute()
    assert np.abs(np.mean(y[:4000, None] < quantiles, axis=0) - [0.1, 0.9]).max() < 0.02
    low, high = model.difference({0: 0.0}).predict_interval(X[:200], kind="simultaneous").T
    truth = X[:200, 0] * (1 + X[:200, 1])
    assert np.all((low < truth) & (truth < high)) and np.median(high - low) < 0.4
