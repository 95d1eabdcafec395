"""The bias and variance that each bandwidth would give along a curve, judged by the pilot."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from .._arrays import Array, ramp, soft_minimum, weighted_quantile
from .._lazy import lazy
from ..kernels import Kernel, shape_of
from ..weights import WIDEST_CYCLIC, ContrastSmoother, Queries, Smoother, Stencil, make_smoother
from ._pilot import Pilot

# All are tuned on the accuracy and stabilization benchmarks.
# In degrees of freedom of the pilot: how far along x the risk, the best log bandwidth and the
# bias are averaged. Wider is steadier, and adapts less.
_RISK_REACH, _BEST_REACH, _BIAS_REACH = 0.8, 0.7, 0.5
# The power of the risk by which bandwidths, and targets, are averaged. Higher is nearer the
# minimum, and more at the mercy of the pilot's noise.
_BANDWIDTH_SHARPNESS, _TARGET_SHARPNESS = 25.0, 50.0
# The range of the log squared bias over which a window ceases to be tolerable.
_SOFTNESS = 2.7
# The step between tabled log bandwidths. Finer costs time.
_STEP = 0.3
# A stabilized curve may widen its window until the bias is this many standard errors.
_TOLERATED_BIAS = 0.6
# It may narrow it until about five distinct rows are left, which stops short of interpolating.
_FEWEST_SPACINGS = 1.5
# The quantiles of the data at which the default target must be within reach.
_CORE = np.linspace(0.09, 0.91, 165)
# Unless some window there must be this many times narrower than the usual best. Then the target
# need only be within reach at this share of them.
_SHARP_FEATURE, _SPARED_CORE = (2.5, 5.0), 0.6
# A ceiling is lowered until the risk has grown by this factor.
_CEILING_COST = 1.06
# The step of the first and the second difference, in window widths; and the width, in ranges, past
# which it grows no more.
_STEPS, _LONGEST_STEP = {1: 0.4, 2: 0.8}, 0.25


def curve_contrast(smoother: Smoother, weight: Array, stencil: Stencil) -> Smoother:
    """Return the derivative of a Gaussian smoother along one feature."""
    step, widest = _STEPS[stencil.order], WIDEST_CYCLIC if stencil.cyclic else _LONGEST_STEP
    return ContrastSmoother(
        smoother, weight, stencil, lambda q: step * q.bandwidth[:, 0].clip(max=widest)
    )


def error_maps(
    pilot: Pilot,
    kernel: Kernel,
    clip: bool,
    rows: Array,
    queries: Queries,
    stencil: Stencil | None = None,
) -> tuple[Array, Array]:
    """Return a fit's weights on the bins, and the map from the true curve to its bias at `rows`."""
    x, weight = pilot.bins.x, pilot.bins.weight
    smoother: Smoother = make_smoother(x[:, None], weight, kernel, clip, pilot.period)
    wanted = np.eye(len(x))
    if stencil is not None:
        smoother = curve_contrast(smoother, weight, stencil)
        knots, values = (
            (np.append(x, x[0] + 1), np.vstack([wanted, wanted[0]]))
            if stencil.cyclic
            else (x, wanted)
        )
        ends = "periodic" if stencil.cyclic else "not-a-knot"
        wanted = interpolate.CubicSpline(knots, values, bc_type=ends)(x, stencil.order)
    weights = smoother.weights(queries)
    return weights, weights - wanted[rows]


def pilot_bias(pilot: Pilot, weights: Array, missed: Array) -> Array:
    """Return the bias's posterior mean and variance, and the fit's variance, from `error_maps`."""
    doubt = np.einsum("ij,ij->i", missed @ pilot.covariance, missed)
    variance = weights**2 @ (pilot.variance / pilot.bins.precision)
    return np.array([missed @ pilot.mean, np.maximum(doubt, 0.0), variance])


