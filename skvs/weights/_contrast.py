"""A derivative of a smoother, as a central difference with the window held still."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Final, NamedTuple, Self

import numpy as np

from .._arrays import Array
from .._data._sample import Sample
from ._cyclic import CyclicSmoother
from ._interface import Evaluator, Queries, Smoother, independent_form, variance_from_weights
from ._line import LineSmoother

# Each order has its shifts, in steps, and their coefficients.
_STENCILS: Final = {1: ((-1, -0.5), (1, 0.5)), 2: ((-1, 1.0), (0, -2.0), (1, 1.0))}


class Summand(NamedTuple):
    """One term of a contrast: for each query, a point and the coefficient of the fit there."""

    points: Array
    coefficient: Array

    @classmethod
    def whole(cls, points: Array) -> list["Summand"]:
        """Return the contrast that is the fit itself."""
        return [cls(points, np.ones(len(points)))]


@dataclass(frozen=True)
class Stencil:
    """The difference along one feature, whose range is `low` to `high`, or a circle."""

    feature: int
    order: int
    low: float
    high: float
    cyclic: bool
    is_in_table: bool

    @classmethod
    def along(cls, sample: Sample, feature: int, order: int) -> Self:
        low, high = (float(end[feature]) for end in sample.bounds)
        return cls(feature, order, low, high, bool(sample.period[feature]), not sample.is_curve)

    def terms(self, at: Array, step: Array) -> list[Summand]:
        """Return points and their coefficients. Near an end they move inward together."""
        step = np.minimum(step, (self.high - self.low) / 2)
        centre, terms = at[:, self.feature], []
        centre = centre if self.cyclic else np.clip(centre, self.low + step, self.high - step)
        for shift, coefficient in _STENCILS[self.order]:
            points = at.copy()
            points[:, self.feature] = centre + shift * step
            terms.append(Summand(points, coefficient / step**self.order))
        return terms


def variance_of_sum(
    covariance: Callable[[Queries, Queries], Array], terms: list[tuple[Queries, Array]]
) -> Array:
    total = np.zeros(len(terms[0][0]))
    for (first, a), (second, b) in combinations_with_replacement(terms, 2):
        total += (1 if first is second else 2) * a * b * covariance(first, second)
    return np.maximum(total, 1e-300)


class ContrastSmoother:
    """The derivative of a smoother whose rows have this `weight`. `step` is that of each query."""

    def __init__(
        self, smoother: Smoother, weight: Array, stencil: Stencil, step: Callable[[Queries], Array]
    ) -> None:
        self._smoother, self._weight, self._stencil, self._step = smoother, weight, stencil, step

    def mean(self, y: Array) -> Evaluator:
        evaluate = self._smoother.mean(y)
        return lambda queries: np.sum(
            [c * evaluate(part) for part, c in self._terms(queries)], axis=0
        )

    def weights(self, queries: Queries) -> Array:
        return np.sum(
            [c[:, None] * self._smoother.weights(part) for part, c in self._terms(queries)], axis=0
        )

    def variance(self, mass: Array) -> Evaluator:
        if (
            not isinstance(self._smoother, LineSmoother | CyclicSmoother)
            or self._stencil.is_in_table
        ):
            return variance_from_weights(self, len(mass), independent_form(self._weight, mass))
        covariance = self._smoother.covariance(mass)
        return lambda queries: variance_of_sum(covariance, self._terms(queries))

    def _terms(self, queries: Queries) -> list[tuple[Queries, Array]]:
        terms = self._stencil.terms(queries.at, self._step(queries))
        if self._stencil.cyclic and self._stencil.is_in_table:
            for points, _ in terms:
                points[:, self._stencil.feature] %= 1
        return [(replace(queries, at=points, beyond=0 * points), c) for points, c in terms]
