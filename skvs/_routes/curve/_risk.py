"""The bias and variance that each bandwidth would give along a curve, according to the pilot."""

from dataclasses import dataclass, field
from typing import Final, NamedTuple

import numpy as np
from scipy import interpolate

from ..._utils._arrays import Array, Bounds, ramp, soft_minimum, weighted_quantile
from ..._utils._lazy import lazy
from ...kernels import Kernel, shape_of
from ...weights._sums import (
    WIDEST_CYCLIC,
    ContrastSmoother,
    Queries,
    Smoother,
    Stencil,
    make_smoother,
)
from ._pilot import Pilot

# All are tuned on the accuracy and stabilization benchmarks. The bias is averaged along x over this
# many degrees of freedom of the pilot.
_BIAS_REACH = 0.5
# Targets are averaged with weights of their risk to minus this power.
_TARGET_SHARPNESS = 50.0
# A window ceases to be tolerable gradually, over this range of the log squared bias.
_SOFTNESS = 2.7
# A stabilized curve may widen its window until the bias is this many standard errors.
_TOLERATED_BIAS = 0.6
# A window may narrow to 1.5 spacings between rows, which leaves about five rows, or to 0.3 steps
# between tied values, where the fit already interpolates their means.
_FEWEST_SPACINGS, _FINEST_STEP = 1.5, 0.3
# The default target must be within reach at these quantiles of x.
_CORE = np.linspace(0.09, 0.91, 165)
# Where a sharp feature needs a window this many times narrower than usual, the target need only be
# within reach at the share `_SPARED_CORE` of those quantiles.
_SHARP_FEATURE, _SPARED_CORE = (2.5, 5.0), 0.6
# A ceiling is lowered until the risk has grown by this factor.
_CEILING_COST = 1.06
# A point in a gap counts as this many degrees of freedom, so that the window can change there.
_GAP_PROGRESS: Final = 0.3


@dataclass(frozen=True)
class RiskAveraging:
    """How the best bandwidth at each x is found. A fit keeps this for its derivatives."""

    # The risk, and then the best log bandwidth, are averaged along x over so many degrees of
    # freedom of the pilot. Wider averages are steadier, and adapt less.
    risk_reach: float = 0.8
    best_reach: float = 0.7
    # Bandwidths are averaged with weights of their risk to minus this power. A higher one comes
    # nearer to the minimum, and follows more of the pilot's noise.
    sharpness: float = 25.0
    # The tabled log bandwidths lie this far apart. A finer table costs time.
    step: float = 0.3
    # Only this share of the bias's variance counts, since the pilot's errors are correlated with
    # the fit's.
    variance_share: float = 0.5


@dataclass(frozen=True)
class CentralDifference:
    """A derivative of a Gaussian smoother. Its `step` is in window widths, up to the `widest`."""

    stencil: Stencil
    step: float
    widest: float

    def of(self, smoother: Smoother, weight: Array) -> Smoother:
        return ContrastSmoother(smoother, weight, self.stencil, self._steps)

    def _steps(self, queries: Queries) -> Array:
        return self.step * queries.bandwidth[:, 0].clip(max=self.widest)


class ErrorMaps(NamedTuple):
    """A fit's weights on the bins, and the map from the true curve to its bias."""

    weights: Array
    missed: Array


def error_maps(
    pilot: Pilot,
    kernel: Kernel,
    clip: bool,
    rows: Array,
    queries: Queries,
    difference: CentralDifference | None = None,
) -> ErrorMaps:
    """Return the weights and the bias map of the fit, or a derivative, at the pilot's `rows`."""
    x, weight = pilot.x, pilot.bins.weight
    smoother: Smoother = make_smoother(pilot.bins.x[:, None], weight, kernel, clip, pilot.period)
    wanted = np.eye(len(x))
    if difference is not None:
        smoother, stencil = difference.of(smoother, weight), difference.stencil
        knots = np.append(x, x[0] + 1) if stencil.cyclic else x
        values = np.vstack([wanted, wanted[0]]) if stencil.cyclic else wanted
        ends = "periodic" if stencil.cyclic else "not-a-knot"
        spline = interpolate.CubicSpline(knots, values, bc_type=ends)
        factors = stencil.chain_rule(x)
        wanted = (factors[0] * spline(x, 1).T + factors[1] * spline(x, 2).T).T
    weights, missed = smoother.weights(queries), -wanted[rows]
    missed[:, pilot.of_bins if len(x) > len(weight) else slice(None)] += weights
    return ErrorMaps(weights, missed)


def pilot_bias(pilot: Pilot, weights: Array, missed: Array) -> Array:
    """Return the bias's posterior mean and variance, and the fit's variance, from `error_maps`."""
    bias_variance = np.einsum("ij,ij->i", missed @ pilot.covariance, missed)
    variance = weights**2 @ (pilot.variance / pilot.bins.precision)
    return np.array([missed @ pilot.mean, np.maximum(bias_variance, 0.0), variance])


