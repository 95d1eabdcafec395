"""Rows at one x may share their noise, as the visits of one person do. They then count as one."""

import numpy as np

from .._data._repeats import LEAST_TIES
from .._fields._profiles import MEDIAN_SQUARE
from ._likelihood import Likelihood, Working

# Fewer tied values than this cannot tell a curve from what their rows share.
_FEWEST_TIED = 20
# Their totals must vary this many times as much as the rows say, and by so many standard errors.
_CLUSTERED, _SCORE = 1.2, 2.5
# A square counts up to this size, so that a few peaks or holidays do not decide.
_LARGEST_SQUARE = 8.0
# Up to so many values, such as hours, each has a mean of its own if most totals vary this many
# times as much.
_FEW_VALUES, _OWN_MEANS = 60, 12.0


def may_share_noise(likelihood: Likelihood) -> bool:
    """If all features are categories, each x is a cell whose own mean is wanted."""
    sample = likelihood.sample
    has_ties = np.count_nonzero(sample.count > LEAST_TIES) >= _FEWEST_TIED
    return bool(has_ties and not (likelihood.is_fixed or sample.n_levels.all()))


def share_noise(likelihood: Likelihood, of_rows: Working, of_totals: Working) -> bool:
    """Whether the totals scatter more about their own trend than the rows' dispersion allows."""
    linear, trend = of_totals.expansion.linear, of_totals.expansion.trend
    sample, expansion, _ = likelihood.about(linear, of_rows.dispersion)
    assert trend is not None
    expected = expansion.noise * max(1 - trend.blended_freedom / len(linear), 0.1)
    squares = ((sample.y - linear) ** 2 * sample.precision / expected)[sample.count > LEAST_TIES]
    excess = np.minimum(squares, _LARGEST_SQUARE) - 1
    is_sure = excess.sum() > _SCORE * np.linalg.norm(excess) and excess.mean() > _CLUSTERED - 1
    has_own_means = len(squares) <= _FEW_VALUES and np.median(squares) > _OWN_MEANS * MEDIAN_SQUARE
    return bool(is_sure and not has_own_means)
