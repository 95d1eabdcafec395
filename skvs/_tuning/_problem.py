"""One smoothing problem, with the estimates that rules share, each made when first needed."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, evenly_spaced, mesh_over, weighted_quantile
from .._asymptotics import level_range
from .._field import Field
from .._lazy import lazy
from .._sample import Sample
from .._skewing import VarianceCurve
from ..design import Design
from ..kernels import Kernel, get_kernel
from ..weights import Smoother, make_smoother
from ._cross_validation import local_linear_bandwidths
from ._oracle import Oracle
from ._pilot import Pilot, fit_pilot
from ._risk import RiskTable, tabulate_risk
from ._several import additive_noise, copula_density


@dataclass(frozen=True)
class Request:
    """What an estimator asks of a rule. `domain` has the rows low and high, in standard units."""

    # None lets the weight level the variance.
    share: float | None
    # Whether a rule that knows the bias may pick the share, or ζ, for the least error.
    least_error: bool = False
    # None, "exact" or "asymptotic".
    stabilization: str | None = None
    domain: Array | None = None
    widens: bool = True

    def typical_share(self, curve: VarianceCurve) -> float:
        return curve.share_mise if self.share is None else self.share


@dataclass(frozen=True)
class Survey:
    """Points that stand for the data, their probabilities, and γ with x held inside `domain`."""

    points: Array
    mass: Array
    gamma: Array
    domain: Array

    @property
    def median(self) -> float:
        return float(weighted_quantile(self.gamma, self.mass, 0.5))

    def level_range(self, curve: VarianceCurve) -> tuple[float, float]:
        """Return the sensible values of ζ / min V."""
        lowest, highest = self.gamma.max(), self.gamma.min() * curve.ratio
        return level_range(lowest, highest, self.median, curve.ratio)


class Problem:
    """A sample, a kernel and what is known beforehand."""

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool = True,
        design: Design | None = None,
    ) -> None:
        self.sample, self.kernel, self.clip = sample, kernel, clip
        self.oracle = None if design is None else Oracle(design, sample)
        self._risk_tables: dict[float, RiskTable] = {}

    @property
    def curve(self) -> VarianceCurve:
        return self.kernel._curve(self.sample.n_features)

    @lazy
    def smoother(self) -> Smoother:
        return make_smoother(self.sample.X, self.sample.weight, self.kernel, self.clip)

    @lazy
    def pilot(self) -> Pilot:
        return fit_pilot(self.sample, self.oracle)

    @lazy
    def local_linear_bandwidths(self) -> Array:
        return local_linear_bandwidths(self.sample)

    @property
    def noise_needs_search(self) -> bool:
        """Whether asking for the noise would start a search for bandwidths."""
        return self.sample.n_features > 1 and "local_linear_bandwidths" not in vars(self)

    @property
    def noise(self) -> Field:
        return self._noise_and_freedom[0]

    @property
    def has_residuals(self) -> bool:
        """Whether the noise was measured, and not merely bounded by the variance of y."""
        return self._noise_and_freedom[1] > 0

    @lazy
    def density(self) -> Field:
        if self.oracle is not None:
            return self.oracle.density
        return self.pilot.density() if self.sample.is_curve else copula_density(self.sample)

    @lazy
    def gamma(self) -> Field:
        return self.noise.over(self.density)

    def survey(self, domain: Array | None) -> Survey:
        """Survey γ. The default domain is the oracle's support, or the central 90% of the data."""
        sample = self.sample
        if self.oracle is not None:
            points = self.oracle.grid[:, None]
            mass = self.density(points) * np.gradient(points[:, 0])
            mass[[0, -1]] /= 2
            domain = points[[0, -1]] if domain is None else domain
        elif sample.is_curve:
            points = mesh_over(sample.X[:, 0], 257)[:, None]
            mass = self.pilot.bins.mass_around(points[:, 0])
        else:
            rows = evenly_spaced(len(sample.y), 2000)
            points, mass = sample.X[rows], sample.weight[rows]
        domain = sample.quantiles([0.05, 0.95]) if domain is None else domain
        return Survey(points, mass / mass.sum(), self.gamma(np.clip(points, *domain)), domain)

    def risk(self, share: float) -> RiskTable:
        if share not in self._risk_tables:
            self._risk_tables[share] = tabulate_risk(self.pilot, self.kernel, self.clip, share)
        return self._risk_tables[share]

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        sample = self.sample
        if self.oracle is not None:
            return self.oracle.noise, np.inf
        if sample.is_curve:
            return self.pilot.noise, np.inf
        smoother = make_smoother(sample.X, sample.weight, get_kernel("gaussian"))
        return additive_noise(sample, smoother, self.local_linear_bandwidths)
