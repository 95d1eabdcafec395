"""The effect of one feature, averaged over rows (Friedman, 2001), with its error."""

from dataclasses import replace
from typing import Any, Final

import numpy as np
from scipy import sparse

from .._arrays import Array
from .._model._averages import Averages
from ._sums import smoothers_of, sums_of_fit
from ._varied import Rows

_FEWEST_ROWS: Final = 60


def drawn_rows(rows: Rows, n_values: int, n_points: int) -> Array:
    """Return the rows of X, or as many as make `n_points` in all. Their order does not matter."""
    n_points = int(min(n_points, smoothers_of(rows.inner.model)[0]._full_fit().most_points))
    values, most = rows.values, max(n_points // n_values, _FEWEST_ROWS)
    if len(rows.columns) == 1:
        return np.zeros(1, dtype=np.intp)
    if len(values) <= most:
        return np.arange(len(values))
    return np.lexsort(values.T)[np.random.default_rng(0).choice(len(values), most, replace=False)]


def partial_effects(
    rows: Rows, position: int, values: list[Any], contrasts: Array, n_points: int
) -> list[Averages]:
    """Return these `contrasts` of the mean fit at each value, for each smoother of the model."""
    drawn, found = drawn_rows(rows, len(values), n_points), []
    points, size = rows.with_values(drawn, {position: values}), len(drawn)
    # A value that is also the reference must cancel exactly.
    blocks, seen = np.split(points, len(values)), dict[bytes, int]()
    same = [seen.setdefault(block.tobytes(), index) for index, block in enumerate(blocks)]
    kept = list(seen.values())
    points, contrasts = np.vstack([blocks[i] for i in kept]), contrasts @ np.equal.outer(same, kept)
    mix = sparse.csr_array(sparse.kron(sparse.csr_array(contrasts), np.full((1, size), 1 / size)))
    for smoother in smoothers_of(rows.inner.model):
        sums = sums_of_fit(smoother, points, mix, rows.inner)
        # Where the feature interacts, the mean over some rows is not quite that over all.
        spread = contrasts @ sums.at_points.reshape(-1, size) - sums.mean[:, None]
        unseen = spread @ spread.T / size**2 * (1 - size / len(rows.values))
        found.append(replace(sums, error=sums.error + unseen))
    return found
