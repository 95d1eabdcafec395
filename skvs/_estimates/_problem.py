"""One smoothing problem, with the estimates that rules share, each made when first needed."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, evenly_spaced, mesh_over, weighted_quantile
from .._data._rows import take_rows
from .._data._sample import Sample
from .._lazy import lazy
from .._progress import report
from .._theory._skewing import VarianceCurve, level_range
from ..design import Design
from ..kernels import Kernel, get_kernel, shape_of, variance_curve
from ..weights import WIDEST_CYCLIC, Evaluator, LocalSmoother, Smoother, make_smoother
from ._cross_validation import cross_validate_curve, local_linear_bandwidths, rescale_bandwidths
from ._field import Field
from ._noise_model import INDEPENDENT, NoiseModel
from ._oracle import Oracle
from ._pilot import Pilot, fit_pilot
from ._risk import RiskTable, tabulate_risk
from ._several import additive_noise, copula_density

# The points that stand for the data, along a curve and in a table. More only cost time.
_SURVEYED_POINTS, _SURVEYED_ROWS = 257, 2000
# In ranges of x: a window with this standard deviation fits little more than a line.
_STRAIGHT = 0.3
_FEWEST_VALIDATED = 60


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
    """A sample, a kernel and what is known beforehand. It suits any number of features."""

    # How far stabilization may narrow a window where no pilot sets a limit.
    narrowing = 0.4

    def __init__(
        self,
        sample: Sample,
        kernel: Kernel,
        clip: bool = True,
        design: Design | None = None,
        model: NoiseModel = INDEPENDENT,
    ) -> None:
        self.sample, self.kernel, self.clip, self.model = sample, kernel, clip, model
        self.oracle = None if design is None else Oracle(design, sample)

    @property
    def curve(self) -> VarianceCurve:
        return variance_curve(self.kernel, self.sample.n_features)

    @lazy
    def smoother(self) -> Smoother:
        return self._least_squares

    def variance_function(self) -> Evaluator:
        """Return the function that gives the variance of the fit."""
        return self.model.variance(self.smoother, self.sample, self.noise)

    def cross_validate(self, share: float) -> Array:
        """Return one bandwidth a feature."""
        report("cross-validating the bandwidths")
        sample, smoother = self.sample, self._least_squares
        stride = min(self.model.correlated_rows + 1, len(sample.y) // _FEWEST_VALIDATED)
        if stride > 1:
            # Rows this far apart share little of their noise, and tell about as much as all.
            apart = take_rows(sample, np.arange(0, len(sample.y), stride))
            return Problem(apart, self.kernel, self.clip).cross_validate(share)
        return rescale_bandwidths(
            sample, smoother, self.kernel, share, self._local_linear_bandwidths
        )

    def prepare(self, bandwidth: Array) -> None:
        """Build the smoother now, so that a job that is too large is reported at once."""
        _ = self.smoother

    @property
    def n_independent(self) -> float:
        """The number of rows of weight 1 whose mean would be as precise as that of the sample."""
        return float(
            self.sample.weight.sum() ** 2 / np.sum(self.sample.variance_mass * self.model.inflation)
        )

    @property
    def noise_needs_search(self) -> bool:
        """Whether asking for the noise would start a search for bandwidths."""
        if self.model.known:
            return False
        return self.sample.n_features > 1 and "_local_linear_bandwidths" not in vars(self)

    @property
    def noise(self) -> Field:
        return self.oracle.noise if self.oracle else self.model.known or self._noise_and_freedom[0]

    @property
    def has_residuals(self) -> bool:
        """Whether the noise was measured, and not merely bounded by the variance of y."""
        return bool(self.oracle or self.model.known) or self._noise_and_freedom[1] > 0

    @lazy
    def density(self) -> Field:
        return self._estimate_density() if self.oracle is None else self.oracle.density

    @lazy
    def gamma(self) -> Field:
        return self.noise.over(self.density)

    def survey(self, domain: Array | None) -> Survey:
        """Survey γ. The default domain is the oracle's support, or the central 90% of the data."""
        if self.oracle is None:
            points, mass = self._representatives()
        else:
            points = self.oracle.grid[:, None]
            mass = self.density(points) * np.gradient(points[:, 0])
            mass[[0, -1]] /= 2
            domain = points[[0, -1]] if domain is None else domain
        domain = self._surveyed.quantiles([0.05, 0.95]) if domain is None else domain
        return Survey(points, mass / mass.sum(), self.gamma(np.clip(points, *domain)), domain)

    def reported_bandwidth(self, at: Array, bandwidth: Array) -> Array:
        """Return the smoother's bandwidths at some points, in the features' standard units."""
        period = self.sample.period
        widest = np.where(period > 0, WIDEST_CYCLIC * period / shape_of(self.kernel).sd, np.inf)
        return np.minimum(bandwidth, widest)

    def residuals(self, X: Array, y: Array) -> Array:
        """Return y less a rough fit, with several features."""
        columns = np.column_stack([np.ones(len(y)), X[:, : max(len(y) // 4, 2)]])
        return y - columns @ np.linalg.lstsq(columns, y, rcond=1e-9)[0]

    def effects(self, bandwidth: Array) -> list[str]:
        """Return how each feature enters: "curve", "line", "levels" or "ignored"."""
        sample = self.sample
        bends = (bandwidth * shape_of(self.kernel).sd < _STRAIGHT) | (sample.period > 0)
        kinds = [np.ptp(sample.X, axis=0) == 0, sample.n_levels > 0, bends]
        return np.select(kinds, ["ignored", "levels", "curve"], "line").tolist()

    @lazy
    def _least_squares(self) -> LocalSmoother:
        sample = self.sample
        return make_smoother(sample.X, sample.weight, self.kernel, self.clip, sample.period)

    @property
    def _surveyed(self) -> Sample:
        return self.sample

    def _representatives(self) -> tuple[Array, Array]:
        rows = evenly_spaced(len(self.sample.y), _SURVEYED_ROWS)
        return self.sample.X[rows], self.sample.weight[rows]

    def _estimate_density(self) -> Field:
        return copula_density(self.sample)

    @lazy
    def _local_linear_bandwidths(self) -> Array:
        return local_linear_bandwidths(self.sample)

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        sample = self.sample
        smoother = make_smoother(
            sample.X, sample.weight, get_kernel("gaussian"), period=sample.period
        )
        return additive_noise(sample, smoother, self._local_linear_bandwidths)


class CurveProblem(Problem):
    """One feature, where a pilot tells the noise, the density and the bias."""

    @lazy
    def pilot(self) -> Pilot:
        report("fitting the pilot")
        return fit_pilot(self.sample, self.oracle, self.model)

    def risk(self, share: float) -> RiskTable:
        if share not in self._risk_tables:
            self._risk_tables[share] = tabulate_risk(self.pilot, self.kernel, self.clip, share)
        return self._risk_tables[share]

    def cross_validate(self, share: float) -> Array:
        return np.array(
            [
                cross_validate_curve(
                    self.sample, self.kernel, share, self.clip, self.model.correlated_rows
                )
            ]
        )

    def _representatives(self) -> tuple[Array, Array]:
        x = mesh_over(self.sample.X[:, 0], _SURVEYED_POINTS)
        return x[:, None], self.pilot.bins.mass_around(x)

    def _estimate_density(self) -> Field:
        return self.pilot.density()

    @lazy
    def _risk_tables(self) -> dict[float, RiskTable]:
        return {}

    @lazy
    def _noise_and_freedom(self) -> tuple[Field, float]:
        return self.pilot.noise, np.inf
