"""Made-up tables whose truth no sum of smooth curves follows, against gradient boosting."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from .peers import boosting
from .report import FIRST_SEED, NAMES, REGRESSORS, table

N_QUERIES = 2000
# A gain of more than this counts as this in the mean, so that one shape cannot carry it.
LEAST_RATIO = 0.1
Draw = Callable[[np.random.Generator, int], tuple[Any, np.ndarray]]


@dataclass(frozen=True)
class Shape:
    draw: Draw
    n_rows: int
    noise: float
    settings: dict[str, Any] = field(default_factory=dict)

    def split(self, seed: int) -> tuple[Any, np.ndarray, Any, np.ndarray]:
        """Return X and y, and other rows with their truth."""
        rng = np.random.default_rng(seed)
        X, truth = self.draw(rng, self.n_rows + N_QUERIES)
        y = truth[N_QUERIES:] + self.noise * rng.normal(size=self.n_rows)
        return X[N_QUERIES:], y, X[:N_QUERIES], truth[:N_QUERIES]


def uniform(n_features: int, truth: Callable[[np.ndarray], np.ndarray]) -> Draw:
    def draw(rng: np.random.Generator, n_rows: int) -> tuple[Any, np.ndarray]:
        X = rng.random((n_rows, n_features))
        return X, truth(X.T)

    return draw


def with_levels(n_levels: int, truth: Callable[..., np.ndarray]) -> Draw:
    def draw(rng: np.random.Generator, n_rows: int) -> tuple[Any, np.ndarray]:
        x, code = rng.random(n_rows), rng.integers(n_levels, size=n_rows)
        X = pd.DataFrame({"x": x, "level": pd.Categorical([f"g{c}" for c in code])})
        return X, truth(x, code / n_levels, rng.normal(size=n_levels)[code])

    return draw


def together(n_features: int) -> Callable[[np.ndarray], np.ndarray]:
    def truth(x: np.ndarray) -> np.ndarray:
        product = np.prod(2 * x[:n_features] - 1, axis=0)
        return 2 ** (n_features - 1) * product + np.sin(6 * x[n_features:]).sum(axis=0)

    return truth


def rush_hours(rng: np.random.Generator, n_rows: int) -> tuple[Any, np.ndarray]:
    hours = rng.permutation(n_rows)
    peaks = sum(np.exp(-0.5 * ((hours % 24 - peak) / 1.3) ** 2) for peak in (8, 17.5))
    return np.column_stack([hours, hours]), 3 * peaks * (hours // 24 % 7 < 5) + hours / n_rows


def towns(rng: np.random.Generator, n_rows: int) -> tuple[Any, np.ndarray]:
    centres, offset = 8 * rng.random((5, 2)), 0.15 * rng.normal(size=(n_rows, 2))
    X = centres[rng.integers(5, size=n_rows)] + offset
    return X, 3 * np.exp(-(offset**2).sum(axis=1) / 0.03)


def long_tails(rng: np.random.Generator, n_rows: int) -> tuple[Any, np.ndarray]:
    X = rng.lognormal(0, 2, (n_rows, 4))
    return X, np.log1p(X[:, 0]) + np.log1p(X[:, 1]) * np.tanh(X[:, 2])


def peak(x: np.ndarray) -> np.ndarray:
    return 3 * np.exp(-0.5 * ((x[0] - 0.5) / 0.005) ** 2) + x[0]


def ripples(x: np.ndarray) -> np.ndarray:
    return np.sin(30 * x[0]) * np.sin(30 * x[1])


SHAPES = {
    "a fast wave, a useless column": Shape(
        uniform(2, lambda x: np.sin(26 * np.pi * x[0])), 1000, 0.2
    ),
    "a narrow peak": Shape(uniform(3, peak), 20_000, 0.2),
    "three features together": Shape(uniform(6, together(3)), 4100, 0.2),
    "three together, many rows": Shape(uniform(6, together(3)), 60_000, 0.5),
    "four features together": Shape(uniform(8, together(4)), 8000, 0.2),
    "an oblique ridge": Shape(uniform(8, lambda x: np.sin(5 * x[:5].sum(axis=0))), 6000, 0.2),
    "trend and season": Shape(rush_hours, 4100, 0.3, {"period": [None, 168]}),
    "a curve a level": Shape(
        with_levels(20, lambda x, g, _: np.sin(2 * np.pi * (x + g))), 3000, 0.3
    ),
    "many levels": Shape(with_levels(2000, lambda x, _, e: e + np.sin(6 * x)), 20_000, 0.3),
    "towns on a map": Shape(towns, 2000, 0.3),
    "ripples, three useless columns": Shape(uniform(5, ripples), 3900, 0.2),
    "a step and a corner": Shape(
        uniform(4, lambda x: (x[0] > 0.3) + (x[1] > 0.6) * (x[2] < 0.5) * 1.0), 5000, 0.3
    ),
    "long tails": Shape(long_tails, 1000, 0.3),
}

# Smooth surfaces on which the planes do most of the work, and are limited by their bias.
CURVED = {
    "ripples": SHAPES["ripples, three useless columns"],
    "rings": Shape(uniform(3, lambda x: np.sin(30 * np.hypot(x[0] - 0.3, x[1] - 0.4))), 3000, 0.2),
    "waves in three features": Shape(uniform(4, lambda x: np.sin(9 * x[:3]).prod(0)), 5000, 0.1),
    "a chirp": Shape(uniform(3, lambda x: np.sin(20 * x[0] * x[1] + 4 * x[2])), 2000, 0.2),
}


def skewing_rows(n_seeds: int = 3) -> Iterator[list]:
    def ratio(shape: Shape, seed: int) -> float:
        X, y, queries, truth = shape.split(seed)
        plain, skewed = (
            np.mean((regressor(**shape.settings).fit(X, y).predict(queries) - truth) ** 2)
            for regressor in REGRESSORS[:2]
        )
        return skewed / plain

    for label, shapes in {
        "the shapes above": SHAPES.values(),
        **{k: [v] for k, v in CURVED.items()},
    }.items():
        jobs = (delayed(ratio)(shape, FIRST_SEED + k) for shape in shapes for k in range(n_seeds))
        ratios = np.array(Parallel(n_jobs=-1)(jobs))
        yield [label, np.exp(np.log(ratios).mean()), ratios.max()]


def rows() -> Iterator[list]:
    ratios = []
    for name, shape in SHAPES.items():
        X, y, queries, truth = shape.split(FIRST_SEED)
        models = [boosting(X), *(regressor(**shape.settings) for regressor in REGRESSORS)]
        errors = [np.mean((clone(m).fit(X, y).predict(queries) - truth) ** 2) for m in models]
        ratios.append(np.array(errors[1:]) / errors[0])
        yield [name, f"{len(y):,} × {X.shape[1]}", *ratios[-1]]
    yield ["**geometric mean**", "", *np.exp(np.log(np.maximum(ratios, LEAST_RATIO)).mean(axis=0))]


def main() -> None:
    table("Squared error against the truth, over boosting's", ["Shape", "Size", *NAMES], rows())
    header = ["Surface", "Geometric mean", "Worst sample"]
    table("`ConvexCombination`'s error over `LocalLinear`'s", header, skewing_rows())


if __name__ == "__main__":
    main()
