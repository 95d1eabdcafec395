"""How far a new y lies from the fit, as the residuals tell it."""

import numpy as np
from scipy import special

from .._arrays import Array, evenly_spaced, weighted_quantile
from ..weights import Summand
from ._fit import Fit


def residual_quantiles(fit: Fit, confidence: float) -> Array:
    """Return the two quantiles of a new y's error, in its standard deviations."""
    sample, repeats = fit.sample, fit.sample.repeats
    y = repeats.row_y if repeats else sample.y
    rows = evenly_spaced(len(y), fit.calibration.residual_rows)
    groups, at = np.unique(repeats.group[rows] if repeats else rows, return_inverse=True)
    X = sample.X[groups]
    (mean, variance), noise = fit.mean_and_variance(X), fit.noise(X)
    variance = np.maximum(variance - fit.noise_model.offset_variance(Summand.whole(X)), 0.0)
    weight = repeats.row_weight[rows] if repeats else np.ones(len(rows))
    own_noise = noise[at]
    if sample.weight_type == "precision":
        own_noise, weight = own_noise / weight, np.ones(len(rows))
    free = np.maximum(1 - variance[at] / own_noise, 0.05) ** fit.calibration.own_pull
    residuals = (y[rows] - mean[at]) / np.sqrt(own_noise * free)
    weight = weight * free
    count = min(sample.n_effective, len(rows)) * np.mean(np.bincount(at, free) / np.bincount(at))
    tails = np.array([1 - confidence, 1 + confidence]) / 2
    normal = special.stdtrit(max(count, 1.0), tails)
    # The k-th of n sorted residuals leaves k / (n + 1) of new ones below it.
    own = weighted_quantile(residuals, weight, (tails * (count + 1) - 0.5) / count)
    # Beyond the last residual the sample says nothing, and Student's t sets a least width.
    widest = np.array([min(own[0], normal[0]), max(own[1], normal[1])])
    seen = np.clip(count * tails[0] - 1, 0.0, 1.0)
    return seen * own + (1 - seen) * widest
