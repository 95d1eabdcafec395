"""How smooth the fits of real tables are, and what it costs to give clusters their own part."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import find_peaks

from skvs import ConvexCombination

from . import large_tables, new_groups, real_tables
from .report import table

# In standard deviations of y: a rough slice turns more than so often by the first depth, or has a
# needle of the second depth within this share of the range.
MOST_TURNS, TURN, NEEDLE, NEEDLE_WIDTH = 8, 0.1, 0.15, 0.03
N_POINTS, N_SLICES, MOST_COLUMNS, FEWEST_VALUES = 400, 4, 20, 9


class Roughness(NamedTuple):
    turns: int
    needle: float

    @property
    def is_rough(self) -> bool:
        return self.turns > MOST_TURNS or self.needle > NEEDLE


def of_slice(values: np.ndarray) -> Roughness:
    """Measure evenly spaced values, which are in standard deviations of y."""
    sides, width = (values, -values), NEEDLE_WIDTH * len(values) + 1
    turns = sum(len(find_peaks(side, prominence=TURN)[0]) for side in sides)
    with warnings.catch_warnings():
        # A flat top has no prominence within so short a window.
        warnings.simplefilter("ignore", RuntimeWarning)
        depths = [find_peaks(side, prominence=0, wlen=width)[1]["prominences"] for side in sides]
    return Roughness(turns, float(np.concatenate(depths).max(initial=0.0)))


def roughness(predict: Callable[[Any], np.ndarray], X: Any, y: np.ndarray) -> Roughness:
    """Return the worst of some slices through rows of a frame, along each column of numbers."""
    rows, found = np.random.default_rng(0).choice(len(X), N_SLICES), [Roughness(0, 0.0)]
    columns = [name for name in X.select_dtypes("number") if X[name].nunique() >= FEWEST_VALUES]
    for name in columns[:MOST_COLUMNS]:
        low, high = X[name].quantile([0.02, 0.98])
        if low < high:
            # The irrational offset keeps the points off the recorded values.
            grid = low + (high - low) * (np.arange(N_POINTS) + 1 / np.pi) / N_POINTS
            points = X.iloc[rows.repeat(N_POINTS)].assign(**{name: np.tile(grid, N_SLICES)})
            found += map(of_slice, predict(points).reshape(N_SLICES, -1) / y.std())
    return Roughness(*map(max, zip(*found, strict=True)))


def measure(load: Callable[[str], tuple], name: str) -> list:
    X, y = load(name)[:2]
    results = []
    for clusters in (None, "auto"):
        errors, seconds = [], 0.0
        for train, test in real_tables.folds(len(y))[: 5 if len(y) < 3000 else 1]:
            start = time.perf_counter()
            model = ConvexCombination(clusters=clusters).fit(X.iloc[train], y[train])
            errors.append(np.mean((model.predict(X.iloc[test]) - y[test]) ** 2))
            seconds += time.perf_counter() - start
        shape = roughness(model.smooth_part().predict, X.iloc[train], y)
        results.append((np.mean(errors), seconds, shape))
    (error, seconds, without), (own_error, own_seconds, found) = results
    shapes = [
        f"{one.turns}, {one.needle:.2f}" + " (rough)" * one.is_rough for one in (without, found)
    ]
    key = ", ".join(model.cluster_features_)
    return [name, key, *shapes, own_error / error, own_seconds / seconds]


def rows() -> Iterator[list]:
    suites = real_tables, new_groups, large_tables
    loaders = {name: suite.load for suite in suites for name in suite.TABLES}
    yield from Parallel(n_jobs=-1)(delayed(measure)(load, name) for name, load in loaders.items())


def main() -> None:
    header = ["Table", "Key", "`clusters=None`", "Default", "Error over that", "Time"]
    table("Turns, and the deepest needle", header, rows())


if __name__ == "__main__":
    main()
