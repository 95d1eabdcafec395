"""Effects, plots and calibration behind pipelines, transformers and threads."""

import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, QuantileTransformer, StandardScaler

from skvs import CalibratedRegressorCV, CurveDisplay, LocalLinear, partial_effect, predict_cdf


def line(rng, size=300):
    x = rng.random((size, 1))
    return x, 2 * x[:, 0] + 0.5 * rng.normal(size=size)


def test_an_effect_prints_as_a_table(rng):
    model = LocalLinear().fit(*(data := line(rng)))
    head, row = str(partial_effect(model, data[0], 0, values=[1], reference=0)).splitlines()
    assert head.split() == ["value", "effect", "std", "low", "high"]
    assert float(row.split()[1]) == pytest.approx(2, abs=0.3)
    assert str(partial_effect(model, data[0], 0)).endswith("(12 of 50 rows)")


def test_an_inverse_with_flat_steps_leaves_an_effect_its_error(rng):
    x, y = line(rng)
    scores = QuantileTransformer(output_distribution="normal", n_quantiles=300)
    model = TransformedTargetRegressor(LocalLinear(), transformer=scores).fit(x, y.round(1))
    assert (
        partial_effect(model, x, 0, values=np.linspace(0.6, 0.9, 9), reference=0.1).std.min() > 0.04
    )


def test_a_step_may_join_by_label(rng):
    X = pd.DataFrame({"dose": rng.random(200)}, index=rng.permutation(200) + 1000)
    is_ill = pd.Series(1.0 * (np.arange(200) % 4 == 0), X.index, name="ill")
    model = make_pipeline(FunctionTransformer(lambda rows: rows.join(is_ill)), LocalLinear())
    model.fit(X, 4 * X.dose * is_ill + 0.05 * rng.normal(size=200))
    assert partial_effect(model, X, "dose", values=[1], reference=0).effect == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.slow
def test_a_rare_subgroup_counts_in_an_effect(rng):
    X = np.column_stack([rng.random(8000), np.arange(8000) % 100 == 0])
    model = LocalLinear().fit(X, 30 * X.prod(axis=1) + 0.2 * rng.normal(size=8000))
    assert partial_effect(model, X, 0, reference=0).effect[-1] == pytest.approx(0.3, abs=0.05)


def test_an_effect_at_many_values_takes_little_more_than_its_covariance(rng):
    model = LocalLinear().fit(*(data := line(rng, 1500)))
    tracemalloc.start()
    found = partial_effect(model, data[0], 0, values=np.linspace(0, 1, 2400))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * found.covariance.nbytes
    with pytest.raises(ValueError, match="10,000"):
        partial_effect(model, data[0], 0, values=np.linspace(0, 1, 10**6))


def test_an_axis_shows_local_time(rng):
    X = pd.DataFrame(
        {"t": pd.date_range("2024-05-01 06:00", periods=60, freq="10min", tz="Asia/Tokyo")}
    )
    axes = CurveDisplay.from_estimator(LocalLinear().fit(X, rng.normal(size=60)), X).ax_
    axes.figure.canvas.draw()
    assert "06" in axes.xaxis.get_major_formatter()(axes.lines[0].get_xydata()[0, 0])[-5:]


def test_queries_on_threads_leave_the_filters_of_warnings_alone(rng):
    x, y = line(rng)
    model = TransformedTargetRegressor(LocalLinear(), func=np.log, inverse_func=np.exp)
    predict_cdf(model.fit(x, np.exp(y)), x[:3], 2.0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda size: predict_cdf(model, x[:size], 2.0), range(5, 200, 15)))
    assert warnings.filters == before


def test_a_clone_with_a_request_holds_no_rows(rng):
    with config_context(enable_metadata_routing=True):
        fitted = LocalLinear().set_fit_request(sample_weight=True).fit(*line(rng, 5000))
        assert len(pickle.dumps(clone(fitted))) < 5000


def test_a_frozen_robust_fit_is_calibrated_on_other_rows(rng):
    frozen, (x, y) = FrozenEstimator(LocalLinear(robust=True).fit(*line(rng))), line(rng, 1000)
    model = CalibratedRegressorCV(frozen).fit(*line(rng, 200))
    low, high = model.predict_interval(x, kind="prediction").T
    assert np.mean((low < y) & (y < high)) > 0.9


def test_the_default_calibration_routes_return_std(rng):
    x, y = line(rng)
    with config_context(enable_metadata_routing=True):
        last = CalibratedRegressorCV(cv=2).set_predict_request(return_std=True)
        _, std = make_pipeline(StandardScaler(), last).fit(x, y).predict(x, return_std=True)
    assert std.shape == y.shape and std.min() > 0
