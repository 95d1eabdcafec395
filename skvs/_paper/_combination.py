"""The convex combination of three local lines (Choi and Hall, 1998).

    m̂(x) = [λ m̂(x | x − lh) + m̂(x | x) + λ m̂(x | x + lh)] / (1 + 2λ)                          (2)

Here m̂(x | c) is the line that is fitted at c and evaluated at x. The bias is B(x) h⁴ (4), and the
variance γ(x) V(λ) / (n h) (6), where γ = σ² / f. `lam` is λ, from 0 (local linear) to infinity.
"""

from collections.abc import Callable
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_QUADRATURE: Final = np.polynomial.legendre.leggauss(40)
_NODES, _WEIGHTS = _QUADRATURE


def blend(lam: Any, d: int = 1) -> tuple[Any, Any]:
    """Return the weights in (2) of the central line and of each skewed one."""
    lam = np.minimum(lam, 1e100)
    central = 1 / (1 + 2 * d * lam)
    return central, lam * central


def offset(lam: Any, kappa2: float, d: int = 1) -> Any:
    """Return l(λ) = [κ₂ (d + 1 / (2λ))]^½ of (3), at which the biases of order h² cancel.

    With λ = 0 there are no skewed lines, and the result is 0.
    """
    is_skewed = np.greater(lam, 1e-100)
    return is_skewed * np.sqrt(kappa2 * (d + 1 / (2 * np.where(is_skewed, lam, 1.0))))


def bias_factor(
    lam: Any, kappa2: float, kappa4: float, fourth: Any, drift: Any = 0.0, d: int = 1
) -> Any:
    """Return B(x) of (5), given `fourth` = m⁗ and `drift` = (2f″m″ + 4f′m‴) / f."""
    skewing = kappa2**2 * (d - 1 + 1 / (2 * lam))
    return ((kappa2**2 - kappa4) * (drift + fourth) - skewing * fourth) / 8


def variance_factor(
    lam: Array, K: Callable[[Array], Array], reach: float, kappa2: float, R: float, d: int = 1
) -> Array:
    """Return V(λ) of (7): the integral of the square of the estimator's equivalent kernel.

    The kernel K is 0 beyond `reach`, and R = ∫ K². A line that is fitted l bandwidths away has the
    equivalent kernel K(t − l) (1 − l (t − l) / κ₂).
    """
    shift, (central, skewed) = offset(lam, kappa2, d)[:, None], blend(lam, d)
    t, dt = _quadrature(shift, reach, kappa2)
    pair = sum(K(t - side) * (1 - side * (t - side) / kappa2) for side in (shift, -shift))
    cross, square = ((dt * pair * other).sum(axis=1) / R for other in (K(t), pair))
    return R**d * ((central + d * skewed * cross) ** 2 + d * skewed**2 * (square - cross**2))


def _quadrature(shift: Array, reach: float, kappa2: float) -> tuple[Array, Array]:
    """Return a Gauss rule for even integrands, split at every kink of the shifted kernels."""
    core = min(4 * kappa2**0.5, reach / 2)
    kinks = np.array([-reach, -core, 0, core, reach])
    edges = np.sort(np.abs(np.hstack([kinks[2:] + 0 * shift, kinks + shift])), axis=1)
    widths = np.diff(edges, axis=1)[:, :, None]
    t = edges[:, :-1, None] + widths * (_NODES + 1) / 2
    size = len(shift), widths.shape[1] * len(_NODES)
    return t.reshape(size), (widths * _WEIGHTS).reshape(size)
