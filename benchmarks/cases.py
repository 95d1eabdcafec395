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
    mean: Callable, x: np.ndarray, draw_y: Callable, seed: int, model: Callable = ConvexCombination
) -> Case:
    """`draw_y` takes a generator and the true mean at x. The queries are some of the rows."""
    rng = np.random.default_rng(seed)
    y, queries = draw_y(rng, mean(x)), rng.permutation(x)
    return Case(x[:, None], y, queries[:, None], mean(queries), model())


def even(n_rows: int) -> np.ndarray:
    return np.linspace(0, 1, n_rows)


def uneven(n_rows: int, power: float = 1.0) -> np.ndarray:
    return np.sort(np.random.default_rng(0).random(n_rows)) ** power


def normal(sd: float) -> Callable:
    return lambda rng, mean: mean + sd * rng.normal(size=len(mean))


def events(rng: np.random.Generator, chance: np.ndarray) -> np.ndarray:
    return 1.0 * (rng.random(len(chance)) < chance)


def drifting(*lags: float, nugget: float = 0.0) -> Callable:
    def draw_y(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        shared = noise.series(rng, *lags, n_rows=len(mean)).noise
        return mean + shared + nugget * rng.normal(size=len(mean))

    return draw_y


def drifting_in_time(x: np.ndarray, length: float) -> Callable:
    """The correlation of two rows falls with their distance in x, however many lie between."""

    def draw_y(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        shared, kept = rng.normal(size=len(x)), np.exp(-np.diff(x) / length)
        for row, share in enumerate(kept):
            shared[row + 1] = share * shared[row] + np.sqrt(1 - share**2) * shared[row + 1]
        return mean + 0.4 * shared

    return draw_y


def own_curves(seed: int) -> Case:
    """Each of 40 groups adds a wave of its own, which no few random effects can describe."""
    rng = np.random.default_rng(seed)
    x, group = rng.random(1600), np.arange(1600) % 40
    own = wave(rng.uniform(0.5, 3, 40)[group] * x + rng.random(40)[group])
    y, grid = wave(x) + own + 0.2 * rng.normal(size=1600), noise.GRID
    return Case(x[:, None], y, grid[:, None], wave(grid), fit={"groups": group})


def unclean(name: str, seed: int) -> Case:
    draw, settings, _ = noise.CASES[name]
    rows, mean = draw(np.random.default_rng(seed)), noise.CURVES[seed % 3]
    y = np.where(rows.noise == -9999, rows.noise, mean(rows.x) + rows.noise)
    model = ConvexCombination(**settings)
    return Case(rows.x[:, None], y, noise.GRID[:, None], mean(noise.GRID), model, rows.fit)


def peak(width: float) -> Callable:
    return lambda x: 5 * bell(0.4, width)(x)


def jump(x: np.ndarray) -> np.ndarray:
    return wave(x) + 2.0 * (x > 0.45)


SERIAL = partial(ConvexCombination, correlation="auto")
ROBUST = partial(ConvexCombination, robust=True)
# Each of these takes a seed.
CURVES: dict[str, Callable[[int], Case]] = {
    **{name: partial(from_design, *ACCURACY[name], ConvexCombination) for name in ACCURACY},
    **{f"{name}, VS": partial(from_design, UNEVEN[name], 500, VSBandwidthCC) for name in UNEVEN},
    "a clean peak": partial(curve, peak(0.01), even(101), normal(0.02)),
    "a peak in a long spectrum": partial(curve, peak(0.0015), even(1500), normal(0.05)),
    "a jump": partial(curve, jump, even(500), normal(0.1)),
    "a jump, VS": partial(curve, jump, uneven(500), normal(0.1), model=VSBandwidthCC),
    "a faint, fast wave": partial(curve, lambda x: 0.3 * wave(5 * x), uneven(400), normal(1.0)),
    "a very fast wave": partial(curve, lambda x: wave(60 * x), uneven(5000), normal(0.3)),
    "a wave as fast as the bins": partial(
        curve,
        lambda x: wave(103 * x),
        even(5000),
        normal(0.5),
        model=partial(ConvexCombination, seasons=None, correlation=None),
    ),
    "twenty rows": partial(curve, wave, uneven(20), normal(0.2)),
    "twelve quiet rows": partial(curve, lambda x: wave(2 * x), even(12), normal(0.02)),
    "a bump in a rare rate": partial(
        curve, lambda x: 0.01 + bell(0.5, 0.04)(x) / 8, uneven(2000), events
    ),
    "a flat rare rate": partial(curve, lambda x: 0.02 + 0 * x, uneven(1500), events),
}
CROWDED = uneven(6000, power=3)
UNCLEAN: dict[str, Callable[[int], Case]] = {
    **{name: partial(unclean, name) for name in noise.CASES},
    "groups with curves of their own": own_curves,
    **{
        name: partial(curve, *case, model=SERIAL)
        for name, case in {
            "a drift under white noise": (wave, even(1000), drifting(0.9, nugget=0.4)),
            "a drift from row to row": (wave, uneven(600), drifting(0.8)),
            "a drift in uneven time": (wave, CROWDED, drifting_in_time(CROWDED, 0.001)),
            "a long memory": (wave, even(12_000), drifting(0.995)),
            "a peak is no correlation": (peak(0.003), even(2000), normal(0.2)),
            "a fast wave is no correlation": (
                lambda x: wave(40 * (x + x**2)),
                even(2000),
                normal(0.1),
            ),
            "a wave without noise": (lambda x: wave(25 * x), even(300), normal(0.0)),
        }.items()
    },
    "a peak is no gross error": partial(curve, peak(0.012), even(400), normal(0.025), model=ROBUST),
    "a jump is no gross error": partial(curve, jump, even(400), normal(0.01), model=ROBUST),
}
