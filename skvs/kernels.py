"""Kernels, and the constants of the convex combination that follow from them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from ._paper._shares import VarianceFactor, share_from_weight, weight_from_share
from ._utils._arrays import Array
from ._utils._kernel_shape import EDGE_MARGIN, KernelShape, describe_shape
from ._utils._lazy import lazy

__all__ = ["KERNEL_NAMES", "BetaKernel", "Kernel", "PowerKernel", "get_kernel"]


class Kernel:
    """Base class of kernels: a symmetric density and its support.

    A subclass defines `density` and `support`; every constant is computed from those two.

    Attributes
    ----------
    support : float or (float, float)
        The density is zero outside ``[-support, support]``. The default is the whole line.

    Examples
    --------
    >>> from skvs.kernels import Kernel
    >>> class Parabola(Kernel):
    ...     support = (-1, 1)
    ...     def density(self, t):
    ...         return 0.75 * (1 - t**2)
    >>> round(Parabola().kappa2, 6), round(Parabola().variance_ratio, 3)
    (0.2, 1.82)
    """

    support: float | tuple[float, float] = np.inf

    def density(self, t: Array) -> Array:
        """Return the density at an array of points inside the support.

        A constant factor does not matter: the density is normalized numerically.
        """
        raise ValueError(f"{type(self).__name__} must define density(t) to serve as a kernel.")

    def __call__(self, t: ArrayLike) -> Array:
        """Return the normalized density at any points."""
        return self._profile(np.array(t, dtype=float, ndmin=1)).reshape(np.shape(t)) / self._mass

    @lazy
    def kappa2(self) -> float:
        """The second moment, κ₂."""
        return self._integral(lambda t, k: t**2 * k) / self._mass

    @lazy
    def kappa4(self) -> float:
        """The fourth moment, κ₄."""
        return self._integral(lambda t, k: t**4 * k) / self._mass

    @lazy
    def roughness(self) -> float:
        """The integral of the squared density, which is V(0)."""
        return self._integral(lambda t, k: k * k) / self._mass**2

    def variance_factor(self, skew_weight: ArrayLike, n_features: int = 1) -> Any:
        """Return V(λ): the estimator's variance is about γ(x) V(λ) / (n h).

        Parameters
        ----------
        skew_weight : float or array-like
            λ, from 0 (local linear) to infinity.
        n_features : int, default=1
            The number of features of the product kernel.

        Returns
        -------
        float or ndarray
            V(λ), in the shape of `skew_weight`.
        """
        weight = np.asarray(skew_weight, dtype=float)
        if not np.all(weight >= 0):
            raise ValueError(f"skew_weight must be zero or more, got {skew_weight!r}.")
        values = self._variance_factor(n_features).exact(share_from_weight(weight, n_features))
        return values if weight.ndim else float(values)

    @property
    def skew_weight_min(self) -> float:
        """The λ at which V(λ) is smallest."""
        return float(weight_from_share(self._variance_factor(1).share_min, 1))

    @property
    def variance_factor_min(self) -> float:
        """The smallest V(λ)."""
        return self._variance_factor(1).lowest

    @property
    def variance_factor_max(self) -> float:
        """The largest V(λ). For the named kernels it is the limit as λ grows."""
        return self._variance_factor(1).highest

    @property
    def variance_ratio(self) -> float:
        """The largest ratio max γ / min γ that the weight λ(x) alone can even out."""
        return self._variance_factor(1).ratio

    def _profile(self, t: Array) -> Array:
        """Return the unnormalized density anywhere. It may overwrite `t`."""
        np.abs(t, out=t)
        if np.isinf(self._radius):
            with np.errstate(over="ignore", under="ignore"):
                return np.zeros_like(t) + self.density(t)
        # The margin keeps rows exactly on the edge inside, whatever rounding did to them.
        inside = t <= self._radius * (1 + EDGE_MARGIN)
        return inside * np.asarray(self.density(np.minimum(t, self._radius, out=t)), dtype=float)

    def _integral(self, integrand: Callable[[float, float], float]) -> float:
        def at(t: float) -> float:
            return integrand(t, self._profile(np.array([t]))[0])

        return 2 * integrate.quad(at, 0, self._reach, epsabs=0, epsrel=1e-11, limit=400)[0]

    @lazy
    def _radius(self) -> float:
        ends = np.array(self.support, dtype=float, ndmin=1)
        symmetric = ends.shape == (1,) or (ends.shape == (2,) and ends[0] == -ends[1])
        if not (symmetric and ends[-1] > 0):
            raise ValueError(
                "A kernel's support must be a positive number or a pair (-a, a), "
                f"got {self.support!r}."
            )
        return float(ends[-1])

    @lazy
    def _reach(self) -> float:
        """The distance beyond which the density cannot affect a result."""
        bounded = np.isfinite(self._radius)
        t = self._radius * np.linspace(0, 0.999, 400) if bounded else np.geomspace(1e-4, 1e4, 800)
        with np.errstate(all="ignore"):
            right, left = (np.zeros_like(t) + self.density(sign * t) for sign in (1, -1))
        if not (np.all(np.isfinite(right)) and right.min() >= 0 and right.max() > 0):
            raise ValueError(f"The density of kernel {self!r} must be finite and non-negative.")
        if np.any(np.abs(left - right) > 1e-9 * right.max()):
            raise ValueError(f"The density of kernel {self!r} must be symmetric about zero.")
        if bounded:
            return self._radius
        last = np.flatnonzero(right > 1e-19 * right.max())[-1]
        if last == len(t) - 1:
            raise ValueError(
                f"The tails of kernel {self!r} are too heavy: it needs a finite fourth moment. "
                "Give it a bounded support."
            )
        return float(t[last + 1])

    @lazy
    def _mass(self) -> float:
        return self._integral(lambda t, k: k)

    @lazy
    def _shape(self) -> KernelShape:
        return describe_shape(self._profile, self._radius, self._reach, self.kappa2**0.5)

    @lazy
    def _curves(self) -> dict[int, VarianceFactor]:
        return {}

    def _variance_factor(self, n_features: int) -> VarianceFactor:
        if n_features not in self._curves:
            self._curves[n_features] = VarianceFactor(
                self, self._reach, self.kappa2, self.kappa4, self.roughness, n_features
            )
        return self._curves[n_features]

    def __getstate__(self) -> dict[str, Any]:
        # Computed constants stay out of pickles, comparisons and hashes.
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), lazy | cached_property)
        }

    def __eq__(self, other: Any) -> bool:
        if type(self) is not type(other):
            return NotImplemented
        ours, theirs = self.__getstate__(), other.__getstate__()
        return ours.keys() == theirs.keys() and all(
            np.array_equal(value, theirs[name]) for name, value in ours.items()
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.__getstate__().items())
        return f"{type(self).__name__}({arguments})"


class BetaKernel(Kernel):
    """The kernel proportional to (1 − t²)^θ on [−1, 1].

    Parameters
    ----------
    theta : float
        Zero or more: 0 is the uniform kernel, 1 Epanechnikov's, 2 the biweight, 3 the triweight.

    Examples
    --------
    >>> from skvs.kernels import BetaKernel
    >>> round(BetaKernel(0).variance_ratio, 4)
    2.0415
    """

    support = 1.0

    def __init__(self, theta: float) -> None:
        if not 0 <= theta < np.inf:
            raise ValueError(f"theta must be zero or more, got {theta!r}.")
        self.theta = theta

    def density(self, t: Array) -> Array:
        """Return the density at points of [−1, 1]."""
        return _power(1 - t * t, self.theta) / special.beta(0.5, self.theta + 1)


class PowerKernel(Kernel):
    """The kernel a₀ + (1 − 2a₀)(a₁ + 1)/2 · abs(t)^a₁ on [−1, 1].

    Parameters
    ----------
    a0 : float
        The height at zero, from 0 to (1 + a₁) / (2a₁). Below ½, far points weigh more than near.
    a1 : float
        The power, above zero.

    Examples
    --------
    >>> from skvs.kernels import PowerKernel
    >>> round(PowerKernel(0, 6.0131).variance_ratio, 4)
    2.5845
    """

    support = 1.0

    def __init__(self, a0: float, a1: float) -> None:
        if not (0 < a1 < np.inf and 0 <= a0 <= (1 + a1) / (2 * a1)):
            raise ValueError(
                f"PowerKernel needs a1 > 0 and 0 <= a0 <= (1 + a1) / (2 a1), got {a0=}, {a1=}."
            )
        self.a0 = a0
        self.a1 = a1

    def density(self, t: Array) -> Array:
        """Return the density at points of [−1, 1]."""
        slope = (1 - 2 * self.a0) * (self.a1 + 1) / 2
        return np.maximum(self.a0 + slope * _power(np.abs(t), self.a1), 0.0)


class GaussianKernel(Kernel):
    """The standard normal density."""

    def density(self, t: Array) -> Array:
        return np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)

    def _profile(self, t: Array) -> Array:
        # In place, because this is the innermost loop of the default estimators.
        t *= t
        t *= -0.5
        return np.exp(np.maximum(t, -300.0, out=t), out=t)


class TricubeKernel(Kernel):
    """The kernel of LOESS."""

    support = 1.0

    def density(self, t: Array) -> Array:
        return 70 / 81 * _power(1 - _power(np.abs(t), 3), 3)


class CosineKernel(Kernel):
    """One arch of a cosine."""

    support = 1.0

    def density(self, t: Array) -> Array:
        return np.pi / 4 * np.sin(np.pi / 2 * (1 - np.abs(t)))


class LogisticKernel(Kernel):
    """The logistic density, 1 / (2 + eᵗ + e⁻ᵗ)."""

    def density(self, t: Array) -> Array:
        decay = np.exp(-np.abs(t))
        return decay / (1 + decay) ** 2


class SigmoidKernel(Kernel):
    """The hyperbolic secant density, (2/π) / (eᵗ + e⁻ᵗ)."""

    def density(self, t: Array) -> Array:
        decay = np.exp(-np.abs(t))
        return 2 / np.pi * decay / (1 + decay * decay)


def shape_of(kernel: Kernel) -> KernelShape:
    """Return what the sums need to know of a kernel. Internal, as is the result."""
    return kernel._shape


def variance_factor(kernel: Kernel, n_features: int) -> VarianceFactor:
    """Return V as a function of the share. Internal, as is the result."""
    return kernel._variance_factor(n_features)


def _power(base: Array, exponent: float) -> Array:
    # NumPy has no fast path for cubes.
    return base * base * base if exponent == 3 else base**exponent


_NAMED: dict[str, Kernel] = {
    "gaussian": GaussianKernel(),
    "epanechnikov": BetaKernel(1),
    "uniform": BetaKernel(0),
    "biweight": BetaKernel(2),
    "triweight": BetaKernel(3),
    "tricube": TricubeKernel(),
    "cosine": CosineKernel(),
    "triangle": PowerKernel(1, 1),
    "logistic": LogisticKernel(),
    "sigmoid": SigmoidKernel(),
}
KERNEL_NAMES = tuple(_NAMED)


def get_kernel(name: str | Kernel) -> Kernel:
    """Return the kernel of the given name. A `Kernel` is returned as it is.

    Parameters
    ----------
    name : str or Kernel
        One of ``skvs.kernels.KERNEL_NAMES``.

    Returns
    -------
    Kernel
        The kernel.

    Examples
    --------
    >>> from skvs.kernels import get_kernel
    >>> round(get_kernel("gaussian").skew_weight_min, 4)
    0.0376
    """
    if isinstance(name, Kernel):
        return name
    if isinstance(name, str) and name in _NAMED:
        return _NAMED[name]
    raise ValueError(
        f"kernel must be one of {', '.join(map(repr, _NAMED))} or a Kernel instance, got {name!r}."
    )
