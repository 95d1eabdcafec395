"""Robustness is a reweighting: fit, weigh each row by its residual, and fit again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._data._repeats import find_pile
from ..._data._sample import RawRows, Sample, Schema, build_sample
from ..._utils._arrays import PROFILED_ROWS, Array, evenly_spaced, ramp, run_lengths, run_starts
from ..._utils._criteria import SCORING_STEPS, capped_moment
from ..._utils._messages import report
from ..fields._field import Field
from ..fields._profiles import MEDIAN_SQUARE, noise_from_squares
from ._diagnostics import least_step, missing_value_codes

# A row's weight falls from 1 to 0 between two multiples of the scale. The first pair costs normal
# noise nothing, and the last suits Cauchy noise. The pair that gives the least variance is taken.
_SHAPES = (3.2, 6.0), (0.8, 4.2), (0.0, 2.6)
# Each later pair must lower the variance by this factor, so that chance does not pick it.
_SHAPE_COST = 1.06
# Scales and offsets are those of residuals clipped at this multiple of the scale, as by Huber.
_CLIP = 1.5
# This many fits come before the last. A long curve needs none: an average of its running medians
# over so many rows is near enough.
_ROUNDS, _MANY_ROWS, _AVERAGED = 4, 50_000, 31
# The first running median has this many rows.
_WINDOW = 11
# The scale is at least this share of the spread of y. Smaller residuals are lack of fit, and not
# noise.
_LEAST_SCALE = 2e-3
# The running median is believed where it is this many scales from the fit, or from its neighbour.
_STEEP = 3.5
# If this share of y has one value, the scale is at least this multiple of the others' distance.
_PILE, _PILE_SCALE = 0.5, 2.0
# y is winsorized at Tukey's fences. If the fit itself goes half the way from the bulk of y to a
# fence, the values beyond it are real: the fence moves out by `_GROWTH`, and y is fitted again.
_VOUCHES, _GROWTH, _MORE_ROUNDS = 0.5, 3.0, 2
# Rows are few out there, so the fit may be wrong by this share of its distance from the bulk.
_TAIL_ERROR = 0.1
# The first fit and the offsets are estimated in turn this often, on a table and on a curve.
_POLISHES = 1, 4


# This fits a sample under a gain. It returns the fit at points in that sample's units, and the
# usual weight of a row in its own fit.
Fitter = Callable[[Sample, float, Array], tuple[Array, float]]


@dataclass(frozen=True)
class Robustness:
    """Each row's weight from 0 to 1, and the factor that they put on the variance of a fit."""

    weights: Array
    gain: float


def find_robustness(
    given: RawRows, schema: Schema, group: Array | None, fitted: Fitter
) -> Robustness:
    """Return the robustness weights of rows that are in the caller's units and order."""
    y, weight = given.y, given.weight
    codes = np.zeros(len(y), dtype=bool)
    counted = np.ones(len(y), dtype=bool) if weight is None else weight > 0
    codes[counted] = missing_value_codes(y[counted])
    weights = 1.0 * ~codes
    sample = build_sample(given, schema, weights if codes.any() else None)
    # From here on the rows are the sorted ones, in the sample's units.
    rows = _Reweighting(sample, None if group is None else group[sample.order])
    if not rows.has_suspects:
        return Robustness(weights, 1.0)
    for _ in range(0 if group is None else _POLISHES[sample.is_curve]):
        rows.take_out_offsets(rows.first_fit(fitted))
    robustness = rows.reweight(rows.first_fit(fitted), first=True)
    is_long = len(sample.y) >= _MANY_ROWS
    n_rounds = (0 if is_long else _ROUNDS) if sample.is_curve else (2 if is_long else _ROUNDS - 1)
    for step in range(n_rounds + _MORE_ROUNDS):
        if step >= n_rounds and not rows.fence_moved:
            break
        report(f"weighing the rows, round {step + 1}")
        robustness = rows.reweight(*rows.fit(fitted, robustness))
    weights[sample.order] = robustness.weights * (rows.within_fences() if rows.fence_moved else 1.0)
    return Robustness(weights, robustness.gain)