@dataclass(frozen=True)
class RiskTable:
    """Squared bias and variance, with one row for each log bandwidth and one column for each x."""

    x: Array
    mass: Array
    # In a gap, this is the bandwidth whose window has the nearest bin one deviation away.
    to_nearest: Array
    progress: Array
    log_bandwidths: Array
    squared_bias: Array
    variance: Array
    # Below this log bandwidth the fit would nearly interpolate.
    narrowest: Array
    # On a circle, one turn has this much progress. On a line it is infinite.
    turn: float
    averaging: RiskAveraging

    @lazy
    def best(self) -> Array:
        """The log bandwidth of least risk around each x."""
        risk = self.squared_bias + self.variance
        risk = self._smooth(risk, self.averaging.risk_reach, self._attention)
        best = soft_minimum(self.log_bandwidths, risk, self.averaging.sharpness)
        best = self._smooth(best, self.averaging.best_reach, np.ones(len(self.x)))
        # A narrower window would follow the line of one side into a gap, and then turn abruptly.
        return np.log(np.exp(4 * best) + self.to_nearest**4) / 4

    @lazy
    def limits(self) -> Bounds:
        """The smallest and the largest log bandwidth that stabilization may use at each x."""
        ratio = self._smooth(self.squared_bias / self.variance, _BIAS_REACH, self.mass)
        excess = np.log(np.maximum.accumulate(ratio) / _TOLERATED_BIAS**2 + 1e-12)
        # A soft threshold, so that a bias that lingers near it cannot make the limit leap.
        tolerable = np.clip(0.5 - excess / _SOFTNESS, 0.0, 1.0)
        tolerated = np.diff(self.log_bandwidths) @ (tolerable[1:] + tolerable[:-1]) / 2
        widest = self.log_bandwidths[0] + tolerated
        return Bounds(np.minimum(self.narrowest, self.best), np.maximum(widest, self.best))

    def best_target(self, inside: Array | None) -> tuple[float, Array]:
        """Return the common variance of least risk, and the log bandwidths that give it.

        Where `inside` is true, no limit on the bandwidth excuses a point from the target.
        """
        falling = self._falling
        (low, high), mass = self.limits, self.mass
        if inside is None:
            reached = self._read(falling, high)
            cumulative = np.cumsum(self.mass) - self.mass / 2
            core = np.interp(_CORE, cumulative, reached)
            # The target ignores a jump or a sharp peak, which would otherwise force a narrow window
            # everywhere.
            inner = (cumulative > _CORE[0]) & (cumulative < _CORE[-1])
            usual = weighted_quantile(self.best, self.mass, 0.5)
            sharpness = ramp(usual - high[inner].min(initial=usual), *np.log(_SHARP_FEATURE))
            least = core.max() + sharpness * (np.quantile(core, _SPARED_CORE) - core.max())
            mass = mass * (1 - sharpness * ramp(usual - high, 0.0, np.log(_SHARP_FEATURE[0])))
        else:
            high = np.where(inside, self.log_bandwidths[-1], high)
            least = falling[-1, inside].max()
        typical = weighted_quantile(self._read(falling, self.best), self.mass, 0.5)
        targets = typical + np.linspace(-2, 3, 41)
        risk = self._risk_under(targets, low, high) @ mass
        target = max(soft_minimum(targets, risk, _TARGET_SHARPNESS), least)
        return float(np.exp(target)), self._crossing(falling - target)

    def lowest_ceiling(self) -> float:
        """Return the least variance to which the best windows can be held, at little more risk."""
        own = self._read(self._falling, self.best)
        targets = np.linspace(own.max(), weighted_quantile(own, self.mass, 0.5), 25)
        risk = self._risk_under(targets, self.best, self.limits.high) @ self.mass
        growth = np.maximum.accumulate(risk / risk[0])
        return float(np.exp(np.interp(_CEILING_COST, growth, targets)))

    def _risk_under(self, log_targets: Array, low: Array, high: Array) -> Array:
        """Return the risk at each x, with one row a target, if log h stays within these limits."""
        log_bandwidths = self._crossing(self._falling - log_targets[:, None, None]).clip(low, high)
        return np.exp(self._read(np.log(self.squared_bias + self.variance), log_bandwidths))

    @property
    def _attention(self) -> Array:
        """The weight of each point in the risk around it. The curve is drawn through gaps too."""
        return self.mass + np.gradient(self.x) * (self.to_nearest > 0)

    @lazy
    def _falling(self) -> Array:
        return np.log(np.minimum.accumulate(self.variance))

    def _smooth(self, values: Array, width: float, mass: Array) -> Array:
        """Average along x, over `width` degrees of freedom of the pilot."""
        distance = np.abs(self.progress[:, None] - self.progress)
        squares = (np.minimum(distance, self.turn - distance) / width) ** 2
        window = np.exp(-0.5 * np.minimum(squares, 400)) * mass[:, None]
        return values @ (window / window.sum(axis=0))

    def _crossing(self, falling: Array) -> Array:
        """Return the log bandwidth at which each column, which never rises, passes zero."""
        above, below = falling[..., :-1, :], falling[..., 1:, :]
        passed = np.clip(above / np.maximum(above - below, 1e-12), 0.0, 1.0)
        return self.log_bandwidths[0] + np.diff(self.log_bandwidths) @ passed

    def _read(self, table: Array, log_bandwidths: Array) -> Array:
        """Interpolate each column of a table at its own log bandwidth."""
        index = np.interp(log_bandwidths, self.log_bandwidths, np.arange(len(self.log_bandwidths)))
        below = np.minimum(index.astype(np.intp), len(self.log_bandwidths) - 2)
        columns = np.arange(len(self.x))
        low, high = table[below, columns], table[below + 1, columns]
        return low + (index - below) * (high - low)


