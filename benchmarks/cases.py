"""Small regression problems in one form, for the benchmark and the tests that switch parts off."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from skvs import ConvexCombination, VSBandwidthCC

from . import drawing, large_tables, noise, real_tables
from .designs import ACCURACY, UNEVEN, bell, wave
from .shapes import SHAPES

# Large tables are cut down to this many training rows, and all cases to this many queries.
MOST_ROWS, MOST_QUERIES = 6000, 1500


@dataclass(frozen=True)
class Case:
    """`target` is the true mean at the queries, or their observed y if the truth is not known."""

    X: Any
    y: np.ndarray
    queries: Any
    target: np.ndarray
    model: Any = field(default_factory=ConvexCombination)
    fit: dict[str, Any] = field(default_factory=dict)
    is_observed: bool = False

    def measure(self, with_intervals: bool = True) -> tuple[float, float, float]:
        """Return the squared error, the coverage of 90% intervals, and the processor time."""
        queries, target = self.queries[:MOST_QUERIES], self.target[:MOST_QUERIES]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = time.process_time()
            mean = self.model.fit(self.X, self.y, **self.fit).predict(queries)
            seconds, coverage = time.process_time() - start, np.nan
            if with_intervals:
                kind = "prediction" if self.is_observed else "pointwise"
                low, high = self.model.predict_interval(queries[:500], 0.9, kind).T
                coverage = np.mean((low <= target[:500]) & (target[:500] <= high))
        return float(np.mean((mean - target) ** 2)), float(coverage), seconds


def real_table(name: str, seed: int, n_rows: int | None = None) -> Case:
    """Train on a random two thirds of a table, or on `n_rows` of it."""
    X, y = (real_tables if name in real_tables.TABLES else large_tables).load(name)
    order = np.random.default_rng(seed).permutation(len(y))
    train, test = np.split(order, [n_rows or min(2 * len(y) // 3, MOST_ROWS)])
    return Case(X.iloc[train], y[train], X.iloc[test], y[test], is_observed=True)


def shape(name: str, seed: int) -> Case:
    return Case(*SHAPES[name].split(seed), ConvexCombination(**SHAPES[name].settings))


def drawn(seed: int) -> Case:
    problem = drawing.draw(seed, most_rows=3000)
    train, groups = problem.train, problem.groups
    fit = {"sample_weight": problem.weight, "groups": None if groups is None else groups[train]}
    X, model = problem.X, ConvexCombination(**problem.settings)
    return Case(X[train], problem.y[train], X[~train], problem.truth[~train], model, fit)


def from_design(design: Any, n_rows: int, regressor: type, seed: int) -> Case:
    queries = design.sample(500, seed + 1)[0]
    return Case(*design.sample(n_rows, seed), queries, design.mean(queries[:, 0]), regressor())


def curve(
    mean: Callable, n_rows: int, draw_y: Callable, seed: int, model: Callable = ConvexCombination
) -> Case:
    """`draw_y` takes a generator and the true mean at the sorted x."""
    rng = np.random.default_rng(seed)
    x, grid = np.sort(rng.random(n_rows)), np.linspace(0.005, 0.995, 500)
    return Case(x[:, None], draw_y(rng, mean(x)), grid[:, None], mean(grid), model())


def normal(sd: float) -> Callable:
    return lambda rng, mean: mean + sd * rng.normal(size=len(mean))


def events(rng: np.random.Generator, chance: np.ndarray) -> np.ndarray:
    return 1.0 * (rng.random(len(chance)) < chance)


def drifting(*lags: float, nugget: float = 0.0) -> Callable:
    def draw_y(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        shared = noise.series(rng, *lags, n_rows=len(mean)).noise
        return mean + shared + nugget * rng.normal(size=len(mean))

    return draw_y


def unclean(name: str, seed: int) -> Case:
    draw, settings, _ = noise.CASES[name]
    rows, mean = draw(np.random.default_rng(seed)), noise.CURVES[seed % 3]
    y = np.where(rows.noise == -9999, rows.noise, mean(rows.x) + rows.noise)
    model = ConvexCombination(**settings)
    return Case(rows.x[:, None], y, noise.GRID[:, None], mean(noise.GRID), model, rows.fit)


def peak(x: np.ndarray) -> np.ndarray:
    return 5 * bell(0.5, 0.006)(x)


def jump(x: np.ndarray) -> np.ndarray:
    return wave(x) + 2.0 * (x > 0.45)


SERIAL = partial(ConvexCombination, correlation="auto")
ROBUST = partial(ConvexCombination, robust=True)
# Each of these takes a seed.
CURVES: dict[str, Callable[[int], Case]] = {
    **{name: partial(from_design, *ACCURACY[name], ConvexCombination) for name in ACCURACY},
    **{f"{name}, VS": partial(from_design, UNEVEN[name], 500, VSBandwidthCC) for name in UNEVEN},
    "a clean peak": partial(curve, peak, 600, normal(0.02)),
    "a jump": partial(curve, jump, 500, normal(0.1)),
    "a jump, VS": partial(curve, jump, 500, normal(0.1), model=VSBandwidthCC),
    "a faint, fast wave": partial(curve, lambda x: 0.3 * wave(5 * x), 400, normal(1.0)),
    "a very fast wave": partial(curve, lambda x: wave(60 * x), 5000, normal(0.3)),
    "twenty rows": partial(curve, wave, 20, normal(0.2)),
    "a bump in a rare rate": partial(curve, lambda x: 0.01 + bell(0.5, 0.04)(x) / 8, 2000, events),
    "a flat rare rate": partial(curve, lambda x: 0.02 + 0 * x, 1500, events),
}
UNCLEAN: dict[str, Callable[[int], Case]] = {
    **{name: partial(unclean, name) for name in noise.CASES},
    "a drift under white noise": partial(curve, wave, 1000, drifting(0.9, nugget=0.4), model=SERIAL),
    "a long memory": partial(curve, wave, 20_000, drifting(0.995), model=SERIAL),
    "a peak is no correlation": partial(curve, peak, 600, normal(0.1), model=SERIAL),
    "a fast wave is no correlation": partial(
        curve, lambda x: wave(80 * x), 2000, normal(0.1), model=SERIAL
    ),
    "a peak is no gross error": partial(curve, peak, 600, normal(0.1), model=ROBUST),
}
