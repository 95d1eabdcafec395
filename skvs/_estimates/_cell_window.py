"""Chooses the bandwidths on cells by Mallows' Cp, with the noise that each cell shows."""

from collections.abc import Callable

import numpy as np

from .._arrays import Array
from .._progress import report
from ..kernels import Kernel, shape_of
from ..weights import FLAT, NARROWEST_IN_STEPS, GridSmoother
from ._summary import Summary

# The widest window, as a standard deviation in ranges, and the factor between those tried.
WIDEST, _FACTOR = 0.25, 1.6
# The factors tried for one axis alone, and for skewed lines against local linear ones.
_FOR_ONE_AXIS, _FOR_SKEWING = (2.5, 1.5, 1 / 1.5), (1.0, 1.25, 1.55, 1.9)
# The ridges tried, in rows. The more the trend has left, the less the planes should shrink.
_RIDGES = 3.0, 0.5, 0.08
# In noise variances: what a change must gain, so that the search does not follow chance.
_LEAST_GAIN = 4.0

MakeGrid = Callable[[Array, float, float], GridSmoother]


def choose_window(
    summary: Summary, make_grid: MakeGrid, kernel: Kernel
) -> tuple[Array, float, float]:
    """Return the local linear bandwidths, the ridge, and the risk that they leave."""
    lattice, sd = summary.cells.lattice, shape_of(kernel).sd
    report("choosing the bandwidths")
    narrowest = NARROWEST_IN_STEPS / (lattice.sizes.max() - 1)
    bandwidth, ridge = np.full(lattice.n_features, FLAT), _RIDGES[0]
    bandwidth[lattice.axes] = WIDEST / sd
    least = _risk(summary, make_grid(bandwidth, 0.0, ridge))

    def improves(widths: Array, other_ridge: float) -> bool:
        nonlocal bandwidth, ridge, least
        other = bandwidth.copy()
        other[lattice.axes] = np.clip(widths, narrowest, 4 * WIDEST) / sd
        found = _risk(summary, make_grid(other, 0.0, other_ridge))
        if better := found < least - _LEAST_GAIN * summary.trend.noise:
            bandwidth, ridge, least = other, other_ridge, found
        return better

    n_axes, n_steps = len(lattice.axes), np.ceil(np.log(WIDEST / narrowest) / np.log(_FACTOR))
    widths = WIDEST / _FACTOR ** np.arange(1, n_steps + 1)
    narrowed = [improves(np.full(n_axes, width), ridge) for width in widths]
    for _ in range(2 if any(narrowed) else 0):
        for smaller in _RIDGES[_RIDGES.index(ridge) + 1 :]:
            improves(bandwidth[lattice.axes] * sd, smaller)
        for axis in np.eye(n_axes):
            start = bandwidth[lattice.axes] * sd
            any(improves(start * factor**axis, ridge) for factor in _FOR_ONE_AXIS)
    return bandwidth, ridge, summary.left + least


def widen_window(
    summary: Summary,
    make_grid: MakeGrid,
    kernel: Kernel,
    bandwidth: Array,
    share: float,
    ridge: float,
) -> Array:
    """Convert local linear bandwidths to another share, by one factor."""
    if not share or bandwidth.min() * shape_of(kernel).sd > WIDEST / 1.01:
        return bandwidth
    widened = (np.minimum(bandwidth * factor, FLAT) for factor in _FOR_SKEWING)
    return min(widened, key=lambda wider: _risk(summary, make_grid(wider, share, ridge)))


def _risk(summary: Summary, grid: GridSmoother) -> float:
    """Return the change in the residual sum of squares, plus twice what it owes to the noise."""
    cells = summary.cells
    fitted = grid.apply(cells.response[:, :, None])[:, 0, 0]
    fitted, own = grid.on_grid(np.column_stack([fitted, grid.own_weight()]), cells.lattice.sizes).T
    weight = cells.moments[:, 0]
    change = weight @ fitted**2 - 2 * cells.response[:, 0] @ fitted
    # The cells' squares are the trend's, and hold what the planes have now explained.
    left = max(1 + change / max(summary.left, 1e-300), 0.02) / max(
        1 - own @ weight / weight.sum(), 0.05
    )
    return float(change + 2 * left * own @ cells.squares)
