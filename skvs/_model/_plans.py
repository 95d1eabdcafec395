"""How a fitted estimator finds its bandwidth and its share at any point, in standard units."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, close_circle
from .._fields._field import Field
from .._theory._skewing import VarianceFactor
from ._path import Path


@dataclass(frozen=True)
class Plan:
    """One bandwidth and one share everywhere. The other plans move along the same path."""

    path: Path

    def parameters(self, X: Array, at: Array, factor: VarianceFactor) -> tuple[Array, Array]:
        """Return the bandwidths and shares for X, of which `at` is the nearest point in range."""
        return self.path.at(self.position(X, at), factor)

    def position(self, X: Array, at: Array) -> Array:
        return np.zeros(len(X))

    def kinks(self) -> list[Array]:
        """Return the points of one feature at which the parameters are not smooth."""
        return []

    def closed(self) -> "Plan":
        """Return the plan for a feature on a circle, where the last knot leads to the first."""
        return self

    @property
    def constant_share(self) -> float | None:
        return self.path.share

    def claims_stable(self, X: Array, at: Array, factor: VarianceFactor) -> Array | None:
        """Return where the plan's own criterion is met, or None if that is the true variance."""
        return None


@dataclass(frozen=True)
class TabledPlan(Plan):
    """Positions on the path at `knots` of one feature, and linear between them."""

    knots: Array
    positions: Array
    # Replaces the path's share, for the rules that pick h(x) and λ(x) apart.
    shares: Array | None = None
    # Added to log h, where λ(x) had to be kept from jumping.
    trims: Array | None = None

    def parameters(self, X: Array, at: Array, factor: VarianceFactor) -> tuple[Array, Array]:
        bandwidth, share = self.path.at(self.position(X, at), factor)
        if self.shares is not None:
            share = np.interp(X[:, 0], self.knots, self.shares)
        if self.trims is not None:
            bandwidth *= np.exp(np.interp(X, self.knots, self.trims))
        return bandwidth, share

    def position(self, X: Array, at: Array) -> Array:
        return np.interp(X[:, 0], self.knots, self.positions)

    def kinks(self) -> list[Array]:
        return [self.knots]

    def closed(self) -> "TabledPlan":
        knots, positions = close_circle(self.knots, self.positions)
        shares, trims = (
            None if part is None else close_circle(self.knots, part)[1]
            for part in (self.shares, self.trims)
        )
        return replace(self, knots=knots, positions=positions, shares=shares, trims=trims)

    @property
    def constant_share(self) -> float | None:
        return self.path.share if self.shares is None else None


@dataclass(frozen=True)
class AsymptoticPlan(Plan):
    """Nishida's rule: the position is log γ − `log_reference`, with x held inside `domain`."""

    gamma: Field
    log_reference: float
    domain: Array

    def position(self, X: Array, at: Array) -> Array:
        return np.clip(self.gamma.log(np.clip(at, *self.domain)) - self.log_reference, -30.0, 30.0)

    def kinks(self) -> list[Array]:
        return [self.domain.ravel(), self.gamma.knots[0]]

    def claims_stable(self, X: Array, at: Array, factor: VarianceFactor) -> Array:
        low, high = self.domain + np.array([[-1e-12], [1e-12]])
        inside = ((low <= X) & (high >= X)).all(axis=1)
        half = self.path.span(factor) / 2
        return inside & (self.path.widens | (np.abs(self.position(X, at) + half) <= half + 1e-9))
