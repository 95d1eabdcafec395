"""The variance Σ wᵢ(x)² σ²(Xᵢ) of the two stabilizing regressors, with the true σ²."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skvs import Design, InfeasibleError, VSBandwidthCC, VSWeightingCC
from skvs.datasets import choi_hall_design
from skvs.kernels import get_kernel

PAPER = choi_hall_design()
UNEVEN = Design(
    mean=lambda x: np.sin(7 * x),
    density=lambda x: 2 - x,
    noise_variance=lambda x: (0.2 + 0.6 * x) ** 2,
    support=(0, 1),
)
GRID = np.linspace(0, 1, 1001)[:, None]


def true_variance(model, design, X, queries):
    return model.smoother_weights(queries) ** 2 @ design.noise_variance(X[:, 0])


def spread(values):
    return values.max() / values.min()


@pytest.mark.parametrize("design", [PAPER, UNEVEN])
@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_constant_from_end_to_end_with_an_oracle(stabilizer, design, kernel):
    X, y = design.sample(600, 0)
    model = stabilizer(oracle=design, domain=(0, 1), kernel=kernel).fit(X, y)
    variance = true_variance(model, design, X, GRID)
    assert spread(variance) <= 1.05
    assert_allclose(np.median(variance), model.target_variance_, rtol=0.01)


def test_the_flag_tells_the_truth(stabilizer):
    X, y = UNEVEN.sample(1000, 0)
    model = stabilizer(oracle=UNEVEN).fit(X, y)
    flag = model.local_parameters(GRID).stabilized
    error = np.abs(true_variance(model, UNEVEN, X, GRID) / model.target_variance_ - 1)
    assert 0.75 < flag.mean() < 1
    assert error[flag].max() < 0.025 and error[~flag].min() > 0.023


@pytest.mark.slow
def test_constant_from_data_alone(stabilizer):
    ratios = []
    for seed in range(5):
        X, y = UNEVEN.sample(5000, seed)
        model = stabilizer().fit(X, y)
        central = np.quantile(X, np.linspace(0.1, 0.9, 81))[:, None]
        ratios.append(spread(true_variance(model, UNEVEN, X, central)))
        assert model.local_parameters(X).stabilized.mean() >= 0.75
    assert np.median(ratios) <= 1.3


@pytest.mark.parametrize("domain", [None, (0, 1)])
def test_the_curve_has_no_jumps(stabilizer, domain):
    model = stabilizer(domain=domain).fit(*PAPER.sample(500, 1))
    grids = (np.linspace(0, 1, size)[:, None] for size in (10_001, 80_001))
    coarse, fine = (np.abs(np.diff(model.predict(grid))).max() for grid in grids)
    assert fine < coarse / 4


@pytest.mark.parametrize("oracle", [None, PAPER])
def test_weighting_keeps_one_bandwidth_where_it_can(oracle):
    model = VSWeightingCC(oracle=oracle).fit(*PAPER.sample(5000, 0))
    local = model.local_parameters(GRID[200:801])
    assert model.feasibility_.feasible_ and local.stabilized.all()
    assert_allclose(local.bandwidth, model.bandwidth_[0])
    assert spread(local.skew_weight) > 1.5


@pytest.mark.parametrize("stabilization", ["exact", "asymptotic"])
def test_the_variance_objective_gives_less_variance(stabilization):
    # γ is flat, so that λ has room to choose in.
    even = Design(mean=np.sin, density=np.ones_like, noise_variance=np.ones_like, support=(0, 1))
    X, y = even.sample(30_000, 0)
    least, other = (
        VSWeightingCC(bandwidth=0.05, objective=objective, stabilization=stabilization).fit(X, y)
        for objective in ("variance", "mise")
    )
    assert least.zeta_ < 0.99 * other.zeta_
    assert_allclose(least.zeta_, least.target_variance_ * 30_000 * 0.05)


@pytest.mark.parametrize("stabilization", ["exact", "asymptotic"])
def test_a_number_is_the_bandwidth_at_median_gamma(stabilizer, stabilization):
    X, y = UNEVEN.sample(4000, 0)
    model = stabilizer(bandwidth=0.02, stabilization=stabilization).fit(X, y)
    assert_allclose(model.local_parameters([[np.median(X)]]).bandwidth, 0.02, rtol=0.12)


@pytest.mark.parametrize("stabilization", ["exact", "asymptotic"])
def test_infeasible_modes(stabilization):
    X, y = UNEVEN.sample(2000, 0)
    model = VSWeightingCC(stabilization=stabilization)
    hybrid = model.fit(X, y).local_parameters(X)
    assert spread(hybrid.bandwidth) > 3 and hybrid.stabilized.mean() > 0.75

    with pytest.warns(UserWarning, match="stops at its limits"):
        clipped = model.set_params(on_infeasible="clip").fit(X, y).local_parameters(X)
    assert spread(clipped.bandwidth) == 1 and 0 < clipped.stabilized.mean() < 0.5
    assert_allclose(clipped.skew_weight.min(), get_kernel("gaussian").skew_weight_min)

    with pytest.raises(InfeasibleError, match=r"(?s)ratio of \d+\.\d+.*1\.52.*VSBandwidthCC"):
        model.set_params(on_infeasible="raise").fit(X, y)


def test_quiet_data_stay_below_the_target(stabilizer):
    rng = np.random.default_rng(0)
    X = rng.random((500, 1))
    y = np.sin(9 * X[:, 0]) + np.where(X[:, 0] < 0.4, 0.01, 1) * rng.normal(size=500)
    model = stabilizer().fit(X, y)
    quiet = X[X[:, 0] < 0.25]
    assert not model.local_parameters(quiet).stabilized.any()
    assert model.smoother_weights(quiet).max(axis=1).mean() < 0.5


def test_a_domain_that_the_bandwidth_cannot_serve_warns():
    X, y = PAPER.sample(500, 0)
    with pytest.warns(UserWarning, match="Narrow the domain"):
        model = VSBandwidthCC(bandwidth=0.2, domain=(0, 1)).fit(X, y)
    assert model.local_parameters(X).stabilized.all()


@pytest.mark.parametrize("domain", [None, [(0.1, 0.9), (0.1, 0.9)]])
def test_several_features(stabilizer, domain):
    rng = np.random.default_rng(0)
    X, queries = rng.random((700, 2)), rng.uniform(0.1, 0.9, (100, 2))
    y = np.sin(5 * X).sum(axis=1) + (0.2 + 0.2 * X[:, 0]) * rng.normal(size=700)
    model = stabilizer(domain=domain).fit(X, y)
    flag = model.local_parameters(queries).stabilized
    variance = model.predict(queries, return_std=True)[1] ** 2
    assert flag.mean() >= (0.75 if domain is None else 1)
    assert_allclose(variance[flag], model.target_variance_, rtol=0.025)
    true = model.smoother_weights(queries) ** 2 @ (0.2 + 0.2 * X[:, 0]) ** 2
    assert spread(true[flag]) < 1.6


@pytest.mark.parametrize("jitter", [0, 1e-13])
@pytest.mark.parametrize("seed", range(5))
def test_no_bumps_between_sparse_x(stabilizer, seed, jitter):
    rng = np.random.default_rng(seed)
    x, y = np.repeat([10.0, 11, 12, 30, 31, 60], 50), rng.normal(size=300)
    grid = np.linspace(10, 60, 1001)[:, None]
    curve = stabilizer().fit(x[:, None] * (1 + jitter * rng.uniform(-5, 5, (300, 1))), y)
    assert np.abs(curve.predict(grid)).max() < np.abs(y.reshape(6, 50).mean(axis=1)).max() + 0.03
    assert_allclose(curve.predict(grid), stabilizer().fit(x[:, None], y).predict(grid), atol=1e-6)


@pytest.mark.parametrize(("n_rows", "most"), [(100, 0.09), (400, 0.05)])
def test_the_damage_of_a_jump_stays_near_it(stabilizer, n_rows, most):
    x = np.linspace(0, 1, n_rows)
    truth = 5.0 * (x > 0.5)
    y = truth + 0.2 * np.random.default_rng(0).normal(size=n_rows)
    error = stabilizer().fit(x[:, None], y).predict(x[:, None]) - truth
    assert np.sqrt(np.mean(error[np.abs(x - 0.5) > 0.1] ** 2)) < most


def test_no_steps_along_a_line_with_several_features(stabilizer):
    rng = np.random.default_rng(0)
    X = rng.random((600, 2))
    y = np.sin(5 * X).sum(axis=1) + (0.2 + 0.2 * X[:, 0]) * rng.normal(size=600)
    line = np.column_stack([np.linspace(0, 0.3, 2001), np.full(2001, 0.05)])
    mean, std = stabilizer().fit(X, y).predict(line, return_std=True)
    assert (np.abs(np.diff(mean, 2)) / std[1:-1]).max() < 0.03