@dataclass(frozen=True)
class RiskTable:
    """Squared bias and variance, with one row for each log bandwidth and one column for each x."""

    x: Array
    mass: Array
    progress: Array
    levels: Array
    squared_bias: Array
    variance: Array
    # The log bandwidth below which the fit would nearly interpolate.
    narrowest: Array
    # The progress of one turn, if x lies on a circle, else infinity.
    turn: float

    @lazy
    def best(self) -> Array:
        """The log bandwidth of least risk around each x."""
        risk = self._smooth(self.squared_bias + self.variance, _RISK_REACH, self.mass)
        return self._smooth(
            soft_minimum(self.levels, risk, _BANDWIDTH_SHARPNESS), _BEST_REACH, np.ones(len(self.x))
        )

    @lazy
    def limits(self) -> tuple[Array, Array]:
        """The smallest and the largest log bandwidth that stabilization may use at each x."""
        ratio = self._smooth(self.squared_bias / self.variance, _BIAS_REACH, self.mass)
        excess = np.log(np.maximum.accumulate(ratio) / _TOLERATED_BIAS**2 + 1e-12)
        # A soft threshold, so that a bias that lingers near it cannot make the limit leap.
        tolerable = np.clip(0.5 - excess / _SOFTNESS, 0.0, 1.0)
        widest = self.levels[0] + np.diff(self.levels) @ (tolerable[1:] + tolerable[:-1]) / 2
        return np.minimum(self.narrowest, self.best), np.maximum(widest, self.best)

    def best_target(self, inside: Array | None) -> tuple[float, Array]:
        """Return the common variance of least risk, and the log bandwidths that give it.

        Where `inside` is true, no limit on the bandwidth excuses a point from the target.
        """
        falling = np.log(np.minimum.accumulate(self.variance))
        (low, high), mass = self.limits, self.mass
        if inside is None:
            reached = self._read(falling, high)
            cumulative = np.cumsum(self.mass) - self.mass / 2
            core = np.interp(_CORE, cumulative, reached)
            # A jump or a sharp peak is given up, or all the curve would be as rough as it needs.
            inner = (cumulative > _CORE[0]) & (cumulative < _CORE[-1])
            usual = weighted_quantile(self.best, self.mass, 0.5)
            sharpness = ramp(usual - high[inner].min(initial=usual), *np.log(_SHARP_FEATURE))
            least = core.max() + sharpness * (np.quantile(core, _SPARED_CORE) - core.max())
            mass = mass * (1 - sharpness * ramp(usual - high, 0.0, np.log(_SHARP_FEATURE[0])))
        else:
            high = np.where(inside, self.levels[-1], high)
            least = falling[-1, inside].max()
        typical = weighted_quantile(self._read(falling, self.best), self.mass, 0.5)
        targets = typical + np.linspace(-2, 3, 41)
        levels = np.clip(self._crossing(falling - targets[:, None, None]), low, high)
        risk = np.exp(self._read(np.log(self.squared_bias + self.variance), levels)) @ mass
        target = max(soft_minimum(targets, risk, _TARGET_SHARPNESS), least)
        return float(np.exp(target)), self._crossing(falling - target)

    def lowest_ceiling(self) -> float:
        """Return the least variance to which the best windows can be held, at little more risk."""
        falling = np.log(np.minimum.accumulate(self.variance))
        own = self._read(falling, self.best)
        targets = np.linspace(own.max(), weighted_quantile(own, self.mass, 0.5), 25)
        levels = np.clip(
            self._crossing(falling - targets[:, None, None]), self.best, self.limits[1]
        )
        risk = np.exp(self._read(np.log(self.squared_bias + self.variance), levels)) @ self.mass
        return float(
            np.exp(np.interp(_CEILING_COST, np.maximum.accumulate(risk / risk[0]), targets))
        )

    def _smooth(self, values: Array, width: float, mass: Array) -> Array:
        """Average along x, over `width` degrees of freedom of the pilot."""
        distance = np.abs(self.progress[:, None] - self.progress)
        squares = (np.minimum(distance, self.turn - distance) / width) ** 2
        window = np.exp(-0.5 * np.minimum(squares, 400)) * mass[:, None]
        return values @ (window / window.sum(axis=0))

    def _crossing(self, falling: Array) -> Array:
        """Return the level at which each column, which never rises, passes zero."""
        above, below = falling[..., :-1, :], falling[..., 1:, :]
        passed = np.clip(above / np.maximum(above - below, 1e-12), 0.0, 1.0)
        return self.levels[0] + np.diff(self.levels) @ passed

    def _read(self, table: Array, levels: Array) -> Array:
        """Interpolate each column of a table at its own level."""
        index = np.interp(levels, self.levels, np.arange(len(self.levels)))
        below = np.minimum(index.astype(np.intp), len(self.levels) - 2)
        columns = np.arange(len(self.x))
        low, high = table[below, columns], table[below + 1, columns]
        return low + (index - below) * (high - low)


def tabulate_risk(
    pilot: Pilot, kernel: Kernel, clip: bool, share: float, stencil: Stencil | None = None
) -> RiskTable:
    """Tabulate the risk of the fit, or a derivative, at points that are closest in the bends."""
    bins, progress, sd = pilot.bins, pilot.progress, shape_of(kernel).sd
    position = progress + np.linspace(0, progress[-1], len(bins))
    marks = np.linspace(position[0], position[-1], max(32, int(3 * progress[-1])))
    rows = np.unique(np.interp(marks, position, np.arange(len(bins))).round().astype(np.intp))
    rows = rows if len(bins) > 40 else np.arange(len(bins))
    x, mass = bins.x[rows], bins.mass_around(bins.x[rows])

    # Levels lie on a fixed lattice, from well below the pilot's own finest resolution.
    finest = (bins.width / pilot.leverage)[1:-1].min() / 8
    first = np.clip(np.floor(np.log(finest) / _STEP), -100, -6)
    levels = np.append(_STEP * np.arange(first, -2), [-0.5, 0.0, 0.7]) - np.log(sd)
    turn = np.inf
    if pilot.period[0]:
        turn, levels = (
            progress[-1] + progress[0],
            levels[levels < np.log(WIDEST_CYCLIC / sd) + _STEP / 2],
        )
    at = np.tile(rows, len(levels))
    queries = Queries.of(bins.x[at, None], np.exp(levels).repeat(len(rows))[:, None], share)
    maps = error_maps(pilot, kernel, clip, at, queries, stencil)
    mean, doubt, variance = pilot_bias(pilot, *maps).reshape(3, len(levels), len(rows))

    narrowest = np.log(_FEWEST_SPACINGS * bins.spacing / sd)
    narrowest = np.convolve(np.pad(narrowest, 3, "edge"), np.ones(7) / 7, "valid")[rows]
    # Half of the doubt: the pilot's errors and the fit's own are in part the same.
    return RiskTable(
        x, mass, progress[rows], levels, mean**2 + doubt / 2, variance, narrowest, turn
    )
