"""`stabilization="ceiling"`: a band of one width around a curve as good as the plain one."""

import pickle

import numpy as np
import pytest

from skvs import ConvexCombination, VSWeightingCC


def growing_noise(rng, n_features=1):
    X = rng.random((700, n_features))
    truth, sd = np.sin(6 * X[:, 0]) + X[:, -1] ** 2, 0.1 + 0.6 * X[:, 0]
    return X, truth + sd * rng.normal(size=700), truth


@pytest.mark.parametrize(
    ("n_features", "settings"),
    [
        (1, {}),
        (1, {"bandwidth": 0.05}),
        (1, {"bandwidth": "plugin"}),
        (1, {"kernel": "epanechnikov", "bandwidth": "cv"}),
        (1, {"period": 1, "robust": True}),
        (2, {}),
        (2, {"bandwidth": 0.12}),
        (2, {"algorithm": "cells", "bandwidth": "cv"}),
    ],
)
@pytest.mark.slow
def test_the_variance_is_capped_and_never_raised(stabilizer, n_features, settings, rng):
    X, y, truth = growing_noise(rng, n_features)
    plain = ConvexCombination(**settings).fit(X, y)
    model = stabilizer(stabilization="ceiling", **settings).fit(X, y)
    assert (model.algorithm_ == "cells") == ("algorithm" in settings)
    (mean, std), local = model.predict(X, return_std=True), model.local_parameters(X)
    assert local.stabilized.mean() > 0.85
    assert std[local.stabilized].max() ** 2 < 1.025 * model.target_variance_
    assert np.all(local.bandwidth > 0.97 * plain.local_parameters(X).bandwidth)
    assert np.mean((mean - truth) ** 2) < 1.4 * np.mean((plain.predict(X) - truth) ** 2)
    for kind in ("pointwise", "simultaneous"):
        width = np.diff(model.predict_interval(X, kind=kind))[:, 0]
        assert width[local.stabilized].max() < 1.02 * width.min()
    reopened = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(reopened.predict_interval(X[:9]), model.predict_interval(X[:9]))


@pytest.mark.parametrize("n_features", [1, 2])
def test_a_domain_is_capped_throughout(stabilizer, n_features, rng):
    X, y, _ = growing_noise(rng, n_features)
    model = stabilizer(stabilization="ceiling", domain=(0, 1)).fit(X, y)
    assert model.local_parameters(X).stabilized.all()


@pytest.mark.filterwarnings("ignore:λ stops at its limits")
def test_clip_keeps_the_bandwidth(rng):
    X, y, _ = growing_noise(rng)
    model = VSWeightingCC(bandwidth=0.06, stabilization="ceiling", on_infeasible="clip").fit(X, y)
    local = model.local_parameters(X)
    np.testing.assert_allclose(local.bandwidth, 0.06)
    assert local.stabilized.mean() > 0.85
