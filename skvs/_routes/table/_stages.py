"""What tuning finds in a table: a trend, local planes, and the fence that holds their sum."""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import sparse

from ..._statistics.trend import Trend, unseen_range
from ..._utils._arrays import CACHE_BLOCK, Array, blocks
from ..._utils._kernel_shape import KernelShape
from ..._utils._lazy import lazy
from ...kernels import Kernel, shape_of
from ...weights._sums import FLAT
from ._embedding import Embedding
from ._neighbors import Neighbors, Search
from ._planes import Window

# The limits of `Fence`: `usual` and `uncertain` in standard deviations of y, `free` and `room` in
# ranges of y. They are tuned on long tails and mistyped values.
_USUAL, _UNCERTAIN, _FREE, _ROOM = 0.4, 0.3, 0.25, 0.5
# Residuals below this, in ranges of y, are rounding.
_ROUNDING: Final = 1e-6


@dataclass(frozen=True)
class Fence:
    """Draws a fit toward the trend's constant, where the rows say little or y has never been.

    Let d be the fit's distance from that constant, h the trend's leverage, and p what lines that
    the rows show beyond doubt add there. The part of d beyond `usual` + p is divided by
    1 + σ² (h − `leverage`)₊ / `uncertain`², as a normal prior of that deviation would shrink it.
    Past the range of y, the fit then goes on freely by `free` + p, and levels off within `room`.
    Both `free` and `room` are divided by 1 + (h / `leverage`)². All is in the standard units of y.
    """

    # The range of y.
    low: float
    high: float
    usual: float
    uncertain: float
    free: float
    room: float
    leverage: float
    # The standard deviation of y. On few rows it is widened, as all these limits are.
    deviation: float

    @classmethod
    def around(cls, y: Array, weight: Array, n_rows: float) -> "Fence":
        factor = unseen_range(n_rows)
        deviation = np.sqrt(np.average((y - np.average(y, weights=weight)) ** 2, weights=weight))
        units = np.repeat([deviation, np.ptp(y)], 2) * factor + 1e-9
        usual, uncertain, free, room = (units * [_USUAL, _UNCERTAIN, _FREE, _ROOM]).tolist()
        low, high = float(y.min()), float(y.max())
        return cls(low, high, usual, uncertain, free, room, factor, float(units[0]))

    @property
    def limits(self) -> tuple[float, float]:
        """The range within which any fit moves freely."""
        return self.low - self.free, self.high + self.free

    def kept_share(self, trend: Trend, X: Array, mean: Array, leverage: Array | None) -> Array:
        """Return the share of d that is left. A `leverage` that is known need not be computed."""
        share, distance = np.ones(len(X)), mean - trend.coefficients[0]
        low, high = np.array([self.low, self.high]) - trend.coefficients[0]
        low, high = min(low, 0.0), max(high, 0.0)
        is_near = distance == distance.clip(max(low, -self.usual), min(high, self.usual))
        if not len(far := np.flatnonzero(~is_near)):
            return share
        leverage = trend.leverage(X[far]) if leverage is None else leverage[far]
        allowed, distance = trend.along_sure_lines(X[far]), distance[far]
        sure = distance.clip(-self.usual - allowed, self.usual + allowed)
        uncertainty = trend.noise * np.maximum(leverage - self.leverage, 0.0) / self.uncertain**2
        kept = sure + (distance - sure) / (1 + uncertainty)
        tight = 1 + (leverage / self.leverage) ** 2
        margin, room = self.free / tight + allowed, self.room / tight
        inside = kept.clip(low - margin, high + margin)
        share[far] = (inside + room * np.tanh((kept - inside) / room)) / distance
        return share


