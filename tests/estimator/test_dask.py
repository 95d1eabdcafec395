"""Fitting from Dask collections, on the local schedulers and on a small cluster."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest

from skvs import ConvexCombination, LocalLinear, VSWeightingCC

da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


def truth(X):
    return np.sin(5 * X[:, 0]) * (1 + X[:, -1])


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.parametrize("weight_type", [None, "auto", "precision", "frequency"])
def test_arrays_give_the_fit_of_the_rows(n_features, weight_type, rng):
    X = rng.random((30_000, n_features))
    weight = rng.integers(0, 4, len(X)) * 1.0 if weight_type else None
    y = truth(X) + 0.3 * rng.normal(size=len(X))
    model = ConvexCombination(bandwidth=0.15, algorithm="cells", weight_type=weight_type or "auto")
    mean, std = model.fit(X, y, weight).predict(X[:100], return_std=True)
    model.fit(da.from_array(X, (7000, 2)), da.from_array(y, 11_000), weight)
    found = model.predict(X[:100], return_std=True)
    assert np.abs((found[0] - mean) / std).max() < 0.02
    np.testing.assert_allclose(found[1], std, rtol=0.1)


@pytest.mark.parametrize("regressor", [LocalLinear, VSWeightingCC])
@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.slow
def test_neither_blocks_nor_order_matter(regressor, n_features, rng):
    X = rng.random((30_000, n_features))
    y = truth(X) + 0.3 * rng.normal(size=len(X))
    first = regressor().fit(da.from_array(X, 1000), da.from_array(y, 1000))
    second = regressor().fit(da.from_array(X[::-1], 20_000), y[::-1])
    np.testing.assert_allclose(first.predict(X[:200]), second.predict(X[:200]), atol=1e-5)
    assert np.abs(first.predict(X[:200]) - truth(X[:200])).mean() < 0.02
    low, high = first.predict_interval(X[:3000], kind="prediction").T
    assert np.mean((low < y[:3000]) & (y[:3000] < high)) == pytest.approx(0.95, abs=0.02)


def test_frames_with_dates_levels_and_an_empty_partition(rng):
    days, code = rng.random(9000), np.sort(rng.integers(3, size=9000))
    frame = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * days, "D")})
    frame["shop"] = np.array(list("abc"))[code]
    frame["y"] = np.sin(5 * days) + code + 0.1 * rng.normal(size=9000)
    lazy = dd.from_pandas(frame, npartitions=9).astype({"shop": "category"})
    lazy = lazy.map_partitions(lambda part: part[part.index >= 1000])
    model = ConvexCombination().fit(lazy[["day", "shop"]], lazy["y"])
    predicted = model.predict(lazy[["day", "shop"]]).compute()
    assert np.abs(predicted - np.sin(5 * days[1000:]) - code[1000:]).mean() < 0.02
    assert model.feature_effects_ == {"day": "curve", "shop": "levels"}


def test_predictions_are_lazy(rng):
    X = rng.random((500, 1))
    model, calls = LocalLinear().fit(X, truth(X)), []

    def spy(block):
        calls.append(len(block))
        return block

    lazy = da.from_array(X, 100).map_blocks(spy, meta=X[:0])
    expected = [*model.predict(X, return_std=True), model.predict_interval(X)]
    results = [*model.predict(lazy, return_std=True), model.predict_interval(lazy)]
    assert not calls
    model.fit(X, -truth(X))
    for result, values in zip(results, expected, strict=True):
        np.testing.assert_allclose(result.compute(), values, atol=1e-9)


def test_bad_input(rng):
    X, y = rng.random((400, 2)), rng.random(400)
    lazy = da.from_array(X, 100)
    with pytest.raises(ValueError, match="inconsistent numbers"):
        LocalLinear().fit(lazy, y[1:])
    with pytest.raises(ValueError, match="y contains NaN"):
        LocalLinear().fit(lazy, np.append(y[1:], np.nan))
    with pytest.raises(ValueError, match="needs all rows in memory"):
        LocalLinear(algorithm="exact").fit(lazy, y)
    with pytest.raises(ValueError, match="keeps only a summary"):
        LocalLinear().fit(lazy, y).smoother_weights(X)


def block_of_rows(marker, block_id=None):
    if block_id[0] == 40 and not marker.exists():
        marker.touch()
        os._exit(1)
    rng = np.random.default_rng(block_id[0])
    X = rng.random((250_000, 2))
    return np.column_stack([X, truth(X) + rng.normal(size=len(X))])


def test_gaps_and_the_planes_stream(rng):
    X = rng.random((45_000, 4))
    missing = X[:, 3] < 0.2
    X[missing, 3], mean = np.nan, 4 * np.prod(2 * X[:, :3] - 1, axis=1) + missing
    y = da.from_array(mean + 0.5 * rng.normal(size=len(X)), 15_000)
    model = ConvexCombination().fit(da.from_array(X, (15_000, 4)), y)
    assert np.std(model.predict(X[:2000]) - mean[:2000]) < 0.07


@pytest.mark.slow
def test_a_cluster_with_less_memory_than_the_data_and_a_worker_that_dies(tmp_path, rng):
    marker, n_blocks, limit = tmp_path / "died", 80, 450e6
    rows = da.map_blocks(
        block_of_rows, marker, chunks=((250_000,) * n_blocks, 3), meta=np.empty((0, 3))
    )
    assert rows.nbytes > limit
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    # No spilling: a worker that held the rows would be killed.
    memory = {f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")}
    with (
        dask.config.set(
            {**memory, "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 26}
        ),
        distributed.LocalCluster(
            memory_limit=limit, local_directory=tmp_path, host="127.0.0.1", **settings
        ) as cluster,
        distributed.Client(cluster),
    ):
        model = ConvexCombination().fit(rows[:, :2], rows[:, 2])
    assert marker.exists()
    assert len(pickle.dumps(model)) < 20e6
    X = rng.random((1000, 2))
    assert np.abs(model.predict(X) - truth(X)).mean() < 0.004
