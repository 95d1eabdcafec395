"""The curve as it would be with one kink, and how likely that is.

The pilot's priors round a kink off, so they miss much of the bias that a smoother has there.
"""

import numpy as np
from scipy import special

from .._arrays import Array, softmax
from ._bayes import even_out
from ._pilot import Pilot

# The correlation lengths of the smooth part, as fractions of the range. It is a Gaussian process,
# because a spline is rough enough to pass for a kink.
_LENGTHS = np.array([0.08, 0.15, 0.3, 0.7, 2.0])[:, None, None]
# Its prior variances, against the noise along its leading direction.
_AMPLITUDES = np.exp(np.arange(-3.0, 24.0, 1.5))[:, None]
# Those of the change of slope, against the variance of its estimate beside a plain line.
_KINK_SIZES = np.array([200.0, 3000.0, 50_000.0])[:, None, None, None]
# The log evidence that a kink must gain, and by how much Akaike's criterion may favour the pilot.
# Tuned on the coverage benchmark: laxer limits widen the bands of more smooth curves.
_KINK_COST, _BENEFIT = 1.0, 1.4
_FEWEST_BINS, _MOST_BINS, _PLACES_A_BIN = 12, 200, 4


def kinked_curve(pilot: Pilot) -> tuple[Array, float]:
    """Return the likeliest curve with one kink, at the bins, and the probability of a kink."""
    x, y, root = pilot.bins.x, pilot.bins.y, np.sqrt(pilot.bins.precision / pilot.variance)
    if not _FEWEST_BINS <= len(x) <= _MOST_BINS or pilot.period[0] or pilot.sharp.any():
        return pilot.mean, 0.0
    frames, signal = _smooth_priors(x, root)
    kinks = frames @ (root[:, None] * _kink_shapes(x, pilot.bins.width))
    data, discarded = (frames @ (root * y))[:, None], 1 / (1 + signal)
    plain = -(np.log1p(signal) + discarded * data**2).sum(axis=2) / 2

    # One entry for each size of kink, length, amplitude and place.
    prior = _KINK_SIZES / (kinks[0] ** 2).sum(axis=0)
    pull, precision = (discarded * data) @ kinks, discarded @ kinks**2 + 1 / prior
    evidence = plain[..., None] + (pull**2 / precision - np.log(prior * precision)) / 2
    gain = special.logsumexp(evidence) - np.log(prior.size) - special.logsumexp(plain)

    place = special.logsumexp(evidence, axis=(0, 1, 2)).argmax()
    weights = softmax(evidence[..., place].ravel()).reshape(evidence.shape[:3])
    left = discarded * (data - (pull / precision)[..., place, None] * kinks[:, None, :, place])
    residual = np.tensordot((weights[..., None] * left).sum(axis=(0, 2)), frames)
    # A narrow peak too is fitted better with a kink, but better still by the pilot.
    own = residual @ residual + 2 * (3 + np.sum(weights * (1 - discarded).sum(axis=2)))
    rival = np.sum((root * (y - pilot.mean)) ** 2) + 2 * pilot.leverage.sum()
    chance = special.expit(gain - _KINK_COST) * special.expit(rival - own + _BENEFIT)
    return y - residual / root, float(chance)


def _kink_shapes(x: Array, width: Array) -> Array:
    """Return the mean of |x − place| over each bin, with one column a place."""
    # Near an end, a kink cannot be told from a bend.
    margin, order = max(2, len(x) // 12), np.arange(len(x))
    places = np.interp(np.arange(margin, len(x) - 1 - margin, 1 / _PLACES_A_BIN), order, x)
    distance, half = np.abs(x[:, None] - places), width[:, None] / 2
    return distance + np.maximum(half - distance, 0.0) ** 2 / (2 * half + 1e-300)


def _smooth_priors(x: Array, root: Array) -> tuple[Array, Array]:
    """Return each prior's components beside a line, as rows, and their signal over the noise."""
    rest = np.linalg.qr(root[:, None] * np.column_stack([np.ones(len(x)), x]), "complete")[0][:, 2:]
    t, scaled = even_out(x), root[:, None] * rest
    covariances = np.exp(-0.5 * ((t[:, None] - t) / _LENGTHS) ** 2)
    values, vectors = np.linalg.eigh(scaled.T @ covariances @ scaled)
    spectrum = values.clip(0.0) / values[:, -1:]
    return (rest @ vectors).transpose(0, 2, 1), _AMPLITUDES * spectrum[:, None]
