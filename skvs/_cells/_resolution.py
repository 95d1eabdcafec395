"""How fine the cells must be for a given bandwidth."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._arrays import Array
from .._data._coordinates import Coordinates
from .._data._sample import Sample
from .._theory._kernel_shape import KernelShape
from ..weights import FLAT
from ._lattice import Lattice

# The steps of a lattice for a given bandwidth, in standard deviations of the window: for a smooth
# kernel, for one with kinks, and the coarsest that keeps within 0.1 standard errors of the rows.
_STEP, _ROUGH_STEP, _COARSEST_STEP = 0.35, 0.15, 0.75
# The sums that such a lattice may hold (64 MB), and its nodes along one axis.
_MOST_SUMS, _MOST_NODES = 8e6, 2000
# A given bandwidth may leave a bias of many standard errors, which a blend of rungs must follow.
# Along fewer axes than this rungs are cheap, and their step is halved.
_RUNG_STEP, _FEW_AXES = 0.175, 3


@dataclass(frozen=True)
class Resolution:
    """How closely a fit on cells follows that on the rows. Tuned on the scale benchmark."""

    # The step in log h between the fits that a point blends, and how far they reach each way.
    rung_step: float
    reach: float = 4.9
    # Two rungs are not perfectly correlated. Measured on their weights, this power of a blend's
    # variance is nearest to the blend of theirs.
    blended_power: float = 0.2
    # As in `GridSmoother`. This ridge caps the leverage where the exact route does.
    spacing: float = 0.35
    ridge: float = 1e-3
    # The rows that tell the noise and the density.
    subsample_size: int = 5000
    # The other features' part in the noise is averaged over this much of each axis.
    noise_reach: float = 0.12
    # In the variance of a derivative, a flat window acts as one of this width.
    flat_width: float = 0.2

    @classmethod
    def of(cls, lattice: Lattice) -> Self:
        return cls(_RUNG_STEP / (2 if len(lattice.axes) < _FEW_AXES else 1))


def lattice_for(
    sample: Sample, coordinates: Coordinates, bandwidth: Array, shape: KernelShape
) -> Lattice:
    """Return a lattice that resolves these bandwidths, or raise if it would be too large."""
    varies = (np.ptp(sample.X, axis=0) > 0) & (sample.n_levels == 0)
    axes, straight = (np.flatnonzero(varies & (bends == (bandwidth < FLAT))) for bends in (1, 0))
    if not len(axes):
        axes, straight = straight[:1], straight[1:]
    tables = {j: _table(coordinates, j) for j in axes.tolist()} or {0: (np.zeros(1), np.zeros(1))}
    n_regressors = 1 + len(tables) + len(straight)
    finest = _STEP if shape.smooth_width else _ROUGH_STEP
    # However wide the window, the noise needs some nodes.
    fewest = 12 if len(tables) <= _FEW_AXES else 2
    for step in np.geomspace(finest / 3, _COARSEST_STEP, 30):
        sizes = np.maximum(np.ceil(1 / (step * bandwidth[list(tables)] * shape.sd)) + 1, fewest)
        needed = np.log(n_regressors * (n_regressors + 3) / 2 + 2) + np.log(sizes.clip(4)).sum()
        # Few axes leave room for finer steps, up to a tenth of the limit.
        if (
            needed <= np.log(_MOST_SUMS / (1 if step >= finest else 10))
            and sizes.max() < _MOST_NODES
        ):
            return _lattice(sample, tables, straight.tolist(), sizes.astype(np.intp))
    raise ValueError(
        f"This is too large: on cells, these bandwidths for {len(axes)} features need more than "
        f"{_MOST_SUMS:,.0f} sums, or {_MOST_NODES:,} nodes along one feature. Use "
        "bandwidth='auto', wider bandwidths (a million times its range lets a feature enter as a "
        "line), or algorithm='exact' on fewer rows."
    )


def _lattice(
    sample: Sample, tables: dict[int, tuple[Array, Array]], straight: list[int], sizes: Array
) -> Lattice:
    axes = np.array(list(tables))
    knots, values = map(list, zip(*tables.values(), strict=True))
    return Lattice(axes, knots, values, np.array(straight, dtype=np.intp), sizes, sample.n_features)


def _table(coordinates: Coordinates, feature: int) -> tuple[Array, Array]:
    return coordinates.knots[feature], coordinates.values[feature]
