"""The trend on which every test, effect and average of a table rests.

A fit of least error shrinks its terms, and that bias leaks into any correlated column. The
reference hardly shrinks a term that predicts either y or the column in question, as in the double
selection of Belloni, Chernozhukov and Hansen (2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Final

import numpy as np

from ..._data._sample import Sample
from ..._statistics.noise._covariance import Dependence, DependentObservations
from ..._statistics.trend import (
    ADDED_COLUMNS,
    FEW_UPDATES,
    Basis,
    Bend,
    Pair,
    Sums,
    Term,
    Trend,
    make_basis,
    sums_of,
    trend_under,
    weigh_terms,
)
from ..._utils._arrays import Array, ramp
from ..._utils._lazy import lazy
from ._confounding import explain_columns
from ._stages import Stages

# A term's prior variance is at least `_LEAST_PRIOR` sampling variances of the mean of y, as long as
# those floors add up to no more than the noise variance.
_LEAST_PRIOR: Final = 30.0
# The priors of lines and levels are widened by the first factor, and those of curves by the second.
_OF_LINES: Final = 30.0
_OF_CURVES: Final = 10.0
# That widening fades out as the lines and levels, over the rows, pass through this range.
_CROWDED: Final = 0.3, 0.8
# A sum counts as an effect of a feature if that feature's columns in it reach this share of the
# largest feature's.
_ASKED_SHARE: Final = 0.05
# A term with this ratio of its prior to the noise is as good as absent.
_ABSENT: Final = 1e-14
_TESTED_WAVES: Final = 6


@dataclass(frozen=True)
class Reference:
    """The `fitted` trend's terms come first in the `basis`."""

    fitted: Trend
    basis: Basis
    sums: Sums
    # The sums are those of y less this.
    offset: Array | None
    # Each term has a ratio of its prior to the noise in the fit, and in explaining some features.
    of_y: Array
    of_columns: dict[int, Array]
    # These are the trends by which the others explain those features.
    explaining: dict[int, Trend]

    @classmethod
    def of(cls, stages: Stages, sample: Sample, dependence: Dependence | None) -> "Reference":
        trend, products = stages.trend, stages.products
        if products is None or trend.prior is None:
            raise ValueError(
                "This table was fitted by a release that kept too little to tell the error of an "
                "average or an effect. Fit it again."
            )
        explained = explain_columns(trend, trend.inverse @ products[-1, :-1], sample, dependence)
        total = stages.unit * sample.weight.sum()
        has_rows = bool(dependence or np.isclose(total, stages.total_weight, rtol=1e-6))
        added = _further_terms(trend, sample, explained) if has_rows else []
        basis = make_basis(trend.basis.coordinates, added, sample.X, sample.weight, trend.basis)
        basis = replace(basis, reach=trend.basis.reach, persistence=trend.basis.persistence)
        of_columns = {j: _ratios(own, basis.terms) for j, own in explained.items()}
        # Subtracting the planes' fit from y lowers the noise. But with correlated columns, the
        # planes may have credited one with the effect of another.
        is_mixed = has_rows and any(own.any() for own in of_columns.values())
        offset = None if is_mixed else stages.offset
        if added or offset is not stages.offset or (has_rows and trend.levels):
            sums = _add_up(basis, sample, offset, dependence, stages.total_weight)
        else:
            sums = _saved_sums(trend, products, stages.total_weight)
        of_y = np.pad(trend.prior / trend.noise, (0, len(added)))
        if added:
            # A correlated column may have absorbed a new term's effect, so the priors of the new
            # terms are estimated again.
            again = weigh_terms(basis, replace(sums, noise=trend.noise), FEW_UPDATES, trend)
            of_y[-len(added) :] = _ratios(again, added)
        return cls(trend, basis, sums, offset, of_y, of_columns, explained)

    def about(self, features: Array, tested: Sequence[int] = ()) -> Trend:
        """Return the trend for a claim about the marked features.

        Their own curves stay shrunk. Those that the fit lacks stay out, unless they are `tested`.
        """
        terms, size = self.basis.terms, len(self.fitted.basis.terms)
        needed = [own for j, own in self.of_columns.items() if features[j]]
        is_line = np.array([term.family == "Line" for term in terms], dtype=bool)
        is_own = np.array([features[list(term.features)].any() for term in terms], dtype=bool)
        widened = _OF_CURVES**self._afforded * np.max([self.of_y, *needed], axis=0)
        of_curves = np.where(is_own, self.of_y, widened)
        ratio = np.where(is_line, self._of_lines, np.maximum(of_curves, self._least))
        ratio[size:] = (of_curves * ~is_own)[size:] + _ABSENT
        ratio[list(tested)] = ratio[list(tested)].clip(self._least)
        return trend_under(self.basis, self.sums, self.fitted.noise, ratio * self.fitted.noise)

    def tested_terms(self, feature: int) -> list[int]:
        """Return a feature's terms in the fit, and its bend if the fit was to have none."""
        size = len(self.fitted.basis.terms)
        return [
            index
            for index, term in enumerate(self.basis.terms)
            if feature in term.features and (index < size or isinstance(term, Bend))
        ]

    def for_tests_of(self, feature: int) -> Trend:
        """A score leaves out what it tests, so most features of a wide table can share a trend."""
        marks = np.arange(len(self.basis.coordinates.knots)) == feature
        size = len(self.fitted.basis.terms)
        is_added = any(feature in term.features for term in self.basis.terms[size:])
        if is_added or self.of_columns.get(feature, marks[:0]).any():
            return self.about(marks, self.tested_terms(feature))
        return self.plain

    @lazy
    def response(self) -> Array:
        """The sums of y with the reference's columns."""
        total, levels = self.sums.products[-1, :-1], self.plain.levels
        if levels and self.sums.by_level is not None:
            return total - self.sums.by_level[:, -1] @ levels.means[:-1]
        return total

    def features_in(self, columns: Array, at_levels: Array) -> Array:
        """Mark the features that some sums are about, from their totals of columns and levels."""
        if levels := self.plain.levels:
            columns = columns + at_levels @ levels.means
        is_single = self.basis.columns_of(lambda term: len(term.features) == 1)
        owner = np.array([term.feature for term in self.basis.terms] + [0])[self.basis.term]
        squares = np.square(columns).sum(axis=0) * is_single
        sizes = np.bincount(owner, squares, len(self.basis.coordinates.knots))
        return sizes > _ASKED_SHARE**2 * sizes.max() + 1e-20

    def change(self, trend: Trend) -> Array:
        """Return the coefficients of a reference, less those of the fit."""
        own = self.fitted.coefficients
        return trend.coefficients - np.pad(own, (0, len(trend.coefficients) - len(own)))

    @lazy
    def plain(self) -> Trend:
        """The trend about no feature. Its columns are those of all the others."""
        return self.about(np.zeros(len(self.basis.coordinates.knots), dtype=bool))

    @lazy
    def _least(self) -> float:
        expected = self.sums.count / max(len(self.fitted.basis.terms), 1)
        return min(_LEAST_PRIOR, expected) / self.sums.products[0, 0]

    @lazy
    def _of_lines(self) -> Array:
        # Each level's effect is estimated from a part of the rows, and needs a wider prior.
        sizes = np.array([getattr(term, "size", 1) for term in self.basis.terms])
        least = self._least * np.sqrt(sizes)
        ratios = np.max([self.of_y, least, *self.of_columns.values()], axis=0)
        return _OF_LINES**self._afforded * ratios

    @lazy
    def _afforded(self) -> float:
        """The power of the widening, which falls to 0 as the parameters near the rows in number."""
        size = sum(getattr(term, "size", 1) for term in self.basis.terms if term.family == "Line")
        return 1 - float(ramp(np.array(size / self.sums.count), *_CROWDED))


