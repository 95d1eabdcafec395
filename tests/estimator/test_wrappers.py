"""`skvs.predict_interval` through pipelines, searches and transformed targets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, StandardScaler

from skvs import LocalLinear, predict_interval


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
    assert predict_interval(root.fit(X, y), [[3.0]], 0.9999, "prediction")[0, 0] == 0
    power = TransformedTargetRegressor(LocalLinear(), transformer=PowerTransformer("box-cox"))
    with pytest.warns(UserWarning, match="left open"):
        low, high = predict_interval(power.fit(X, np.log1p(y)), [[9.0]], 1 - 1e-9, "prediction")[0]
    assert low == -np.inf and np.isfinite(high)


def test_what_has_no_intervals(data):
    with pytest.raises(ValueError, match="skvs regressor"):
        predict_interval(make_pipeline(StandardScaler(), Ridge()).fit(*data), data[0])
    with pytest.raises(NotFittedError):
        predict_interval(make_pipeline(LocalLinear()), data[0])