class _Reweighting:
    def __init__(self, sample: Sample, group: Array | None) -> None:
        self._sample, self._at, rows = sample, sample.group, sample.rows
        # The first of these stays as it was given, and the second loses the groups' offsets.
        self._given = self.y = rows.y
        self._X, self._weight = rows.X, rows.weight
        self._group, self._own_offset = group, np.zeros(len(self.y))
        self._scale: Field | None = None
        self._median: Array | None = None
        self._some, self._mass = self._atoms(PROFILED_ROWS)
        y = self.y[self._some]
        self._bulk = low, high = np.quantile(y, [0.05, 0.95])
        self._floor = max(_LEAST_SCALE * (high - low), least_step(y) / 2, 1e-12)
        self._shapes: Sequence[tuple[float, float]] = _SHAPES
        pile = find_pile(y, self._mass)
        if _PILE <= pile.share < 1:
            # Beside a point mass every other value looks like an outlier, as the ones of a 0/1
            # response would.
            usual = np.median(np.abs(y - pile.value)[y != pile.value])
            self._floor, self._shapes = max(self._floor, _PILE_SCALE * usual), _SHAPES[:1]
        self.has_suspects = np.ptp(self.y) > self._floor
        # Each fence lies this far beyond the bulk of y. A running median needs none.
        self._room = np.full(2, np.inf if sample.is_curve else max(high - low, 6 * self._floor))
        self.fence_moved = False
        self._root = np.sqrt(rows.weights) if sample.weight_type == "precision" else 1.0

    def fit(self, fitted: Fitter, robustness: Robustness | None) -> tuple[Array, float]:
        own = self._sample
        rows = RawRows(self._X, self._fenced(), self._weight)
        sample = build_sample(rows, own.schema, robustness.weights if robustness else None)
        gain = robustness.gain if robustness else 1.0
        fit, leverage = fitted(sample, gain, sample.standardize(own.X))
        return (fit * sample.y_scale + sample.y_centre)[self._at], leverage

    def take_out_offsets(self, fit: Array) -> None:
        if self._group is not None:
            offset, self._own_offset = robust_offsets(self._given - fit, self._group)
            self.y = self._given - offset

    def first_fit(self, fitted: Fitter) -> Array:
        """Return a fit that no single row can spoil: running medians, or one of y within fences."""
        if not self._sample.is_curve:
            return self.fit(fitted, None)[0]
        y = self.y if len(self._sample.y) == len(self.y) else self.y[self._atoms(len(self.y))[0]]
        mode = "wrap" if self._sample.period[0] else "mirror"
        median = ndimage.median_filter(y, min(_WINDOW, len(y) // 4 * 2 + 1), mode=mode)
        steps = ndimage.maximum_filter1d(np.abs(np.diff(median, append=median[-1])), _WINDOW // 2)
        self._median, self._steps, self._in_order = self._at_rows(median), self._at_rows(steps), y
        if len(self._sample.y) < _MANY_ROWS:
            return self._median
        return self._at_rows(ndimage.uniform_filter1d(median, _AVERAGED, mode=mode))

    def reweight(self, fit: Array, leverage: float = 0.0, first: bool = False) -> Robustness:
        self.take_out_offsets(fit)
        beyond = np.array([self._bulk[0] - fit, fit - self._bulk[1]])
        fenced = self._fenced()
        vouched = (beyond > _VOUCHES * self._room[:, None]) & (fenced != self.y)
        self.fence_moved = bool(vouched.any())
        self._room[vouched.any(axis=1)] *= _GROWTH
        residual = np.abs(np.where(vouched.any(axis=0), fenced, self.y) - fit) * self._root
        residual /= np.sqrt(np.maximum(1 - self._own_offset, 1e-6))
        some, sample = self._some, self._sample
        X, squares = self._X[some], residual[some] ** 2 + self._floor**2
        for _ in range(3 if first else 1):
            usual = self._scale(X) if self._scale else np.median(squares) / MEDIAN_SQUARE
            clipped = np.minimum(squares, _CLIP**2 * usual) / capped_moment(_CLIP**2, 1)
            count = np.ones(len(some))
            self._scale = noise_from_squares(sample, self._at[some], clipped, count).variance
        assert self._scale is not None
        # A row that was set aside has no leverage, so its residual needs no correction.
        scale = np.sqrt(self._scale(self._X)) / (1 - min(leverage, 0.6)) ** 1.5
        if self._median is not None:
            # A peak or a jump that the fit rounds off is no gross error: the median follows it.
            # It follows a crowd of wild rows too, but those lie on no smooth path.
            missed = np.flatnonzero((np.abs(fit - self._median) + self._steps) > _STEEP * scale)
            allowed = _STEEP * scale[missed] + self._steps[missed] / 3
            missed = missed[self._roughness(missed) < allowed]
            own = np.abs(self.y[missed] - self._median[missed]) - 2 * self._steps[missed]
            residual[missed] = np.clip(own, 0.0, residual[missed])
        z = residual / np.hypot(scale, _TAIL_ERROR * self._root * beyond.max(axis=0).clip(0.0))
        efficiencies = (_efficiency(z[some], self._mass, shape) for shape in self._shapes)
        variances, gains = zip(*efficiencies, strict=True)
        best = int(np.argmin(variances * _SHAPE_COST ** np.arange(len(variances))))
        robustness, is_far = np.ones(len(z)), z > _SHAPES[best][0]
        robustness[is_far] = ramp(z[is_far], *_SHAPES[best][::-1])
        return Robustness(robustness, gains[best])

    def within_fences(self) -> Array:
        return self._fenced() == self.y

    def _fenced(self) -> Array:
        return np.clip(self.y, *(self._bulk + self._room * [-1, 1]))

    def _roughness(self, rows: Array) -> Array:
        """Return the median size of the second differences around some rows."""
        y = self._in_order
        places = self._at_rows(np.arange(len(y)))[rows, None] + np.arange(_WINDOW) - _WINDOW // 2
        return np.median(np.abs(np.diff(y.take(places, mode="clip"), 2)), axis=1)

    def _atoms(self, most: int) -> tuple[Array, Array]:
        """Return at most so many rows that are no copies, with their weight, in a fixed order."""
        if len(self._sample.y) == len(self.y):
            rows = evenly_spaced(len(self.y), most)
            return rows, self._sample.weight[rows]
        # Ties are put in an order that follows neither y nor the caller's rows.
        order = np.lexsort((np.sin(1e4 * self.y), self._at))
        starts = run_starts(np.column_stack([self._at, self.y])[order])
        kept = evenly_spaced(len(starts), most)
        self._atom = np.empty(len(order), dtype=np.intp)
        self._atom[order] = np.searchsorted(starts, np.arange(len(order)), side="right") - 1
        return order[starts[kept]], np.bincount(self._atom, self._weight)[kept]

    def _at_rows(self, values: Array) -> Array:
        return values if len(self._sample.y) == len(self.y) else values[self._atom]


def _efficiency(z: Array, mass: Array, shape: tuple[float, float]) -> tuple[float, float]:
    """Return an M-estimate's variance E ψ² / (E ψ′)², and that over a plain weighted mean's."""
    mass, robustness = mass / mass.sum(), ramp(z, *shape[::-1])
    # The derivative of ψ is taken over a wide step, since few rows may lie where ψ descends.
    slope = mass @ (1.1 * ramp(1.1 * z, *shape[::-1]) - 0.9 * ramp(0.9 * z, *shape[::-1])) / 0.2
    variance = mass @ (robustness * z) ** 2 / max(slope, 0.05) ** 2 + 1e-12
    of_mean = (mass @ (robustness * z**2) + 1e-12) / (mass @ robustness) ** 2
    return variance, float(np.clip(variance / of_mean, 1.0, 4.0))


def robust_offsets(residuals: Array, group: Array) -> tuple[Array, Array]:
    """Return each row's offset, and the weight of its own residual in that."""
    by_group = np.argsort(group, kind="stable")
    steps = np.diff(residuals[by_group])[np.diff(group[by_group]) == 0]
    if not steps.any():
        return np.zeros(len(group)), np.zeros(len(group))
    within = np.median(steps[steps != 0] ** 2) / (2 * MEDIAN_SQUARE)
    order = np.lexsort((residuals, group))
    starts = run_starts(group[order])
    size, code = run_lengths(starts, len(group)), np.searchsorted(group[order[starts]], group)
    centre = residuals[order[starts + np.array([size - 1, size]) // 2]].mean(axis=0)
    for _ in range(SCORING_STEPS):
        limit = _CLIP * within**0.5
        near = (residuals - centre[code]).clip(-limit, limit)
        centre += np.bincount(code, near) / size
    between = max(np.median(centre**2) / MEDIAN_SQUARE - np.median(within / size), 0.0)
    shrinkage = between / (between + within / size)
    return (shrinkage * centre)[code], (shrinkage / size)[code]
