"""Kernel constants, against values computed independently by quadrature."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from skvs import ConvexCombination
from skvs.kernels import KERNEL_NAMES, BetaKernel, Kernel, PowerKernel, get_kernel

# κ₂, κ₄, min V, max V, the λ of min V, max V / min V.
CONSTANTS = [
    ("tricube", [0.144033, 0.045455, 0.644360, 1.162300, 0.035913, 1.803804]),
    ("cosine", [0.189431, 0.078720, 0.560987, 1.005455, 0.034976, 1.792297]),
    ("triangle", [0.166667, 0.066667, 0.608370, 1.022727, 0.034255, 1.681094]),
    ("gaussian", [1.000000, 3.000000, 0.258020, 0.393181, 0.037618, 1.523835]),
    ("logistic", [3.289868, 45.457576, 0.151997, 0.202992, 0.045427, 1.335496]),
    ("sigmoid", [2.467401, 30.440341, 0.183750, 0.226969, 0.055010, 1.235207]),
    (BetaKernel(0), [0.333333, 0.200000, 0.442708, 0.903775, 0.045455, 2.041468]),
    (BetaKernel(1), [0.200000, 0.085714, 0.544896, 0.991471, 0.035197, 1.819560]),
    (BetaKernel(2), [0.142857, 0.047619, 0.651208, 1.125548, 0.035191, 1.728400]),
    (BetaKernel(3), [0.111111, 0.030303, 0.744736, 1.250953, 0.035492, 1.679728]),
    (BetaKernel(4), [0.090909, 0.020979, 0.828461, 1.366580, 0.035754, 1.649540]),
    (BetaKernel(5), [0.076923, 0.015385, 0.904762, 1.473899, 0.035964, 1.629045]),
    (BetaKernel(6), [0.066667, 0.011765, 0.975258, 1.574307, 0.036133, 1.614247]),
    (BetaKernel(7), [0.058824, 0.009288, 1.041072, 1.668916, 0.036270, 1.603074]),
    (BetaKernel(8), [0.052632, 0.007519, 1.103017, 1.758588, 0.036385, 1.594344]),
    (BetaKernel(9), [0.047619, 0.006211, 1.161694, 1.844003, 0.036482, 1.587339]),
    (BetaKernel(10), [0.043478, 0.005217, 1.217569, 1.925701, 0.036564, 1.581595]),
    (PowerKernel(0, 6.0131), [0.778101, 0.636796, 1.250434, 3.231776, 0.531329, 2.584522]),
]


class Laplace(Kernel):
    def density(self, t):
        return np.exp(-np.abs(t))


@pytest.mark.parametrize(("kernel", "expected"), CONSTANTS, ids=str)
def test_constants(kernel, expected):
    kernel = get_kernel(kernel)
    found = [kernel.kappa2, kernel.kappa4, kernel.variance_factor_min, kernel.variance_factor_max]
    assert_allclose([*found, kernel.skew_weight_min, kernel.variance_ratio], expected, atol=1e-5)


@pytest.mark.parametrize("name", KERNEL_NAMES)
def test_density_and_roughness(name):
    kernel = get_kernel(name)
    area = 2 * integrate.quad(kernel, 0, min(kernel.support, 60))[0]
    assert_allclose([area, kernel.variance_factor(0)], [1, kernel.roughness])


@pytest.mark.parametrize("n_features", [1, 2])
def test_variance_factor_is_that_of_the_smoother(n_features):
    axis = np.linspace(0, 1, 81)
    X = np.stack(np.meshgrid(*[axis] * n_features), axis=-1).reshape(-1, n_features)
    model = ConvexCombination(bandwidth=0.04, skew_weight=0.3).fit(X, X[:, 0])
    squares = (model.smoother_weights([[0.5] * n_features]) ** 2).sum()
    expected = get_kernel("gaussian").variance_factor(0.3, n_features)
    assert_allclose(squares * (80 * 0.04) ** n_features, expected, rtol=1e-6)


def test_custom_kernel_is_normalized():
    assert_allclose([Laplace().kappa2, Laplace().kappa4, Laplace().roughness], [2, 24, 0.25])


def test_kernels_compare_and_pickle_by_their_parameters():
    assert BetaKernel(1) == get_kernel("epanechnikov") != BetaKernel(2)
    assert pickle.loads(pickle.dumps(PowerKernel(0.2, 3))) == PowerKernel(0.2, 3)


@pytest.mark.parametrize(
    ("density", "support", "cause"),
    [
        (lambda t: 1 + t, 1, "symmetric"),
        (lambda t: 0.5 - t**2, 1, "non-negative"),
        (lambda t: 1 / (1 + t**2), np.inf, "too heavy"),
        (np.ones_like, (0, 1), "support"),
    ],
)
def test_bad_custom_kernels(density, support, cause):
    kernel = type("Bad", (Kernel,), {"density": staticmethod(density), "support": support})()
    with pytest.raises(ValueError, match=cause):
        ConvexCombination(kernel=kernel).fit([[0], [1], [2]], [0, 1, 4])


@pytest.mark.parametrize("make", [lambda: BetaKernel(-1), lambda: PowerKernel(2, 2)])
def test_bad_kernel_parameters(make):
    with pytest.raises(ValueError, match="got"):
        make()
