"""Coverage by seeded simulation. A method with exact coverage fails each test under 1% of seeds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skvs import ConvexCombination, LocalLinear
from skvs.datasets import make_choi_hall

from .rules.test_stabilization import UNEVEN


@pytest.mark.slow
def test_coverage_under_uneven_noise_and_density(regressor):
    pointwise, whole, widths = [], [], []
    for seed in range(60):
        X, y = UNEVEN.sample(600, seed)
        model = regressor().fit(X, y)
        grid = np.linspace(X.min(), X.max(), 100)[:, None]
        truth = UNEVEN.mean(grid[:, 0])
        low, high = model.predict_interval(grid).T
        pointwise.append(np.mean((low < truth) & (truth < high)))
        low, high = model.predict_interval(grid, kind="simultaneous").T
        whole.append(np.all((low < truth) & (truth < high)))
        std = np.sqrt(model.smoother_weights(grid) ** 2 @ UNEVEN.noise_variance(X[:, 0]))
        widths.append(np.mean((high - low) / 2 / std))
    assert 0.92 <= np.mean(pointwise) <= 0.985
    assert sum(whole) >= 52
    assert np.mean(widths) <= 4.3


@pytest.mark.slow
def test_bands_widen_for_a_kink_and_not_for_a_bend():
    covered, multiples = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, noise = rng.random((500, 1)), 0.2 * rng.normal(size=500)
        smooth = np.sin(6 * X[:, 0])
        truth = smooth + 5 * np.abs(X[:, 0] - 0.45)
        model = ConvexCombination().fit(X, truth + noise)
        low, high = model.predict_interval(X, kind="simultaneous").T
        covered.append(np.all((low < truth) & (truth < high)))
        mean, std = model.fit(X, smooth + noise).predict(X[:1], return_std=True)
        multiples.append((model.predict_interval(X[:1], kind="simultaneous")[:, 1] - mean) / std)
    assert sum(covered) >= 25
    assert np.mean(multiples) <= 3.9


@pytest.mark.slow
def test_coverage_with_two_features():
    pointwise, whole = [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = rng.random((300, 2))
        truth = np.sin(5 * X[:, 0]) + 2 * X[:, 1] ** 2
        model = ConvexCombination().fit(X, truth + 0.3 * rng.normal(size=300))
        for kind, covered in (("pointwise", pointwise), ("simultaneous", whole)):
            low, high = model.predict_interval(X, kind=kind).T
            covered.append((low < truth) & (truth < high))
    assert np.mean(pointwise) >= 0.9
    assert np.all(whole, axis=1).sum() >= 12


def test_the_band_has_one_width_where_stabilized(stabilizer):
    X, y = UNEVEN.sample(1500, 0)
    model = stabilizer().fit(X, y)
    band = model.predict_interval(X, kind="simultaneous")
    width = np.diff(band)[model.local_parameters(X).stabilized]
    assert len(width) > 1100 and width.max() / width.min() <= 1.05


def test_prediction_intervals_follow_skewed_noise(regressor):
    rng = np.random.default_rng(0)
    X = rng.random((14_000, 1))
    y = np.sin(5 * X[:, 0]) + rng.exponential(size=14_000)
    model = regressor().fit(X[:4000], y[:4000])
    low, high = model.predict_interval(X[4000:], 0.9, "prediction").T
    assert_allclose([np.mean(y[4000:] < low), np.mean(y[4000:] > high)], 0.05, atol=0.025)


def test_intervals_are_nested_and_repeatable(regressor):
    X, y = make_choi_hall(300, random_state=0)
    model = regressor().fit(X, y)
    settings = [
        (0.5, "pointwise"),
        (0.95, "pointwise"),
        (0.95, "simultaneous"),
        (0.999, "simultaneous"),
    ]
    bands = np.array([model.predict_interval(X, *setting) for setting in settings])
    assert (np.diff(bands[:, :, 1], axis=0) > 0).all()
    assert_allclose(bands.mean(axis=2), [model.predict(X)] * 4, atol=1e-12)
    assert_array_equal(regressor().fit(X, y).predict_interval(X, *settings[2]), bands[2])


def test_oversmoothing_widens_the_intervals():
    X, y = make_choi_hall(2000, k=2, random_state=0)
    multiples = []
    for bandwidth in (0.02, 0.1):
        model = LocalLinear(bandwidth=bandwidth).fit(X, y)
        multiples.append(
            np.ptp(model.predict_interval([[0.5]])) / 2 / model.predict([[0.5]], True)[1]
        )
    assert multiples[0] < 2.4 and multiples[1] > 5


@pytest.mark.parametrize("arguments", [(95, "pointwise"), (0, "pointwise"), (0.9, "band")])
def test_bad_arguments(arguments):
    model = LocalLinear().fit(*make_choi_hall(50, random_state=0))
    with pytest.raises(ValueError, match=r"confidence_level must|kind must"):
        model.predict_interval([[0.5]], *arguments)
