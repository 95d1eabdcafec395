"""The rows under a family, and their working response about any values of the link."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._data._repeats import Repeats, lone_rows, reweigh
from .._data._sample import Sample
from .._statistics.families import LEAST_EVENTS, Binomial, Family
from .._statistics.trend import LONGEST_STEP, Expansion
from .._utils._arrays import ROUNDING, Array, run_lengths, run_starts
from .._utils._lazy import lazy
from ._dispersion import Dispersion, estimate_dispersion

# The rule of three: a sample that should hold so many events seldom holds none.
_UNSEEN_EVENTS = 3.0


class Working(NamedTuple):
    """The working response about some values of the link, weighted by its precision."""

    sample: Sample
    expansion: Expansion
    dispersion: Dispersion

    def error(self, fitted: Array, leverage: float) -> float:
        """Return about how many standard errors a fit is off, as it took the link for straight."""
        sample, move = self.sample, fitted.clip(*self.expansion.limits) - self.expansion.linear
        # A step of δ on the link has a linearization error of δ² / 2.
        squares = sample.precision @ move**4 / 4 / (self.expansion.noise * sample.count.sum())
        return float(np.sqrt(squares / leverage))


@dataclass(frozen=True)
class Likelihood:
    """The `sample` gives X and the weights. The arrays have one entry for each sorted row."""

    family: Family
    sample: Sample
    y: Array
    exposure: Array
    # This is the exposure of the observation that a row is part of, as a copy.
    total: Array
    # Counts have a nominal dispersion. That of single trials is fixed.
    nominal: float | None
    is_fixed: bool
    # The likelihood is expanded only between these values of the link.
    limits: Array

    @classmethod
    def of_exposures(cls, family: Family, sample: Sample, y: Array, weight: Array) -> "Likelihood":
        """Take the weights for exposures, or numbers of trials."""
        sample = _with_repeats(sample)
        assert sample.repeats is not None
        order = np.lexsort([y, sample.repeats.group])
        starts = run_starts(np.column_stack([sample.repeats.group, y])[order])
        # Equal rows are observations if they arose by chance, and otherwise copies of one.
        by_chance, total = sample.noise_mass.sum() > len(starts) + 0.5, weight.copy()
        if not by_chance:
            total[order] = np.add.reduceat(weight[order], starts).repeat(
                run_lengths(starts, len(y))
            )
        events, is_binary = y * total, family.is_bounded and np.isin(y, (0, 1)).all()
        is_counted = family.counts_events and np.allclose(events, events.round(), 0, 1e-6)
        nominal = 1.0 if is_counted else None
        if is_binary and not nominal:
            # A 0 or a 1 is then one trial, whatever it weighs.
            nominal = float(weight @ total / weight.sum())
        # A table of counts has a row of each outcome at one x.
        is_single = nominal != 1 or total.max() == 1 or len(starts) > len(sample.y)
        limits = family.limits(y, total, float(weight.sum()), nominal)
        return cls(family, sample, y, weight, total, nominal, bool(is_binary and is_single), limits)

    @classmethod
    def of_class(cls, sample: Sample, is_member: Array) -> "Likelihood":
        """Take each row for one trial, with the weight that it has in a plain fit."""
        family, sample, y = Binomial(), _with_repeats(sample), 1.0 * is_member
        limits = family.limits(y, np.ones(len(y)), sample.n_effective, 1.0)
        return cls(family, sample, y, sample.rows.weights, sample.rows.weights, 1.0, True, limits)

    @property
    def repeats(self) -> Repeats:
        assert self.sample.repeats is not None
        return self.sample.repeats

    @lazy
    def share(self) -> Array:
        """The part of an observation that each row is."""
        return self.exposure / self.total

    def at(self, rows: Array) -> "Likelihood":
        """Return the likelihood of some distinct rows, which must be in order."""
        sample, repeats = self.sample, self.repeats
        if len(rows) == len(sample.y):
            return self
        own = np.flatnonzero(np.isin(repeats.group, rows))
        repeats = repeats.take(rows, own)
        sample = replace(sample, X=sample.X[rows], y=sample.y[rows], repeats=repeats)
        y, exposure, total = self.y[own], self.exposure[own], self.total[own]
        return replace(self, sample=sample, y=y, exposure=exposure, total=total)

    def dispersion(self, linear: Array, taken: float, start: Dispersion | None) -> Dispersion:
        """Estimate it about a fit that has `taken` this share of the degrees of freedom."""
        if self.is_fixed:
            return Dispersion(self.nominal or 1.0, 0.0, self.nominal or 1.0, 0.0)
        if not self.nominal:
            # Only the positive amounts inform the dispersion, so the fit's degrees of freedom are
            # taken from them.
            taken /= max(np.average(self.y > 0, weights=self.share), 1e-9)
        residual, weight = self.family.working(self.y, linear[self.repeats.group])
        squares = self.total * weight * residual**2 / max(1 - taken, 0.1) ** 1.25
        # Only the degrees of freedom that the fit has left can speak against a nominal dispersion.
        share = self.share * (max(1 - taken, 0.1) if self.nominal else 1.0)
        found = estimate_dispersion(squares, self.total * weight, share, self.nominal, start)
        # The share of zeros implies a Poisson rate of events, whose variance is a floor for that of
        # the amounts. Without it, the dispersion would collapse as the fit follows the zeros.
        least = min(1 / self.event_rate(linear), found.pooled) if found.extra else 0.0
        return found.with_factor(max(least, found.factor))

    def event_rate(self, linear: Array) -> float:
        """Return the Poisson rate per unit of weight that gives the observed share of zeros."""
        if self.nominal or self.y.min() > 0:
            return np.inf
        weight = self.family.working(self.y, linear[self.repeats.group])[1]
        zeros, scale = np.average(self.y == 0, weights=self.share), np.log(self.total * weight)

        def excess(logarithm: float) -> float:
            expected = np.exp(-np.exp(np.minimum(logarithm + scale, 10.0)))
            return float(np.average(expected, weights=self.share) - zeros)

        return float(np.exp(optimize.brentq(excess, -scale.max() - 40, 4 - scale.min())))

    def about(self, linear: Array, dispersion: Dispersion) -> Working:
        """Return the working response about a value of the link at each distinct row."""
        at_rows = linear[self.repeats.group]
        residual, weight = self.family.working(self.y, at_rows)
        precision = dispersion.precision(self.total * weight) * self.share
        unit = float(precision.sum() / self.repeats.weight.sum())
        repeats, y = reweigh(self.repeats, at_rows + residual, precision / unit, unit)
        if np.ptp(repeats.row_y) < ROUNDING:
            # A constant y leaves only rounding errors, which a smoother would try to follow.
            repeats, y = reweigh(self.repeats, 0 * residual + y[0], precision / unit, unit)
        sample = replace(self.sample, y=y, y_centre=0.0, y_scale=1.0, repeats=repeats)
        expansion = Expansion(self.family, linear, 0 * linear, self.limits, 1 / unit)
        return Working(sample, expansion, dispersion)

    def stepped(self, linear: Array, fitted: Array) -> Array:
        """Return a fit, as far as the expansion about `linear` can be trusted to reach it."""
        return fitted.clip(linear - LONGEST_STEP, linear + LONGEST_STEP).clip(*self.limits)

    def deviance(self, linear: Array) -> float:
        return self.family.deviance(self.y, linear[self.repeats.group], self.exposure)

    def balance(self, linear: Array, levelled: Callable[[Array], Array] = np.asarray) -> float:
        """Return the shift of the link at which the fitted total is the observed one."""
        if self.mean == 0 or self.y.min() == self.family.top:
            return 0.0
        level = self.family.link(np.minimum(self.mean, self.family.top - 1e-15))
        ends = level - linear.max() - 1, level - linear.min() + 1
        return optimize.brentq(lambda shift: self.excess(levelled(linear + shift)), *ends)

    def excess(self, linear: Array) -> float:
        """Return the share by which the fitted total exceeds the observed one."""
        return float(self._exposure_shares @ self.family.mean(linear) / self.mean - 1)

    @lazy
    def _exposure_shares(self) -> Array:
        return np.bincount(self.repeats.group, self.exposure) / self.exposure.sum()

    @lazy
    def mean(self) -> float:
        return float(np.average(self.y, weights=self.exposure))

    def resolved(self) -> tuple[float, float]:
        """Return the range of the link beyond which rows without an event can rule nothing out."""
        reach = np.log(_UNSEEN_EVENTS / LEAST_EVENTS) / max(2 - self.family.power, 0.5)
        is_reached = self.y.min() == 0, self.y.max() == self.family.top
        low, high = np.where(is_reached, self.limits + reach * np.array([1, -1]), [-np.inf, np.inf])
        return float(low), float(high)


def _with_repeats(sample: Sample) -> Sample:
    """Return the sample with the record that holds unequal weights."""
    return replace(sample, repeats=sample.repeats or lone_rows(sample.y, np.ones(len(sample.y))))
