"""Counts, amounts and shares on the scale of a link."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import TweedieRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skvs import (
    ConvexCombination,
    CurveDisplay,
    GeneralizedRegressor,
    LocalLinear,
    VSBandwidthCC,
    datasets,
    predict_interval,
)

pytestmark = pytest.mark.filterwarnings("error")
FAMILIES = "poisson", "gamma", "tweedie", "binomial"


def draw(rng, family, linear):
    """Return y, its mean and its variance function."""
    mean = special.expit(linear) if family == "binomial" else np.exp(linear)
    if family == "binomial":
        return 1.0 * (rng.random(len(mean)) < mean), mean, mean * (1 - mean)
    if family == "tweedie":
        return rng.gamma(rng.poisson(mean**0.5), mean**0.5), mean, mean**1.5
    if family == "gamma":
        return rng.gamma(2, mean / 2), mean, mean**2
    return rng.poisson(mean), mean, mean


def coverage(model, X, truth, confidence=0.95):
    low, high = model.predict_interval(X, confidence).T
    return np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.slow
def test_effects_that_multiply(regressor, family, n_features, rng):
    X = rng.random((1500, n_features))
    y, truth, variance = draw(rng, family, 1.5 * np.sin(6 * X[:, 0]) + 3 * X[:, -1] - 2)
    model = GeneralizedRegressor(regressor(), family=family).fit(X, y)
    assert np.mean((model.predict(X) - truth) ** 2 / variance) < 0.025 * n_features**0.5
    # The errors of one smooth fit go together, so the level is high.
    assert coverage(model, X, truth, 0.999) > 0.95 and model.n_iter_ <= 6
    assert model.dispersion_ == pytest.approx({"gamma": 0.5, "tweedie": 2}.get(family, 1), rel=0.15)


@pytest.mark.parametrize(("family", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_a_flat_window_gives_the_generalized_linear_model(family, power, rng):
    X = rng.random((500, 2))
    y = draw(rng, family, X @ [1, -2])[0]
    expected = TweedieRegressor(power=power, alpha=0, tol=1e-10).fit(X, y).predict(X)
    model = GeneralizedRegressor(LocalLinear(bandwidth=1e5), family=family, tol=1e-9).fit(X, y)
    assert_allclose(model.predict(X), expected, rtol=1e-4)


def test_a_band_of_one_relative_width(rng):
    X = rng.random((2000, 1))
    y = rng.poisson(np.exp(1 + np.sin(6 * X[:, 0])))
    model = GeneralizedRegressor(VSBandwidthCC()).fit(X, y)
    low, high = model.predict_interval(np.linspace(0.2, 0.8)[:, None], kind="simultaneous").T
    assert_allclose(np.log(high / low), np.log(high / low).mean(), rtol=0.03)


@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.parametrize("level", [-1.5, 1.5])
@pytest.mark.slow
def test_overdispersed_counts(level, n_features, rng):
    covered = []
    for _ in range(5):
        X = rng.random((800, n_features))
        truth = np.exp(level + 2 * np.sin(6 * X[:, 0]))
        model = GeneralizedRegressor().fit(X, rng.poisson(rng.exponential(truth)))
        covered.append(coverage(model, X[truth > np.exp(level)], truth[truth > np.exp(level)]))
        assert model.dispersion_ > 1.2
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("family", ["poisson", "tweedie", "binomial"])
@pytest.mark.slow
def test_a_stretch_of_zeros(family, n_features, rng):
    X = rng.random((600, n_features))
    y = draw(rng, family, np.ones(600))[0] * (X[:, 0] > 0.4)
    model, points = GeneralizedRegressor(family=family).fit(X, y), X[X[:, 0] < 0.25]
    low, high = model.predict_interval(points).T
    assert model.predict(points).max() < 0.05 and low.max() < 0.01
    # Zeros say much more of a Tweedie mean, since its events shrink with it.
    assert (1e-5 if family == "tweedie" else 0.01) < np.median(high) < 1


def test_a_level_without_events(rng):
    X = pd.DataFrame({"x": rng.random(900), "town": pd.Categorical(rng.choice(list("abc"), 900))})
    y = rng.poisson(np.exp(X["x"])) * (X["town"] != "c")
    model = GeneralizedRegressor().fit(X, y)
    low, high = model.predict_interval(X[X["town"] == "c"]).T
    assert low.max() < 0.01 and high.min() > 1 / 300 and high.max() < 0.3


@pytest.mark.parametrize("n_features", [1, 2])
def test_separated_classes(n_features, rng):
    X = rng.random((300, n_features))
    y, edge = X.mean(axis=1) > 0.5, np.full((1, n_features), 0.5)
    model = GeneralizedRegressor(family="binomial").fit(X, y)
    assert np.mean((model.predict(X) > 0.5) == y) > 0.97
    assert np.ptp(model.predict_interval(edge)) > 0.3


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", 0), ("binomial", 1), ("gamma", 3), ("gamma", 1)]
)
@pytest.mark.parametrize("n_features", [1, 2])
def test_a_constant_response(family, value, n_features, rng):
    X = rng.random((200, n_features))
    model = GeneralizedRegressor(family=family).fit(X, np.full(200, value))
    assert_allclose(model.predict(X), value, atol=0.01)
    assert (np.diff(model.predict_interval(X)).min() > 0.005) == (family != "gamma")


@pytest.mark.parametrize("n_features", [1, 2])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_rows_tell_what_their_totals_do(family, n_features, rng):
    X = rng.integers(12, size=(6000, n_features)) / 11
    y, truth, _ = draw(rng, family, np.sin(5 * X[:, 0]) + X[:, -1] - 1)
    cells, cell, size = np.unique(X, axis=0, return_inverse=True, return_counts=True)
    models = [
        GeneralizedRegressor(family=family).fit(*data)
        for data in ((X, y), (cells, np.bincount(cell.ravel(), y) / size, size))
    ]
    widths = [np.diff(model.predict_interval(cells)).mean() for model in models]
    assert widths[0] == pytest.approx(widths[1], rel=0.2)
    assert min(coverage(model, X, truth) for model in models) > 0.8


def test_the_unit_of_exposure_does_not_matter(rng):
    X, years = rng.random((800, 1)), rng.uniform(0.1, 2, 800) * (np.arange(800) > 2)
    with np.errstate(invalid="ignore"):
        rate = rng.poisson(years * np.exp(X[:, 0] - 1)) / years
    given = rate.copy()
    first, second = (
        unit * GeneralizedRegressor().fit(X, rate / unit, years * unit).predict_interval(X)
        for unit in (1, 365)
    )
    assert_allclose(first, second, rtol=1e-5)
    assert_allclose(rate, given)


@pytest.mark.parametrize("level", [-2, 2])
def test_groups_widen_the_intervals(level, rng):
    X, group = rng.random((1200, 1)), np.arange(1200) % 30
    y = rng.poisson(np.exp(level + np.sin(6 * X[:, 0])) * rng.gamma(2, 0.5, 30)[group])
    model = GeneralizedRegressor().fit(X, y, groups=group)
    std = model.estimator_.predict(X, return_std=True)[1]
    assert 0.09 < std.min() < 0.2 and coverage(model, X, np.exp(level + np.sin(6 * X[:, 0]))) > 0.9


def test_inside_scikit_learn(rng):
    X, group, exposure = rng.random((300, 1)), np.arange(300) % 10, rng.uniform(1, 2, 300)
    y = rng.poisson(exposure * np.exp(X[:, 0])) / exposure
    with sklearn.config_context(enable_metadata_routing=True):
        model = GeneralizedRegressor(LocalLinear()).set_score_request(sample_weight=True)
        steps = StandardScaler().set_fit_request(sample_weight=False), model
        model.set_fit_request(sample_weight=True, groups=True)
        grid = {"generalizedregressor__estimator__bandwidth": [0.05, 5.0]}
        search = GridSearchCV(make_pipeline(*steps), grid, cv=GroupKFold(2))
        search = pickle.loads(pickle.dumps(search.fit(X, y, sample_weight=exposure, groups=group)))
    expected = GeneralizedRegressor(LocalLinear(bandwidth=5.0 * X.std())).fit(X, y, exposure, group)
    assert_allclose(predict_interval(search, X), expected.predict_interval(X), rtol=1e-5)
    display = CurveDisplay.from_estimator(search, X, y)
    assert_allclose(display.mean, expected.predict(display.x[:, None]), rtol=1e-5)
    display.figure_.clear()


def test_dates_levels_and_gaps(rng):
    day, size = np.arange(700), np.where(rng.random(700) < 0.2, np.nan, rng.random(700))
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")
    X = pd.DataFrame(
        {"day": when, "size": size, "sunday": pd.Categorical(day % 7 == 6, ordered=True)}
    )
    truth = np.exp(4 + day / 500 + np.nan_to_num(size, nan=-1) - 3 * (day % 7 == 6))
    model = GeneralizedRegressor(ConvexCombination(correlation="auto")).fit(X, rng.poisson(truth))
    assert_allclose(model.predict(X), truth, rtol=0.2)
    assert list(model.feature_names_in_) == list(X)


def test_a_warning_if_it_has_not_settled(rng):
    X = rng.random((300, 1))
    with pytest.warns(ConvergenceWarning, match="max_iter=1") as caught:
        GeneralizedRegressor(max_iter=1, tol=1e-9).fit(X, rng.poisson(np.exp(3 * X[:, 0])))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("parameters", "y", "message"),
    [
        ({}, -1.0, "'poisson', y must be 0 or more"),
        ({"family": "gamma"}, 0.0, "'gamma', y must be above 0"),
        ({"family": "tweedie", "power": 2.5}, 0.0, "above 0"),
        ({"family": "binomial"}, 2.0, "from 0 to 1"),
        ({"family": "normal"}, 1.0, "family"),
        ({"family": "tweedie", "power": 0.5}, 1.0, "power"),
        ({"max_iter": 0}, 1.0, "max_iter"),
        ({"tol": -1}, 1.0, "tol"),
        ({"estimator": TweedieRegressor()}, 1.0, "estimator must be"),
        ({"estimator": LocalLinear(robust=True)}, 1.0, "robust"),
        ({"estimator": LocalLinear(weight_type="frequency")}, 1.0, "weight_type"),
        ({"estimator": LocalLinear(oracle=datasets.choi_hall_design())}, 1.0, "oracle"),
    ],
)
def test_bad_input(parameters, y, message, rng):
    with pytest.raises(ValueError, match=message):
        GeneralizedRegressor(**parameters).fit(rng.random((20, 1)), np.append(y, rng.random(19)))


def test_dask_is_refused(rng):
    da = pytest.importorskip("dask.array")
    with pytest.raises(ValueError, match="Dask"):
        GeneralizedRegressor().fit(da.ones((20, 1)), rng.random(20))
