"""Time and error with several features and many rows, against gradient boosting."""

import pickle
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import signal
from sklearn.ensemble import HistGradientBoostingRegressor

from skvs import ConvexCombination

from .real_tables import load
from .report import FIRST_SEED, NAMES, REGRESSORS, table
from .speed import peak_bytes, seconds

# Rows, features, and those of them that bend.
SIZES = [(10**6, 3, 3), (10**5, 8, 3), (20_000, 3, 3), (10**5, 10, 5), (5000, 40, 3)]
NOISE = 0.5


def truth(X: np.ndarray, n_bending: int) -> np.ndarray:
    """Two features interact, the third is skewed, and two after those that bend are straight."""
    mean = np.sin(2 * np.pi * X[:, 0]) * np.cos(3 * X[:, 1]) + X[:, 1] + np.log1p(2 * X[:, 2])
    if n_bending > 3:
        mean += np.exp(-((X[:, 3] - 0.5) ** 2 + (X[:, 4] - 0.4) ** 2) / 0.1)
    return mean + X[:, n_bending : n_bending + 2].sum(axis=1)


def draw(n_rows: int, n_features: int, n_bending: int, seed: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, n_features))
    X[:, 2] = rng.lognormal(0, 0.6, n_rows)
    mean = truth(X, n_bending)
    return X, mean + NOISE * rng.normal(size=n_rows), mean


def race(X: Any, y: np.ndarray, queries: Any, wanted: np.ndarray) -> list[float]:
    """Return each regressor's time and then its error, over boosting's."""
    models = [HistGradientBoostingRegressor(random_state=0), *(r(n_jobs=2) for r in REGRESSORS)]
    errors = np.empty(len(models))

    def run(index: int) -> None:
        errors[index] = np.mean((models[index].fit(X, y).predict(queries) - wanted) ** 2)

    times = seconds([partial(run, index) for index in range(len(models))])
    return [*(times[1:] / times[0]), *(errors[1:] / errors[0])]


def race_rows() -> Iterator[list]:
    for n_rows, *features in SIZES:
        X, y, _ = draw(n_rows, *features, FIRST_SEED)
        queries, _, mean = draw(n_rows // 5, *features, FIRST_SEED + 1)
        yield [f"{n_rows:,} × {features[0]}, {features[1]} bend", *race(X, y, queries, mean)]
    frame, y = load("diamonds", None)
    test = np.random.default_rng(FIRST_SEED).random(len(y)) < 0.2
    yield ["diamonds", *race(frame[~test], y[~test], frame[test], y[test])]


def agreement_rows() -> Iterator[list]:
    X, y, _ = draw(20_000, 3, 3, FIRST_SEED)
    queries, bandwidth = draw(1000, 3, 3, FIRST_SEED + 1)[0], [0.08, 0.12, 0.6]
    for regressor in REGRESSORS:
        (exact, std), (cells, other) = (
            regressor(bandwidth=bandwidth, algorithm=name).fit(X, y).predict(queries, True)
            for name in ("exact", "cells")
        )
        apart = np.sqrt(np.mean(((cells - exact) / std) ** 2))
        yield [regressor.__name__, apart, np.median(other / std)]


def growth_rows() -> Iterator[list]:
    for n_features in (3, 20):
        samples = [draw(n_rows, n_features, 3, FIRST_SEED)[:2] for n_rows in (10**5, 10**6)]
        model = ConvexCombination(n_jobs=2)
        jobs = [partial(model.fit, *sample) for sample in samples]
        small, large = seconds(jobs)
        memory = peak_bytes(jobs[1]) / sum(part.nbytes for part in samples[1])
        yield [n_features, large / small, memory, len(pickle.dumps(model)) / 1e6]


def with_shared_noise(kind: str, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a table whose last two columns hold a key, a panel's series and time, or a place."""
    rng = np.random.default_rng(FIRST_SEED)
    X = rng.random((n_rows, 4))
    if kind == "key":
        X[:, 2:] = X[::10, 2:].repeat(10, axis=0)
        shared = rng.normal(size=n_rows // 10).repeat(10)
    elif kind == "time":
        X[:, 2], X[:, 3] = np.divmod(np.arange(n_rows), n_rows // 20)
        shared = signal.lfilter([0.5], [1, -0.85], rng.normal(size=n_rows))
    else:
        # Waves with Cauchy frequencies add up to a field with an exponential correlation.
        waves = 20 * rng.normal(size=(400, 2)) / rng.normal(size=(400, 1))
        shared = sum(np.cos(X[:, 2:] @ wave + 2 * np.pi * rng.random()) for wave in waves) / 14
    return X, np.sin(5 * X[:, 0]) + shared + NOISE * rng.normal(size=n_rows)


def shared_rows() -> Iterator[list]:
    def run(X: np.ndarray, y: np.ndarray) -> None:
        ConvexCombination().fit(X, y).predict(X[::5])

    for kind in ("key", "time", "place"):
        jobs = [partial(run, *with_shared_noise(kind, n_rows)) for n_rows in (20_000, 200_000)]
        (small, large), (little, much) = seconds(jobs), map(peak_bytes, jobs)
        yield [kind, large / small, much / little]


def main() -> None:
    header = [f"{what}: {name}" for what in ("Time", "Error") for name in NAMES]
    table("Over gradient boosting's", ["Table", *header], race_rows())
    header = ["Regressor", "Distance in standard errors", "Ratio of standard errors"]
    table("Cells against the exact route, at a given bandwidth", header, agreement_rows(), 3)
    header = ["Features", "Time, 10⁶ / 10⁵ rows", "Peak memory / X and y", "Saved model, MB"]
    table("Growth, at 10⁶ rows", header, growth_rows(), digits=1)
    header = ["Rows share a", "Time", "Peak memory"]
    table("Shared noise: 200,000 rows over 20,000", header, shared_rows(), digits=1)


if __name__ == "__main__":
    main()
