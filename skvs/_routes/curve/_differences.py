"""A rough estimate of the noise along one feature, from differences between neighbouring rows.

The differences hold the curve's bends as well as the noise. Where the noise
is low, a peak dominates them, and would pass for a noisy stretch that is best smoothed away. But
differences of noise are the same at every lag, and those of a curve grow with the lag.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..._data._bins import Bins, bins_at
from ..._data._sample import Sample
from ..._statistics.fields._profiles import MEDIAN_SQUARE, NOISE_FLOOR
from ..._statistics.noise._diagnostics import chord_squares, triples
from ..._statistics.trend import Expansion
from ..._utils._arrays import Array, evenly_spaced, ramp, run_lengths

# A larger sample gives its rough noise from this many triples of rows.
MOST_TRIPLES = 20_000
# This window of five rows is about the narrowest feature that can be told from one wild value.
_WINDOW = np.array([1, 2, 3, 2, 1]) / 9
# For a lag: the growth of the squared differences from lag 1, between which a burst comes to count
# as a feature. Noise and a wild value give 1, and three equal wild values 4.5. A Gaussian peak
# whose standard deviation is one row gives 10 at lag 3, and a jump gives the lag.
_GROWTH = {3: (4.5, 7.0), 8: (4.5, 6.0)}
# A burst is a run of rows whose squared differences are `_RAISED` times the surrounding ones. It
# comes to count as a feature over the range `_STANDS_OUT`, which normal noise seldom reaches.
_RAISED, _STANDS_OUT = 3.0, (8.0, 16.0)
# A feature stands out from the noise of other rows, and fewer than this cannot tell that noise.
_FEWEST_OTHERS = 10
# A noise variance below this share of the largest squared difference is lost in rounding.
_LEAST_NOISE = 1e-8
# A run of so many rows without an event counts as a true zero rate if as many rows beside it hold
# this number of events.
_RUN, _EVENTS_BESIDE = 5, 25.0


@dataclass(frozen=True)
class SharpFeatures:
    """The certainty that each row is part of a peak or a jump, and the noise variance around it."""

    certainty: Array
    noise: Array | None
    floor: float

    def bins(self, sample: Sample, coarse: Bins, most: int) -> Bins | None:
        """Give each row of a feature its own bin, or return None if that takes too many."""
        starts = np.union1d(coarse.starts, np.flatnonzero(self.certainty > 0))
        while len(starts) <= most:
            # Bins grow gradually away from a feature, so that windows near it see even rows.
            lengths = run_lengths(starts, len(sample.y))
            uneven = lengths > 2 * ndimage.minimum_filter1d(lengths, 5)
            if not uneven.any():
                return bins_at(sample, starts)
            starts = np.union1d(starts, (starts + lengths // 2)[uneven])
        return None


def find_sharp_features(sample: Sample) -> SharpFeatures | None:
    """Return the features of a sample with one feature, or None if it has none."""
    size = len(sample.y)
    if size < 4 * min(_GROWTH):
        return None
    squares = _squares_at_lag(sample, 1)
    floor = _LEAST_NOISE * squares.max() + NOISE_FLOOR
    local = np.convolve(squares, _WINDOW, "same")
    usual = _by_blocks(squares, np.median) / MEDIAN_SQUARE
    ratio = local / (usual + floor)
    if ratio.max() < _STANDS_OUT[0]:
        return None
    burst = _bursts(ratio, min(_GROWTH))
    smooth = np.zeros(burst.max() + 1)
    for lag in (lag for lag in _GROWTH if size >= 4 * lag):
        wide = _bursts(ratio, lag)
        at_lag = np.bincount(wide, _squares_at_lag(sample, lag))
        growth = at_lag / (np.bincount(wide, squares) + floor)
        np.maximum.at(smooth, burst[burst > 0], ramp(growth, *_GROWTH[lag])[wide[burst > 0]])
    if not smooth.any():
        return None

    # The noise may have heavy tails, so a burst is compared with the mean square and not the
    # median.
    others = 1 - smooth[burst]
    # A burst may take in nearly all of a few rows, so the median counts as one more row.
    total, count = (_by_blocks(part, np.mean) for part in (squares * others, others))
    noise = (total + usual / size) / (count + 1 / size) + floor
    height = ndimage.maximum(local / noise, burst, np.arange(len(smooth)))
    certainty = (smooth * ramp(height, *_STANDS_OUT))[burst] * (others.sum() >= _FEWEST_OTHERS)
    return SharpFeatures(certainty, noise, floor) if certainty.any() else None


def find_edges_of_zeros(sample: Sample, expansion: Expansion) -> SharpFeatures | None:
    """Return the places where rows with many events border on a run of rows without any.

    The jump is infinite on the scale of the link, and the run has too little weight to reveal it.
    """
    y, size = expansion.observed(sample.y), len(sample.y)
    is_empty = (y < 1e-9 * y.max()) | (y > expansion.family.top - 1e-9)
    # About so many events would make a row as precise as it is.
    events = sample.precision / expansion.noise * ~is_empty
    if size < 2 * _RUN:
        return None
    empty, held = (sliding_window_view(part, _RUN).sum(axis=1) for part in (is_empty, events))
    before, after, is_edge = slice(None, -_RUN), slice(_RUN, None), np.zeros(size, dtype=bool)
    for run, beside in ((before, after), (after, before)):
        is_full = (empty[beside] == 0) & (held[beside] > _EVENTS_BESIDE)
        is_edge[_RUN : size - _RUN + 1] |= (empty[run] == _RUN) & is_full
    certainty = 1.0 * (is_edge | np.roll(is_edge, -1))
    return SharpFeatures(certainty, np.zeros(size), 0.0) if is_edge.any() else None


def observed_roughness(t: Array, y: Array) -> Array:
    """Return the squared change of slope around each inner `t`."""
    return ndimage.convolve1d(np.diff(np.diff(y) / np.diff(t)) ** 2, _WINDOW)


def _bursts(ratio: Array, lag: int) -> Array:
    """Number the runs of rows whose differences at this lag meet a raised row. Others get 0."""
    return ndimage.label(ndimage.maximum_filter1d(ratio > _RAISED, 2 * lag + 1))[0]


def _squares_at_lag(sample: Sample, lag: int) -> Array:
    return np.pad(_pseudo_squares(sample, np.arange(lag, len(sample.y) - lag), lag), lag)


def _by_blocks(values: Array, average: Callable[[Array], Any]) -> Array:
    """Return a running average over about a quarter of the rows, and at least 25 of them."""
    width = min(max(25, len(values) // 4), len(values))
    starts = np.unique(np.linspace(0, len(values) - width, 7).astype(np.intp))
    averages = [average(values[start : start + width]) for start in starts]
    return np.interp(np.arange(len(values)), starts + (width - 1) / 2, averages)


def _pseudo_squares(sample: Sample, middle: Array, lag: int = 1) -> Array:
    three = triples(middle, lag)
    return chord_squares(sample.X[:, 0][three], sample.y[three], 1 / sample.precision[three])


def rough_noise(
    sample: Sample, bins: Bins, sharp: SharpFeatures | None = None
) -> tuple[Array, Array, float]:
    """Return each bin's sum of squares and degrees of freedom, with no fit of the mean.

    They come from tied rows and from pseudo-residuals. The last value is the fraction of those
    that are zero, which marks a discrete y.
    """
    size = len(sample.y)
    middle = 1 + evenly_spaced(size - 2, max(MOST_TRIPLES, 40 * len(bins)))
    squares = _pseudo_squares(sample, middle)
    zeros = float(np.mean(squares <= NOISE_FLOOR))
    if sharp is not None and sharp.noise is not None:
        squares += sharp.certainty[middle] * (sharp.noise[middle] - squares) + sharp.floor
    # Neighbouring triples overlap, so each counts as less than one observation.
    information = np.full(len(middle), 0.5 if len(middle) == size - 2 else 1.0)
    total, freedom = np.zeros(len(bins)), np.zeros(len(bins))
    if sample.repeats:
        # Replicates estimate the noise without bias, so their estimate dominates where there are
        # many.
        count = sample.count[triples(middle)]
        information /= np.maximum(count.min(axis=0), 1.0) ** 2
        total, freedom = (np.add.reduceat(part, bins.starts) for part in sample.pure_error())
    labels = np.searchsorted(bins.starts, middle, side="right") - 1
    total += np.bincount(labels, information * squares, len(bins))
    freedom += np.bincount(labels, information, len(bins))
    return total, freedom, zeros
