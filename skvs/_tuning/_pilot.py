"""A first, Bayesian look at a one-feature sample: where the curve bends, and how noisy it is.

The pilot only informs the choice of bandwidths. No prediction is taken from it.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, softmax
from .._field import Field
from .._sample import Sample
from ._bayes import PriorFamily, even_out
from ._bins import Bins, make_bins
from ._oracle import Oracle
from ._profiles import ProfileSmoother, density_from_spacings, rough_noise

_MOST_BINS = 512
# Correlation lengths of m″, as fractions of the range. Zero gives the cubic smoothing spline.
_LENGTHS = (0.0, 0.07, 0.3)
# What a prior whose roughness varies along x pays, in log evidence, for being fitted to the data.
_ADAPTATION_COST = 4.0


@dataclass(frozen=True)
class Pilot:
    """The posterior of the curve at the bins. It is `resolved` if the bins are fine enough."""

    bins: Bins
    mean: Array
    covariance: Array
    leverage: Array
    noise: Field
    profiles: ProfileSmoother
    resolved: bool

    @property
    def progress(self) -> Array:
        """Position along the curve, counted in the pilot's degrees of freedom."""
        return np.cumsum(self.leverage) - self.leverage / 2

    def density(self) -> Field:
        bins = self.bins
        return density_from_spacings(self.profiles, bins.width, bins.weight, bins.count)


def fit_pilot(sample: Sample, oracle: Oracle | None) -> Pilot:
    """Fit the pilot, on finer and finer bins until they can follow the curve."""
    n_distinct = len(sample.y)
    size = int(min(10 * n_distinct**0.3, 128))
    while True:
        last = size >= min(n_distinct, _MOST_BINS)
        pilot = _fit_on_bins(sample, make_bins(sample, size), oracle, last)
        if pilot is not None:
            return pilot
        size = min(2 * size if 3 * size < n_distinct else n_distinct, _MOST_BINS)


def _fit_on_bins(sample: Sample, bins: Bins, oracle: Oracle | None, last: bool) -> Pilot | None:
    profiles = ProfileSmoother(bins.x, bins.count)
    points = bins.x[:, None]
    if oracle is not None:
        truth = replace(bins, y=oracle.mean(bins.x))
        _, covariance, leverage = _posterior(truth, oracle.noise(points), certainty=1e6)
        if _is_strained(leverage) and not last:
            return None
        return Pilot(bins, truth.y, 0 * covariance, leverage, oracle.noise, profiles, True)

    total, freedom, zeros = rough_noise(sample, bins)
    # A y that takes few values has stretches without any scatter, but not without noise.
    floor = 0.05 * zeros
    noise = profiles.fit(total, freedom, shape=0.5, floor=floor)
    variance = noise(points)
    rough = (total / variance).sum() / freedom.sum()
    hidden = len(bins) < len(sample.y) and _hides_structure(bins, variance, rough)
    if hidden and not last:
        return None
    mean, covariance, leverage = _posterior(bins, variance, certainty=2 + freedom.sum() / 2)
    if _is_strained(leverage) and not last:
        return None
    resolved = len(bins) == len(sample.y) or not (hidden or leverage.mean() > 0.6)
    if resolved:
        squares = bins.scatter_about(_slopes(bins.x, mean)) + (bins.y - mean) ** 2
        # Where the pilot interpolates, the rough estimate is all that is left.
        backup = 0.05 * leverage
        noise = profiles.fit(
            bins.count * squares + backup * variance,
            np.maximum(bins.count - leverage, 0.0) + backup,
            shape=0.5,
            floor=floor,
        )
    return Pilot(bins, mean, covariance, leverage, noise, profiles, resolved)


def _slopes(x: Array, y: Array) -> Array:
    return np.gradient(y, x, edge_order=1)


def _hides_structure(bins: Bins, variance: Array, rough: float) -> bool:
    """Whether y varies more within the bins than between neighbouring rows."""
    freedom = max((bins.count - 1).sum(), 1.0)
    within = bins.count @ (bins.scatter_about(_slopes(bins.x, bins.y)) / variance) / freedom
    return bool(within > max(rough, 1e-3) * (1.25 + 3 / freedom**0.5))


def _is_strained(leverage: Array) -> bool:
    """Whether the pilot nearly interpolates some run of bins."""
    return bool(np.convolve(leverage[1:-1], np.ones(3) / 3).max() > 0.65)


def _posterior(bins: Bins, variance: Array, certainty: float) -> tuple[Array, Array, Array]:
    """Return the curve's posterior mean, covariance and leverage, under priors on m″."""
    t = even_out(bins.x)
    knots, steps = t[1:-1], (t[2:] - t[:-2]) / 2
    # Twice integrated, up to a line: the fit that is left to the free columns.
    integral = np.abs(t[:, None] - knots) * steps
    squares = (knots[:, None] - knots) ** 2
    correlations = np.array(
        [
            np.exp(-squares / (2 * length**2)) if length else np.diag(1 / steps)
            for length in _LENGTHS
        ]
    )
    precision = bins.count / variance
    line = np.column_stack([np.ones(len(t)), bins.x - bins.x[len(t) // 2]])

    even = PriorFamily(precision, line, integral @ correlations @ integral.T)
    first = even.fit(bins.y, certainty)
    basis = even.whiten(integral / np.sqrt(steps)) * np.sqrt(first.amplitude[0])
    integral = integral * _local_roughness(
        basis, even.whiten(bins.y[:, None])[:, 0], first.dispersion
    )
    uneven = PriorFamily(precision, line, integral @ correlations[:2] @ integral.T)
    second = uneven.fit(bins.y, certainty)

    a, b = softmax(np.array([first.log_evidence, second.log_evidence - _ADAPTATION_COST]))
    return (
        a * first.mean + b * second.mean,
        a * even.covariance(first) + b * uneven.covariance(second),
        a * even.leverage(first) + b * uneven.leverage(second),
    )


def _local_roughness(basis: Array, values: Array, dispersion: float) -> Array:
    """Return the size of m″ along x, relative to the spline's, by MacKay's update made local."""
    gram, projection = basis.T @ basis, basis.T @ values
    identity = np.eye(len(gram))
    scale = np.ones(len(gram))
    window = None
    for _ in range(4):
        system = gram * np.outer(scale, scale)
        # The second term keeps the system regular when the data are free of noise.
        inverse = np.linalg.inv(system + identity * (1 + 1e-13 * system.diagonal()))
        coefficients = inverse @ (scale * projection)
        freedom = np.clip(1 - inverse.diagonal(), 1e-12, 1.0)
        if window is None:
            progress = np.cumsum(freedom) - freedom / 2
            window = np.exp(-0.5 * np.minimum(((progress[:, None] - progress) / 1.5) ** 2, 200))
        ratio = (window @ coefficients**2 / dispersion + 0.5) / (window @ freedom + 0.5)
        scale = scale * np.minimum(ratio, 100.0) ** 0.75
    return scale
