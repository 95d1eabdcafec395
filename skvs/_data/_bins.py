"""A one-feature sample summarized in bins, so that tuning costs the same for any number of rows."""

from dataclasses import dataclass

import numpy as np

from .._utils._arrays import CHUNK, Array, evenly_spaced, run_lengths
from ._sample import Sample

# This moves the edges off round numbers, where regularly spaced rows would lie exactly on them.
_EDGE_SHIFT = 1e-3 * np.pi


@dataclass(frozen=True)
class Bins:
    """Runs of neighbouring rows, with their weighted means and sums of squares about them."""

    starts: Array
    width: Array
    # This is the mean distance between the distinct rows of each bin.
    spacing: Array
    weight: Array
    mass: Array
    noise_mass: Array
    x: Array
    y: Array
    sxx: Array
    sxy: Array
    syy: Array

    def __len__(self) -> int:
        return len(self.x)

    @property
    def precision(self) -> Array:
        """σ² over the variance of each bin's mean."""
        return self.weight**2 / self.mass

    @property
    def count(self) -> Array:
        """The effective number of independent observations in each bin."""
        return self.weight * self.noise_mass / self.mass

    def mass_around(self, x: Array) -> Array:
        """Return the share of the weight that lies nearest to each of the sorted points."""
        cumulative = (np.cumsum(self.weight) - self.weight / 2) / self.weight.sum()
        below = np.interp((x[1:] + x[:-1]) / 2, self.x, cumulative)
        return np.diff(np.concatenate([[0.0], below, [1.0]])) + 1e-9 / len(x)

    def scatter_about(self, slope: Array) -> Array:
        """Return the mean square of y in each bin about a line through the bin's means."""
        return np.maximum(self.syy - slope * (2 * self.sxy - slope * self.sxx), 0.0) / self.weight


def make_bins(sample: Sample, most: int) -> Bins:
    """Cut the sample into at most `most` bins, a compromise of equal widths and equal counts."""
    return bins_at(sample, _bin_starts(sample.X[:, 0], most))


def bins_at(sample: Sample, starts: Array) -> Bins:
    """Return the bins that begin at these rows."""
    x = sample.X[:, 0]
    cuts = np.unique(np.searchsorted(starts, np.arange(0, len(x), CHUNK), side="right") - 1)
    groups = zip(np.split(starts, cuts[1:]), [*starts[cuts[1:]], len(x)], strict=True)
    columns = np.hstack([_moments(sample, part, stop) for part, stop in groups])
    inner = (x[starts[1:]] + x[starts[1:] - 1]) / 2
    edges = np.concatenate([[1.5 * x[0] - x[1] / 2], inner, [1.5 * x[-1] - x[-2] / 2]])
    width = np.diff(edges)
    return Bins(starts, width, width / run_lengths(starts, len(x)), *columns)


def _bin_starts(x: Array, most: int) -> Array:
    if len(x) <= most:
        return np.arange(len(x))
    rows = evenly_spaced(len(x), 64 * most)
    position = (rows / (len(x) - 1) + (x[rows] - x[0]) / (x[-1] - x[0])) / 2
    shares = (np.arange(1, most) + _EDGE_SHIFT) / most
    starts = np.ceil(np.interp(shares, position, rows)).astype(np.intp)
    return np.unique(np.append(0, starts))


def _moments(sample: Sample, starts: Array, stop: int) -> Array:
    rows = slice(starts[0], stop)
    x, y, starts = sample.X[rows, 0], sample.y[rows], starts - starts[0]
    counts = run_lengths(starts, len(x))
    # The sums are taken about each bin's first row, so that little cancels.
    dx, dy = x - np.repeat(x[starts], counts), y - np.repeat(y[starts], counts)
    if sample.repeats:
        weight, mass, noise_mass, scatter = (
            np.add.reduceat(column[rows], starts)
            for column in (sample.weight, sample.tuning_mass, sample.noise_mass, sample.scatter)
        )
        wx, wy = sample.weight[rows] * dx, sample.weight[rows] * dy
    else:
        weight = mass = noise_mass = counts * 1.0
        scatter, wx, wy = counts * 0.0, dx, dy
    sx, sy, sxx, sxy, syy = (
        np.add.reduceat(column, starts) for column in (wx, wy, wx * dx, wx * dy, wy * dy)
    )
    mx, my = sx / weight, sy / weight
    centred = sxx - sx * mx, sxy - sx * my, syy - sy * my + scatter
    return np.array([weight, mass, noise_mass, x[starts] + mx, y[starts] + my, *centred])
