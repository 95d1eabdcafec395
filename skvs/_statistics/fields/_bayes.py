"""Smooths a few dozen noisy values, averaging over Gaussian process priors by their evidence.

Averaging, in place of picking the best prior, makes every result continuous in the data.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._utils._arrays import Array, softmax

# These are the signal-to-noise ratios that a prior's leading component may have, up to the limit of
# rounding.
_AMPLITUDES = np.exp(np.arange(-3.0, 32.0, 0.8))
# One update of the roughness is capped at this factor, and damped by this power. Bolder steps
# follow sharper bends, and more noise.
_LARGEST_UPDATE, _DAMPING = 30.0, 0.75
# The priors see no gap wider than this many median steps. Wider ones would cut the curve in two.
_WIDEST_GAP = 20
# A fitted roughness must gain this much log evidence. Less would adapt to more false bumps.
_ADAPTATION_COST = 4.0


@dataclass(frozen=True)
class Posterior:
    """A posterior fit. `shrinkage` has the share of each prior's components that is kept."""

    mean: Array
    shrinkage: Array
    dual: Array
    amplitude: Array
    dispersion: float
    log_evidence: float
    # The probability of each prior and amplitude, and the values in each prior's components.
    weights: Array
    components: Array


def prior_components(root: Array, free: Array, covariances: Array) -> tuple[Array, Array, Array]:
    """Diagonalize processes beside some `free` columns, for values that `root` whitens.

    The results are a basis of those columns, and each process's directions and rising variances.
    """
    basis = np.linalg.qr(root[:, None] * free, mode="complete")[0]
    rest = basis[:, free.shape[1] :]
    scaled = root[:, None] * rest
    values, vectors = np.linalg.eigh(scaled.T @ covariances @ scaled)
    return basis[:, : free.shape[1]], rest @ vectors, values


class PriorFamily:
    """Priors for values of known precision: any mix of the `free` columns, plus a process.

    `covariances` holds one matrix for each process. Their amplitudes are left to the data.
    """

    def __init__(self, precision: Array, free: Array, covariances: Array) -> None:
        self.root = np.sqrt(precision)
        self._free, self._vectors, values = prior_components(self.root, free, covariances)
        self.leading = np.maximum(values[:, -1], 1e-300)
        self._spectrum = np.maximum(values / self.leading[:, None], 0.0)
        signal = _AMPLITUDES[:, None] * self._spectrum[:, None]
        self._discarded = 1 / (1 + signal)
        self._log_determinant = np.log1p(signal).sum(axis=2)

    def fit(self, values: Array, certainty: float, n_empty: int = 0) -> Posterior:
        """Smooth `values`. The precision's scale is trusted as if from `certainty` observations.

        So many of the values stand for empty places, and have next to no precision.
        """
        whitened = self.root * values
        components = whitened @ self._vectors
        freedom = components.shape[1] - n_empty + certainty
        dispersion = ((self._discarded @ components[:, :, None] ** 2)[..., 0] + certainty) / freedom
        evidence = -(self._log_determinant + freedom * np.log(dispersion)) / 2
        weights = softmax(evidence.ravel()).reshape(evidence.shape)
        gain = ((weights * _AMPLITUDES)[:, None] @ self._discarded)[:, 0]
        shrinkage = gain * self._spectrum
        kept = (self._vectors @ (shrinkage * components)[:, :, None]).sum(axis=0)[:, 0]
        kept += self._free @ (whitened @ self._free)
        return Posterior(
            kept / self.root,
            shrinkage,
            gain * components / self.leading[:, None],
            np.exp(softmax(evidence, axis=1) @ np.log(_AMPLITUDES)) / self.leading,
            float((weights * dispersion).sum()),
            float(evidence.max() - np.log(weights.max() * len(weights))),
            weights,
            components,
        )

    def whiten(self, columns: Array) -> Array:
        """Scale columns to unit noise, and take out what the free columns explain."""
        scaled = self.root[:, None] * columns
        return scaled - self._free @ (self._free.T @ scaled)

    def leverage(self, posterior: Posterior) -> Array:
        """Return the weight of each value in its own fit."""
        kept = (self._vectors**2 @ posterior.shrinkage[:, :, None]).sum(axis=0)[:, 0]
        return kept + (self._free**2).sum(axis=1)

    def covariance(self, posterior: Posterior) -> Array:
        """Return the posterior covariance of the smoothed values."""
        parts = (self._vectors * posterior.shrinkage[:, None]) @ self._vectors.transpose(0, 2, 1)
        whitened = parts.sum(axis=0) + self._free @ self._free.T
        # Add the variance between the priors' fits, which is large where the data cannot decide on
        # a bend.
        kept = (1 - self._discarded) * posterior.components[:, None]
        fits = np.vstack(kept @ self._vectors.transpose(0, 2, 1))
        weights = posterior.weights.ravel()
        fits -= weights @ fits
        between = (fits.T * weights) @ fits
        return (posterior.dispersion * whitened + between) / np.outer(self.root, self.root)

    def coefficients(self, posterior: Posterior) -> Array:
        """Return, for each prior, the c for which its share of the fit is covariance @ c."""
        return (self._vectors @ posterior.dual[:, :, None])[:, :, 0] * self.root


