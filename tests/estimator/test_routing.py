"""The weights and the groups of `CalibratedRegressorCV`, with and without metadata routing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skvs import CalibratedRegressorCV, LocalLinear, predict_interval


@pytest.fixture
def data(rng):
    X, groups = rng.random((120, 1)), np.arange(120) % 12
    y = X[:, 0] + rng.normal(size=12)[groups] + 0.3 * rng.normal(size=120)
    return X, y, rng.uniform(0.5, 2, 120) ** 4, groups


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


def ends(model):
    return predict_interval(model, [[0.2], [0.7]], kind="prediction")


def unrouted(X, y, **metadata):
    with config_context(enable_metadata_routing=False):
        return ends(CalibratedRegressorCV(LocalLinear(), cv=2).fit(X, y, **metadata))


@pytest.mark.parametrize("name", ["sample_weight", "survey"])
def test_weights_under_any_name_weight_the_held_out_rows_too(name, data, routing):
    X, y, weight, _ = data
    inner = LocalLinear().set_fit_request(sample_weight=name == "sample_weight" or name)
    model = make_pipeline(CalibratedRegressorCV(inner, cv=2)).fit(X, y, **{name: weight})
    assert_allclose(ends(model), unrouted(X, y, sample_weight=weight))


def test_the_score_gets_the_weights_that_it_requests(data, routing):
    X, y, weight, _ = data
    inner = LocalLinear().set_fit_request(sample_weight=False)
    model = CalibratedRegressorCV(inner, cv=2).set_score_request(sample_weight=True)
    train, test = np.arange(60), np.arange(60, 120)
    found = cross_validate(model, X, y, cv=[(train, test)], params={"sample_weight": weight})
    expected = model.fit(X[train], y[train]).score(X[test], y[test], weight[test])
    assert_allclose(found["test_score"], expected)
    assert make_pipeline(model).score(X, y) == model.score(X, y)


def test_groups_with_a_number_of_folds(data, routing):
    X, y, _, groups = data
    expected = ends(CalibratedRegressorCV(LocalLinear(), cv=GroupKFold(2)).fit(X, y, groups=groups))
    model = CalibratedRegressorCV(LocalLinear(), cv=2)
    assert_allclose(ends(model.fit(X, y, groups=groups)), expected)
    outer = make_pipeline(model.set_fit_request(groups="site")).fit(X, y, site=groups)
    assert_allclose(ends(outer), expected)
    aliased = CalibratedRegressorCV(
        LocalLinear(), cv=GroupKFold(2).set_split_request(groups="site")
    )
    assert_allclose(ends(aliased.fit(X, y, site=groups)), expected)


def test_groups_reach_a_regressor_in_a_search_or_a_warning_says_how(data):
    X, y, _, groups = data
    search = GridSearchCV(LocalLinear(), {}, cv=GroupKFold(2))
    with pytest.warns(UserWarning, match="enable_metadata_routing"):
        CalibratedRegressorCV(search, cv=2).fit(X, y, groups=groups)
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(LocalLinear().set_fit_request(groups=True), {}, cv=KFold(2))
        found = ends(CalibratedRegressorCV(search, cv=2).fit(X, y, groups=groups))
    assert_allclose(found, unrouted(X, y, groups=groups))


def test_return_std_passes_a_pipeline(data, routing):
    X, y, *_ = data
    inner = LocalLinear().set_predict_request(return_std=True)
    model = make_pipeline(StandardScaler(), CalibratedRegressorCV(inner, cv=2)).fit(X, y)
    assert np.shape(model.predict(X, return_std=True)) == (2, 120)


@pytest.mark.parametrize("is_routed", [False, True])
def test_metadata_that_nothing_requests_is_refused(is_routed, data):
    X, y, weight, _ = data
    with config_context(enable_metadata_routing=is_routed), pytest.raises(TypeError, match="mass"):
        CalibratedRegressorCV(LocalLinear()).fit(X, y, mass=weight)
