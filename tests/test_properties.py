"""Properties that hold over generated sizes, ties, gaps, scales, kernels and weights."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skvs import ConvexCombination
from skvs.kernels import KERNEL_NAMES, get_kernel
from skvs.weights import convex_combination_weights

from .conftest import REGRESSORS

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)
kernels, regressors = st.sampled_from(KERNEL_NAMES), st.sampled_from(REGRESSORS)
scales = st.integers(-9, 9).map(lambda power: 10.0**power)


@st.composite
def samples(draw, fewest=2, most_features=2):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_rows, n_features = draw(st.integers(fewest, 90)), draw(st.integers(1, most_features))
    X = rng.random((n_rows, n_features)) ** draw(st.sampled_from([1, 4]))
    if levels := draw(st.sampled_from([0, 0, 3, 20])):
        X = np.round(X * levels) / levels
    X += draw(st.sampled_from([0, 0, 3, 1000])) * (X > 0.5)
    y = np.sin(5 * X[:, 0]) + draw(st.sampled_from([0.01, 0.3, 5])) * rng.normal(size=n_rows)
    weight = draw(st.sampled_from([None, rng.integers(1, 5, n_rows), rng.lognormal(size=n_rows)]))
    return X, y, weight


@seeded
@given(samples(fewest=30), kernels, st.floats(1.5, 5), st.just(0) | st.floats(1e-3, 3))
def test_the_fast_route_equals_the_reference(sample, kernel, width, skew_weight):
    X, y, weight = sample
    # Wide enough for every window to hold data, where the textbook estimator is defined.
    bandwidth = width * (np.ptp(X, axis=0) + 1e-3) / min(get_kernel(kernel).support, 4)
    model = ConvexCombination(bandwidth=bandwidth, skew_weight=skew_weight, kernel=kernel)
    weight = np.ones(len(y)) if weight is None else weight
    expected = (
        convex_combination_weights(
            X, X[:5], bandwidth, skew_weight, kernel=kernel, sample_weight=weight
        )
        @ y
    )
    assert_allclose(model.fit(X, y, weight).predict(X[:5]), expected, atol=1e-8 * y.std())


@pytest.mark.filterwarnings("error::skvs.NoiseWarning")
@seeded
@given(samples(), regressors, kernels, st.sampled_from(["auto", "cv", 0.02]))
def test_lines_are_reproduced(sample, regressor, kernel, bandwidth):
    X, _, weight = sample
    y = 3 - 2 * X.sum(axis=1)
    model = regressor(kernel=kernel, bandwidth=bandwidth).fit(X, y, weight)
    between = (X + X[::-1]) / 2
    assert_allclose(
        model.predict(between), 3 - 2 * between.sum(axis=1), atol=1e-7 * np.abs(y).max()
    )


@seeded
@given(samples(), regressors, scales, scales, st.floats(-100, 100))
def test_shifts_scales_and_row_order_carry_through(sample, regressor, x_unit, y_unit, shift):
    X, y, weight = sample
    expected = regressor().fit(X, y, weight).predict(X)
    moved = (X + shift) * x_unit
    weight = None if weight is None else weight[::-1]
    model = regressor().fit(moved[::-1], (y[::-1] + shift) * y_unit, weight)
    assert_allclose(model.predict(moved) / y_unit - shift, expected, atol=1e-4 * np.abs(y).max())


@pytest.mark.filterwarnings("ignore::UserWarning")
@seeded
@given(
    samples(most_features=3), regressors, kernels, st.sampled_from(["auto", "plugin", 1e-9, 1e9])
)
def test_output_is_finite_or_the_error_names_the_cause(sample, regressor, kernel, bandwidth):
    X, y, weight = sample
    queries = np.vstack([X[:5], X[:5] * 3 - 1])
    try:
        model = regressor(kernel=kernel, bandwidth=bandwidth).fit(X, y, weight)
        kinds = ("pointwise", "simultaneous", "prediction")
        intervals = [model.predict_interval(queries, kind=kind) for kind in kinds]
    except ValueError as error:
        assert "is for one feature" in str(error) or "residual degrees of freedom" in str(error)
    else:
        assert np.isfinite(np.column_stack([*model.predict(queries, True), *intervals])).all()