@dataclass(frozen=True)
class Stages:
    """The fit is the `trend` plus planes through the `neighbors`' residuals, in a `fence`."""

    trend: Trend
    # What the planes explain at each distinct row, if that was taken from y to refit the trend.
    offset: Array | None
    embedding: Embedding
    window: Window
    neighbors: Neighbors
    # The neighbour that each distinct row of the sample is part of, or −1.
    owner: Array
    # These are the factor that turns the sample's weights into observation counts, the total of
    # those counts, and the effective number of independent rows.
    unit: float
    total_weight: float
    n_independent: float
    fence: Fence
    # The covariance of the trend's coefficients is estimated from this many rows.
    subsample_size: int
    # Some distinct rows, in order, and what both stages predict of each when it is held out.
    held_out: Array
    predictions: Array
    # These are the cross products of the trend's columns and y. Models of format 3 lack them.
    products: Array | None
    # The trend's coefficients have been through this projection, but its variance has not.
    projection: Array | None
    # This is the mean squared distance by which restrictions have moved the fit. It counts as bias.
    displacement: float

    @property
    def has_planes(self) -> bool:
        return bool(self.window.shrinkage and np.std(self.neighbors.residuals) >= _ROUNDING)

    def errors(self, own: Array, points: Array) -> Array:
        """Return the leave-one-out errors of plain planes at some neighbours, moved to `points`."""
        window, neighbors = self.window, self.neighbors
        index = self.search(points, window.n_neighbors + 2)
        offsets = (neighbors.points[index] - points[:, None]) @ window.metric
        planes = window.planes(offsets, self._relative_weight[index] * (index != own[:, None]))
        fitted = window.shrinkage * (planes.weights() * neighbors.residuals[index]).sum(axis=1)
        return neighbors.residuals[own] - fitted

    def place(self, X: Array, trend: Array) -> Array:
        """Return where rows with this value of the trend lie among the neighbours."""
        return self.embedding(X, trend.clip(*self.fence.limits))

    @property
    def is_pooled(self) -> bool:
        """Whether the neighbours are leaves."""
        return bool(np.bincount(self.owner + 1)[1:].max() > 1)

    def own_neighbor(self, rows: Array) -> Array:
        """Return the neighbour that each distinct row is, or −1 if it is only part of one."""
        owner = self.owner[rows]
        return np.where(np.bincount(self.owner + 1)[owner + 1] == 1, owner, -1)

    def bandwidth(self, kernel: Kernel, widening: Array, shrinkage: Array) -> Array:
        """Return each feature's bandwidth in its coordinate. Shrunken planes count as wider."""
        embedding, window = self.embedding, self.window
        scales = np.linalg.norm(window.metric, axis=1) / embedding.spread
        scale = np.zeros(len(embedding.coordinates.knots))
        np.maximum.at(scale, embedding.feature[1:], scales[1:] / window.deviation)
        precision = np.outer(np.sqrt(shrinkage) * np.exp(-widening / window.dimension), scale)
        return 1 / np.maximum(precision * shape_of(kernel).sd, 1 / FLAT)

    def local_weights(
        self, at: Array, window: Window, share: float, shape: KernelShape | None, left_out: Array
    ) -> sparse.csr_array:
        """Return the weight of each neighbour's residual in the fit at some places.

        Each place does without the neighbour that is `left_out`, if that is not −1.
        """
        neighbors = self.neighbors
        if not (window.shrinkage and len(at)):
            return sparse.csr_array((len(at), len(neighbors.weight)))
        search, points, weight = self.search, self._mapped_points, self._relative_weight

        def solve(at: Array, left_out: Array) -> tuple[Array, Array]:
            index = search(at, window.n_neighbors + 1)
            offsets = points.take(index, 0) - (at @ window.metric)[:, None]
            planes = window.planes(offsets, weight[index] * (index != left_out[:, None]), shape)
            return index, window.shrinkage * planes.weights(share)

        parts = blocks(len(at), max(CACHE_BLOCK // (window.n_neighbors * at.shape[1]), 64))
        solved = [solve(at[rows], left_out[rows]) for rows in parts]
        index, weights = map(np.vstack, zip(*solved, strict=True))
        entries = weights.ravel(), index.ravel(), np.arange(0, index.size + 1, index.shape[1])
        return sparse.csr_array(entries, (len(at), len(weight)))

    @lazy
    def search(self) -> Search:
        return Search(self.neighbors.points, self.window.metric, self.window.n_neighbors)

    @lazy
    def _mapped_points(self) -> Array:
        return self.neighbors.points @ self.window.metric

    @lazy
    def _relative_weight(self) -> Array:
        return self.neighbors.weight / self.neighbors.weight.mean()


def used_features(stages: Stages, n_shuffled: int, least_rise: float) -> Array:
    """Return which features the planes use, by a permutation test.

    Shuffling one among `n_shuffled` neighbours must raise their error by `least_rise` standard
    errors.
    """
    neighbors, feature = stages.neighbors, stages.embedding.feature
    used = np.zeros(len(stages.embedding.coordinates.knots), dtype=bool)
    if not stages.has_planes:
        return used
    own = np.random.default_rng(0).permutation(len(neighbors.weight))[:n_shuffled]
    points = neighbors.points[own]
    usual = np.abs(stages.errors(own, points))
    for j in np.unique(feature[1:]):
        shuffled = np.where(feature == j, np.roll(points, 1, axis=0), points)
        rise = np.abs(stages.errors(own, shuffled)) - usual
        used[j] = rise.sum() > least_rise * np.sqrt(rise @ rise)
    return used
