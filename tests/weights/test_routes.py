"""Both routes of the weights module against the textbook reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skvs import ConvexCombination
from skvs._paper._shares import share_from_weight
from skvs._utils._arrays import sort_with_order
from skvs.kernels import KERNEL_NAMES, BetaKernel, PowerKernel, get_kernel
from skvs.weights import convex_combination_weights
from skvs.weights._sums import LineSmoother, ProductSmoother, Queries, make_smoother

KERNELS = [*KERNEL_NAMES, BetaKernel(10), BetaKernel(0.5), PowerKernel(0.1, 6.0131)]


def problem(n_rows, n_features, kernel, width, n_queries=40):
    rng = np.random.default_rng(0)
    X = np.unique(rng.random((n_rows, n_features)) - 0.5, axis=0)
    y = np.sin(6 * X).sum(axis=1) + rng.normal(size=n_rows)
    weight = rng.uniform(0.5, 2, n_rows)
    at = rng.uniform(X.min(axis=0), X.max(axis=0), (n_queries, n_features))
    bandwidth = width / get_kernel(kernel).kappa2 ** 0.5 * rng.uniform(1, 2.5, at.shape)
    skew_weight = rng.uniform(0.05, 2, n_queries)
    expected = convex_combination_weights(
        X, at, bandwidth, skew_weight, kernel=kernel, sample_weight=weight
    )
    queries = Queries.of(at, bandwidth, share_from_weight(skew_weight, n_features))
    return X, y, weight, queries, expected


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize(("n_features", "width"), [(1, 0.04), (2, 0.15), (3, 0.25)])
def test_fit_weights_and_variance_equal_the_reference(kernel, n_features, width):
    X, y, weight, queries, expected = problem(700, n_features, kernel, width)
    routes = [make_smoother(X, weight, get_kernel(kernel))]
    if n_features == 1:
        routes.append(ProductSmoother(X, weight, get_kernel(kernel)))
    noise = 1 + X[:, 0]
    for smoother in routes:
        assert_allclose(smoother.mean(y)(queries), expected @ y, rtol=0, atol=1e-9)
        assert_allclose(smoother.weights(queries), expected, rtol=0, atol=1e-9)
        variance = smoother.variance(weight**2 * noise)(queries)
        assert_allclose(variance, expected**2 @ noise, rtol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_fast_summation_of_many_rows(kernel):
    X, y, weight, queries, expected = problem(40_000, 1, kernel, 0.05, n_queries=30)
    smoother = LineSmoother(X[:, 0], weight, get_kernel(kernel))
    few, many = np.arange(30), np.arange(6000) % 30
    for index in (few, many) if kernel in KERNELS[:-2] else (few,):
        assert_allclose(smoother.mean(y)(queries[index]), (expected @ y)[index], rtol=0, atol=1e-9)
    tolerance = 1e-8 if smoother.has_exact_variance else 2e-2
    variance = smoother.variance(weight**2)(queries)
    assert_allclose(variance, (expected**2).sum(axis=1), rtol=tolerance)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
@pytest.mark.parametrize("bandwidth", [1e-4, 3e-3, 0.01, 0.03])
def test_thin_windows_stay_consistent(kernel, bandwidth):
    rng = np.random.default_rng(1)
    x = np.sort(np.append(0.3 * rng.random(30), 0.7 + 0.3 * rng.random(30)))
    weight, y = rng.uniform(0.5, 2, 60), rng.normal(size=60)
    smoother = LineSmoother(x, weight, get_kernel(kernel))
    at = np.linspace(x[0], x[-1], 500)
    queries = Queries.of(at[:, None], bandwidth, 0.3)
    weights = smoother.weights(queries)
    assert_allclose(weights @ (2 + 3 * x), 2 + 3 * at, atol=1e-9)
    assert_allclose(smoother.mean(y)(queries), weights @ y, atol=1e-9)
    covariance = smoother.covariance(weight**2)
    assert_allclose(covariance(queries, queries), (weights**2).sum(axis=1), rtol=1e-8)
    expected = (weights[1:] * weights[:-1]).sum(axis=1)
    assert_allclose(covariance(queries[1:], queries[:-1]), expected, atol=1e-8)


@pytest.mark.parametrize("kernel", ["gaussian", "biweight"])
@pytest.mark.parametrize("n_features", [1, 2])
def test_leaving_out_equals_refitting(kernel, n_features):
    X, y, weight, _, _ = problem(300, n_features, kernel, 0.2)
    rows = np.arange(10, 290, 40)
    smoother = make_smoother(X, weight, get_kernel(kernel))
    queries = Queries.of(X[rows], 0.5, share_from_weight(0.2, n_features))
    expected = [
        convex_combination_weights(
            X, X[[row]], 0.5, 0.2, kernel=kernel, sample_weight=weight * (np.arange(300) != row)
        )[0]
        @ y
        for row in rows
    ]
    assert_allclose(smoother.leave_out(y)(rows, queries), expected, atol=1e-9)


def test_leave_out_gradient_equals_finite_differences():
    X, y, weight, _, _ = problem(200, 3, "gaussian", 0.2)
    smoother = ProductSmoother(X, weight, get_kernel("gaussian"))
    rows, bandwidth = np.arange(200), np.array([0.2, 0.3, 0.5])
    fitted, gradient = smoother.leave_out_gradient(y, rows, bandwidth)
    for axis, step in enumerate(1e-6 * np.eye(3)):
        moved = smoother.leave_out(y)(rows, Queries.of(X, bandwidth * np.exp(step), 0.0))
        assert_allclose(gradient[:, axis], (moved - fitted) / 1e-6, atol=1e-4)


@pytest.mark.parametrize("outlier", [1.0, 1e5, 1e12])
def test_sorting_by_packed_keys(outlier):
    values = np.append(np.random.default_rng(0).random(100_000), [outlier, 0.5, 0.5])
    ordered, order = sort_with_order(values)
    assert np.array_equal(order, np.argsort(values, kind="stable"))
    assert np.array_equal(ordered, np.sort(values))


@pytest.mark.parametrize("kernel", ["epanechnikov", "triweight"])
def test_the_table_of_a_compact_kernel_agrees_with_its_sums(kernel, rng):
    X = rng.random((1_000_000, 1))
    model = ConvexCombination(kernel=kernel, bandwidth=0.2)
    model.fit(X, np.sin(6 * X[:, 0]) + rng.normal(size=len(X)))
    np.testing.assert_allclose(model.predict(X)[:20_000], model.predict(X[:20_000]), 0, 1e-8)