def fewest_steps(count: Array) -> Array:
    """Return the narrowest window, in steps of x, where each value has `count` observations."""
    return np.maximum(_FEWEST_SPACINGS / np.maximum(count, 1.0), _FINEST_STEP)


def tabulate_risk(
    pilot: Pilot,
    kernel: Kernel,
    clip: bool,
    share: float,
    averaging: RiskAveraging,
    difference: CentralDifference | None = None,
) -> RiskTable:
    """Tabulate the risk of the fit, or a derivative, at points that are closest in the bends."""
    bins, sd = pilot.bins, shape_of(kernel).sd
    position = pilot.progress + np.linspace(0, pilot.progress[-1], len(bins))
    marks = np.linspace(position[0], position[-1], max(32, int(3 * pilot.progress[-1])))
    rows = np.unique(np.interp(marks, position, np.arange(len(bins))).round().astype(np.intp))
    left_out = np.setdiff1d(np.arange(len(bins)), rows) if len(bins) > 40 else rows[:0]
    rows = np.setdiff1d(np.arange(len(pilot.x)), pilot.of_bins[left_out])
    x = pilot.x[rows]
    is_in_gap = ~np.isin(rows, pilot.of_bins)
    mass, progress = bins.mass_around(x), np.interp(x, bins.x, pilot.progress)
    progress += _GAP_PROGRESS * (np.cumsum(is_in_gap) - is_in_gap / 2)

    # They lie on a fixed lattice, from well below the pilot's own finest resolution.
    finest = (bins.width / pilot.leverage)[1:-1].min() / 8
    first = np.clip(np.floor(np.log(finest) / averaging.step), -100, -6)
    log_bandwidths = np.append(averaging.step * np.arange(first, -2), [-0.5, 0.0, 0.7]) - np.log(sd)
    turn = np.inf
    if pilot.period[0]:
        turn = progress[-1] + progress[0]
        widest = np.log(WIDEST_CYCLIC / sd) + averaging.step / 2
        log_bandwidths = log_bandwidths[log_bandwidths < widest]
    at = np.tile(rows, len(log_bandwidths))
    bandwidths = np.exp(log_bandwidths).repeat(len(rows))[:, None]
    queries = Queries.of(pilot.x[at, None], bandwidths, share)
    maps = error_maps(pilot, kernel, clip, at, queries, difference)
    mean, bias_variance, variance = pilot_bias(pilot, *maps).reshape(3, -1, len(rows))

    steps = fewest_steps(bins.count * bins.spacing / bins.width)
    narrowest = np.log(steps * bins.spacing / sd)
    narrowest = np.convolve(np.pad(narrowest, 3, "edge"), np.ones(7) / 7, "valid")
    to_nearest = np.abs(x[:, None] - bins.x).min(axis=1) / sd
    risks = log_bandwidths, mean**2 + averaging.variance_share * bias_variance, variance
    narrowest = np.interp(x, bins.x, narrowest)
    return RiskTable(x, mass, to_nearest, progress, *risks, narrowest, turn, averaging)


@dataclass(frozen=True)
class CurveTuning:
    """The numbers behind a curve's derivatives, tuned on their benchmark."""

    # The first and the second difference have these steps, in window widths. They grow no further
    # once the window is this share of the range wide.
    steps: tuple[float, float] = 0.4, 0.8
    widest: float = 0.25
    # A derivative's squared bias, and the variance of that bias, enter its squared error with these
    # factors. They are below 1 at a point, since the pilot's errors are correlated with the fit's.
    # They are larger for a band, which must hold where the pilot has oversmoothed.
    pointwise_shares: tuple[float, float] = 0.8, 0.17
    band_shares: tuple[float, float] = 2.0, 0.8
    simulations: int = 4000
    averaging: RiskAveraging = field(default_factory=RiskAveraging)
