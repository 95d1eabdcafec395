"""The effect of one feature, averaged over rows (Friedman, 2001), with its error."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Final

import numpy as np
from scipy import sparse, special

from .._data._columns import as_array
from .._data._given_column import GivenColumn
from .._model._averages import Averages, interpolation
from .._utils._arrays import Array, blocks, evenly_spaced, symmetric_root
from ._drawn import draw_rows
from ._sums import sums_of_fit
from ._varied import Rows

_FEWEST_ROWS: Final = 60
_BLOCK: Final = 200
# If drawing rows adds more than this share of a standard error, up to so many times more are drawn.
_NEGLIGIBLE: Final = 0.25
_MOST_GROWTH: Final = 4.0


def partial_effects(
    rows: Rows, settings: dict[int, list[Any]], contrasts: Array, n_points: float = np.inf
) -> list[Averages]:
    """Return these `contrasts` of the mean fit at each value, for each smoother of the model.

    Unless `n_points` limits the values times the rows, a second and larger draw may be made.
    """
    smoothers = rows.inner.model._smoothers
    affordable = min(n_points, *(one._full_fit().most_points for one in smoothers))
    size = max(int(affordable / contrasts.shape[1]), _FEWEST_ROWS)
    found, added = _over_drawn_rows(rows, settings, contrasts, size)
    if added > _NEGLIGIBLE**2 and n_points == np.inf:
        size = int(size * min(1.5 * added / _NEGLIGIBLE**2, _MOST_GROWTH))
        return _over_drawn_rows(rows, settings, contrasts, size)[0]
    return found


def at_many_values(
    effects_at: Callable[[list[Any]], list[Averages]], values: list[Any]
) -> list[Averages]:
    """Take very many numbers a block at a time. Their correlations come from those of a few."""
    is_few = len(values) <= 2 * _BLOCK
    if is_few or not np.isfinite(x := GivenColumn(as_array(values)).values).all():
        return effects_at(values)
    nodes, first = np.unique(x, return_index=True)
    some = evenly_spaced(len(nodes), _BLOCK)
    parts = [effects_at(values[block]) for block in blocks(len(values), _BLOCK)]
    found = []
    for index, coarse in enumerate(effects_at([values[i] for i in first[some]])):
        own = [part[index] for part in parts]
        mean = np.concatenate([one.mean for one in own])
        shift = np.concatenate([one.shift + 0 * one.mean for one in own])
        spread = np.concatenate([one.error.diagonal().clip(0.0) ** 0.5 for one in own])
        root = interpolation(x, nodes[some]) @ symmetric_root(coarse.error)
        root *= (spread / (np.linalg.norm(root, axis=1) + 1e-300))[:, None]
        found.append(replace(coarse, mean=mean, error=root @ root.T, shift=shift))
    return found


def _over_drawn_rows(
    rows: Rows, settings: dict[int, list[Any]], contrasts: Array, size: int
) -> tuple[list[Averages], float]:
    """Return the effects, and the draw's variance over the rest, at nine values in ten."""
    drawn, found, added = draw_rows(rows, settings, size), [], 0.0
    points = rows.with_values(drawn.rows, settings)
    # A value that is also the reference must cancel exactly.
    blocks, seen = np.split(points, contrasts.shape[1]), dict[bytes, int]()
    same = [seen.setdefault(block.tobytes(), index) for index, block in enumerate(blocks)]
    kept = list(seen.values())
    points, contrasts = np.vstack([blocks[i] for i in kept]), contrasts @ np.equal.outer(same, kept)
    mix = sparse.csr_array(sparse.kron(sparse.csr_array(contrasts), drawn.shares[None]))
    for sums in _sums_by_smoother(rows, points, mix):
        error = drawn.sampling_error(contrasts @ sums.at_points.reshape(len(kept), -1))
        added = max(added, np.quantile(error.diagonal() / (sums.std**2 + 1e-300), 0.9))
        found.append(replace(sums, error=sums.error + error))
    return found, added


def _sums_by_smoother(rows: Rows, points: Array, mix: sparse.csr_array) -> list[Averages]:
    """With more than two classes, return sums of the logits of their coupled probabilities.

    Each class's own fit estimates the same logit, and so gives the interval.
    """
    model = rows.inner.model
    found = [sums_of_fit(smoother, points, mix, rows.inner) for smoother in model._smoothers]
    if len(found) == 1:
        return found
    linear = []
    for smoother, link, sums in zip(model._smoothers, model._fitted.links, found, strict=True):
        fit, at = smoother._place(points, mean_only=True)
        # A class's fit levels off only past the data, so within them it need not be asked again.
        is_inside = (at.points == at.points.clip(*fit.sample.bounds)).all()
        linear.append(sums.at_points if is_inside else link.held(fit, at).linear)
    logs = model._fitted.log_probabilities(np.column_stack(linear))
    for index, sums in enumerate(found):
        logits = logs[:, index] - special.logsumexp(np.delete(logs, index, axis=1), axis=1)
        mean = mix @ logits
        shift = sums.mean + sums.shift - mean
        found[index] = replace(sums, mean=mean, at_points=logits, shift=shift)
    return found
