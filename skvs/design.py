"""A regression problem whose truth is known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate
from sklearn.utils import check_random_state

from ._utils._arrays import Array

__all__ = ["Design"]

_GRID_SIZE = 16_385


class Design:
    """A one-feature regression problem given by its mean, density and noise variance.

    Pass it as ``oracle=`` to use the truth in place of estimates, or to
    `skvs.simulation.compare` to draw samples from it.

    Parameters
    ----------
    mean : callable
        m(x). Like the next two it takes an array, and is called only inside the support.
    density : callable
        The density of x, up to a constant factor.
    noise_variance : callable
        σ²(x), the variance of y at x.
    support : (float, float)
        The finite interval on which x lies.

    Examples
    --------
    >>> import numpy as np
    >>> from skvs import Design
    >>> design = Design(
    ...     mean=np.sin, density=lambda x: 1, noise_variance=lambda x: 0.1 + x, support=(0, 2)
    ... )
    >>> X, y = design.sample(100, random_state=0)
    >>> X.shape, float(design.gamma(1.0).round(6))
    ((100, 1), 2.2)
    """

    def __init__(
        self,
        *,
        mean: Callable[[Array], Any],
        density: Callable[[Array], Any],
        noise_variance: Callable[[Array], Any],
        support: tuple[float, float],
    ) -> None:
        self._functions = {"mean": mean, "density": density, "noise_variance": noise_variance}
        for name, function in self._functions.items():
            if not callable(function):
                raise ValueError(f"{name} must be a function of x, got {function!r}.")
        if np.shape(support) != (2,) or not -np.inf < support[0] < support[1] < np.inf:
            raise ValueError(f"support must be a finite pair (low, high), got {support!r}.")
        self.support = (float(support[0]), float(support[1]))
        grid = self._grid()
        self.mean(grid)
        self.noise_variance(grid)
        self._mass = float(integrate.simpson(self._evaluate("density", grid), x=grid))
        if not self._mass > 0:
            raise ValueError("density must be positive somewhere on the support.")

    def mean(self, x: ArrayLike) -> Array:
        """Return m(x)."""
        return self._evaluate("mean", x)

    def density(self, x: ArrayLike) -> Array:
        """Return f(x), normalized over the support."""
        return self._evaluate("density", x) / self._mass

    def noise_variance(self, x: ArrayLike) -> Array:
        """Return σ²(x)."""
        return self._evaluate("noise_variance", x)

    def gamma(self, x: ArrayLike) -> Array:
        """Return γ(x) = σ²(x) / f(x), which is infinite where the density is zero."""
        density = self.density(x)
        infinite = np.full(np.shape(density), np.inf)
        return np.divide(self.noise_variance(x), density, out=infinite, where=density > 0)

    def mean_derivative(self, x: ArrayLike, order: int) -> Array:
        """Return a derivative of m, of order 1 to 4, found numerically."""
        return self._derivative(self.mean, x, order)

    def density_derivative(self, x: ArrayLike, order: int) -> Array:
        """Return a derivative of f, of order 1 to 4, found numerically."""
        return self._derivative(self.density, x, order)

    def sample(self, n_samples: int, random_state: Any = None) -> tuple[Array, Array]:
        """Draw a sample with normal noise.

        Parameters
        ----------
        n_samples : int
            The number of rows.
        random_state : int, RandomState, Generator or None, default=None
            The source of randomness.

        Returns
        -------
        X : ndarray of shape (n_samples, 1)
            The feature.
        y : ndarray of shape (n_samples,)
            The response.
        """
        if not isinstance(n_samples, int | np.integer) or n_samples < 1:
            raise ValueError(f"n_samples must be a positive integer, got {n_samples!r}.")
        is_generator = isinstance(random_state, np.random.Generator)
        rng = random_state if is_generator else check_random_state(random_state)
        grid = self._grid()
        cumulative = integrate.cumulative_trapezoid(self.density(grid), grid, initial=0)
        x = np.interp(rng.uniform(size=n_samples), cumulative / cumulative[-1], grid)
        noise = np.sqrt(self.noise_variance(x)) * rng.standard_normal(n_samples)
        return x[:, None], self.mean(x) + noise

    def _grid(self) -> Array:
        return np.linspace(*self.support, _GRID_SIZE)

    def _evaluate(self, name: str, x: ArrayLike) -> Array:
        points = np.asarray(x, dtype=float)
        values = np.zeros_like(points) + self._functions[name](points)
        if not np.all(np.isfinite(values)):
            raise ValueError(f"The design's {name} is NaN or infinite at some x.")
        if name != "mean" and np.any(values < 0):
            raise ValueError(f"The design's {name} is negative at some x.")
        return values

    def _derivative(self, function: Callable[[Array], Array], x: ArrayLike, order: int) -> Array:
        """Differentiate a polynomial through a short stencil, shifted inward at the ends."""
        if order not in (1, 2, 3, 4):
            raise ValueError(f"order must be 1, 2, 3 or 4, got {order!r}.")
        low, high = self.support
        half = (high - low) / 100
        points = np.asarray(x, dtype=float)
        centres = np.clip(points.ravel(), low + half, high - half)
        nodes = np.polynomial.chebyshev.chebpts1(11)
        values = function((centres + half * nodes[:, None]).ravel()).reshape(len(nodes), -1)
        series = np.polynomial.chebyshev.chebfit(nodes, values, 8)
        slope = np.polynomial.chebyshev.chebder(series, order, scl=1 / half)
        offsets = (points.ravel() - centres) / half
        return np.polynomial.chebyshev.chebval(offsets, slope, tensor=False).reshape(points.shape)

    def __repr__(self) -> str:
        return f"Design(support={self.support})"
