"""Weighted sums of a fit over many points, such as averages and effects, and their errors."""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np
from scipy import sparse, special

from .._utils._arrays import Array, mesh_over, symmetric_root

_DRAWS: Final = 4000
# A curve's weights are taken at so many points, between which the others are interpolated.
_NODES: Final = 300


@dataclass(frozen=True)
class Averages:
    """Some weighted sums, and the expected products of their errors once they are shifted."""

    mean: Array
    error: Array
    # The estimated noise variance has so many degrees of freedom.
    freedom: float
    # These are the values that were summed.
    at_points: Array
    # This is the estimated correction for the fit's shrinkage bias.
    shift: Array | float = 0.0

    @property
    def covariance(self) -> Array:
        """The products of the errors of the sums as they are, with their bias."""
        shift = np.broadcast_to(self.shift, self.mean.shape)
        total = np.outer(2 * shift, shift)
        total += self.error
        total += self.error.T
        total /= 2
        return total

    @property
    def std(self) -> Array:
        return np.sqrt(self.error.diagonal().clip(0.0) + np.square(self.shift))

    def biased_by(self, bias: Array) -> "Averages":
        return replace(self, error=self.error + np.outer(bias, bias))

    def scaled(self, unit: float) -> "Averages":
        mean, at_points, shift = unit * self.mean, unit * self.at_points, unit * self.shift
        return Averages(mean, unit**2 * self.error, self.freedom, at_points, shift)

    def interval(self, confidence: float, kind: str = "pointwise") -> Array:
        """Return intervals about the shifted sums, which also reach to the sums themselves."""
        spread = np.sqrt(self.error.diagonal().clip(0.0))
        centre, half = self.mean + self.shift, spread * self._multiple(spread, confidence, kind)
        ends = np.minimum(centre - half, self.mean), np.maximum(centre + half, self.mean)
        return np.column_stack(ends)

    def _multiple(self, spread: Array, confidence: float, kind: str) -> float:
        """Return how many standard errors cover each of the sums, or all of them at once."""
        pointwise = float(special.stdtrit(self.freedom, (1 + confidence) / 2))
        if kind == "pointwise" or not (varies := spread > 1e-8 * spread.max()).any():
            return pointwise
        correlation = (self.error / np.outer(*[spread + 1e-300**0.5] * 2))[np.ix_(varies, varies)]
        root, rng = symmetric_root(correlation), np.random.default_rng(0)
        largest = np.abs(root @ rng.standard_normal((len(root), _DRAWS))).max(axis=0)
        # For levels beyond the resolution of the draws, the effective number of independent errors
        # is held fixed.
        level = min(confidence, 1 - 40 / _DRAWS)
        each = special.ndtr(-np.quantile(largest, level)) * np.log(confidence) / np.log(level)
        return max(-float(special.stdtrit(self.freedom, each)), pointwise)


def interpolation(x: Array, nodes: Array, goes_on: bool = False) -> sparse.csr_array:
    """Return the matrix that takes values at sorted `nodes` to lines between them at each x.

    Past the last nodes they are constant, unless the line `goes_on`.
    """
    below = (np.searchsorted(nodes, x) - 1).clip(0, max(len(nodes) - 2, 0))
    index = np.column_stack([below, np.minimum(below + 1, len(nodes) - 1)])
    rise = (x - nodes[below]) / np.maximum(np.diff(nodes[index])[:, 0], 1e-200)
    rise = rise if goes_on else rise.clip(0.0, 1.0)
    shares = np.column_stack([1 - rise, rise])
    entries = shares.ravel(), index.ravel(), 2 * np.arange(len(x) + 1)
    return sparse.csr_array(entries, (len(x), len(nodes)))


def on_few_points(X: Array, mix: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
    """Return about the same sums of a curve, over no more points than its weights need."""
    nodes = np.unique(X[:, 0])
    nodes = nodes if len(nodes) <= _NODES else np.unique(mesh_over(nodes, _NODES))
    return nodes[:, None], mix @ interpolation(X[:, 0], nodes)
