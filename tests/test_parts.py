"""Each heuristic has a kind of data that is fitted clearly worse when it is switched off."""

from functools import partial

import numpy as np
import pytest

from benchmarks import cases
from benchmarks.ablation import PARTS, switched_off
from benchmarks.cases import CURVES, UNCLEAN, Case
from benchmarks.designs import ACCURACY, UNEVEN
from skvs import ConvexCombination


def shape(name):
    return partial(cases.shape, name)


def table(truth, size, sd, seed, stretch=1.0):
    rng = np.random.default_rng(seed)
    X, queries = rng.random(size), stretch * rng.random((500, size[1]))
    return Case(X, truth(X.T) + sd * rng.normal(size=len(X)), queries, truth(queries.T))


def rare_events(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((60_000, 2))
    return Case(X, 1.0 * (rng.random(len(X)) < 2e-4), X[:500], np.full(500, 2e-4))


def error(case):
    return case.measure(with_intervals=False)[0]


def leap(case):
    """Return how many times nearer the smooth part lies to its own rows than to new ones."""
    predict = case.model.fit(case.X, case.y).smooth_part().predict
    return np.var(predict(case.queries) - case.target) / np.var(predict(case.X) - case.y)


def misses(case):
    return 1 - case.measure()[1]


def band_misses(case):
    low, high = case.model.fit(case.X, case.y).predict_interval(case.queries, kind="simultaneous").T
    return np.any((case.target < low) | (high < case.target))


def noise_error(variance, case):
    """The mean squared error of the logarithm of the estimated noise."""
    estimate = case.model.fit(case.X, case.y).noise_variance(case.queries)
    return np.mean(np.log(estimate / variance(case.queries[:, 0])) ** 2)


def variance_error(correlation, case):
    """The mean squared error of the log variance of the fit, under noise of variance 0.4²."""
    model, points = case.model.fit(case.X, case.y), np.linspace(0.05, 0.95, 10)[:, None]
    weights, x = model.smoother_weights(points), case.X[:, 0]
    true = 0.4**2 * np.sum(weights @ correlation(np.abs(x[:, None] - x)) * weights, axis=1)
    return np.mean(np.log(model.predict(points, return_std=True)[1] ** 2 / true) ** 2)


def swinging(distance):
    """The correlation of an AR(2) with the coefficients 1 and −0.4, on 600 even steps."""
    values = [1.0, 1 / 1.4]
    for _ in range(600):
        values.append(values[-1] - 0.4 * values[-2])
    return np.array(values)[np.rint(599 * distance).astype(int)]


KINKED_NOISE = UNEVEN["example 1 (ii)"]
# Part: the case, the number of seeds, the loss, and the factor by which that must grow.
EVIDENCE = {
    "pairs": (partial(table, lambda x: 8 * x[0] * x[1], (300, 6), 0.5), 3, error, 1.3),
    "a higher degree for two pairs": (shape("long tails"), 3, error, 1.15),
    "bumps": (shape("a narrow peak"), 3, error, 1.3),
    "stacking": (partial(table, lambda x: 0 * x[0], (60, 30), 1.0), 4, error, 1.5),
    "levelling off past the data": (
        partial(
            table,
            lambda x: np.tanh(3 * x[0]) + 3 * np.sin(6 * x[1]),
            (3000, 2),
            0.3,
            stretch=np.array([8, 1]),
        ),
        2,
        error,
        1.3,
    ),
    "the fence": (shape("towns on a map"), 3, error, 1.2),
    "the planes": (shape("three features together"), 3, error, 10),
    "starts from patterns": (shape("ripples, three useless columns"), 3, error, 1.5),
    "the metric's rotation": (shape("an oblique ridge"), 3, error, 3),
    "a learned kernel shape": (partial(cases.real_table, "storms"), 3, error, 1.08),
    "the kernel's flat top": (partial(cases.real_table, "storms", n_rows=4000), 3, leap, 1.15),
    "the trend's refit": (shape("four features together"), 3, error, 1.2),
    "leaves": (shape("an oblique ridge"), 2, error, 1.5),
    "skewing": (shape("ripples, three useless columns"), 3, error, 1.15),
    "the noise of rare events": (rare_events, 4, partial(noise_error, lambda x: 2e-4), 2),
    "sharp features": (CURVES["a clean peak"], 3, error, 10),
    "narrower windows near them": (CURVES["a clean peak"], 6, error, 1.5),
    "a longer lag, for jumps": (CURVES["a jump"], 8, error, 1.08),
    "finer bins for a fast wave": (CURVES["a wave as fast as the bins"], 3, error, 5),
    "local roughness": (CURVES["doppler"], 6, error, 1.2),
    "the prior for a faint wave": (CURVES["twelve quiet rows"], 8, error, 1.5),
    "pooled noise for events": (CURVES["a bump in a rare rate"], 8, error, 1.3),
    "a least noise for events": (CURVES["a bump in a rare rate"], 8, error, 1.3),
    "kinks in the curve": (
        partial(cases.from_design, *ACCURACY["kink"], ConvexCombination),
        30,
        band_misses,
        1.5,
    ),
    "kinks in the noise": (
        partial(cases.from_design, KINKED_NOISE, 5000, ConvexCombination),
        6,
        partial(noise_error, KINKED_NOISE.noise_variance),
        1.15,
    ),
    "a target that spares a jump": (CURVES["a jump, VS"], 6, error, 1.2),
    "a second lag": (UNCLEAN["AR(2): 1, −0.4"], 3, partial(variance_error, swinging), 3),
    "a nugget": (UNCLEAN["a drift under white noise"], 6, misses, 1.4),
    "correlation by rank": (UNCLEAN["a drift from row to row"], 4, misses, 1.5),
    "the check for a missed peak": (UNCLEAN["a peak is no correlation"], 3, error, 10),
    "sparser rows for a long memory": (UNCLEAN["a long memory"], 4, misses, 1.5),
    "more inflation where rows crowd": (
        UNCLEAN["a drift in uneven time"],
        2,
        partial(variance_error, lambda distance: np.exp(-distance / 0.001)),
        2,
    ),
    "the sandwich over groups": (UNCLEAN["groups with curves of their own"], 6, misses, 1.5),
    "weights for heavy tails": (UNCLEAN["Cauchy"], 4, error, 1.3),
    "running medians at a peak": (UNCLEAN["a jump is no gross error"], 3, error, 10),
}


def test_every_part_has_its_evidence():
    # Other folds are the control. Saved derivatives of format 2 pin the noise from differences.
    assert min(n_seeds for _, n_seeds, *_ in EVIDENCE.values()) > 1
    assert PARTS.keys() - EVIDENCE.keys() == {"nothing: other folds", "noise from differences"}


@pytest.mark.slow
@pytest.mark.parametrize("part", EVIDENCE)
def test_the_fit_is_worse_without(part):
    make, n_seeds, loss, factor = EVIDENCE[part]
    usual = np.mean([loss(make(seed)) for seed in range(n_seeds)])
    with switched_off(part):
        without = np.mean([loss(make(seed)) for seed in range(n_seeds)])
    assert without > factor * usual
