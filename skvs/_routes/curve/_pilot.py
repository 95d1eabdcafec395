"""A first, Bayesian look at a one-feature sample: where the curve bends, and how noisy it is.

The pilot only informs the choice of bandwidths. No prediction is taken from it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._data._bins import Bins, make_bins
from ..._data._sample import Sample
from ..._data._warp import Warp
from ..._statistics.fields._bayes import (
    PriorFamily,
    adapted_probability,
    chord,
    cyclic_spline_basis,
    even_out,
    local_roughness,
    spline_basis,
)
from ..._statistics.fields._field import Field
from ..._statistics.fields._oracle import Oracle
from ..._statistics.fields._profiles import NOISE_FLOOR, ProfileSmoother
from ..._statistics.noise._model import NoiseModel
from ..._utils._arrays import Array, run_lengths
from ._differences import (
    MOST_TRIPLES,
    SharpFeatures,
    find_edges_of_zeros,
    find_sharp_features,
    observed_roughness,
    rough_noise,
)
from ._jumps import find_jump
from ._tails import Tails

_MOST_BINS = 512
# The log noise that weights a discrete y is drawn toward its mean by this share. More finds fainter
# bumps in a rare rate, and follows more chance clusters in a flat one.
_DISCRETE_POOLING = 0.7
# The rest are tuned on the accuracy benchmark. At first there are 8 n^0.3 bins, and at most 128.
# More resolve more, and the time grows as their cube.
_FIRST_BINS = 8, 0.3, 128
# The bins are too coarse if the mean leverage of three neighbours, or of all bins, passes these.
_STRAINED, _UNRESOLVED = 0.65, 0.6
# Scatter counts as structure once it is this multiple of the noise in all bins, or in one. Lower
# limits find fainter wiggles, and refine the bins of more plain samples.
_HIDDEN, _OUTSTANDING = 1.25, 1.5
# The noise of a discrete y is at least this share of its mean. More is safer in quiet stretches.
_DISCRETE_FLOOR = 0.05
# For each degree of freedom that the pilot uses, the difference-based estimate of the noise gets
# this weight.
_BACKUP = 0.05
# Correlation lengths of m″, as fractions of the range, tried beside the spline's zero.
_LENGTHS = (0.07, 0.3)
# The prior on m itself has this correlation length. Priors on m″ would treat a faint wave as noise.
_WAVE_LENGTH = 0.06
# Away from sharp features, the roughness over the variance of the mean of y is one of these. They
# span from a nearly straight line to a few dozen bends.
_BACKGROUND_ROUGHNESS = (1e1, 1e3, 1e5, 1e7)
# Each factor of e in the distance to a sharp feature counts as this many degrees of freedom.
_APPROACH = 3.0
# The local roughness is updated this often, and is pooled over so many degrees of freedom.
_ROUGHNESS_STEPS, _ROUGHNESS_REACH = 4, 1.0
# Under the automatic rule, gaps get points that lie at most this share of the range apart.
_WIDEST_STEP = 1 / 16


@dataclass(frozen=True)
class Pilot:
    """The posterior of the curve at some points. It is `resolved` if the bins are fine enough."""

    bins: Bins
    # These are the means of the bins, and points in any wide gaps between them.
    x: Array
    mean: Array
    covariance: Array
    # This is the weight of each bin in its own fit.
    leverage: Array
    noise: Field
    resolved: bool
    has_sharp_features: bool
    # Each bin's position along the curve is counted in the pilot's degrees of freedom.
    progress: Array
    # This is the long-run variance of the noise in each bin.
    variance: Array
    period: Array

    @property
    def of_bins(self) -> Array:
        """The place of each bin among the points."""
        return np.searchsorted(self.x, self.bins.x)


class _Posterior(NamedTuple):
    x: Array
    mean: Array
    covariance: Array
    leverage: Array


def profile_smoother(sample: Sample, bins: Bins) -> ProfileSmoother:
    return ProfileSmoother(bins.x, bins.count, len(sample.y), bool(sample.period[0]))


def _progress(bins: Bins, leverage: Array, sharp: Array) -> Array:
    progress = np.cumsum(leverage) - leverage / 2
    if sharp.any():
        # The best window shrinks with the distance to a feature, even on a flat stretch.
        distance = (np.abs(bins.x[:, None] - bins.x[sharp]) + bins.width[sharp]).min(axis=1)
        progress[1:] += _APPROACH * np.cumsum(np.abs(np.diff(np.log(distance))))
    return progress


def fit_pilot(
    sample: Sample, oracle: Oracle | None, model: NoiseModel, is_automatic: bool
) -> Pilot:
    """Fit the pilot, and under the automatic rule again if its residuals show a jump."""
    pilot = _refine_bins(sample, oracle, model, is_automatic, None)
    if is_automatic and pilot.resolved and not (model.known or sample.period[0]):
        mean, freedom = pilot.mean[pilot.of_bins], pilot.leverage.sum()
        if (jump := find_jump(sample, pilot.bins, mean, freedom, pilot.noise)) is not None:
            pilot = _refine_bins(sample, oracle, model, is_automatic, jump)
    return _unsure_of(sample.warp, pilot) if sample.warp else pilot


def _unsure_of(warp: Warp, pilot: Pilot) -> Pilot:
    """Add the uncertainty of the warp, which was chosen to make the curve as straight as can be.

    The curve may differ as it would in another warp, by two or three standard errors at most.
    """
    covariance, root = pilot.covariance, np.sqrt(pilot.bins.precision / pilot.variance)
    for factor in (1 / 3, 3):
        moved = warp.widened(factor)(warp.inverse(pilot.x))
        change = np.interp(moved, pilot.x, pilot.mean) - pilot.mean
        squares = np.polyfit(pilot.bins.x, change[pilot.of_bins], 1, full=True, w=root)[1].sum()
        covariance = covariance + np.outer(change, change) / (1 + squares / 4)
    return replace(pilot, covariance=covariance)


def _refine_bins(
    sample: Sample, oracle: Oracle | None, model: NoiseModel, fills_gaps: bool, jump: Array | None
) -> Pilot:
    """Fit the pilot on finer and finer bins, until they can follow the curve."""
    n_distinct = len(sample.y)
    factor, power, most = _FIRST_BINS
    size = int(min(factor * n_distinct**power, most))
    bins = make_bins(sample, size)
    # A pass over all rows of a large sample is made only if some bin has excess scatter.
    worth_a_look = n_distinct <= MOST_TRIPLES or _has_outstanding_bin(bins)
    sharp = find_sharp_features(sample) if worth_a_look and not (oracle or model.known) else None
    if model.expansion and model.known:
        sharp = find_edges_of_zeros(sample, model.expansion)
    if jump is not None:
        sharp = sharp or SharpFeatures(np.zeros(n_distinct), None, 0.0)
        sharp.certainty[jump] = 1.0
    while True:
        last = size >= min(n_distinct, _MOST_BINS)
        if sharp is not None:
            bins = sharp.bins(sample, bins, _MOST_BINS) or bins
        if pilot := _fit_on_bins(sample, bins, oracle, model, sharp, last, fills_gaps):
            return pilot
        size = min(2 * size if 3 * size < n_distinct else n_distinct, _MOST_BINS)
        bins = make_bins(sample, size)


def _has_outstanding_bin(bins: Bins) -> bool:
    scatter = bins.scatter_about(bins.sxy / np.maximum(bins.sxx, 1e-300))
    return bool(np.any(scatter > _OUTSTANDING * ndimage.median_filter(scatter, 9, mode="mirror")))


def _fit_on_bins(
    sample: Sample,
    bins: Bins,
    oracle: Oracle | None,
    model: NoiseModel,
    sharp: SharpFeatures | None,
    last: bool,
    fills_gaps: bool,
) -> Pilot | None:
    period, inflation = sample.period, model.inflation
    points, posterior = bins.x[:, None], partial(_posterior, bool(period[0]), fills_gaps)
    if np.ndim(inflation):
        inflation = np.add.reduceat(inflation * sample.tuning_mass, bins.starts) / bins.mass
    at_features = np.maximum.reduceat(sharp.certainty, bins.starts) if sharp else 0 * bins.width

    def pilot(found: _Posterior, noise: Field, resolved: bool) -> Pilot:
        progress = _progress(bins, found.leverage, is_sharp := at_features > 0.5)
        has_features, variance = bool(is_sharp.any() and not given), noise(points) * inflation
        return Pilot(bins, *found, noise, bool(resolved), has_features, progress, variance, period)

    if given := oracle.noise if oracle else model.known:
        values = replace(bins, y=oracle.mean(bins.x)) if oracle else bins
        found = posterior(values, given(points) * inflation, 1e6, at_features)
        if _is_strained(found.leverage * (at_features == 0)) and not last:
            return None
        if oracle:
            truth = found._replace(mean=values.y, covariance=0 * found.covariance)
            return pilot(truth, given, True)
        is_fine = found.leverage.mean() < _UNRESOLVED
        return pilot(found, given, len(bins) == len(sample.y) or is_fine)

    profiles = profile_smoother(sample, bins)
    total, freedom, zeros = rough_noise(sample, bins, sharp)
    # A y that takes few values has stretches without any scatter, but not without noise.
    floor = _DISCRETE_FLOOR * zeros
    noise = profiles.fit(total, freedom, shape=0.5, floor=floor)
    variance = noise(points)
    rough = (total / variance).sum() / freedom.sum()
    hidden = len(bins) < len(sample.y) and hides_structure(bins, variance, rough)
    if hidden and not last:
        return None
    # A rare event raises the local variance, so inverse-variance weights would hide a bump in the
    # rate.
    pooled = total.sum() / freedom.sum() + NOISE_FLOOR
    tempered = variance * (pooled / variance) ** (_DISCRETE_POOLING * zeros)
    found = posterior(bins, tempered * inflation, 2 + freedom.sum() / 2, at_features)
    x, mean, _, leverage = found
    # At a sharp feature the pilot is meant to pass through the rows.
    strain = leverage * ~((at_features > 0) & (run_lengths(bins.starts, len(sample.y)) == 1))
    if _is_strained(strain) and not last:
        return None
    resolved = len(bins) == len(sample.y) or not (hidden or strain.mean() > _UNRESOLVED)
    if resolved:
        fitted, slopes = (part[np.searchsorted(x, bins.x)] for part in (mean, _slopes(x, mean)))
        squares = bins.scatter_about(slopes) + (bins.y - fitted) ** 2
        tails = Tails.of(sample, bins, fitted, slopes, variance)
        left = np.maximum(bins.count - leverage, 0.0)
        # Where the pilot interpolates, the estimate from differences is all that is left.
        total, backup = (bins.precision * squares - tails.excess).clip(0.0), _BACKUP * leverage
        total += backup * variance
        noise = profiles.fit(total, left + backup, shape=0.5, floor=floor, sharp=True)
        noise = tails.restore(noise, bins, bool(period[0]))
    return pilot(found, noise, resolved)


def _slopes(x: Array, y: Array) -> Array:
    return np.gradient(y, x, edge_order=1)


def hides_structure(bins: Bins, variance: Array, rough: float) -> bool:
    """Whether y varies more within the bins than between neighbouring rows."""
    within = bins.precision @ (bins.scatter_about(_slopes(bins.x, bins.y)) / variance)
    freedom = max((bins.count - 1).sum(), 1.0)
    return bool(within / freedom > max(rough, 1e-3) * (_HIDDEN + 3 / freedom**0.5))


def _is_strained(leverage: Array) -> bool:
    """Whether the pilot nearly interpolates some run of bins."""
    return bool(np.convolve(leverage[1:-1], np.ones(3) / 3).max() > _STRAINED)


def _posterior(
    cyclic: bool,
    fills_gaps: bool,
    bins: Bins,
    variance: Array,
    certainty: float,
    at_features: Array,
) -> _Posterior:
    """Return the curve's posterior mean, covariance and leverage, averaged over the priors."""
    x = _with_gaps_filled(bins.x) if fills_gaps else bins.x
    y, filled = np.interp(x, bins.x, bins.y), np.searchsorted(x, bins.x)
    n_empty = len(x) - len(bins)
    precision = 1e-8 * np.interp(x, bins.x, bins.precision / variance)
    precision[filled] = bins.precision / variance
    if cyclic:
        t, inner, line = x, slice(None), np.ones((len(x), 1))
        (basis, steps), distance = cyclic_spline_basis(t), chord(t[:, None] - t)
    else:
        t, inner = even_out(x), slice(1, -1)
        line = np.column_stack([np.ones(len(t)), x - x[len(t) // 2]])
        (basis, steps), distance = spline_basis(t), t[:, None] - t
    squares = distance[inner, inner] ** 2
    both_steps = np.sqrt(np.outer(steps, steps))
    smooth = (np.exp(-squares / (2 * size**2)) * both_steps for size in _LENGTHS)
    correlations = np.array([np.eye(len(steps)), *smooth])
    wave = np.exp(-(distance**2) / (2 * _WAVE_LENGTH**2))
    even = PriorFamily(precision, line, np.array([*(basis @ correlations @ basis.T), wave]))
    first = even.fit(y, certainty, n_empty)
    if at_features.any():
        # The adaptation below takes small steps, and a feature is rougher by many powers of ten.
        observed = np.pad(observed_roughness(t, y), 1, "edge")
        seen = np.interp(x, bins.x, at_features)[inner] * observed[inner] / (4 * steps)
        roughness = seen + np.array(_BACKGROUND_ROUGHNESS)[:, None, None] / precision.sum()
        uneven = PriorFamily(precision, line, basis * roughness @ basis.T)
    else:
        basis = basis * local_roughness(even, first, basis, y, _ROUGHNESS_STEPS, _ROUGHNESS_REACH)
        uneven = PriorFamily(precision, line, basis @ correlations[:2] @ basis.T)
    second = uneven.fit(y, certainty, n_empty)

    p = adapted_probability(first, second)
    covariance = (1 - p) * even.covariance(first) + p * uneven.covariance(second)
    leverage = (1 - p) * even.leverage(first) + p * uneven.leverage(second)
    return _Posterior(x, (1 - p) * first.mean + p * second.mean, covariance, leverage[filled])


def _with_gaps_filled(x: Array) -> Array:
    # The margin keeps rounding from deciding on even steps.
    steps = np.append(0, np.cumsum(np.ceil(np.diff(x) / _WIDEST_STEP - 1e-6).clip(1)))
    return np.interp(np.arange(steps[-1] + 1), steps, x)
