"""What the smoothers have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, Protocol

import numpy as np

from ..._utils._arrays import CACHE_BLOCK, DENSE_BLOCK, Array, Columnar, in_blocks

# A bandwidth this many times the feature's range counts as infinite.
FLAT: Final = 1e6

# A local line whose variance would pass this many σ² is faded out.
_LEVERAGE_LIMIT: Final = 1000.0

# A job with more kernel evaluations than this, about ten minutes' work, is refused.
_WORK_LIMIT = 1e11
# A matrix of weights may have this many entries, which take 2 GB.
_MOST_WEIGHTS = 250_000_000


@dataclass(frozen=True)
class Queries(Columnar):
    """Points at which to smooth, each with its bandwidths and share of skewed lines.

    The lines are fitted for `at`, which lies in the training range, and evaluated `beyond` it.
    """

    at: Array
    bandwidth: Array
    share: Array
    beyond: Array

    @classmethod
    def of(cls, at: Array, bandwidth: Any, share: Any, beyond: Any = 0.0) -> "Queries":
        """Broadcast the parameters to the points, of shape (n, n_features)."""
        return cls(
            at,
            np.broadcast_to(bandwidth, at.shape),
            np.broadcast_to(share, len(at)),
            np.broadcast_to(beyond, at.shape),
        )


Evaluator = Callable[[Queries], Array]


class Smoother(Protocol):
    """The convex combination of local lines on fixed, distinct, weighted rows."""

    def mean(self, y: Array) -> Evaluator:
        """Return the function that gives Σ wᵢ(x) yᵢ."""

    def variance(self, mass: Array) -> Evaluator:
        """Return the function that gives Var Σ wᵢ(x) yᵢ, where `mass` is Var(weightᵢ yᵢ)."""

    def weights(self, queries: Queries) -> Array:
        """Return the matrix of the wᵢ(x)."""


class LocalSmoother(Smoother, Protocol):
    """A smoother without a trend."""

    def leave_out(self, y: Array) -> Callable[[Array, Queries], Array]:
        """Return the function that predicts the given rows, each without itself."""


def sum_in_blocks(
    evaluate: Callable[..., Array], n_rows: int, queries: Queries, *extras: Array
) -> Array:
    """Evaluate the queries, and their extras, in blocks that fit the cache and on threads."""
    step = int(np.clip(CACHE_BLOCK // n_rows, 48 if n_rows < 50_000 else 8, 2048))

    def block(rows: slice) -> Array:
        return evaluate(queries[rows], *(extra[rows] for extra in extras))

    return in_blocks(block, len(queries), step, threaded=True)


def variance_from_weights(
    smoother: Smoother, n_rows: int, form: Callable[[Array], Array]
) -> Evaluator:
    """Return the function that applies a quadratic `form` to each row of the weights."""
    return lambda queries: in_blocks(
        lambda rows: form(smoother.weights(queries[rows])), len(queries), DENSE_BLOCK // n_rows
    )


def independent_form(weight: Array, mass: Array) -> Callable[[Array], Array]:
    """Return the form for independent rows, where `mass` is Var(weight · y)."""
    row_variance = mass / weight**2
    return lambda weights: np.square(weights) @ row_variance


def fade_by_leverage(leverage: Array, rows: Array) -> Array:
    """Return how far to trust lines, from 1 + (x − mean)²/variance and the rows in the window."""
    return np.minimum(1.0, _LEVERAGE_LIMIT * np.maximum(rows, 1.0) / leverage)


def refuse_excess(evaluations: float, way_out: str) -> None:
    """Raise if a job would run for many minutes."""
    if evaluations > _WORK_LIMIT:
        raise ValueError(
            f"This is too large: it needs about {evaluations:.1e} kernel evaluations, and the "
            f"limit is {_WORK_LIMIT:.0e}. {way_out}"
        )


def refuse_large_matrix(n_points: int, n_rows: int) -> None:
    if (size := n_points * n_rows) > _MOST_WEIGHTS:
        raise ValueError(
            f"This is too large: weights for {n_points:,} × {n_rows:,} rows would take "
            f"{8e-9 * size:,.1f} GB; the limit is {8e-9 * _MOST_WEIGHTS:.0f} GB. Ask for at most "
            f"{_MOST_WEIGHTS // n_rows:,} rows at a time, or use a regressor's "
            "predict(X, return_std=True), which needs no matrix."
        )
