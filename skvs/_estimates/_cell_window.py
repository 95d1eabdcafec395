"""Chooses the bandwidths on cells by Mallows' Cp, with the noise that each cell shows."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from ..kernels import Kernel, shape_of
from ..weights import FLAT, NARROWEST_IN_STEPS, GridSmoother
from ._summary import Summary

# The widest window, as a standard deviation in ranges, and the factor between those tried.
_WIDEST, _FACTOR = 0.4, 1.6
# The factors tried for one axis alone, and for skewed lines against local linear ones.
_FOR_ONE_AXIS, _FOR_SKEWING = (2.5, 1.5, 1 / 1.5), (1.2, 1.5, 1.9)
# In noise variances: what a change must gain, so that the search does not follow chance.
_LEAST_GAIN = 4.0


def choose_bandwidths(
    summary: Summary,
    make_grid: Callable[[Array, float], GridSmoother],
    kernel: Kernel,
    local_linear: Array | None = None,
    share: float = 0.0,
) -> Array:
    """Return the local linear bandwidths or, given those, the ones for this share."""
    lattice, sd = summary.cells.lattice, shape_of(kernel).sd
    narrowest = NARROWEST_IN_STEPS / (lattice.sizes.max() - 1)
    margin = _LEAST_GAIN * summary.trend.noise

    def spread(widths: Array) -> Array:
        bandwidth = np.full(len(lattice.coordinates.knots), FLAT)
        bandwidth[lattice.axes] = np.clip(widths, narrowest, 2 * _WIDEST) / sd
        return bandwidth

    def risk(widths: Array) -> float:
        return _risk(summary, make_grid(spread(widths), share))

    if local_linear is not None:
        widths = local_linear[lattice.axes] * sd
        return spread(
            min((widths * factor for factor in _FOR_SKEWING), key=risk) if share else widths
        )

    best = widths = np.full(len(lattice.axes), _WIDEST)
    least = risk(best)
    while widths[0] > narrowest:
        widths = widths / _FACTOR
        if (found := risk(widths)) < least - margin:
            best, least = widths, found
    for axis in np.tile(np.eye(len(best)), (2 if best[0] < _WIDEST else 0, 1)):
        for factor in _FOR_ONE_AXIS:
            if (found := risk(best * factor**axis)) < least - margin:
                best, least = best * factor**axis, found
                break
    return spread(best)


def _risk(summary: Summary, grid: GridSmoother) -> float:
    """Return the change in the residual sum of squares, plus twice what it owes to the noise."""
    cells = summary.cells
    fitted = grid.apply(cells.response[:, :, None])[:, 0, 0]
    fitted, own = grid.at_nodes(np.column_stack([fitted, grid.own_weight()])).T
    weight = cells.moments[:, 0]
    change = weight @ fitted**2 - 2 * cells.response[:, 0] @ fitted
    # The cells' squares are the trend's, and hold what the planes have now explained.
    left = max(1 + change / max(summary.left, 1e-300), 0.02) / max(
        1 - own @ weight / weight.sum(), 0.05
    )
    return float(change + 2 * left * own @ cells.squares)