def spline_basis(t: Array) -> tuple[Array, Array]:
    """Return columns that integrate a second derivative at the inner `t` twice, and their steps.

    With independent coefficients they give the prior of the cubic smoothing spline.
    """
    steps = (t[2:] - t[:-2]) / 2
    return np.abs(t[:, None] - t[1:-1]) * np.sqrt(steps), steps


def cyclic_spline_basis(t: Array) -> tuple[Array, Array]:
    """Return the columns and steps of `spline_basis` on a circle of length 1."""
    steps, distance = (np.roll(t, -1) - np.roll(t, 1)) % 1 / 2, np.abs(t[:, None] - t)
    return distance * (1 - distance) * np.sqrt(steps), steps


def chord(difference: Array) -> Array:
    """Return the straight distance between two points on a circle of length 1."""
    return np.abs(np.sin(np.pi * difference)) / np.pi


def local_roughness(
    family: PriorFamily,
    posterior: Posterior,
    basis: Array,
    values: Array,
    n_steps: int,
    width: float,
) -> Array:
    """Return how large each coefficient of `basis` seems, relative to the family's first prior.

    This is MacKay's update of a prior variance, pooled over `width` degrees of freedom.
    """
    whitened = family.whiten(basis) * np.sqrt(posterior.amplitude[0])
    gram, projection = whitened.T @ whitened, whitened.T @ (family.root * values)
    scale = np.ones(len(gram))
    for step in range(n_steps):
        system = gram * scale * scale[:, None]
        # The relative term keeps the system regular when the data are free of noise.
        np.fill_diagonal(system, 1 + system.diagonal() * (1 + 1e-12))
        inverse = np.linalg.inv(system)
        coefficients = inverse @ (scale * projection)
        freedom = np.clip(1 - inverse.diagonal(), 1e-12, 1.0)
        if not step:
            progress = (np.cumsum(freedom) - freedom / 2) / width
            window = np.exp(-0.5 * np.minimum((progress[:, None] - progress) ** 2, 200))
        squares = window @ coefficients**2 / posterior.dispersion
        ratio = (squares + width / 3) / (window @ freedom + width / 3)
        scale = scale * np.minimum(ratio, _LARGEST_UPDATE) ** _DAMPING
    return scale


def adapted_probability(plain: Posterior, adapted: Posterior) -> float:
    """Return the weight of a prior whose roughness was fitted to the data, and pays for that."""
    return float(special.expit(adapted.log_evidence - plain.log_evidence - _ADAPTATION_COST))


def even_out(x: Array) -> Array:
    """Map sorted positions onto [0, 1], drawing in long tails and closing wide gaps."""
    low, middle, high = np.interp([0.25, 0.5, 0.75], np.linspace(0, 1, len(x)), x)
    steps = np.diff(np.arcsinh((x - middle) / (1.5 * (high - low))))
    steps = np.minimum(steps, _WIDEST_GAP * np.median(steps))
    return np.concatenate([[0.0], np.cumsum(steps)]) / steps.sum()


def matern(distance: Array, smoothness: float) -> Array:
    """Return Matérn's correlation of `smoothness` ½, 3/2, 5/2 or ∞."""
    if np.isinf(smoothness):
        return np.exp(-np.minimum(distance**2 / 2, 50.0))
    t = np.minimum(np.sqrt(2 * smoothness) * distance, 50.0)
    return (1 + t * (1 + t / 3 * (smoothness > 2)) if smoothness > 1 else 1.0) * np.exp(-t)
