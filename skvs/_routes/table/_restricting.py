"""Holds a tuned table to the smoothing and the monotone features that the caller asks for.

Both are linear maps of the trend's coefficients. `smoothing` also widens the planes' window, and
under a constraint they are learned anew without the monotone features. The terms, the noise and the
tests stay those of the free fit, and the distance from it counts as bias.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._data._restrictions import Restrictions
from ..._data._sample import Sample
from ..._statistics.trend import HeldOut, Trend, monotone_projection, smoothing_map
from ..._utils._arrays import Array
from ._first_stage import FirstStage, without_offsets
from ._planes import Window
from ._skewing import Skewing, with_share
from ._stages import Stages
from ._tuned import TunedTable
from ._tuning import learn_monotone, with_trend

# The neighbours change by at most this factor. More would be slow, so the planes fade instead.
_MOST_WIDENING = 4.0
# A window that is so many times as wide along one feature ignores it.
_MOST_STRETCH = 1e3
# A term that absorbs the effect of others is reported if it explains this share of it.
_TAKEN_OVER = 0.1


def restrict_table(
    free: TunedTable, skew: Callable[[TunedTable], Skewing]
) -> tuple[Stages, Sample, float]:
    """Return a fit's stages, the rows that it keeps, and its share of the skewed planes."""
    asked, skewing = free.first.table.restrictions, skew(free)
    if (first := restrict_trend(free.first, asked)) is free.first:
        return free.stages(skewing, 0.0), free.kept, skewing.share
    before = free.predictions(skewing)
    if asked.directions is None:
        tuned = with_trend(free, first)
    else:
        skewing = skew(tuned := learn_monotone(free, first))
    rows = tuned.validation.held_out
    if asked.is_smoothed:
        validated = tuned.validation.validate(_smoothed_window(skewing.window, tuned, asked))
        skewing = with_share(rows, validated, skewing.share)
    squares = (tuned.predictions(skewing) - before) ** 2
    moved = float(np.average(squares, weights=rows.weight[: len(before)]))
    # Undersmoothing moves the fit by noise, which the variance already counts.
    is_biased = bool(np.max(asked.factors) > 1 or not asked.is_smoothed)
    return tuned.stages(skewing, moved * is_biased), tuned.kept, skewing.share


def smoothed_table(free: TunedTable, asked: Restrictions) -> TunedTable:
    """Return a table that is still being tuned, under the smoothing alone."""
    if not asked.is_smoothed:
        return free
    tuned = with_trend(free, restrict_trend(free.first, asked.only_smoothing))
    window = _smoothed_window(free.validated.window, free, asked)
    return replace(tuned, validated=replace(free.validated, window=window))


def restrict_trend(first: FirstStage, asked: Restrictions) -> FirstStage:
    """Return the first stage under some restrictions, or itself if they ask nothing of it."""
    inverse = first.trend.inverse
    if asked.is_smoothed:
        gram, sums = first.products[:-1, :-1], first.sums.total
        trend, matrix, inverse = smoothing_map(first.trend, gram, sums, asked.factors)
        first = _moved(replace(first, trend=trend.after(matrix)), matrix)
    if asked.directions is not None:
        # The constrained trend keeps the variance of the free one, since on a flat stretch its own
        # would be nearly 0.
        matrix = monotone_projection(first.trend, inverse)
        first = replace(_moved(first, matrix), projection=matrix)
    return first


def _smoothed_window(window: Window, tuned: TunedTable, asked: Restrictions) -> Window:
    """Return the window whose planes have about the variance of this one's, over `smoothing`."""
    if not window.shrinkage:
        return window
    if asked.own_smoothing is not None:
        # The window widens along those features alone. The trend's value comes first.
        factors = np.append(asked.factors, 1.0)[tuned.validation.embedding.feature]
        return replace(window, metric=window.metric / factors.clip(1.0, _MOST_STRETCH)[:, None])
    if asked.is_linear:
        return replace(window, shrinkage=0.0)
    widening = float(np.clip(asked.smoothing, 1 / _MOST_WIDENING, _MOST_WIDENING))
    shrinkage = window.shrinkage * min(widening / asked.smoothing, 1.0) ** 0.5
    return replace(window.widened(np.log(widening)), shrinkage=shrinkage)


def _moved(first: FirstStage, matrix: Array) -> FirstStage:
    """Multiply the coefficients of the trend and of its refits by a matrix."""
    trend, held_out = first.trend, first.held_out
    coefficients = matrix @ trend.coefficients
    levels = trend.levels
    effects = held_out.level_effects
    refits = matrix @ held_out.coefficients
    if levels:
        effects = effects - levels.means @ (refits - held_out.coefficients)
        own = levels.effects - levels.means @ (coefficients - trend.coefficients)
        levels = replace(levels, effects=own)
    evidence = _evidence(trend, first.products[:-1, :-1], coefficients)
    trend = replace(trend, coefficients=coefficients, levels=levels, evidence=evidence)
    table = without_offsets(first.table, trend) if first.table.has_groups else first.table
    return replace(first, table=table, trend=trend, held_out=HeldOut(trend.basis, refits, effects))


def _evidence(trend: Trend, gram: Array, coefficients: Array) -> Array:
    """Return each term's evidence, as far as the restricted coefficients keep its effect."""
    assert trend.evidence is not None
    term = trend.basis.term
    within = gram * (term[:, None] == term) / trend.noise
    old, new = (
        np.bincount(term[1:], (own * (within @ own))[1:], len(trend.evidence))
        for own in (trend.coefficients, coefficients)
    )
    kept = np.divide(new, old, out=np.ones(len(old)), where=new < old)
    return np.maximum(kept * trend.evidence, _TAKEN_OVER * new)
