"""The kernel weights by their definition: one weighted least squares fit a line and a point."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from .._paper import blend, offset
from .._utils._arrays import DENSE_BLOCK, Array, in_blocks
from ..kernels import Kernel, get_kernel
from ._sums._interface import refuse_large_matrix


def local_linear_weights(
    X: ArrayLike,
    points: ArrayLike,
    bandwidth: ArrayLike,
    *,
    kernel: str | Kernel = "gaussian",
    tangents: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> Array:
    """Return the weights on y of m̂(x | c), the line that is fitted at c and evaluated at x.

    The line minimizes Σ wᵢ K((Xᵢ − c) / h) (yᵢ − β₀ − β₁ (Xᵢ − x))², and its value at x is β₀.
    Several features have a product kernel. A window whose rows cannot fix a slope gets none, and an
    empty one raises a `ValueError`.

    Parameters
    ----------
    X : array-like of shape (n_rows, n_features)
        The rows.
    points : array-like of shape (n_points, n_features)
        The points x.
    bandwidth : float or array-like
        h, in the units of X. It broadcasts to the shape of `points`.
    kernel : str or Kernel, default="gaussian"
        One of ``skvs.kernels.KERNEL_NAMES``, or a `skvs.kernels.Kernel`.
    tangents : array-like of shape (n_points, n_features), default=None
        The points c. By default they are `points`.
    sample_weight : array-like of shape (n_rows,), default=None
        The weights wᵢ.

    Returns
    -------
    ndarray of shape (n_points, n_rows)
        The matrix W for which ``W @ y`` is the fit. One of more than 2 GB is refused.

    Examples
    --------
    >>> from skvs.weights import local_linear_weights
    >>> local_linear_weights([[0], [1], [2]], [[1]], 5, kernel="uniform").round(3)
    array([[0.333, 0.333, 0.333]])
    """
    rows, x, h, w = _check(X, points, bandwidth, sample_weight)
    c, K = x if tangents is None else check_array(tangents, dtype=float), get_kernel(kernel)
    if c.shape != x.shape:
        raise ValueError(f"tangents must have the shape of points, {x.shape}, got {c.shape}.")
    unit = np.minimum(h, np.where(np.ptp(rows, axis=0), np.ptp(rows, axis=0), 1.0))

    def solve(part: slice) -> Array:
        t = (rows - c[part, None]) / h[part, None]
        window = w * K(t).prod(axis=2)
        for empty in part.start + np.flatnonzero(~window.any(axis=1)):
            raise ValueError(f"No row lies in the window at {c[empty]}. Widen the bandwidth.")
        # The line passes through the window's weighted mean, and has its least squares slope.
        window /= window.sum(axis=1, keepdims=True)
        root, mean = np.sqrt(window), window @ (rows - rows[0]) + rows[0]
        slopes = np.linalg.pinv(root[..., None] * (rows - mean[:, None]) / unit[part, None], 1e-13)
        return window + np.einsum("pj,pji->pi", (x[part] - mean) / unit[part], slopes) * root

    return in_blocks(solve, len(x), DENSE_BLOCK // 4 // rows.size)


def convex_combination_weights(
    X: ArrayLike,
    points: ArrayLike,
    bandwidth: ArrayLike,
    skew_weight: ArrayLike,
    *,
    kernel: str | Kernel = "gaussian",
    boundary: str = "clip",
    sample_weight: ArrayLike | None = None,
) -> Array:
    """Return the weights on y of Choi and Hall's convex combination.

    It is [λ m̂(x | x − lh) + m̂(x | x) + λ m̂(x | x + lh)] / (1 + 2λ), with l² = κ₂ (1 + 1/(2λ)).
    Each of d features gets such a pair of lines, and then l² = κ₂ (d + 1/(2λ)).

    Parameters
    ----------
    X : array-like of shape (n_rows, n_features)
        The rows.
    points : array-like of shape (n_points, n_features)
        The points x.
    bandwidth : float or array-like
        h, in the units of X. It broadcasts to the shape of `points`.
    skew_weight : float or array-like of shape (n_points,)
        λ, from 0 up.
    kernel : str or Kernel, default="gaussian"
        One of ``skvs.kernels.KERNEL_NAMES``, or a `skvs.kernels.Kernel`.
    boundary : {"clip", "none"}, default="clip"
        Whether the points x ± lh are held inside the range of X. "none" is the papers' rule.
    sample_weight : array-like of shape (n_rows,), default=None
        The weight of each row.

    Returns
    -------
    ndarray of shape (n_points, n_rows)
        The matrix W for which ``W @ y`` is the fit. One of more than 2 GB is refused.

    Examples
    --------
    >>> import numpy as np
    >>> from skvs.weights import convex_combination_weights
    >>> X = np.linspace(-1, 1, 201)[:, None]
    >>> W = convex_combination_weights(X, [[0.0]], 0.1, 0.15)
    >>> bool(abs(W @ X[:, 0] ** 2)[0] < 1e-9)  # a parabola has no bias
    True
    """
    rows, x, h, w = _check(X, points, bandwidth, sample_weight)
    lam, d = _broadcast("skew_weight", skew_weight, (len(x),)), rows.shape[1]
    if boundary not in ("clip", "none"):
        raise ValueError(f"boundary must be one of 'clip', 'none', got {boundary!r}.")
    counted = rows[w > 0]
    ends = (counted.min(axis=0), counted.max(axis=0)) if boundary == "clip" else (-np.inf, np.inf)

    def line(c: Array) -> Array:
        return local_linear_weights(rows, x, h, kernel=kernel, tangents=c, sample_weight=w)

    central, skewed = blend(lam[:, None], d)
    lh = offset(lam[:, None], get_kernel(kernel).kappa2, d) * h
    total = central * line(x)
    for side in np.vstack([np.eye(d), -np.eye(d)]) if lam.any() else ():
        total += skewed * line((x + side * lh).clip(*ends))
    return total


def _check(
    X: ArrayLike, points: ArrayLike, bandwidth: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[Array, Array, Array, Array]:
    rows = check_array(X, dtype=float, input_name="X")
    x = check_array(points, dtype=float, input_name="points")
    if x.shape[1] != rows.shape[1]:
        raise ValueError(f"points has {x.shape[1]} features, but X has {rows.shape[1]}.")
    refuse_large_matrix(len(x), len(rows))
    h = _broadcast("bandwidth", bandwidth, x.shape)
    w = _broadcast("sample_weight", 1.0 if sample_weight is None else sample_weight, (len(rows),))
    if not (h.all() and w.any()):
        raise ValueError("bandwidth must be above zero, and so must some sample_weight.")
    return rows, x, h, w


def _broadcast(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers that broadcast to the shape {shape}.") from None
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(f"{name} must be finite, and not negative.")
    return values
