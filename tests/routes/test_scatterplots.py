"""Small and uneven scatterplots, with no setting."""

import numpy as np
import pytest

from benchmarks.generalized import CASES
from benchmarks.real_tables import curve
from benchmarks.report import FIRST_SEED
from skvs import ConvexCombination, GeneralizedRegressor, VSBandwidthCC


def half_widths(model, X):
    return np.diff(model.predict_interval(X, kind="simultaneous"))[:, 0] / 2


def doses(rng):
    x = np.repeat(3.0 ** np.arange(7), 5)
    return x[:, None], 15 * x / (x + 20) + rng.normal(size=35), 15 * x / (x + 20)


def test_doses_that_triple(rng):
    for _ in range(5):
        X, y, truth = doses(rng)
        model = ConvexCombination().fit(X, y)
        assert np.mean((model.predict(X) - truth) ** 2) < 0.6
        assert np.median(half_widths(model, X)) < 2.5


def test_a_ceiling_on_doses_is_no_higher_than_it_must_be(rng):
    X, y, _ = doses(rng)
    assert np.median(half_widths(VSBandwidthCC(stabilization="ceiling").fit(X, y), X)) < 2.5


def test_a_decay_does_not_rise_in_a_gap():
    fit = ConvexCombination().fit(*curve("drug by hour")).predict(np.linspace(8, 24, 99)[:, None])
    assert np.diff(fit).max() < 0.01


def test_a_steep_start_does_not_widen_the_band_at_the_end(rng):
    x = np.sort(rng.lognormal(0, 1.5, 150))
    model = ConvexCombination().fit(x[:, None], 8 * np.exp(-3 * x) + 0.3 * rng.normal(size=150))
    assert half_widths(model, [[3.0]])[0] < 0.45


def test_rare_chances_leave_a_band_where_the_rows_are_few(rng):
    chance = rng.beta(0.1, 3, 5000)
    model = ConvexCombination().fit(chance[:, None], rng.random(5000) < chance)
    assert half_widths(model, [[0.3]])[0] < 0.22


def test_rows_that_share_an_x_get_no_needle(rng):
    x, own = rng.random(50).repeat(6), rng.normal(size=50).repeat(6)
    model = ConvexCombination().fit(x[:, None], 2 * x + 0.5 * own + 0.2 * rng.normal(size=300))
    assert np.abs(model.predict(x[:, None]) - model.predict(x[:, None] + 1e-5)).max() < 1e-2


@pytest.mark.parametrize("step", [3, 7])
def test_the_band_holds_beside_a_jump(step, rng):
    x = np.sort(rng.random(800))
    truth, is_clear = x**2 + step * (x > 0.4), np.abs(x - 0.4) > 0.005
    model = ConvexCombination().fit(x[:, None], truth + rng.normal(size=800))
    low, high = model.predict_interval(x[is_clear, None], 0.999, "simultaneous").T
    assert np.all((low < truth[is_clear]) & (truth[is_clear] < high))


@pytest.mark.slow
def test_the_bands_of_a_logarithm_and_its_slope_hold_where_the_rows_crowd(rng):
    held, widths = [], []
    for _ in range(30):
        x = np.exp(rng.normal(-3, 1.2, 400))
        model = ConvexCombination().fit(x[:, None], np.log1p(50 * x) + 0.3 * rng.normal(size=400))
        at = np.quantile(x, np.linspace(0, 1, 100))
        pairs = (model, np.log1p(50 * at)), (model.derivative(), 50 / (1 + 50 * at))
        bands = [own.predict_interval(at[:, None], kind="simultaneous") for own, _ in pairs]
        for (low, high), (_, truth) in zip(np.transpose(bands, (0, 2, 1)), pairs, strict=True):
            held.append(np.all((low < truth) & (truth < high)))
        widths.append(np.diff(bands[0]).mean())
    assert np.mean(held) > 0.87 and np.mean(widths) < 0.25


@pytest.mark.slow
def test_a_peak_in_a_rare_rate_is_not_taken_for_serial_noise():
    case = CASES["rare counts, a peak"]
    for seed in range(FIRST_SEED, FIRST_SEED + 10):
        X, y, weight, queries = case.draw(seed)
        model = GeneralizedRegressor(family="poisson").fit(X, y, weight)
        assert case.error(queries, model.predict(queries)) < 0.08
