"""Text, encoders and gaps, as they reach a fit from a file or a pipeline."""

import io
import pickle
import unicodedata

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skvs import ConvexCombination, LocalLinear


@pytest.fixture
def flats(rng):
    X = pd.DataFrame({"area": rng.random(240), "city": rng.choice(["Köln", "Bonn", "Ulm"], 240)})
    return X, (X.area + 3 * (X.city == "Ulm")).to_numpy() + 0.2 * rng.normal(size=240)


def test_a_file_goes_to_cross_validation_as_it_is(flats):
    read = pd.read_csv(io.StringIO(flats[0].to_csv(index=False)))
    assert cross_val_score(ConvexCombination(), read, flats[1], cv=3).min() > 0.95


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda X: dd.from_pandas(X, 2)])
def test_text_in_any_library(convert, flats):
    X, y = flats
    expected = LocalLinear().fit(X.astype({"city": "category"}), y).predict(X)
    assert_allclose(LocalLinear().fit(convert(X), y).predict(X), expected, atol=0.02)


@pytest.mark.parametrize(
    "spell", [str.upper, " {} ".format, lambda s: unicodedata.normalize("NFD", s)]
)
def test_other_spellings_are_the_same_level(spell, flats):
    X, y = flats
    typed, model = X.assign(city=X.city.where(X.index % 4 > 0, X.city.map(spell))), LocalLinear()
    expected = model.fit(X, y).predict(X)
    assert_allclose(model.predict(typed), expected)
    assert_allclose(model.fit(typed, y).predict(X), expected)


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        (["#DIV/0!", *map(str, np.arange(239) / 4)], "#DIV/0!"),
        ([f"{i},5" for i in range(240)], "0,5"),
        (pd.date_range("2020-01-01", periods=240).strftime("%Y-%m-%d"), "2020-01-01"),
    ],
)
def test_written_numbers_and_dates_are_no_levels(cells, named, flats):
    with pytest.raises(ValueError, match=f"(?s)'rent'.*{named}"):
        LocalLinear().fit(flats[0].assign(rent=cells), flats[1])


def test_a_sparse_matrix_is_made_dense_up_to_a_limit(flats):
    X, y = pd.get_dummies(flats[0]).to_numpy(float), flats[1]
    model = LocalLinear().fit(sparse.csr_matrix(X), y)
    assert_allclose(model.predict(sparse.csr_array(X)), LocalLinear().fit(X, y).predict(X))
    with pytest.raises(ValueError, match="sparse"):
        model.fit(sparse.eye(10**6, format="csr"), np.zeros(10**6))


def test_encoded_columns_are_tested_together_after_a_scaler(flats):
    encoder = make_column_transformer((OneHotEncoder(), ["city"]), remainder="passthrough")
    model = make_pipeline(encoder, StandardScaler(), ConvexCombination()).fit(*flats)
    assert max(model[-1].summary().to_dict()["p_value"][:3]) < 1e-6


def test_float16_levels(rng):
    X = np.column_stack([rng.random(90), 20_000.0 * (np.arange(90) % 3)]).astype(np.float16)
    model = LocalLinear(categorical_features=[1]).fit(X, y := np.arange(90) % 3 == 1)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), y, atol=0.05)


def test_a_value_that_is_missing_only_later_is_told_by_the_other_columns(rng):
    a = rng.normal(size=400)
    X = np.column_stack([a, a + 0.3 * rng.normal(size=400)])
    model = LocalLinear().fit(X, 3 * a + 0.1 * rng.normal(size=400))
    assert model.predict([[np.nan, 1.5]])[0] == pytest.approx(4.1, abs=0.4)


def test_a_pile_in_the_middle_of_y_is_drawn_as_often_as_it_was_seen(rng):
    X = rng.random((1500, 2))
    y = (rng.random(1500) < 0.2 + 0.6 * X[:, 1]) * rng.normal(1, 2, 1500)
    model = LocalLinear().fit(X, y)
    draws = model.sample_y(X, 40, 0)
    assert np.abs(draws).max() < 2 * np.abs(y).max()
    assert np.mean(draws[X[:, 1] < 0.3] == 0) == pytest.approx(0.71, abs=0.07)
    assert_allclose(model.predict_cdf(X[:9], model.predict_quantiles(X[:9], [0.97])[:, 0]), 0.97)
