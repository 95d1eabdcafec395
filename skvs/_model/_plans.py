"""How a fit finds its bandwidth and its share of skewed lines at any point, in standard units."""

from dataclasses import dataclass, replace

import numpy as np

from .._paper import stabilizing_bandwidth
from .._paper._shares import VarianceFactor
from .._statistics.fields._field import Field
from .._utils._arrays import Array, close_circle
from ..weights._sums import FLAT


@dataclass(frozen=True)
class Path:
    """Pairs of bandwidth and share, in order of falling variance: at position u it is about e⁻ᵘ.

    So the position that offsets a given γ is log γ, and the path applies Nishida's two rules to it.
    With a fixed `share`, only the bandwidth moves. With `share=None` the bandwidth holds still
    from −span to 0, while the share falls from its limit to where V is `corner` times its minimum.
    Outside that stretch the bandwidth moves, if the path `widens`.
    """

    bandwidth: Array
    share: float | None
    corner: float = 1.0
    widens: bool = True
    # Under a ceiling the window never narrows, so no position lies below zero.
    narrows: bool = True
    # Past the corner, the share sinks to V's minimum over this much of the position.
    settling: float = 0.1

    @property
    def n_bending(self) -> int:
        """The number of features with a finite bandwidth, and at least 1."""
        return max(int((self.bandwidth < FLAT).sum()), 1)

    def span(self, factor: VarianceFactor) -> float:
        return max(float(np.log(factor.ratio / self.corner)), 0.0) if self.share is None else 0.0

    def at(self, position: Array, factor: VarianceFactor) -> tuple[Array, Array]:
        """Return the bandwidths, of shape (n, n_features), and the shares."""
        if self.share is None:
            share = factor.stabilizing_share(np.exp(position.clip(-10.0, 0.0)), self.corner)
            share += (factor.share_min - share) * np.clip(position / self.settling, 0.0, 1.0)
            position = position - np.clip(position, -self.span(factor), 0.0)
        else:
            share = np.full(len(position), self.share)
        gamma = np.exp(position * self.widens)[:, None]
        bandwidth = stabilizing_bandwidth(self.bandwidth, gamma, self.n_bending)
        return np.where(self.bandwidth < FLAT, bandwidth, self.bandwidth), share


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
    # These replace the path's share, for the rules that pick h(x) and λ(x) apart.
    shares: Array | None = None
    # These are added to log h, where λ(x) had to be kept from jumping.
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
