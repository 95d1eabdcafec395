"""Finds a jump that is too small for the differences of single rows to show.

A spline with one step competes with the pilot, which has rounded any step off.
"""

from typing import NamedTuple

import numpy as np

from ..._data._bins import Bins, bins_at
from ..._data._sample import Sample
from ..._statistics.fields._bayes import even_out, prior_components, spline_basis
from ..._statistics.fields._field import Field
from ..._utils._arrays import Array
from ..._utils._criteria import SURE_SCORE

# A step needs so many bins, and so many rows on either side.
_FEWEST_BINS, _FEWEST_ROWS = 24, 3


def find_jump(
    sample: Sample, bins: Bins, mean: Array, freedom: float, noise: Field
) -> Array | None:
    """Return the rows between which the curve may jump, if that beats the pilot's `mean`.

    The step pays for the search of its place against a plain spline. The pilot has searched too,
    for where to be steep, so against that only Akaike's criterion counts.
    """
    sure = SURE_SCORE**2
    if len(bins) < _FEWEST_BINS or (coarse := _StepFit.best(bins, noise, None)).gain < sure:
        return None
    ends = np.append(bins.starts, len(sample.y)).take(coarse.edge + np.array([-2, 2]), mode="clip")
    X, y = sample.X[slice(*ends)], sample.y[slice(*ends)]
    left = y - np.interp(X[:, 0], bins.x, coarse.smooth)
    # This is the squared error, less a constant, if the step comes after each row.
    each = sample.precision[slice(*ends)] / noise(X) * (left**2 - (left - coarse.size) ** 2)
    squares = np.cumsum(each)
    row = ends[0] + 1 + squares.argmin()
    if not _FEWEST_ROWS <= row <= len(sample.y) - _FEWEST_ROWS:
        return None
    split = bins_at(sample, np.union1d(bins.starts, [row]))
    found = _StepFit.best(split, noise, int(np.searchsorted(split.starts, row)))
    if found.gain < sure + 2 * np.log(len(sample.y)):
        return None

    def criterion(smooth: Array, step: Array | float, freedom: float) -> float:
        error = split.scatter_about(np.gradient(smooth, split.x)) + (split.y - smooth - step) ** 2
        return split.precision / noise(split.x[:, None]) @ error + 2 * freedom

    own = criterion(found.smooth, found.size * (split.starts >= row), found.freedom)
    if own > criterion(np.interp(split.x, bins.x, mean), 0.0, freedom):
        return None
    plausible = ends[0] + np.flatnonzero(squares < squares.min() + sure)
    return np.arange(plausible[0], min(plausible[-1] + 2, len(sample.y)))


class _StepFit(NamedTuple):
    """A spline at the bins, plus a step before the bin `edge` that has this χ²."""

    smooth: Array
    edge: int
    size: float
    gain: float
    freedom: float

    @classmethod
    def best(cls, bins: Bins, noise: Field, edge: int | None) -> "_StepFit":
        """Return the fit of greatest marginal likelihood, at one edge or at any."""
        root, order = np.sqrt(bins.precision / noise(bins.x[:, None])), np.arange(len(bins))
        edges = order[1:] if edge is None else order[[edge]]
        basis = spline_basis(even_out(bins.x))[0]
        line = np.column_stack([np.ones(len(bins)), bins.x])
        _, (vectors,), (values,) = prior_components(root, line, (basis @ basis.T)[None])
        signal = np.outer(np.exp(np.arange(-3.0, 30.0)), values.clip(0.0) / values[-1])
        discarded, data = 1 / (1 + signal), (root * bins.y) @ vectors
        steps = vectors.T @ (root[:, None] * (order[:, None] >= edges))
        score, precision = (discarded * data) @ steps, discarded @ steps**2 + 1e-300
        plain = (np.log1p(signal) + discarded * data**2).sum(axis=1)
        deviance = (plain[:, None] - score**2 / precision).round(6)
        best, place = np.unravel_index(deviance.argmin(), deviance.shape)
        size = score[best, place] / precision[best, place]
        residual = vectors @ (discarded[best] * (data - size * steps[:, place])) / root
        smooth = bins.y - residual - size * (order >= edges[place])
        gain = plain.min() - deviance.min()
        return cls(smooth, int(edges[place]), size, gain, 3 + np.sum(1 - discarded[best]))
