"""A derivative of a smoother, as a central difference with the window held still."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np

from ..._data._sample import Sample
from ..._data._warp import Warp
from ..._utils._arrays import Array
from ._cyclic import CyclicSmoother
from ._interface import Evaluator, Queries, Smoother, independent_form, variance_from_weights
from ._line import LineSmoother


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
    # The steps are taken in a warped coordinate, and the derivative is along x itself.
    warp: Warp | None = None

    @classmethod
    def along(cls, sample: Sample, feature: int, order: int) -> Self:
        low, high = (float(end[feature]) for end in sample.bounds)
        kind = bool(sample.period[feature]), not sample.is_curve
        return cls(feature, order, low, high, *kind, sample.warp)

    def chain_rule(self, u: Array) -> tuple[Array | float, Array | float]:
        """Return the factors on the first and the second derivative in the warped coordinate."""
        if self.warp is None:
            return (1.0, 0.0) if self.order == 1 else (0.0, 1.0)
        slope = self.warp.slope(x := self.warp.inverse(u))
        return (slope, 0.0) if self.order == 1 else (self.warp.bend(x), slope**2)

    def terms(self, at: Array, step: Array) -> list[Summand]:
        """Return points and their coefficients. Near an end they move inward together."""
        step = np.minimum(step, (self.high - self.low) / 2)
        centre, terms = at[:, self.feature], []
        centre = centre if self.cyclic else np.clip(centre, self.low + step, self.high - step)
        first, second = self.chain_rule(at[:, self.feature])
        for shift in (-1, 1) if self.order == 1 else (-1, 0, 1):
            points = at.copy()
            points[:, self.feature] = centre + shift * step
            factor = first * shift / (2 * step) + second * (3 * shift**2 - 2) / step**2
            terms.append(Summand(points, factor))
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
        parts = [c[:, None] * self._smoother.weights(part) for part, c in self._terms(queries)]
        return np.sum(parts, axis=0)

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
