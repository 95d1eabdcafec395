"""Ridge planes on the nearest neighbours of each point, and their skewed combination."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._theory._kernel_shape import KernelShape
from .._theory._skewing import offset_from_share

# Each axis of skewing costs two planes, and pushes the others' tangent points farther out.
MOST_SKEWED = 3
# The share of left-out rows whose nearest neighbour lies on the flat top of the window.
_FLAT_SHARE = 0.3
# A step this small is none: it was left over from a position on the path.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Window:
    """A row at the squared distance s has the weight exp(−sharpness (s / width)^power) (1 − s / r).

    Here r is s for the first row that is left out, so that the fit is continuous (as in loess,
    Cleveland and Devlin, 1988), and the width is r^follows · usual_radius^(1 − follows).
    """

    # Maps coordinates to the space in which distances are taken.
    metric: Array
    n_neighbors: int
    sharpness: float
    power: float
    follows: float
    usual_radius: float
    # The penalties on the fitted value and on each slope, in neighbours.
    ridge: Array
    # The share of the planes' fit that is kept. With 0 the trend stands alone.
    shrinkage: float = 1.0
    # The number of neighbours grows as this power of their distance.
    dimension: float = 1.0
    # Rows nearer than this share of r count as that near: left-out rows said nothing of them.
    flat_top: float = 0.0
    # The axes of that space along which the planes are skewed, and how many the shares are for.
    skewed: tuple[int, ...] = ()
    n_skewed: int = 1
    # In standard deviations of the window: rows farther along an axis get no more of its tilt.
    longest_tilt: float = 2.5
    # Of narrowed windows: the largest ridge on the value; the step from which they are plain, and
    # their ridge on the slopes then.
    narrow_ridge: float = 0.1
    plain_from: float = -2.0
    plain_ridge: float = 1.0

    @property
    def deviation(self) -> float:
        """About the standard deviation of the usual window along one axis."""
        precision = 2 * self.sharpness ** (1 / self.power) + self.dimension + 4
        return float(np.sqrt(self.usual_radius / precision))

    def bias_growth(self, step: float) -> float:
        """Return the share by which widening adds to the bias: as the squared radius, or faster."""
        return float(np.expm1(2 * step / min(self.dimension, 3.0)))

    def widened(self, step: float) -> "Window":
        """Return the window on exp(`step`) times the neighbours."""
        ridge, window = self.ridge * np.exp(step), self
        if step < -_ROUNDING:
            # A window is narrowed only to raise the variance, which the ridge would hold down.
            ridge[0] = min(ridge[0], self.narrow_ridge) * np.exp(step)
        if step < self.plain_from:
            # So would a sharp kernel, far from the rows. A plain mean of a few has enough.
            window, ridge[1:] = (
                replace(self, sharpness=1.0, power=1.0, follows=1.0),
                self.plain_ridge,
            )
        return replace(
            window,
            n_neighbors=round(self.n_neighbors * np.exp(step)),
            usual_radius=self.usual_radius * np.exp(2 * step / self.dimension),
            ridge=ridge,
        )


class Planes:
    """The neighbours of some points, at `offsets` of shape (points, neighbours, axes).

    The farthest one marks the rim. With a `usual_radius` of 0 these points tell their own.
    """

    def __init__(
        self, window: Window, offsets: Array, weight: Array, shape: KernelShape | None = None
    ) -> None:
        self.window, self.offsets, self.weight = window, offsets, weight
        self.squares = np.einsum("qkd,qkd->qk", offsets, offsets) + 1e-18
        self.radius = self.squares.max(axis=1, keepdims=True)
        self.usual_radius = window.usual_radius or float(np.exp(np.log(self.radius).mean()))
        self.width = self.usual_radius * (self.radius / self.usual_radius) ** window.follows
        squares = np.maximum(self.squares, window.flat_top * self.radius)
        self.energy = window.sharpness * (squares / self.width) ** window.power
        if shape is None:
            self.untapered = weight * np.exp(-np.minimum(self.energy, 60.0))
        else:
            self.untapered = (
                weight * shape.profile(shape.sd * np.sqrt(2 * self.energy)) / shape.peak
            )
        self.kernel = self.untapered * (1 - self.squares / self.radius)
        self.columns = np.empty((*weight.shape, offsets.shape[2] + 1))
        self.columns[:, :, 0] = 1.0
        np.multiply(offsets, self.width[:, :, None] ** -0.5, out=self.columns[:, :, 1:])

    def calibrated(self) -> Window:
        """Return the window with what these neighbours tell of their usual distances."""
        used, ratios = self.weight > 0, self.squares / self.radius
        # The estimate of Levina and Bickel (2004).
        inverse = -np.log(ratios).clip(-8.0).sum(where=used) / (used.sum() + 1) / 2
        return replace(
            self.window,
            usual_radius=self.usual_radius,
            dimension=float(np.clip(1 / (inverse + 1e-9), 1.0, self.offsets.shape[2])),
            flat_top=float(np.quantile(ratios.min(axis=1, where=used, initial=1.0), _FLAT_SHARE)),
        )

    def solve(self, kernel: Array, residuals: Array | None = None) -> Array:
        """Return N⁻¹ e₀ for the penalized normal equations N, and then any residuals' plane."""
        weighted = (self.columns * kernel[:, :, None]).transpose(0, 2, 1)
        system, diagonal = weighted @ self.columns, np.arange(weighted.shape[1])
        system[:, diagonal, diagonal] *= 1 + 1e-12
        system[:, diagonal, diagonal] += self.window.ridge
        right = np.zeros((*system.shape[:2], 1 + (residuals is not None)))
        right[:, 0, 0] = 1.0
        if residuals is not None:
            right[:, :, 1:] = weighted @ residuals[:, :, None]
        return np.linalg.solve(system, right)

    def weights(self, share: float = 0.0) -> Array:
        """Return each neighbour's weight in the convex combination of the planes."""
        n_skewed = self.window.n_skewed
        skewed, each = self.window.skewed if share else (), share / (2 * n_skewed)
        weights = (1 - 2 * len(skewed) * each) * self._weights(self.kernel)
        total = self.kernel.sum(axis=1, keepdims=True) + 1e-300
        for axis in skewed:
            along = self.columns[:, :, 1 + axis]
            spread = np.sqrt((self.kernel * along**2).sum(axis=1, keepdims=True) / total) + 1e-9
            # Moving a Gaussian window by l standard deviations tilts its weights by exp(l z).
            z = self.window.longest_tilt * np.tanh(along / (self.window.longest_tilt * spread))
            tilt = np.exp(offset_from_share(share, 1.0, n_skewed) * z)
            for kernel in (self.kernel * tilt, self.kernel / tilt):
                kernel *= total / (kernel.sum(axis=1, keepdims=True) + 1e-300)
                weights += each * self._weights(kernel)
        return weights

    def _weights(self, kernel: Array) -> Array:
        return kernel * (self.columns @ self.solve(kernel))[:, :, 0]