def _identity(term: Term) -> tuple:
    """Return a key that is equal for two terms of which one makes the other redundant."""
    if isinstance(term, Pair):
        return Pair, *sorted(term.features)
    chosen = getattr(term, "chosen", np.zeros(0)).tobytes()
    return type(term), term.feature, getattr(term, "n_steps", 0), chosen


def _further_terms(trend: Trend, sample: Sample, explained: dict[int, Trend]) -> list[Term]:
    """Return the terms that only inference needs: a straight feature's bend, and confounders."""
    coordinates = trend.basis.coordinates
    added: list[Term] = []
    for feature in np.flatnonzero(coordinates.is_straight).tolist():
        size = min(_TESTED_WAVES, len(np.unique(sample.X[:, feature])) - 2)
        added += [Bend(feature, size)] * (size > 0)
    known, room = set(map(_identity, [*trend.basis.terms, *added])), ADDED_COLUMNS
    for own in explained.values():
        sizes = np.bincount(own.basis.term[1:], minlength=len(own.basis.terms))
        for term, size, is_notable in zip(own.basis.terms, sizes, own.notable, strict=True):
            if is_notable and size <= room and _identity(term) not in known:
                known.add(_identity(term))
                added, room = [*added, term], room - size
    return added


def _ratios(explaining: Trend, terms: list[Term]) -> Array:
    """Return the ratio of prior to noise that each of some terms has in another trend, or 0."""
    assert explaining.prior is not None
    ratios = explaining.prior / explaining.noise * explaining.notable
    listed = dict(zip(map(_identity, explaining.basis.terms), ratios, strict=True))
    return np.array([listed.get(_identity(term), 0.0) for term in terms])


def _add_up(
    basis: Basis, sample: Sample, offset: Array | None, dependence: Dependence | None, count: float
) -> Sums:
    """Return the sums of all rows, on the scale of those from which the fit's trend came."""
    if dependence:
        fold = np.zeros(len(dependence.units), dtype=np.intp)
        rows = DependentObservations(sample, fold, dependence=dependence, drawn=fold[:0])
        return replace(sums := rows.sums(basis)[0], products=sums.products * dependence.growth)
    left = sample if offset is None else replace(sample, y=sample.y - offset)
    sums = sums_of(basis, left, None, np.zeros(len(sample.y), dtype=np.intp))[0]
    return sums * (count / sums.count)


def _saved_sums(trend: Trend, products: Array, count: float) -> Sums:
    """Return the sums that a fit has saved, with any `ManyLevels` put back."""
    if not (levels := trend.levels):
        return Sums(products, count)
    means = np.column_stack([levels.means, levels.effects + levels.means @ trend.coefficients])[:-1]
    by_level = means / levels.inverse[:-1, None]
    return Sums(products + by_level.T @ means, count, by_level)
