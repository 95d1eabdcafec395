"""The feasibility check, on Nishida's Example 1 and from data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from skvs import Design, FeasibilityChecker, InfeasibleError, LocalLinear
from skvs.datasets import choi_hall_design
from skvs.kernels import get_kernel

FIRST = choi_hall_design()
SECOND = Design(
    mean=FIRST.mean,
    density=FIRST.density,
    noise_variance=lambda x: 0.05 + np.abs(x - 0.5),
    support=(0, 1),
)


def test_example_1_with_an_oracle():
    first, second = (FeasibilityChecker(oracle=d).fit(*d.sample(50, 0)) for d in (FIRST, SECOND))
    assert first.feasible_ and first.conclusive_ and not second.feasible_
    assert_allclose([first.gamma_ratio_, *first.zeta_range_], [1.3598, 0.8419, 0.9435], atol=1e-4)
    assert_allclose(second.gamma_ratio_, 12.46, atol=0.005)
    assert first.feasible_kernels_[0] == "uniform" and "logistic" not in first.feasible_kernels_
    assert second.zeta_range_ is None and second.feasible_kernels_ == []


def test_a_narrow_domain_is_feasible():
    assert FeasibilityChecker(oracle=SECOND, domain=(0.8, 0.9)).fit(*SECOND.sample(50, 0)).feasible_


@pytest.mark.slow
def test_example_1_from_data():
    first, second = (
        [FeasibilityChecker().fit(*design.sample(20_000, seed)).feasible_ for seed in range(20)]
        for design in (FIRST, SECOND)
    )
    assert sum(first) >= 17 and not any(second)


@pytest.mark.parametrize(("n_rows", "admits_doubt"), [(60, True), (20_000, False)])
def test_the_summary_says_when_the_sample_is_too_small(n_rows, admits_doubt):
    summary = FeasibilityChecker().fit(*FIRST.sample(n_rows, 0)).summary()
    assert ("too small to tell" in summary) == admits_doubt


@pytest.mark.parametrize("n_features", [1, 2])
def test_the_density_has_no_boundary_bias(n_features):
    rng = np.random.default_rng(0)
    X = 10 * rng.random((4000, n_features))
    checker = FeasibilityChecker(domain=(0, 10), output="diagnostics")
    gamma = checker.fit(X, 2 * rng.normal(size=4000)).transform(
        np.outer([0, 5, 10], [1] * n_features)
    )
    assert checker.feasible_
    assert_allclose(gamma[:, 0], 4 * 10**n_features, rtol=0.12)


def test_diagnostics():
    X, y = FIRST.sample(200, 0)
    checker = FeasibilityChecker(oracle=FIRST, output="diagnostics").set_output(transform="pandas")
    table = checker.fit_transform(pd.DataFrame({"x": X[:, 0]}), y)
    assert list(table) == ["gamma", "skew_weight", "feasible"] and table["feasible"].all()
    assert_allclose(table["gamma"], FIRST.gamma(X[:, 0]), rtol=1e-6)
    factor = get_kernel("gaussian").variance_factor(table["skew_weight"])
    assert_allclose(table["gamma"] * factor, checker.zeta_range_[0], rtol=1e-4)


def test_the_gate():
    X, y = SECOND.sample(2000, 0)
    with pytest.warns(UserWarning, match="infeasible"):
        pipeline = make_pipeline(FeasibilityChecker(on_infeasible="warn"), LocalLinear()).fit(X, y)
    assert_allclose(pipeline.predict(X), LocalLinear().fit(X, y).predict(X))
    gate = FeasibilityChecker(on_infeasible="raise")
    with pytest.raises(InfeasibleError, match="VSBandwidthCC"):
        gate.fit(X, y)
    with pytest.raises(NotFittedError):
        gate.transform(X)


def test_fitted_results_stand_until_the_next_fit():
    X, y = FIRST.sample(200, 0)
    checker = FeasibilityChecker(output="diagnostics").fit(X, y)
    expected = checker.transform(X)
    assert_allclose(checker.set_params(kernel="uniform").transform(X), expected)
