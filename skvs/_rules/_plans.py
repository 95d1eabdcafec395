"""How a fitted estimator finds its bandwidth and its share at any point, in standard units."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._arrays import Array, close_circle
from .._data._sample import Sample
from .._estimates._field import Field
from .._estimates._problem import Problem
from .._theory._skewing import VarianceCurve
from ..weights import Evaluator, Queries
from ._limits import blind_limits, within
from ._path import Path
from ._solver import solve_positions

# Standard errors then differ by under 2.5%.
STABILIZED_WITHIN = 0.024
# The tolerance in the log variance where each point is solved for.
_AT_POINTS = 1e-4
# Outside a domain a fit rests on at least this many rows. Fewer would be interpolation.
_FEWEST_ROWS = 3


class Setting(Protocol):
    """What a plan may consult."""

    sample: Sample

    @property
    def problem(self) -> Problem: ...
    @property
    def curve(self) -> VarianceCurve: ...
    @property
    def noise(self) -> Field: ...
    def variance_function(self) -> Evaluator: ...


@dataclass(frozen=True)
class Plan:
    """One bandwidth and one share everywhere. The other plans move along the same path."""

    path: Path

    def parameters(self, X: Array, at: Array, setting: Setting) -> tuple[Array, Array]:
        """Return the bandwidths and shares for X, of which `at` is the nearest point in range."""
        return self.path.at(self.position(X, at, setting), setting.curve)

    def position(self, X: Array, at: Array, setting: Setting) -> Array:
        return np.zeros(len(X))

    def kinks(self) -> list[Array]:
        """Return the points of one feature at which the parameters are not smooth."""
        return []

    @property
    def constant_share(self) -> float | None:
        return self.path.share

    def claims_stable(self, X: Array, at: Array, curve: VarianceCurve) -> Array | None:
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

    def parameters(self, X: Array, at: Array, setting: Setting) -> tuple[Array, Array]:
        position = np.interp(X[:, 0], self.knots, self.positions)
        bandwidth, share = self.path.at(position, setting.curve)
        if self.shares is not None:
            share = np.interp(X[:, 0], self.knots, self.shares)
        if self.trims is not None:
            bandwidth *= np.exp(np.interp(X, self.knots, self.trims))
        return bandwidth, share

    def kinks(self) -> list[Array]:
        return [self.knots]

    def closed(self) -> "TabledPlan":
        """Return the plan for a feature on a circle, where the last knot leads to the first."""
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

    def position(self, X: Array, at: Array, setting: Setting) -> Array:
        return self._position(at)

    def kinks(self) -> list[Array]:
        return [self.domain.ravel(), self.gamma.knots[0]]

    def claims_stable(self, X: Array, at: Array, curve: VarianceCurve) -> Array:
        low, high = self.domain + np.array([[-1e-12], [1e-12]])
        inside = ((low <= X) & (high >= X)).all(axis=1)
        half = self.path.span(curve) / 2
        return inside & (self.path.widens | (np.abs(self._position(at) + half) <= half + 1e-9))

    def _position(self, at: Array) -> Array:
        return np.clip(self.gamma.log(np.clip(at, *self.domain)) - self.log_reference, -30.0, 30.0)


@dataclass(frozen=True)
class SolvedPlan(Plan):
    """Each point solves for the position at which its variance is `target`."""

    target: float
    domain: Array | None
    # Whether λ(x) is kept continuous. Format 1 did not.
    steady_share: bool

    def parameters(self, X: Array, at: Array, setting: Setting) -> tuple[Array, Array]:
        path, curve, variance = self.path, setting.curve, setting.variance_function()
        low, high = blind_limits(setting.problem, path, self.domain, at)
        target, position = self._targets(at, setting, variance), np.zeros(len(at))

        def excess(points: Array, position: Array) -> Array:
            queries = Queries.of(at[points], *path.at(position, curve))
            return np.log(variance(queries) / target[points])

        if not self.steady_share:
            return path.at(solve_positions(excess, position, low, high, _AT_POINTS)[0], curve)

        # Near an edge several λ give one variance, and a solver would leap between them. A fixed
        # number of plain steps is continuous in x, and the bandwidth makes up what they leave.
        for _ in range(2 if path.widens else 6):
            position = np.clip(position + excess(np.arange(len(at)), position), low, high)
        bandwidth, share = path.at(position, curve)
        if not path.widens:
            return bandwidth, share
        span, scaling = path.span(curve), replace(path, share=0.0)

        def excess_at_share(points: Array, position: Array) -> Array:
            queries = Queries.of(at[points], scaling.at(position, curve)[0], share[points])
            return np.log(variance(queries) / target[points])

        position -= np.clip(position, -span, 0.0)
        position = solve_positions(
            excess_at_share, position, (low + span).clip(max=0.0), high, _AT_POINTS
        )[0]
        return scaling.at(position, curve)[0], share

    def _targets(self, at: Array, setting: Setting, variance: Evaluator) -> Array:
        """Return the target, lowered where only interpolation could raise the variance to it."""
        sample = setting.sample
        one_row = setting.noise(at) * sample.variance_mass.sum() / sample.tuning_mass.sum()
        typical = variance(Queries.of(at, *self.path.at(np.zeros(len(at)), setting.curve)))
        most = np.maximum(one_row / _FEWEST_ROWS, typical)
        return np.minimum(self.target, most * 100 ** within(self.path, self.domain, at))
