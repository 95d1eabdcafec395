"""Ridge planes on the nearest neighbours of each point, and their skewed combination.

Choi and Hall cancel the h² bias of a local line with two more lines, whose windows are moved to
either side. Here a window is moved by tilting the weights of the same neighbours. A few dozen rows
cannot be tilted as far as the paper's offset, and at that offset only about half the bias would
cancel. So the windows move by one standard deviation, and the change that this makes to the fit is
multiplied by the `gain` at which the bias of a quadratic cancels.
"""

from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from ..._utils._arrays import ROUNDING, Array
from ..._utils._kernel_shape import KernelShape
from ..._utils._lazy import lazy

# More axes than this have too little of the window's variance to be worth skewing.
MOST_SKEWED = 3
# A tilt grows no further this many standard deviations from the centre, so that no row takes all.
_LONGEST_TILT: Final = 2.5
# The ridge on the slope of a skewed line, as a share of the window's variance along its axis.
_SKEWED_RIDGE: Final = 0.1
# An ideal Gaussian window needs a gain of 1 an axis. On a lattice the gain can diverge, so it is
# capped.
_MOST_GAIN = 12.0
# For this share of the held-out rows, the nearest neighbour lies on the flat top of the window.
_FLAT_SHARE = 0.3


@dataclass(frozen=True)
class Window:
    """A row at the squared distance s has the weight exp(−sharpness (s / width)^power) (1 − s / r).

    Here r is s for the nearest row that is not used, so that the fit is continuous (as in loess,
    Cleveland and Devlin, 1988). The width is r^adaptivity · usual_radius^(1 − adaptivity): with an
    adaptivity of 0 the bandwidth is fixed, and with 1 it is that of nearest neighbours.
    """

    # Maps coordinates to the space in which distances are taken.
    metric: Array
    n_neighbors: int
    sharpness: float
    power: float
    adaptivity: float
    usual_radius: float
    # The penalties on the fitted value and on each slope, in neighbours of full weight.
    ridge: Array
    # The planes' fit is multiplied by this. With 0 the trend stands alone.
    shrinkage: float = 1.0
    # The number of neighbours grows as this power of their distance.
    dimension: float = 1.0
    # A row nearer than this share of r counts as that near. Held-out rows seldom have so near a
    # neighbour, and a peak there would make the fit leap to each training row.
    flat_top: float = 0.0
    # The planes are skewed along these axes of the metric's space, with this gain.
    skewed: tuple[int, ...] = ()
    gain: float = 0.0
    # A narrowed window has at most this ridge on the fitted value. Once it is narrowed by the step
    # `plain_from`, it has a plain Gaussian kernel, and `plain_ridge` on its slopes.
    narrow_ridge: float = 0.1
    plain_from: float = -2.0
    plain_ridge: float = 1.0

    @property
    def deviation(self) -> float:
        """The approximate standard deviation of the usual window along one axis."""
        precision = 2 * self.sharpness ** (1 / self.power) + self.dimension + 4
        return float(np.sqrt(self.usual_radius / precision))

    def bias_growth(self, step: float) -> float:
        """Return the share by which widening adds to the bias: as the squared radius, or faster."""
        return float(np.expm1(2 * step / min(self.dimension, 3.0)))

    def widened(self, step: float) -> "Window":
        """Return the window on exp(`step`) times the neighbours."""
        ridge, window = self.ridge * np.exp(step), self
        if step < -ROUNDING:
            # A window is narrowed only to raise the variance, which the ridge would hold down.
            ridge[0] = min(ridge[0], self.narrow_ridge) * np.exp(step)
        if step < self.plain_from:
            # Far from the rows a sharp kernel would hold it down too.
            window = replace(self, sharpness=1.0, power=1.0, adaptivity=1.0)
            ridge[1:] = self.plain_ridge
        count = max(round(self.n_neighbors * np.exp(step)), 2)
        radius = self.usual_radius * np.exp(2 * step / self.dimension)
        return replace(window, n_neighbors=count, usual_radius=radius, ridge=ridge)

    def planes(self, offsets: Array, weight: Array, shape: KernelShape | None = None) -> "Planes":
        return Planes(self, offsets, weight, shape)


