"""Missing values in X."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.utils import get_tags

from skvs import ConvexCombination, FeasibilityChecker, VSWeightingCC


def with_gaps(rng, n_rows=600):
    X, missing = rng.random((n_rows, 2)), rng.random(n_rows) < 0.25
    truth = np.sin(5 * X[:, 0]) + np.where(missing, 3, X[:, 1])
    X[missing, 1] = np.nan
    return X, truth + 0.2 * rng.normal(size=n_rows), truth


def test_a_gap_may_tell_about_y(regressor, rng):
    X, y, truth = with_gaps(rng)
    before, model = X.copy(), regressor().fit(X, y)
    assert np.array_equal(X, before, equal_nan=True)
    assert np.mean((model.predict(X) - truth) ** 2) < 0.05**2
    assert_allclose(model.smoother_weights(X[:20]) @ y, model.predict(X[:20]), atol=1e-9)
    assert model.bandwidth_.shape == (2,) and model.local_parameters(X).bandwidth.shape == X.shape
    assert model.feature_effects_ == {"x0": "curve", "x1": "line"}
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_a_new_gap_is_averaged_over_and_widens_the_interval(regressor, rng):
    X = rng.random((800, 2))
    y = X[:, 0] + 3 * X[:, 1] ** 2 + 0.1 * rng.normal(size=800)
    model, queries = regressor().fit(X, y), [[0.5, np.nan], [0.5, 0.5]]
    mean, std = model.predict(queries, return_std=True)
    assert_allclose([*mean, std[0]], [1.5, 1.25, 0.89], atol=0.1)
    assert_allclose(model.predict(queries[1:]), mean[1:])
    assert_allclose(model.smoother_weights(queries) @ y, mean, atol=1e-9)
    for kind in ("pointwise", "prediction"):
        open_width, known_width = np.diff(model.predict_interval(queries, kind=kind))[:, 0]
        assert open_width > 5 * known_width
    assert_allclose(model.derivative(0).predict(queries), 1, atol=0.2)
    assert_allclose(model.noise_variance(queries), 0.01, rtol=0.3)


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_gaps_in_numbers_dates_and_levels(library, rng):
    missing = rng.random((3, 300)) < 0.2
    frame = pd.DataFrame(
        {
            "count": pd.array(rng.integers(9, size=300), dtype="Int64"),
            "day": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(99, size=300), "D"),
            "kind": pd.Categorical(rng.choice(["a", "b"], 300)),
        }
    ).mask(missing.T)
    if library != "pandas":
        pytest.importorskip("pyarrow")
        frame = pl.from_pandas(frame) if library == "polars" else pl.from_pandas(frame).to_arrow()
    truth = [1, 2, 3] @ missing
    model = ConvexCombination().fit(frame, truth + 0.1 * rng.normal(size=300))
    assert_allclose(model.predict(frame), truth, atol=0.15)
    assert set(model.feature_effects_.values()) == {"levels"}


def test_weights_equal_repeated_rows(rng):
    (X, y, _), weight = with_gaps(rng, 200), rng.integers(3, size=200)
    repeated = ConvexCombination().fit(X.repeat(weight, axis=0), y.repeat(weight))
    assert_allclose(ConvexCombination().fit(X, y, weight).predict(X), repeated.predict(X))


def test_a_column_of_nothing_but_gaps(rng):
    X, y, _ = with_gaps(rng, 200)
    X[:, 1] = np.nan
    assert ConvexCombination().fit(X, y).feature_effects_["x1"] == "ignored"


def test_gaps_with_a_domain_and_the_check_of_feasibility(rng):
    X, y, _ = with_gaps(rng)
    model = VSWeightingCC(domain=(0.1, 0.9)).fit(X, y)
    assert model.feasibility_.domain_.shape == (2, 2)
    assert model.local_parameters([[0.5, 0.5], [0.2, 0.8]]).stabilized.all()


def test_where_gaps_are_refused(rng):
    X, y, _ = with_gaps(rng, 100)
    assert get_tags(ConvexCombination()).input_tags.allow_nan
    for model in (ConvexCombination(bandwidth="cv"), FeasibilityChecker()):
        assert not get_tags(model).input_tags.allow_nan
        with pytest.raises(ValueError, match="Column 1 of X contains NaN"):
            model.fit(X, y)
    with pytest.raises(ValueError, match="Column 0 of X contains NaN"):
        ConvexCombination(bandwidth=0.1).fit(X[:, 1:], y)
    with pytest.raises(ValueError, match="a derivative needs its values"):
        ConvexCombination().fit(X, y).derivative(1).predict(X)
    with pytest.raises(ValueError, match="infinity"):
        ConvexCombination().fit(np.nan_to_num(X, nan=np.inf), y)


@pytest.mark.parametrize("n_missing", [1, 10, 45, 200])
def test_a_few_gaps_in_training_leave_the_intervals_honest(n_missing, rng):
    X = rng.random((2000, 3))
    y = np.sin(6 * X[:, 0]) + X[:, 1] + 0.3 * rng.normal(size=2000)
    X[:n_missing, 0] = X[1500:, 0] = np.nan
    low, high = (
        ConvexCombination().fit(X[:1500], y[:1500]).predict_interval(X[1500:], 0.9, "prediction").T
    )
    assert 0.85 < np.mean((low < y[1500:]) & (y[1500:] < high)) < 0.97


@pytest.mark.filterwarnings("ignore::skvs.NoiseWarning")
def test_a_few_gaps_whose_y_stands_apart_count(rng):
    X = rng.random((600, 2))
    y = X.sum(axis=1) + 0.2 * rng.normal(size=600) + 4 * (np.arange(600) < 4)
    X[:4, 0] = np.nan
    assert ConvexCombination().fit(X, y).predict([[np.nan, 0.5]])[0] == pytest.approx(5, abs=0.6)
