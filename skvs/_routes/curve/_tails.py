"""The noise along a curve whose errors may have long tails.

A single large error makes a peak in the smoothed squares. So each square is winsorized, the rest
gives the profile of the noise, and what was cut off is put back as a slowly varying factor.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._data._bins import Bins
from ..._data._sample import Sample
from ..._statistics.fields._field import Field
from ..._statistics.fields._profiles import ProfileSmoother
from ..._utils._arrays import Array, run_lengths

# A square is cut at this multiple of the local variance, which 0.2% of normal errors pass.
_LARGEST_SQUARE = 10.0
# The factor is estimated in so many stretches of x.
_STRETCHES = 8
# A large y that recurs in more bins than this is an event, such as a 1 among zeros, and is kept.
_MOST_RECURRENCES = 2


class Tails(NamedTuple):
    """For each bin, the sum of what was cut from its squares, and the sum of the cuts squared."""

    excess: Array
    squared: Array

    @classmethod
    def of(cls, sample: Sample, bins: Bins, mean: Array, slope: Array, rough: Array) -> "Tails":
        """Winsorize the errors about a line in each bin, given a `rough` variance there."""
        repeats = sample.repeats
        if not len(y := repeats.row_y if repeats else sample.y) or not _has_all_ties(sample):
            return cls(0 * mean, 0 * mean)
        lengths = run_lengths(bins.starts, len(sample.y))
        errors = np.repeat(slope, lengths)
        errors *= sample.X[:, 0]
        errors += np.repeat(mean - slope * bins.x, lengths)
        if repeats is None:
            errors -= y
            starts, weight = bins.starts, None
        else:
            # Each row counts as so many observations, and its error is scaled to their variance.
            precision = (sample.weight / sample.noise_mass)[repeats.group]
            errors = (errors[repeats.group] - y) * np.sqrt(precision)
            starts = np.searchsorted(repeats.group, bins.starts)
            weight = repeats.row_weight / precision
        errors = np.abs(errors, out=errors)
        # A true burst of noise raises the mean absolute error, which one row hardly does.
        usual = np.add.reduceat(errors if weight is None else weight * errors, starts)
        cut = _LARGEST_SQUARE * np.maximum(rough, np.pi / 2 * (usual / bins.noise_mass) ** 2)
        large = np.flatnonzero(errors > np.repeat(cut**0.5, run_lengths(starts, len(errors))))
        owner = np.searchsorted(starts, large, side="right") - 1
        value = np.unique(y[large], return_inverse=True)[1]
        n_bins = np.bincount(np.unique(value * len(bins) + owner) // len(bins))
        excess = (errors[large] ** 2 - cut[owner]) * (n_bins[value] <= _MOST_RECURRENCES)
        share = (bins.precision / bins.weight)[owner] * (1.0 if weight is None else weight[large])
        return cls(*(np.bincount(owner, share * excess**power, len(bins)) for power in (1, 2)))

    def restore(self, winsorized: Field, bins: Bins, cyclic: bool) -> Field:
        """Return the variance of the noise, given the profile of the winsorized squares."""
        if not self.excess.any():
            return winsorized
        variance = winsorized(bins.x[:, None])
        shape = bins.count.sum() / np.sum(self.squared / variance**2)
        smoother = ProfileSmoother(bins.x, bins.count, cyclic=cyclic, size=_STRETCHES)
        factor = smoother.fit(bins.count + self.excess / variance, bins.count, min(shape, 1e6))
        return winsorized.over(replace(factor, values=[-factor.values[0]]))


def _has_all_ties(sample: Sample) -> bool:
    """A summary keeps only a few of the tied rows, whose excess would be mostly sampling error."""
    if (repeats := sample.repeats) is None:
        return True
    scatter = repeats.row_weight @ np.square(repeats.row_y - sample.y[repeats.group])
    return bool(np.isclose(scatter, sample.scatter.sum(), rtol=1e-6, atol=1e-12))
