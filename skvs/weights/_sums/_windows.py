"""Turns the window sums of one feature into local lines, and decides how far to trust each.

Positions are in bandwidths from the query: v = (X − x) / h. The line with its tangent point at
`offset` gives row i the weight Wᵢ K(vᵢ − offset) (intercept + tilt · vᵢ).

A line is exact least squares unless its window is nearly empty. Then its share passes smoothly to
the central line, and the central line's to the chord between the rows on either side of x.
"""

from dataclasses import dataclass

import numpy as np

from ... import _paper as paper
from ..._paper._shares import weight_from_share
from ..._utils._arrays import Array, ramp
from ..._utils._kernel_shape import KernelShape
from ._interface import Queries, fade_by_leverage


@dataclass(frozen=True)
class Windows:
    """The windows of some queries. `offset` and `trust` have one row a line, the central first."""

    at: Array
    bandwidth: Array
    skew_weight: Array
    beyond: Array
    offset: Array
    trust: Array

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, index: Array | slice) -> "Windows":
        return Windows(
            self.at[index],
            self.bandwidth[index],
            self.skew_weight[index],
            self.beyond[index],
            self.offset[:, index],
            self.trust[:, index],
        )

    def span(self, reach: float) -> tuple[Array, Array]:
        """Return the interval of x that can affect each query."""
        reach *= 1 + 1e-9
        return (
            self.at + self.bandwidth * (self.offset.min(axis=0) - reach),
            self.at + self.bandwidth * (self.offset.max(axis=0) + reach),
        )


def place_windows(
    x: Array, widest_gap: float, shape: KernelShape, clip: bool, queries: Queries, skip: int = 0
) -> Windows:
    """Place the tangent points. `skip` is 1 where each query is a row that is left out."""
    at, bandwidth = queries.at[:, 0], queries.bandwidth[:, 0]
    offset = np.zeros((3 if queries.share.any() else 1, len(at)))
    skew_weight = weight_from_share(queries.share, 1)
    outside: Array | float = 0.0
    if len(offset) == 3:
        distance = paper.offset(skew_weight, shape.sd**2)
        room = np.array([x[0] - at, x[-1] - at]) / bandwidth
        offset[1], offset[2] = -distance, distance
        if clip:
            offset[1], offset[2] = np.maximum(-distance, room[0]), np.minimum(distance, room[1])
        else:
            outside = np.maximum(distance - np.abs(room).min(axis=0), 0.0)

    needed = min((3 if shape.bounded else 2) + skip, len(x))
    near, far = shape.trusted
    alone = min(2.5 * shape.sd, 0.55 * shape.reach), min(4 * shape.sd, shape.reach)
    trust = np.ones_like(offset)
    gap = widest_gap / bandwidth
    uncertainty = np.flatnonzero((needed * gap + outside > near) | (gap > alone[0]))
    if len(uncertainty):
        points, widths = at[uncertainty], bandwidth[uncertainty]
        tangents = points + widths * offset[:, uncertainty]
        filled = ramp(_neighbour_distance(x, tangents, needed) / widths, far, near)
        close = ramp(_neighbour_distance(x, points, 1 + skip) / widths, alone[1], alone[0])
        trust[:, uncertainty] = filled * close
    return Windows(at, bandwidth, skew_weight, queries.beyond[:, 0], offset, trust)


def solve_lines(windows: Windows, sums: Array, one_row: float) -> tuple[Array, Array, Array]:
    """Return each line's intercept and tilt, its share included, and the share left to the chord.

    `sums` holds Σ W K vᵏ for k = 0, 1, 2. `one_row` is Σ W K for one typical row at the peak.
    """
    s0, s1, s2 = sums
    filled = s0 > 1e-60 * one_row
    inverse = filled / np.where(filled, s0, 1.0)
    centre, square = s1 * inverse, s2 * inverse
    spread = np.maximum(square - centre * centre, 1e-13 * np.abs(square) + 1e-100)
    trust = windows.trust * filled * fade_by_leverage(1 + centre * centre / spread, s0 / one_row)
    # This is Choi and Hall's blend. The central line takes what the skewed ones cannot carry.
    skewed = trust[1:] * paper.blend(windows.skew_weight)[1]
    central = 1 - skewed.sum(axis=0)
    portion, chord = np.vstack([trust[0] * central, skewed]), (1 - trust[0]) * central
    portion *= inverse
    tilt = portion * (windows.beyond / windows.bandwidth - centre) / spread
    return portion - tilt * centre, tilt, chord


def chord_weights(x: Array, windows: Windows, left_out: Array | None = None) -> tuple[Array, Array]:
    """Return the two rows around each query and their weights in a linear interpolation."""
    if left_out is None:
        left = np.clip(np.searchsorted(x, windows.at, side="right") - 1, 0, len(x) - 2)
        rows = np.array([left, left + 1])
    else:
        middle = np.clip(left_out, 1, len(x) - 2)
        rows = np.array([middle - 1 + (left_out < middle), middle + 1 - (left_out > middle)])
    fraction = (windows.at + windows.beyond - x[rows[0]]) / (x[rows[1]] - x[rows[0]])
    return rows, np.array([1 - fraction, fraction])


def _neighbour_distance(x: Array, points: Array, rank: int) -> Array:
    """Return the distance to the `rank`-th nearest row."""
    position = np.searchsorted(x, points)
    distance = np.full(points.shape, np.inf)
    for step in range(rank + 1):
        first = np.minimum(np.maximum(position - step, 0), len(x) - rank)
        radius = np.maximum(points - x[first], x[first + rank - 1] - points)
        np.minimum(distance, radius, out=distance)
    return distance
