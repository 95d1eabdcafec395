"""The interface of a route while it is tuned: what the bandwidth rules ask of it, and answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._data._restrictions import UNRESTRICTED, Restrictions
from .._data._rows import Rows
from .._data._sample import Sample
from .._paper import zeta_range
from .._paper._shares import VarianceFactor
from .._statistics.fields._field import Field
from .._statistics.fields._oracle import Derivatives, Oracle
from .._statistics.fields._profiles import NoiseEstimate, copula_density
from .._statistics.noise._model import INDEPENDENT, NoiseModel
from .._statistics.trend import Trend
from .._utils._arrays import SURVEYED_ROWS, Array, evenly_spaced, weighted_quantile
from .._utils._lazy import Deferred, Value, lazy
from ..design import Design
from ..kernels import Kernel, variance_factor
from ..weights._sums import FLAT
from ._fit import Fit
from ._plans import Plan


@dataclass(frozen=True)
class Request:
    """What an estimator asks of a rule. `domain` has the rows low and high, in standard units."""

    # With None, the share varies along x to stabilize the variance.
    share: float | None
    # If this is true, a rule may pick the share, or ζ, for the least error.
    least_error: bool = False
    # None, "exact", "ceiling" or "asymptotic".
    stabilization: str | None = None
    domain: Array | None = None
    widens: bool = True

    def typical_share(self, factor: VarianceFactor) -> float:
        return factor.share_mise if self.share is None else self.share


@dataclass(frozen=True)
class Choice:
    """A plan, and what else the rule learned. Before stabilization, `target` is a proposal."""

    plan: Plan
    target: float | None = None
    zeta: float | None = None
    amise: float | None = None
    # This is false if the caller's own bandwidth is used as it is.
    is_tuned: bool = True


class RoughFit(NamedTuple):
    """A fit at the distinct rows, about which a likelihood can be expanded."""

    mean: Array
    # If the route holds rows out, this is what each adds to its own fit.
    own: Array | float
    # This is the usual variance of the fit over that of a row, and the share of the rows' degrees
    # of freedom that the fit has taken from its residuals.
    leverage: float
    taken: float


# The default domain lies between these quantiles of each feature.
CENTRAL = [0.05, 0.95]


@dataclass(frozen=True)
class Survey:
    """Points that stand for the data, their probabilities, and γ with x held inside `domain`."""

    points: Array
    mass: Array
    gamma: Array
    domain: Array
    field: Field

    @property
    def median(self) -> float:
        return float(weighted_quantile(self.gamma, self.mass, 0.5))

    def target_range(self, factor: VarianceFactor) -> tuple[float, float]:
        """Return the sensible values of ζ / min V."""
        return target_range(*zeta_range(self.gamma, 1.0, factor.ratio), self.median, factor.ratio)


def target_range(lowest: float, highest: float, median: float, ratio: float) -> tuple[float, float]:
    """Return the sensible common variances, when λ can raise each point's by up to `ratio`.

    All points can reach the targets from `lowest` to `highest`. If that range is empty, the
    sensible targets are those that waste none of λ's range and that the `median` point can reach.
    """
    if lowest > highest:
        lowest, highest = np.clip([highest, lowest], median, median * ratio)
    return float(lowest), float(highest)


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows, a kernel and what is known beforehand. Each estimate is made when a rule asks for it.

    A route fills in the methods that raise. `sample` may be part of a `stream` of rows.
    """

    sample: Sample
    kernel: Kernel
    clip: bool = True
    noise_model: NoiseModel = INDEPENDENT
    design: Design | None = None
    stream: Rows | None = None
    restrictions: Restrictions = UNRESTRICTED
    # This is true under `bandwidth="auto"`, whose method may improve between releases.
    is_automatic: bool = False

    algorithm: ClassVar[str] = "exact"

    def cross_validate(self, share: float) -> Array:
        """Return one bandwidth a feature."""
        raise NotImplementedError

    def build(self, choice: Choice) -> Fit:
        raise NotImplementedError

    def stabilize(self, request: Request, choice: Choice) -> Fit:
        """Return the fit whose finite-sample variance is constant, or under a ceiling."""
        raise NotImplementedError

    def measure_noise(self) -> NoiseEstimate:
        raise NotImplementedError

    def free_fit(self, fit: Fit) -> Fit:
        """Return what a monotone fit of this problem would be without its constraints."""
        raise NotImplementedError

    def after(self, previous: "Problem") -> "Problem":
        """Return this problem with what it can keep from another working response of its rows."""
        return self

    def rough_fit(self) -> RoughFit | None:
        """Return a fit at the rows, if the route has one before it is fully tuned."""
        return None

    def held_out_error(self) -> float:
        """Return the mean squared error at held-out rows, or infinity if none are held out."""
        return np.inf

    def automatic(self, request: Request) -> Choice | None:
        """Return the route's own best choice, if it has a better one than cross-validation."""
        return None

    def smoothed(self, choice: Choice) -> Choice:
        """Return a rule's choice under the caller's `smoothing`, for which its AMISE is void."""
        if not self.restrictions.is_smoothed:
            return choice
        path, smoothing = choice.plan.path, self.restrictions.factors
        bandwidth = np.where(path.bandwidth < FLAT, smoothing * path.bandwidth, FLAT).clip(max=FLAT)
        plan = replace(choice.plan, path=replace(path, bandwidth=bandwidth))
        return replace(choice, plan=plan, amise=None)

    def derivatives(self, x: Array) -> Derivatives | None:
        """Return what the papers' formulas need at points of one feature, if it can be had."""
        return self.oracle.derivatives(x) if self.oracle else None

    @property
    def first_trend(self) -> Trend | None:
        """The trend before any local part is fitted, if the route has one."""
        return None

    def residuals(self, X: Array, y: Array) -> Array:
        """Return y less a rough fit, with several features."""
        columns = np.column_stack([np.ones(len(y)), X[:, : max(len(y) // 4, 2)]])
        return y - columns @ np.linalg.lstsq(columns, y, rcond=1e-9)[0]

    @property
    def takes_own_parts(self) -> bool:
        """Whether known clusters may depart from the fit, which is neither additive nor smooth."""
        return not (self.restrictions.is_additive or self.sample.is_curve)

    @property
    def kept(self) -> Sample:
        """The rows that the fit will keep."""
        return self.sample

    @property
    def kept_noise_model(self) -> NoiseModel:
        is_whole = self.kept is self.sample and len(self.sample.order)
        return self.noise_model if is_whole else self.noise_model.summarized()

    @property
    def n_skewed(self) -> int:
        """The number of features among which the skewed lines share their weight."""
        return self.sample.n_features

    @property
    def variance_factor(self) -> VarianceFactor:
        return variance_factor(self.kernel, self.n_skewed)

    @lazy
    def oracle(self) -> Oracle | None:
        return None if self.design is None else Oracle(self.design, self.sample)

    @lazy
    def noise_estimate(self) -> NoiseEstimate:
        known = self.oracle.noise if self.oracle else self.noise_model.known
        return NoiseEstimate(known) if known else self.measure_noise()

    @lazy
    def density(self) -> Field:
        return self.oracle.density if self.oracle else self._estimate_density()

    @lazy
    def gamma(self) -> Field:
        return self.noise_estimate.variance.over(self.density)

    def survey(self, domain: Array | None) -> Survey:
        """Survey γ. The default domain is the oracle's support, or the central 90% of the data."""
        if self.oracle is None:
            points, mass = self._representatives()
        else:
            points = self.oracle.grid[:, None]
            mass = self.density(points) * np.gradient(points[:, 0])
            mass[[0, -1]] /= 2
            domain = points[[0, -1]] if domain is None else domain
        domain = self._surveyed.quantiles(CENTRAL) if domain is None else domain
        field = self.gamma_within(domain)
        return Survey(points, mass / mass.sum(), field(np.clip(points, *domain)), domain, field)

    def gamma_within(self, domain: Array) -> Field:
        """Return γ, which need hold only inside a domain."""
        return self.gamma

    def _estimate(self, choice: Choice, make: Callable[[], Value]) -> Deferred[Value]:
        """Make an estimate now, unless the bandwidth was given, when the mean needs none."""
        if choice.is_tuned or self.design:
            return Deferred.known(make())
        return Deferred(make, is_estimate=True)

    def _common_fields(self, choice: Choice) -> dict[str, Any]:
        """Return the fields that every kind of `Fit` has."""
        return {
            "sample": self.kept,
            "kernel": self.kernel,
            "clip": self.clip,
            "n_skewed": self.n_skewed,
            "noise_model": self.kept_noise_model,
            "noise_estimate": self._estimate(choice, lambda: self.noise_estimate),
            "plan": choice.plan,
            "target": choice.target,
        }

    @property
    def _surveyed(self) -> Sample:
        return self.kept

    def _representatives(self) -> tuple[Array, Array]:
        rows = evenly_spaced(len(self.kept.y), SURVEYED_ROWS)
        return self.kept.X[rows], self.kept.weight[rows]

    def _estimate_density(self) -> Field:
        return copula_density(self._surveyed)
