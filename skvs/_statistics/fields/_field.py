"""A positive function of the features, such as the noise variance, stored as plain tables."""

from dataclasses import dataclass

import numpy as np

from ..._utils._arrays import Array


@dataclass(frozen=True)
class Field:
    """exp(Σⱼ valuesⱼ(xⱼ) + zᵀ coupling z), where zⱼ = scoresⱼ(xⱼ).

    Each list has one table a feature, linear between its `knots` and constant beyond them.
    `variances` holds the variance of each estimated value.
    """

    knots: list[Array]
    values: list[Array]
    variances: list[Array]
    scores: list[Array] | None = None
    coupling: Array | None = None

    @classmethod
    def constant(cls, value: float, variance: float, n_features: int = 1) -> "Field":
        values, variances = (np.array([part / n_features]) for part in (np.log(value), variance))
        return cls([np.zeros(1)] * n_features, [values] * n_features, [variances] * n_features)

    def __call__(self, X: Array) -> Array:
        logarithm = self.log(X)
        return np.exp(logarithm, out=logarithm)

    def log(self, X: Array) -> Array:
        total, *rest = self._look_up(self.values, X)
        for term in rest:
            total += term
        if self.scores is not None:
            z = np.column_stack(self._look_up(self.scores, X))
            total += ((z @ self.coupling) * z).sum(axis=1)
        return total

    def sampling_variance(self, X: Array) -> Array:
        """Return the variance of the estimated logarithm."""
        return np.sum(self._look_up(self.variances, X), axis=0)

    def over(self, divisor: "Field") -> "Field":
        """Return the ratio of this field to another, whose coupling prevails if both have one."""
        knots = [np.union1d(*pair) for pair in zip(self.knots, divisor.knots, strict=True)]

        def moved(field: Field, tables: list[Array]) -> list[Array]:
            return [np.interp(*args) for args in zip(knots, field.knots, tables, strict=True)]

        coupled, sign = (self, 1) if divisor.scores is None else (divisor, -1)
        return Field(
            knots,
            list(map(np.subtract, moved(self, self.values), moved(divisor, divisor.values))),
            list(map(np.add, moved(self, self.variances), moved(divisor, divisor.variances))),
            None if coupled.scores is None else moved(coupled, coupled.scores),
            None if coupled.coupling is None else sign * coupled.coupling,
        )

    def _look_up(self, tables: list[Array], X: Array) -> list[Array]:
        return [np.interp(*args) for args in zip(X.T, self.knots, tables, strict=True)]
