"""Intervals on tables: for the truth of made-up shapes, and for new rows of real tables."""

import warnings
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

from skvs import ConvexCombination, NoiseWarning

from . import large_tables, peers, real_tables
from .report import FIRST_SEED, NAMES, REGRESSORS, table
from .shapes import SHAPES

LEVELS = 0.05, 0.95
MOST_QUERIES = 4000
# A gain of more than this counts as this in the mean, so that one table cannot carry it.
LEAST_RATIO = 0.5


def coverage(interval: np.ndarray, truth: np.ndarray) -> float:
    return 100 * float(np.mean((interval[:, 0] <= truth) & (truth <= interval[:, 1])))


def interval_score(interval: np.ndarray, y: np.ndarray) -> float:
    """That of Gneiting and Raftery (2007): the width, and a penalty on each miss."""
    low, high = interval.T
    return float(np.mean(high - low + np.abs(y - y.clip(low, high)) / LEVELS[0]))


def on_shape(name: str, regressor: type) -> tuple[float, float]:
    """Return the pointwise coverage, and the band's half-width in standard errors."""
    X, y, queries, truth = SHAPES[name].split(FIRST_SEED)
    model = regressor(**SHAPES[name].settings).fit(X, y)
    band = np.diff(model.predict_interval(queries[:9], kind="simultaneous"))[:, 0]
    multiple = np.median(band / 2 / model.predict(queries[:9], return_std=True)[1])
    return coverage(model.predict_interval(queries), truth), float(multiple)


def shape_rows() -> Iterator[list]:
    run, found = Parallel(n_jobs=-1), []
    for name in SHAPES:
        found.append(run(delayed(on_shape)(name, regressor) for regressor in REGRESSORS))
        yield [name, *(f"{share:.0f} / {multiple:.1f}" for share, multiple in found[-1])]
    yield ["**mean**", *(f"{share:.0f} / {multiple:.1f}" for share, multiple in np.mean(found, 0))]


def on_table(name: str, is_large: bool) -> tuple[float, float, float]:
    """Return our coverage, boosting's, and our interval score over its."""
    warnings.simplefilter("ignore", NoiseWarning)
    X, y = (large_tables if is_large else real_tables).load(name)
    parts = []
    for train, test in real_tables.folds(len(y))[: 1 if len(y) >= large_tables.MANY_ROWS else 5]:
        rows, new = X.iloc[train], X.iloc[test[:MOST_QUERIES]]
        ours = ConvexCombination().fit(rows, y[train]).predict_quantiles(new, LEVELS)
        theirs = [
            peers.boosting(X, loss="quantile", quantile=level).fit(rows, y[train]).predict(new)
            for level in LEVELS
        ]
        parts.append(np.column_stack([ours, np.sort(theirs, axis=0).T, y[test[:MOST_QUERIES]]]))
    ours, theirs, y = np.split(np.vstack(parts), [2, 4], axis=1)
    scores = [interval_score(interval, y[:, 0]) for interval in (ours, theirs)]
    return coverage(ours, y[:, 0]), coverage(theirs, y[:, 0]), scores[0] / scores[1]


def table_rows() -> Iterator[list]:
    for label, source in (("large", large_tables), ("small", real_tables)):
        jobs = (delayed(on_table)(name, source is large_tables) for name in source.TABLES)
        ours, theirs, ratio = np.transpose(Parallel(n_jobs=-1)(jobs))
        yield [
            f"{len(ratio)} {label}",
            *(f"{part.mean():.0f} ({part.min():.0f})" for part in (ours, theirs)),
            f"{np.exp(np.log(ratio.clip(LEAST_RATIO)).mean()):.2f} ({ratio.max():.2f})",
        ]


def main() -> None:
    table("Pointwise % / a band's half-width in standard errors", ["Shape", *NAMES], shape_rows())
    header = ["Tables", "ConvexCombination %", "Boosting %", "Interval score over boosting's"]
    table("90% prediction intervals: the mean, and the worst table", header, table_rows())


if __name__ == "__main__":
    main()
