"""Nishida's methods and example, against values computed independently by quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from benchmarks.methods import paper_methods
from skvs import ConvexCombination, Design, LocalLinear
from skvs.datasets import choi_hall_design
from skvs.kernels import get_kernel
from skvs.simulation import compare

# For n = 100, by k and method: the bandwidth, the AMISE, and λ or ζ.
AT_100_ROWS = {
    (1, "a"): (0.078213, 0.1211, 0.84191),
    (1, "b"): (0.02181, 0.13309, 0.037618),
    (1, "c"): (0.060688, 0.13153, 0.037618),
    (1, "d"): (None, 0.12238, 0.037618),
    (1, "e"): (0.081747, 0.12089, 0.87841),
    (1, "f"): (0.028316, 0.12042, 0.158),
    (1, "g"): (0.07773, 0.11926, 0.14683),
    (2, "a"): (0.05517, 0.17168, 0.84191),
    (2, "b"): (0.015409, 0.18838, 0.037618),
    (2, "c"): (0.043147, 0.18501, 0.037618),
    (2, "d"): (None, 0.17316, 0.037618),
    (2, "e"): (0.058325, 0.17116, 0.88736),
    (2, "f"): (0.019909, 0.17057, 0.15394),
    (2, "g"): (0.055314, 0.16773, 0.14761),
    (3, "a"): (0.038422, 0.24651, 0.84191),
    (3, "b"): (0.010757, 0.26984, 0.037618),
    (3, "c"): (0.030233, 0.26403, 0.037618),
    (3, "d"): (None, 0.24841, 0.037618),
    (3, "e"): (0.041118, 0.24528, 0.89648),
    (3, "f"): (0.013848, 0.24448, 0.15093),
    (3, "g"): (0.038782, 0.23935, 0.1481),
}


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("n_rows", [100, 500, 1000])
def test_the_eight_methods(k, n_rows):
    design = choi_hall_design(k)
    models = paper_methods(oracle=design)
    for model in models.values():
        model.fit(*design.sample(n_rows, 0))
    for name in "abcdefg":
        model, (bandwidth, amise, constant) = models[name], AT_100_ROWS[k, name]
        assert_allclose(model.amise_, amise * (n_rows / 100) ** (-8 / 9), rtol=0.005)
        assert_allclose(model.zeta_ if name in "ae" else model.skew_weight_, constant, rtol=0.01)
        assert models["h"].amise_ < model.amise_
        if bandwidth is not None:
            x = np.array([0.1, 0.3, 0.5])
            shape = design.gamma(x) if name in "bf" else 1
            found = model.local_parameters(x[:, None]).bandwidth[:, 0] / shape
            assert_allclose(found, bandwidth * (n_rows / 100) ** (-1 / 9), rtol=0.005)


def test_weighting_levels_the_leading_term():
    design = choi_hall_design()
    model = paper_methods(oracle=design)["e"].fit(*design.sample(500, 0))
    x = np.linspace(0.02, 0.98, 49)
    local = model.local_parameters(x[:, None])
    factor = get_kernel("gaussian").variance_factor(local.skew_weight)
    assert_allclose(design.gamma(x) * factor, model.zeta_, rtol=1e-4)
    assert local.stabilized.all()


def test_local_linear_plug_in():
    design = choi_hall_design()
    x = np.linspace(0, 1, 2001)
    curvature = 0.4 * np.pi**2 * (12 * np.sin(2 * np.pi * x) + 18 * np.sin(3 * np.pi * x))
    bias = integrate.simpson(curvature**2 * design.density(x), x=x)
    expected = (2.75 / (2 * np.pi**0.5) / (5000 * bias)) ** 0.2
    X, y = design.sample(5000, 0)
    for oracle, tolerance in ((design, 1e-4), (None, 0.1)):
        model = LocalLinear(bandwidth="plugin", oracle=oracle).fit(X, y)
        assert_allclose(model.bandwidth_, expected, rtol=tolerance)


@pytest.mark.slow
def test_plug_in_rules_from_data_come_close_to_the_oracle():
    design = choi_hall_design(2)
    known, estimated = (
        compare(
            {name: paper_methods(oracle=oracle)[name] for name in "abcefg"},
            design,
            n_samples=1000,
            n_repeats=8,
            n_grid=101,
            random_state=0,
        )
        for oracle in (design, None)
    )
    for name in known:
        assert estimated[name].mise <= 1.3 * known[name].mise


@pytest.mark.parametrize("rule", ["plugin", "local"])
def test_without_a_pilot_cross_validation_steps_in(rule):
    X = np.repeat([1.0, 2, 3, 5, 8], 10)[:, None]
    y = np.log(X[:, 0]) + np.random.default_rng(0).normal(0, 0.2, 50)
    with pytest.warns(UserWarning, match="Cross-validation is used"):
        model = ConvexCombination(bandwidth=rule).fit(X, y)
    assert_allclose(model.bandwidth_, ConvexCombination(bandwidth="cv").fit(X, y).bandwidth_)


def test_a_design_finds_its_derivatives_and_samples_its_density():
    design = Design(mean=np.exp, density=lambda x: x**2, noise_variance=np.sqrt, support=(1, 3))
    x = np.linspace(1, 3, 9)
    assert_allclose(design.mean_derivative(x, 4), np.exp(x), rtol=1e-3)
    assert_allclose(design.density_derivative(x, 2), 2 / (26 / 3), rtol=1e-6)
    X, y = design.sample(100_000, random_state=0)
    assert_allclose(X.mean(), 20 / (26 / 3), rtol=0.003)
    assert_allclose(np.var((y - np.exp(X[:, 0])) / X[:, 0] ** 0.25), 1, rtol=0.02)


def test_bad_designs():
    with pytest.raises(ValueError, match="noise_variance is negative"):
        Design(mean=np.sin, density=np.exp, noise_variance=np.sin, support=(-1, 1))
    with pytest.raises(ValueError, match="finite pair"):
        Design(mean=np.sin, density=np.exp, noise_variance=np.exp, support=(0, np.inf))
    with pytest.raises(ValueError, match="outside the oracle's support"):
        LocalLinear(oracle=choi_hall_design()).fit([[0], [1], [2]], [0, 1, 2])
