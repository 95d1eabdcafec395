"""A known design, converted to the standard units of a sample."""

from dataclasses import dataclass

import numpy as np

from ..._data._sample import Sample
from ..._utils._arrays import Array
from ...design import Design
from ._field import Field
from ._profiles import NOISE_FLOOR

_GRID_SIZE = 2049


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of the mean m at some points, and the density's f′ / f and f″ / f."""

    second: Array
    third: Array
    fourth: Array
    density_slope: Array
    density_bend: Array


class Oracle:
    """The true mean, noise and density. `grid` spans the support."""

    def __init__(self, design: Design, sample: Sample) -> None:
        self._design, self._sample = design, sample
        self._x_scale = float(sample.x_scale[0])
        x = np.linspace(*design.support, _GRID_SIZE)
        self.grid = sample.standardize(x[:, None])[:, 0]
        noise = design.noise_variance(x) / sample.y_scale / sample.y_scale / sample.noise_unit
        density = design.density(x) * self._x_scale
        self.noise = self._field(noise + NOISE_FLOOR)
        self.density = self._field(density + 1e-12 * density.max())

    def mean(self, x: Array) -> Array:
        return (self._design.mean(self._original(x)) - self._sample.y_centre) / self._sample.y_scale

    def derivatives(self, x: Array) -> Derivatives:
        return Derivatives(
            *(self._mean_derivative(x, order) for order in (2, 3, 4)),
            *(self._relative_density_derivative(x, order) for order in (1, 2)),
        )

    def _mean_derivative(self, x: Array, order: int) -> Array:
        derivative = self._design.mean_derivative(self._original(x), order)
        return derivative * self._x_scale**order / self._sample.y_scale

    def _relative_density_derivative(self, x: Array, order: int) -> Array:
        """Return a derivative of f, divided by f."""
        derivative = self._design.density_derivative(self._original(x), order)
        return derivative * self._x_scale ** (order + 1) / self.density(x[:, None])

    def _original(self, x: Array) -> Array:
        return np.clip(self._sample.x_centre[0] + self._x_scale * x, *self._design.support)

    def _field(self, values: Array) -> Field:
        return Field([self.grid], [np.log(values)], [np.zeros(_GRID_SIZE)])
