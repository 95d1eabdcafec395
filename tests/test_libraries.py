"""What encoders, scalers, joblib and pandas really do, where that is easily assumed otherwise."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from joblib import parallel_config
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import skvs
from skvs import (
    CalibratedRegressorCV,
    CurveDisplay,
    KernelClassifier,
    LocalLinear,
    VSBandwidthCC,
    partial_effect,
)

pytestmark = pytest.mark.filterwarnings("error")
CODES = np.arange(180) % 3
CONTAINERS = {
    "int": lambda a: pd.DataFrame({"code": CODES, "a": a}),
    "nullable": lambda a: pd.DataFrame({"code": pd.array(CODES, "Int16"), "a": a}),
    "float32": lambda a: pd.DataFrame({"code": np.float32(CODES / 10), "a": a}),
    "bool": lambda a: pd.DataFrame({"code": CODES == 2, "a": a}),
    "objects": lambda a: np.array([CODES.tolist(), a.tolist()], dtype=object).T,
    "polars": lambda a: pl.DataFrame({"code": CODES, "a": a}),
    "arrow": lambda a: pa.table({"code": CODES, "a": a}),
}


def first_column(X):
    return list(X[:, 0]) if isinstance(X, np.ndarray) else np.asarray(X["code"]).tolist()


def as_text(X):
    return np.array([[repr(cell)] for cell in first_column(X)])


def encoded():
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return make_pipeline(FunctionTransformer(as_text), encoder, LocalLinear())


def drawn(model, X):
    display = CurveDisplay.from_estimator(model, X, kind=None)
    pyplot.close(display.figure_)
    return display


@pytest.fixture
def table(rng):
    X = pd.DataFrame(rng.random((180, 2)), columns=["x", "z"])
    return X, X.x + 0.3 * np.sin(7 * X.x) + X.z + 0.2 * rng.normal(size=180)


@pytest.mark.parametrize("container", CONTAINERS)
def test_codes_reach_an_encoder_in_their_own_type(container, rng):
    X = CONTAINERS[container](rng.random(180))
    model = encoded().fit(X, 2 * (CODES == 2) + 0.1 * rng.normal(size=180))
    low, high = first_column(X)[0], first_column(X)[2]
    # A value that the type cannot hold must not spoil the others.
    found = partial_effect(model, X, 0, values=[0.05, float(high)], reference=low)
    assert found.effect[1] == pytest.approx(2, abs=0.1)
    assert np.ptp(partial_effect(model, X, 0).effect) == pytest.approx(2, abs=0.1)
    assert np.ptp(drawn(model, X).mean) == pytest.approx(2, abs=0.1)


def test_a_median_between_two_codes_is_no_level(rng):
    X = pd.DataFrame({"x": rng.random(180), "arm": np.arange(180) % 2})
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer((encoder, ["arm"]), remainder="passthrough")
    model = make_pipeline(columns, LocalLinear()).fit(X, 3 * X.arm + 0.1 * rng.normal(size=180))
    assert np.abs(drawn(model, X).mean).max() < 0.2


@pytest.mark.parametrize("codes", [np.arange(30), 7 * np.arange(80), np.arange(30) / 4])
def test_a_grid_holds_only_codes(codes, rng):
    X = rng.choice(codes, (400, 1))
    model = make_pipeline(StandardScaler(), LocalLinear()).fit(X, rng.normal(size=400))
    values = partial_effect(model, X, 0).values
    assert len(values) >= 30 and np.isin(values, codes).all()
    # A scaler takes any number, so the curve is still drawn between the codes.
    assert len(drawn(model, X).x) == 400


def test_transformers_that_work_in_place(table):
    (X, y), kept = (np.array(part) for part in table), np.array(table[0])

    def answers(copy):
        scaled = TransformedTargetRegressor(LocalLinear(), transformer=StandardScaler())
        model = CalibratedRegressorCV(make_pipeline(StandardScaler(copy=copy), scaled), cv=2)
        effect = partial_effect(model.fit(X, y), X, 1, values=[0.8], reference=0.2)
        intervals = model.predict_interval(X, kind="prediction")
        return np.r_[
            effect.interval[0], intervals[0], model.predict(X), skvs.average(model, X).mean
        ]

    assert_allclose(answers(False), answers(True))
    assert_array_equal(X, kept)


def test_joblib_may_prefer_processes(table):
    X, y = table
    expected = skvs.average(KernelClassifier().fit(X, y > 1), X).interval
    with parallel_config(prefer="processes"):
        assert_array_equal(skvs.average(KernelClassifier().fit(X, y > 1), X).interval, expected)


@pytest.mark.parametrize("wrapper", [TunedThresholdClassifierCV, FixedThresholdClassifier])
def test_a_threshold_is_reached_through(wrapper, table):
    X, y = table[0][["x"]], table[1] > 1
    model = wrapper(KernelClassifier()).fit(X, y)
    assert_array_equal(skvs.predict_interval(model, X), model.estimator_.predict_interval(X))


@pytest.mark.parametrize(
    ("setting", "by_name", "in_order"),
    [
        ("monotonic_cst", pd.Series({"z": 0, "x": 1}), [1, 0]),
        ("monotonic_cst", pd.Series({"x": 1}), [1, 0]),
        ("bandwidth", pd.Series({"z": 2.0, "x": 0.1}), [0.1, 2.0]),
        ("period", pd.Series({"z": 1.0}), [None, 1.0]),
        ("categorical_features", pd.Series({"z": True, "x": False}), [1]),
        ("domain", pd.DataFrame([[0, 1], [0.4, 0.6]], ["z", "x"]), [[0.4, 0.6], [0, 1]]),
    ],
)
def test_settings_in_pandas_are_read_by_name(setting, by_name, in_order, table):
    warnings.filterwarnings("ignore", "The variance could be made constant")
    X, y = table[0].round({"z": 1}), table[1]
    found, expected = (
        VSBandwidthCC(**{setting: value}).fit(X, y).predict(X) for value in (by_name, in_order)
    )
    assert_array_equal(found, expected)


def test_names_that_cannot_be_matched(table):
    X, y = table
    with pytest.raises(ValueError, match="'z' is missing, unknown or repeated"):
        LocalLinear(bandwidth=pd.Series({"x": 1.0, "w": 1.0})).fit(X, y)
    with pytest.warns(UserWarning, match="read in its own order"):
        LocalLinear(bandwidth=pd.Series({"z": 1.0, "x": 1.0})).fit(X.to_numpy(), y)


def test_a_categorical_of_numbers_has_levels(table):
    X, y = table[0].assign(z=pd.Categorical(CODES)), table[1]
    assert_array_equal(
        LocalLinear().fit(X, y).predict(X),
        LocalLinear(categorical_features=["z"]).fit(X, y).predict(X),
    )


def test_ordered_levels_keep_their_order(rng):
    order = ["low", "medium", "high"]
    ordered = pa.DictionaryArray.from_arrays(CODES, order, ordered=True)
    enum = pl.Series(np.array(order)[CODES], dtype=pl.Enum(order))
    for X in (pl.DataFrame({"dose": enum}), pa.table({"dose": ordered})):
        found = partial_effect(LocalLinear().fit(X, CODES + rng.normal(size=180) / 9), X, "dose")
        assert found.values.tolist() == order and np.diff(found.effect).min() > 0.9


def test_an_effect_is_a_dictionary_and_has_values(table):
    X, y = table
    effect = partial_effect(LocalLinear().fit(X, y), X, "x", values=[0.2, 0.8])
    assert_array_equal(pd.Series(effect)["std"], effect.std)
    assert len(list(effect.values())) == len(effect)
    assert X[:2].assign(x=effect.values).x.tolist() == [0.2, 0.8]
    for plain in (2 * effect.values, effect.values[:1], pickle.loads(pickle.dumps(effect.values))):
        assert type(plain) is np.ndarray
