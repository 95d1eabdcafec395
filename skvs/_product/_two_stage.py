"""A trend, plus a local fit to what the trend leaves. Both are linear in y, and so is the sum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._arrays import Array
from ..weights import Evaluator, Queries, Smoother, independent_form, variance_from_weights


class TwoStageSmoother:
    """The weights are S(x) + (φ(x) − S(x) Φ) A, for the columns φ and the coefficients A y.

    The local smoother S does not see the `hidden` features.
    """

    def __init__(
        self,
        local: Smoother,
        columns: Callable[[Array], Array],
        to_coefficients: Array,
        X: Array,
        weight: Array,
        hidden: Array | bool = False,
    ) -> None:
        self._local, self._columns, self._to_coefficients = local, columns, to_coefficients
        self._at_rows, self._weight, self._seen = columns(X), weight, ~np.asarray(hidden)

    def mean(self, y: Array) -> Evaluator:
        coefficients = self._to_coefficients @ y
        local = self._local.mean(y - self._at_rows @ coefficients)
        return lambda queries: self._at(queries) @ coefficients + local(self._visible(queries))

    def weights(self, queries: Queries) -> Array:
        weights = self._local.weights(self._visible(queries))
        weights += (self._at(queries) - weights @ self._at_rows) @ self._to_coefficients
        return weights

    def variance(self, mass: Array) -> Evaluator:
        return variance_from_weights(self, len(mass), independent_form(self._weight, mass))

    def _at(self, queries: Queries) -> Array:
        return self._columns(queries.at + queries.beyond)

    def _visible(self, queries: Queries) -> Queries:
        return replace(queries, at=queries.at * self._seen, beyond=queries.beyond * self._seen)
