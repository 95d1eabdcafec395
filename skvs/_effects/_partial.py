"""The effect of one feature, averaged over rows (Friedman, 2001), with its error."""

from dataclasses import replace
from typing import Any, Final

import numpy as np
from scipy import sparse, special

from .._arrays import Array
from .._model._averages import Averages
from ._sums import smoothers_of, sums_of_fit
from ._varied import Rows

_FEWEST_ROWS: Final = 60


def drawn_rows(rows: Rows, n_values: int, n_points: int) -> tuple[Array, Array]:
    """Return the rows of X, or as many as make `n_points` in all, and the share of each.

    Their order in X does not matter.
    """
    n_points = int(min(n_points, smoothers_of(rows.inner.model)[0]._full_fit().most_points))
    drawn, most = np.flatnonzero(rows.shares), max(n_points // n_values, _FEWEST_ROWS)
    if len(rows.columns) == 1:
        return drawn[:1], np.ones(1)
    if len(drawn) <= most:
        return drawn, rows.shares[drawn]
    drawn, rng = (
        drawn[np.lexsort([rows.shares[drawn], *rows.values[drawn].T])],
        np.random.default_rng(0),
    )
    # Unequal rows are drawn by their weights, so that no heavy one is missed.
    chance = rows.shares[drawn] if np.ptp(rows.shares[drawn]) else None
    return drawn[rng.choice(len(drawn), most, chance is not None, chance)], np.full(most, 1 / most)


def partial_effects(
    rows: Rows, position: int, values: list[Any], contrasts: Array, n_points: int
) -> list[Averages]:
    """Return these `contrasts` of the mean fit at each value, for each smoother of the model."""
    (drawn, shares), found = drawn_rows(rows, len(values), n_points), []
    points, size = rows.with_values(drawn, {position: values}), len(drawn)
    # A value that is also the reference must cancel exactly.
    blocks, seen = np.split(points, len(values)), dict[bytes, int]()
    same = [seen.setdefault(block.tobytes(), index) for index, block in enumerate(blocks)]
    kept = list(seen.values())
    points, contrasts = np.vstack([blocks[i] for i in kept]), contrasts @ np.equal.outer(same, kept)
    mix = sparse.csr_array(sparse.kron(sparse.csr_array(contrasts), shares[None]))
    counted = rows.shares[rows.shares > 0]
    left = float(size < len(counted)) if np.ptp(counted) else 1 - size / len(counted)
    for sums in _sums_by_smoother(rows, points, mix):
        # Where the feature interacts, the mean over some rows is not quite that over all.
        spread = contrasts @ sums.at_points.reshape(-1, size) - sums.mean[:, None]
        found.append(replace(sums, error=sums.error + left * spread @ spread.T / size**2))
    return found


def _sums_by_smoother(rows: Rows, points: Array, mix: sparse.csr_array) -> list[Averages]:
    """With more than two classes, return sums of the logits of their coupled probabilities.

    Each class's own fit estimates the same logit, and so gives the interval.
    """
    model = rows.inner.model
    found = [sums_of_fit(smoother, points, mix, rows.inner) for smoother in smoothers_of(model)]
    if len(found) == 1:
        return found
    pairs = zip(smoothers_of(model), model._fitted.links, strict=True)
    linear = [link.held(*one._place(points, mean_only=True)).linear for one, link in pairs]
    logs = model._fitted.log_probabilities(np.column_stack(linear))
    for index, sums in enumerate(found):
        logits = logs[:, index] - special.logsumexp(np.delete(logs, index, axis=1), axis=1)
        mean = mix @ logits
        found[index] = replace(
            sums, mean=mean, at_points=logits, shift=sums.mean + sums.shift - mean
        )
    return found
