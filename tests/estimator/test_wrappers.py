"""`skvs.predict_interval` through pipelines, searches and transformed targets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PowerTransformer, StandardScaler

from skvs import GeneralizedRegressor, KernelClassifier, LocalLinear, predict_interval


@pytest.fixture
def data(rng):
    X = rng.random((200, 1))
    return X, np.exp(np.sin(5 * X[:, 0]) + 0.6 * rng.normal(size=200))


@pytest.mark.parametrize("kind", ["pointwise", "simultaneous", "prediction"])
@pytest.mark.parametrize("sign", [1, -1])
def test_nested_wrappers(data, kind, sign):
    target = TransformedTargetRegressor(
        LocalLinear(), func=lambda y: sign * np.log(y), inverse_func=lambda z: np.exp(sign * z)
    )
    search = GridSearchCV(make_pipeline(StandardScaler(), "passthrough", target), {}, cv=2)
    X, y = data
    expected = np.exp(LocalLinear().fit(X, np.log(y)).predict_interval(X, 0.8, kind))
    found = predict_interval(FrozenEstimator(search.fit(X, y)), X, 0.8, kind)
    assert_allclose(found, expected, rtol=1e-6)


def test_ends_beyond_what_the_transformer_inverts(data):
    X, y = data
    root = TransformedTargetRegressor(LocalLinear(), func=np.sqrt, inverse_func=np.square)
    assert root.fit(X, y).regressor_.predict_interval([[3.0]], 0.9999)[0, 0] < 0
    assert predict_interval(root, [[3.0]], 0.9999)[0, 0] == 0
    assert 0 <= predict_interval(root, [[3.0]], 0.9999, "prediction")[0, 0] < 1e-3
    power = TransformedTargetRegressor(LocalLinear(), transformer=PowerTransformer("box-cox"))
    with pytest.warns(UserWarning, match="left open"):
        low, high = predict_interval(power.fit(X, np.log1p(y)), [[9.0]], 1 - 1e-9, "prediction")[0]
    assert low == -np.inf and np.isfinite(high)


def test_what_has_no_intervals(data):
    with pytest.raises(ValueError, match="skvs regressor"):
        predict_interval(make_pipeline(StandardScaler(), Ridge()).fit(*data), data[0])
    with pytest.raises(NotFittedError):
        predict_interval(make_pipeline(LocalLinear()), data[0])


def test_a_root_and_then_a_scaler_keep_zero_in_the_interval(rng):
    X = rng.random((400, 1))
    y, root = rng.poisson(0.2 + 2 * X[:, 0]), FunctionTransformer(np.sqrt, np.square)
    alone, scaled = (
        predict_interval(model.fit(X, y), X, kind="prediction")
        for transformer in (root, make_pipeline(root, StandardScaler()))
        for model in [TransformedTargetRegressor(LocalLinear(), transformer=transformer)]
    )
    assert_allclose(scaled, alone, atol=1e-5)
    assert scaled[:, 0].min() < 1e-9


@pytest.mark.parametrize("outer", [GeneralizedRegressor, KernelClassifier])
def test_what_the_inner_regressor_requests_arrives(outer, rng):
    X, groups = rng.random((200, 1)), np.arange(200) % 10
    y = rng.random(200) < rng.random(10)[groups]
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(outer(LocalLinear().set_fit_request(groups=True)))
        routed.fit(X, y, groups=groups)
    expected = outer(LocalLinear()).fit(X, y, groups=groups).predict_interval(X)
    assert_allclose(predict_interval(routed, X), expected)
