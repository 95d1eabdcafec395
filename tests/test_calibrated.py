"""Prediction intervals that are set on held-out rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skvs
from skvs import CalibratedRegressorCV, ConvexCombination, GeneralizedRegressor, LocalLinear

pytestmark = pytest.mark.filterwarnings("ignore::skvs.NoiseWarning")


def held(model, X, y, level=0.9, **exposure):
    low, high = model.predict_interval(X, level, "prediction", **exposure).T
    return np.mean((low <= y) & (y <= high))


def fan(rng, n_rows):
    x = rng.random((n_rows, 1))
    return x, np.sin(4 * x[:, 0]) + (0.1 + x[:, 0]) * rng.normal(size=n_rows)


def sites(rng, n_sites, n_rows):
    """Each site has its own place and level, which a fit without groups takes for a surface."""
    groups = np.arange(n_rows) % n_sites
    X = rng.normal(size=(n_sites, 2))[groups]
    return X, X[:, 0] + rng.normal(size=n_sites)[groups] + 0.2 * rng.normal(size=n_rows), groups


def test_the_mean_and_the_shape_are_the_estimators_own(rng):
    X, y = fan(rng, 1000)
    model, own = CalibratedRegressorCV().fit(X, y), ConvexCombination().fit(X, y)
    assert_array_equal(model.predict(X), own.predict(X))
    assert_array_equal(model.predict_interval(X), own.predict_interval(X))
    ours, theirs = (np.diff(fit.predict_interval(X, 0.9, "prediction")) for fit in (model, own))
    assert_allclose(ours / theirs, np.mean(ours / theirs), rtol=1e-6)
    new = fan(rng, 5000)
    for level in (0.5, 0.9, 0.97):
        assert held(model, *new, level) == pytest.approx(level, abs=0.035)


def test_quantiles_are_the_ends_of_the_intervals_and_never_cross(rng):
    X, y = fan(rng, 200)
    model = CalibratedRegressorCV(cv=3).fit(X, y)
    assert_allclose(
        model.predict_quantiles(X, [0.05, 0.95]), model.predict_interval(X, 0.9, "prediction")
    )
    assert np.diff(model.predict_quantiles(X, np.linspace(1e-8, 1 - 1e-8, 99))).min() >= 0


def test_intervals_hold_at_new_sites(rng):
    X, y, groups = sites(rng, 60, 900)
    splits, new = list(GroupKFold(4).split(X, y, groups)), sites(rng, 2000, 2000)[:2]
    assert held(CalibratedRegressorCV(cv=splits).fit(X, y), *new) > 0.8


@pytest.mark.slow
def test_intervals_hold_at_later_times(rng):
    found = []
    for _ in range(15):
        X = np.column_stack([np.arange(500.0), rng.random(500)])
        y = 3 * X[:, 1] + np.cumsum(0.15 * rng.normal(size=500)) + 0.5 * rng.normal(size=500)
        model = CalibratedRegressorCV(cv=TimeSeriesSplit(3)).fit(X[:400], y[:400])
        found.append(held(model, X[400:], y[400:]))
    assert 0.8 < np.mean(found) < 0.97


def test_groups_reach_the_splitter_and_the_estimator(rng):
    X, y, groups = sites(rng, 30, 300)
    plain = CalibratedRegressorCV(LocalLinear(), cv=3).fit(X, y, groups=groups)
    assert_array_equal(plain.predict(X), LocalLinear().fit(X, y, groups=groups).predict(X))
    with config_context(enable_metadata_routing=True):
        inner = make_pipeline(LocalLinear().set_fit_request(groups=True))
        routed = CalibratedRegressorCV(inner, cv=GroupKFold(3)).fit(X, y, groups=groups)
    assert_allclose(*(fit.predict_interval(X, kind="prediction") for fit in (plain, routed)))


def test_wrappers_inside_and_outside(rng):
    x, y = fan(rng, 300)
    X, weight = pd.DataFrame(x, columns=["dose"]), rng.integers(1, 3, 300)

    def ends(model, y, **weights):
        return skvs.predict_interval(model.fit(X, y, **weights), X, kind="prediction")

    def calibrated(inner):
        return CalibratedRegressorCV(inner, cv=2)

    expected = ends(calibrated(LocalLinear()), y, sample_weight=weight)
    search = GridSearchCV(LocalLinear(), {"smoothing": [1]}, cv=2)
    for inner in make_pipeline(StandardScaler(), LocalLinear()), search:
        assert_allclose(ends(calibrated(inner), y, sample_weight=weight), expected, atol=1e-5)
    logs = {"func": np.log, "inverse_func": np.exp}
    for model in (
        calibrated(TransformedTargetRegressor(LocalLinear(), **logs)),
        TransformedTargetRegressor(calibrated(LocalLinear()), **logs),
    ):
        assert_allclose(np.log(ends(model, np.exp(y), sample_weight=weight)), expected, atol=1e-5)


def test_counts_keep_their_range_and_exposure(rng):
    X, exposure = rng.random((3000, 1)), rng.uniform(1, 10, 3000)
    y = rng.poisson(exposure * np.exp(2 * X[:, 0] - 1)) / exposure
    model = CalibratedRegressorCV(GeneralizedRegressor(), cv=3)
    model.fit(X[:600], y[:600], exposure[:600])
    assert 0.87 < held(model, X[600:], y[600:], sample_weight=exposure[600:]) < 0.97
    assert model.predict_interval(X, 0.9999, "prediction").min() >= 0


def test_displays_effects_and_pickles_reach_through(rng):
    X, y = fan(rng, 200)
    model = CalibratedRegressorCV(cv=2).fit(X, y)
    display = skvs.CurveDisplay.from_estimator(model, X, y, kind="prediction")
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(
        display.interval, loaded.predict_interval(display.x[:, None], 0.95, "prediction")
    )
    assert skvs.average(model, X).mean == pytest.approx(model.predict(X).mean())


def test_few_rows_do_not_narrow_a_high_coverage(rng):
    X, y = fan(rng, 10)
    model = CalibratedRegressorCV().fit(X, y)
    ours, own = (fit.predict_interval(X, 0.99, "prediction") for fit in (model, model.estimator_))
    assert np.all(np.diff(ours) >= np.diff(own) - 1e-9)


def test_bad_input_names_its_cause(rng):
    X, y = fan(rng, 50)
    with pytest.raises(ValueError, match="an skvs regressor"):
        CalibratedRegressorCV(Ridge()).fit(X, y)
    with pytest.raises(ValueError, match="holds out no row"):
        CalibratedRegressorCV(cv=[]).fit(X, y)
    with pytest.raises(ValueError, match="only in a GeneralizedRegressor"):
        CalibratedRegressorCV(cv=2).fit(X, y).predict_quantiles(X, [0.5], np.ones(50))