class Planes:
    """The local planes at some points, whose neighbours lie at `offsets` in the metric's space.

    That array has the shape (points, neighbours, axes). A window with a `usual_radius` of 0 takes
    the geometric mean of these points' radii. A kernel's `shape` replaces the Gaussian one.
    """

    def __init__(
        self, window: Window, offsets: Array, weight: Array, shape: KernelShape | None = None
    ) -> None:
        self.window, self.offsets, self.weight = window, offsets, weight
        self.squares = np.einsum("qkd,qkd->qk", offsets, offsets) + 1e-18
        self.radius = self.squares.max(axis=1, keepdims=True)
        self.usual_radius = window.usual_radius or float(np.exp(np.log(self.radius).mean()))
        self.width = self.usual_radius * (self.radius / self.usual_radius) ** window.adaptivity
        squares = np.maximum(self.squares, window.flat_top * self.radius)
        self.exponent = window.sharpness * (squares / self.width) ** window.power
        if shape is None:
            profile = np.exp(-np.minimum(self.exponent, 60.0))
        else:
            profile = shape.profile(shape.sd * np.sqrt(2 * self.exponent)) / shape.peak
        self.untapered = weight * profile
        self.kernel = self.untapered * (1 - self.squares / self.radius)
        self.columns = np.empty((*weight.shape, offsets.shape[2] + 1))
        self.columns[:, :, 0] = 1.0
        np.multiply(offsets, self.width[:, :, None] ** -0.5, out=self.columns[:, :, 1:])

    @property
    def peak(self) -> Array:
        """The Gaussian kernel's height at each point itself."""
        window = self.window
        return np.exp(
            -window.sharpness * (window.flat_top * self.radius / self.width) ** window.power
        )[:, 0]

    def weights(self, share: float = 0.0) -> Array:
        """Return each neighbour's weight in the fit from which this `share` of the bias is gone."""
        if not (share and self.window.gain):
            return self.weights_of(self.solve(self.kernel))[0]
        central, skewing = self.central_and_skewing
        return central + share * self.window.gain * skewing

    @lazy
    def central_and_skewing(self) -> tuple[Array, Array]:
        """The weights of the central plane, and what skewing adds to them at a gain of 1.

        The skewed planes keep the central one's slopes along their other axes. Each is then a line
        through the central plane's residuals, and needs no system of its own.
        """
        lines = self._skewed_lines()
        central, on_plane = self.weights_of(self.solve(self.kernel, lines))
        return central, lines - on_plane

    def solve(self, kernel: Array, values: Array | None = None) -> Array:
        """Return N⁻¹ e₀, and with `values` N⁻¹ Zᵀ values, for the penalized normal equations N."""
        system = (self.columns * kernel[:, :, None]).transpose(0, 2, 1) @ self.columns
        diagonal = np.einsum("qii->qi", system)
        diagonal *= 1 + 1e-12
        diagonal += self.window.ridge
        right = np.zeros((*system.shape[:2], 1 + (values is not None)))
        right[:, 0, 0] = 1.0
        if values is not None:
            right[:, :, 1] = (values[:, None] @ self.columns)[:, 0]
        return np.linalg.solve(system, right)

    def weights_of(self, solutions: Array) -> Array:
        """Turn each solution into weights on the neighbours."""
        return self.kernel * (self.columns @ solutions).transpose(2, 0, 1)

    def calibrated(self) -> Window:
        """Return the window with the distances, the dimension and the gain of these points."""
        used, ratios = self.weight > 0, self.squares / self.radius
        # The intrinsic dimension is estimated as by Levina and Bickel (2004).
        inverse = -np.log(ratios).clip(-8.0).sum(where=used) / (used.sum() + 1) / 2
        dimension = float(np.clip(1 / (inverse + 1e-9), 1.0, self.offsets.shape[2]))
        flat_top = float(np.quantile(ratios.min(axis=1, where=used, initial=1.0), _FLAT_SHARE))
        return replace(
            self.window,
            usual_radius=self.usual_radius,
            dimension=dimension,
            flat_top=flat_top,
            gain=self._gain(),
        )

    def _gain(self) -> float:
        """Return the gain at which the fit of a paraboloid has no bias, on average."""
        if not self.window.skewed:
            return 0.0
        paraboloid = np.square(self.offsets[:, :, self.window.skewed]).sum(axis=2) / self.radius
        bias, change = (np.sum(weights * paraboloid) for weights in self.central_and_skewing)
        return float(np.clip(bias / max(-change, 1e-300), 0.0, _MOST_GAIN))

    def _skewed_lines(self) -> Array:
        """Return the weights of the mean of two skewed lines, less those of a local constant.

        Each axis counts by its share of the window's variance, as it does in the bias.
        """
        total = self.kernel.sum(axis=1, keepdims=True) + 1e-300
        kernel, lines, variances = self.kernel / total, 0 * self.kernel, 0 * total + 1e-300
        for axis in self.window.skewed:
            along = self.columns[:, :, 1 + axis]
            variance = _row_sums(kernel, along * along) + 1e-18
            z = along / np.sqrt(variance)
            # Moving a Gaussian window by one standard deviation multiplies its weights by exp(z).
            tilt = np.exp(_LONGEST_TILT * np.tanh(z / _LONGEST_TILT))
            skewed = (_line_weights(kernel * tilt, z) + _line_weights(kernel / tilt, z)) / 2
            lines += variance * (skewed - kernel)
            variances += variance
        # Where the ridge fades the central plane out, the skewed ones fade with it.
        return lines * (total / (total + self.window.ridge[0]) / variances)


def _line_weights(kernel: Array, z: Array) -> Array:
    """Return the weights with which a line that is fitted under `kernel` gives its value at 0."""
    kernel = kernel / (kernel.sum(axis=1, keepdims=True) + 1e-300)
    mean = _row_sums(kernel, z)
    centred = z - mean
    weighted = kernel * centred
    return kernel - weighted * (mean / (_row_sums(weighted, centred) + _SKEWED_RIDGE))


def _row_sums(first: Array, second: Array) -> Array:
    return np.einsum("qk,qk->q", first, second)[:, None]
