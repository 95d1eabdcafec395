"""Finds out, from a kernel's values alone, which fast summation suits it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from ._arrays import Array

# Chebyshev nodes that stand in for the rows of one cell under a smooth kernel.
CELL_NODES = 18
EDGE_MARGIN = 1e-11


@dataclass(frozen=True)
class KernelShape:
    """What the weights module needs to know about a kernel. Lengths are in bandwidths."""

    # The unnormalized density. It may overwrite its argument.
    profile: Callable[[Array], Array]
    sd: float
    reach: float
    peak: float
    bounded: bool
    # A window is trusted when it has enough rows within the first, and not at all past the second.
    trusted: tuple[float, float]
    # On any interval this wide the kernel is a polynomial to rounding; zero if it has a kink.
    smooth_width: float
    # Coefficients in powers of |t|, if the kernel is such a polynomial on a bounded support.
    polynomial: Array | None


def describe_shape(
    profile: Callable[[Array], Array], radius: float, reach: float, sd: float
) -> KernelShape:
    """Probe a kernel's unnormalized density."""
    t = np.linspace(0, reach, 2001)
    values = profile(t.copy())
    peak = float(values.max())
    if np.isfinite(radius):
        trusted = (0.9 * reach, reach)
        polynomial = _polynomial(profile, radius)
        return KernelShape(profile, sd, reach, peak, True, trusted, 0.0, polynomial)
    near, far = (float(t[values > level * peak][-1]) for level in (4e-6, 2e-8))
    trusted = (near, max(far, 1.1 * near))
    width = _smooth_width(profile, reach, sd)
    return KernelShape(profile, sd, reach, peak, False, trusted, width, None)


def _smooth_width(profile: Callable[[Array], Array], reach: float, sd: float) -> float:
    nodes = chebyshev.chebpts1(CELL_NODES + 2)
    for width in sd * np.array([2, 1.4, 1, 0.7, 0.5, 0.25]):
        centres = np.arange(0, reach, width / 2)
        values = profile(centres + nodes[:, None] * width / 2)
        tail = chebyshev.chebfit(nodes, values, CELL_NODES + 1)[CELL_NODES:]
        if np.abs(tail).max() < 1e-12 * values.max():
            return float(width)
    return 0.0


def _polynomial(profile: Callable[[Array], Array], radius: float) -> Array | None:
    t = np.linspace(0, radius, 501)
    values = profile(t.copy())
    # Even powers first: such a kernel needs no split at zero.
    for power, most in ((2, 10), (1, 10)):
        for degree in range(most + 1):
            fit = Chebyshev.fit(t**power, values, degree).convert(kind=Polynomial)
            if np.abs(fit(t**power) - values).max() < 1e-13 * values.max():
                coefficients = np.zeros(power * degree + 1)
                coefficients[: power * len(fit.coef) : power] = fit.coef
                return coefficients
    return None
