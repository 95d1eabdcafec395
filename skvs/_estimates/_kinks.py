"""The curve as it would be with one kink, and how likely that is.

The pilot's priors round a kink off, so they miss much of the bias that a smoother has there.
"""

import numpy as np
from scipy import special

from .._arrays import Array, softmax
from ._bayes import even_out, spline_basis
from ._pilot import Pilot

# The prior variances of the smooth part, against the noise along its leading direction.
_AMPLITUDES = np.exp(np.arange(-3.0, 24.0, 1.0))[:, None]
# Those of the change of slope, against the variance of its estimate beside a plain line.
_KINK_SIZES = np.array([30.0, 1000.0, 30_000.0])[:, None, None]
# In log evidence: what a kink must gain, and by how much it may trail the pilot. Tuned on the
# coverage benchmark: laxer limits widen the bands of more smooth curves.
_KINK_COST, _BENEFIT = 0.0, 2.5
_FEWEST_BINS, _MOST_BINS = 12, 200


def kinked_curve(pilot: Pilot) -> tuple[Array, float]:
    """Return the likeliest curve with a kink at one of the bins, and the probability of a kink."""
    x, y, root = pilot.bins.x, pilot.bins.y, np.sqrt(pilot.bins.precision / pilot.variance)
    if not _FEWEST_BINS <= len(x) <= _MOST_BINS or pilot.period[0] or pilot.sharp.any():
        return pilot.mean, 0.0
    rest = np.linalg.qr(root[:, None] * np.column_stack([np.ones(len(x)), x]), "complete")[0][:, 2:]
    smooth = rest.T @ (root[:, None] * spline_basis(even_out(x))[0])
    values, vectors = np.linalg.eigh(smooth @ smooth.T)
    frame = rest @ vectors
    kinks, data = frame.T @ (root[:, None] * np.abs(x[:, None] - x[2:-2])), (root * y) @ frame
    signal = _AMPLITUDES * values.clip(0.0) / values[-1]
    kept = 1 / (1 + signal)
    plain = -(np.log1p(signal).sum(axis=1) + kept @ data**2) / 2
    # One entry for each size of kink, amplitude and place.
    prior = _KINK_SIZES / (kinks**2).sum(axis=0)
    pull, precision = (kept * data) @ kinks, kept @ kinks**2 + 1 / prior
    evidence = plain[:, None] + (pull**2 / precision - np.log(prior * precision)) / 2
    gain = special.logsumexp(evidence) - np.log(prior.size) - special.logsumexp(plain)
    place = softmax(evidence.ravel()).reshape(evidence.shape).sum(axis=(0, 1)).argmax()
    weights = softmax(evidence[..., place].ravel()).reshape(evidence.shape[:2])
    left = kept * (data - (pull / precision)[..., place, None] * kinks[:, place])
    residual = np.tensordot(weights, left)
    # A narrow peak too is fitted better with a kink, but better still by the pilot. Akaike's
    # criterion compares the two.
    own = residual @ residual + 2 * (3 + weights.sum(axis=0) @ (1 - kept).sum(axis=1))
    rival = np.sum((root * (y - pilot.mean)) ** 2) + 2 * pilot.leverage.sum()
    chance = special.expit(gain - _KINK_COST) * special.expit((rival - own) / 2 + _BENEFIT)
    return y - frame @ residual / root, float(chance)
