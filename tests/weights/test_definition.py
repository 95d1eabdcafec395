"""The public weights, against statsmodels and against the paper's formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.api import WLS, add_constant
from statsmodels.nonparametric.kernel_regression import KernelReg

from skvs.weights import convex_combination_weights, local_linear_weights


@pytest.mark.parametrize("width", [1, 2])
def test_the_local_line_is_that_of_statsmodels(width, rng):
    X, points, y = rng.random((80, width)), rng.random((7, width)), rng.normal(size=80)
    peer = KernelReg(y, X, "c" * width, "ll", bw=[0.2] * width).fit(points)[0]
    assert_allclose(local_linear_weights(X, points, 0.2) @ y, peer, atol=1e-9)


def test_the_blend_is_of_three_weighted_regressions(rng):
    X, y, weight = rng.random((80, 1)), rng.normal(size=80), rng.uniform(1, 3, 80)
    h, lam, x = 0.1, 0.3, 0.9

    def line(c):
        window = weight * np.exp(-(((X[:, 0] - c) / h) ** 2) / 2)
        return WLS(y, add_constant(X - x), window).fit().params[0]

    lh = h * np.sqrt(1 + 1 / (2 * lam))
    for boundary, upper in (("none", x + lh), ("clip", X.max())):
        found = convex_combination_weights(
            X, [[x]], h, lam, boundary=boundary, sample_weight=weight
        )
        assert_allclose(
            found @ y, (lam * line(x - lh) + line(x) + lam * line(upper)) / (1 + 2 * lam)
        )


def test_a_window_with_one_value_gives_its_mean():
    weights = local_linear_weights([[0.1], [0.1], [0.1], [5]], [[0.3]], 1, kernel="uniform")
    assert_allclose(weights, [[1 / 3, 1 / 3, 1 / 3, 0]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": [0, 1, 2]}, "2D array"),
        ({"points": [[0, 1]]}, "points has 2 features"),
        ({"bandwidth": [1, 2, 3]}, "bandwidth must be numbers that broadcast"),
        ({"bandwidth": 0}, "above zero"),
        ({"skew_weight": [0.1, 0.2]}, "skew_weight must be numbers that broadcast"),
        ({"skew_weight": -1}, "not negative"),
        ({"sample_weight": [1, 2]}, "sample_weight must be numbers"),
        ({"boundary": "wrap"}, "boundary"),
        ({"points": [[9]], "kernel": "uniform"}, "No row lies in the window"),
        ({"X": np.zeros((20_000, 1)), "points": np.zeros((20_000, 1))}, "too large"),
    ],
)
def test_bad_input_is_refused(changes, message):
    usual = {"X": [[0], [1], [2]], "points": [[1]], "bandwidth": 1, "skew_weight": 0.1}
    with pytest.raises(ValueError, match=message):
        convex_combination_weights(**usual | changes)


def test_tangents_have_the_shape_of_the_points():
    with pytest.raises(ValueError, match="tangents must have the shape"):
        local_linear_weights([[0], [1]], [[0.5]], 1, tangents=[[0], [1]])
