"""The curve as it would be with one kink, and how likely that is.

The pilot's priors round a kink off, so they miss much of the bias that a smoother has there.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._statistics.fields._bayes import even_out, prior_components
from ..._utils._arrays import Array, softmax
from ._pilot import Pilot


@dataclass(frozen=True)
class KinkPrior:
    """The prior of a kink, tuned on coverage. Laxer limits widen the bands of smooth curves."""

    # The correlation lengths of the smooth part, as fractions of the range. It is a Gaussian
    # process, because a spline is rough enough to pass for a kink.
    lengths: tuple[float, ...] = 0.08, 0.15, 0.3, 0.7, 2.0
    # Its log prior variances, over the noise along its leading direction, form this range.
    log_amplitudes: tuple[float, float, float] = -3.0, 24.0, 1.5
    # The change of slope has these prior variances, over that of its estimate beside a plain line.
    sizes: tuple[float, ...] = 200.0, 3000.0, 50_000.0
    # A kink must gain this much log evidence, and Akaike's criterion may favour the pilot by so
    # much.
    cost: float = 1.0
    benefit: float = 1.4
    fewest_bins: int = 12
    most_bins: int = 200
    places_a_bin: int = 4
    # A kink lies between the bins, and its size is uncertain, so its bias is taken this many times.
    margin: float = 2.2
    # It adds at most so many standard errors. A false one would add far more in a wide window.
    most_bias: float = 3.0


def kinked_curve(pilot: Pilot, tuned: KinkPrior) -> tuple[Array, float]:
    """Return the likeliest curve with one kink, and the probability of a kink."""
    x, y, root = pilot.bins.x, pilot.bins.y, np.sqrt(pilot.bins.precision / pilot.variance)
    has_bins = tuned.fewest_bins <= len(x) <= tuned.most_bins
    if not has_bins or pilot.period[0] or pilot.has_sharp_features:
        return pilot.mean, 0.0
    frames, signal = _smooth_priors(x, root, tuned)
    kinks = frames @ (root[:, None] * _kink_shapes(x, pilot.bins.width, tuned.places_a_bin))
    data, discarded = (frames @ (root * y))[:, None], 1 / (1 + signal)
    plain = -(np.log1p(signal) + discarded * data**2).sum(axis=2) / 2

    # These arrays have one entry for each size of kink, length, amplitude and place.
    prior = np.reshape(tuned.sizes, (-1, 1, 1, 1)) / (kinks[0] ** 2).sum(axis=0)
    score, precision = (discarded * data) @ kinks, discarded @ kinks**2 + 1 / prior
    evidence = plain[..., None] + (score**2 / precision - np.log(prior * precision)) / 2
    gain = special.logsumexp(evidence) - np.log(prior.size) - special.logsumexp(plain)

    place = special.logsumexp(evidence, axis=(0, 1, 2)).argmax()
    weights = softmax(evidence[..., place].ravel()).reshape(evidence.shape[:3])
    left = discarded * (data - (score / precision)[..., place, None] * kinks[:, None, :, place])
    residual = np.tensordot((weights[..., None] * left).sum(axis=(0, 2)), frames)
    # A narrow peak too is fitted better with a kink, but better still by the pilot.
    own = residual @ residual + 2 * (3 + np.sum(weights * (1 - discarded).sum(axis=2)))
    rival = np.sum((root * (y - pilot.mean[pilot.of_bins])) ** 2) + 2 * pilot.leverage.sum()
    probability = special.expit(gain - tuned.cost) * special.expit(rival - own + tuned.benefit)
    change = y - residual / root - pilot.mean[pilot.of_bins]
    return pilot.mean + np.interp(pilot.x, x, change), float(probability)


def _kink_shapes(x: Array, width: Array, places_a_bin: int) -> Array:
    """Return the mean of |x − place| over each bin, with one column a place."""
    # Near an end, a kink cannot be told from a bend.
    margin, order = max(2, len(x) // 12), np.arange(len(x))
    places = np.interp(np.arange(margin, len(x) - 1 - margin, 1 / places_a_bin), order, x)
    distance, half = np.abs(x[:, None] - places), width[:, None] / 2
    return distance + np.maximum(half - distance, 0.0) ** 2 / (2 * half + 1e-300)


def _smooth_priors(x: Array, root: Array, tuned: KinkPrior) -> tuple[Array, Array]:
    """Return each prior's components beside a line, as rows, and their signal over the noise."""
    t, line = even_out(x), np.column_stack([np.ones(len(x)), x])
    covariances = np.exp(-0.5 * ((t[:, None] - t) / np.reshape(tuned.lengths, (-1, 1, 1))) ** 2)
    _, directions, values = prior_components(root, line, covariances)
    spectrum = values.clip(0.0) / values[:, -1:]
    amplitudes = np.exp(np.arange(*tuned.log_amplitudes))
    return directions.transpose(0, 2, 1), amplitudes[:, None] * spectrum[:, None]
