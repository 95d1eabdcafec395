"""The methods that follow from the distribution of a new y."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import assert_all_finite, check_random_state

from .._statistics.distributions._base import Distribution
from .._utils._arrays import Array
from ._blocks import in_memory
from ._settings import check_quantiles
from ._validation import read_response


def cdf_at(distribution: Distribution, y: Any, owner: str) -> Array:
    if y is None or np.isscalar(y) or getattr(y, "ndim", 1) == 0:
        y = np.full(distribution.size, np.nan if y is None else y)
    values = read_response(owner, in_memory(y), distribution.size)
    assert_all_finite(values, input_name="y")
    with np.errstate(over="ignore"):
        return distribution.cdf(values)


def draws_from(distribution: Distribution, n_samples: Any, random_state: Any) -> Array:
    if isinstance(n_samples, bool) or not (isinstance(n_samples, Integral) and int(n_samples) > 0):
        raise ValueError(f"n_samples must be an integer of at least 1, got {n_samples!r}.")
    is_generator = isinstance(random_state, np.random.Generator)
    random = random_state if is_generator else check_random_state(random_state)
    return distribution.draws(int(n_samples), random)


class ExposedRows:
    """A regressor whose new y may have an exposure."""

    def _new_rows(self, X: Any, exposure: Any = None) -> Distribution:
        raise NotImplementedError

    def predict_quantiles(
        self, X: ArrayLike, quantiles: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Return quantiles of a new y, with the uncertainty of its mean. They never cross.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        quantiles : array-like of shape (n_quantiles,)
            The levels, between 0 and 1.
        sample_weight : array-like of shape (n_queries,), default=None
            Under a family, the exposure or the number of trials of each new y, 1 by default.

        Returns
        -------
        ndarray of shape (n_queries, n_quantiles)
            One column a level, in the order given. If a family was fitted to whole numbers of
            events, each is a whole number over its exposure, and an interval between two holds a
            little more than their levels say.
        """
        levels = check_quantiles(quantiles)
        return self._new_rows(X, sample_weight).quantiles(levels)

    def predict_cdf(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Array:
        """Return the probability that a new y is at most this one. It undoes `predict_quantiles`.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        y : float or array-like of shape (n_queries,)
            The values, in the units of `predict`.
        sample_weight : array-like of shape (n_queries,), default=None
            Under a family, the exposure or the number of trials of each new y, 1 by default.

        Returns
        -------
        ndarray of shape (n_queries,)
            P(Y ≤ y).
        """
        return cdf_at(self._new_rows(X, sample_weight), y, type(self).__name__)

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: Any = None,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Draw new values of y, independently at each point.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        n_samples : int, default=1
            The number of draws at each.
        random_state : int, RandomState, Generator or None, default=None
            The source of randomness.
        sample_weight : array-like of shape (n_queries,), default=None
            Under a family, the exposure or the number of trials of each new y, 1 by default.

        Returns
        -------
        ndarray of shape (n_queries, n_samples)
            The draws.
        """
        return draws_from(self._new_rows(X, sample_weight), n_samples, random_state)
