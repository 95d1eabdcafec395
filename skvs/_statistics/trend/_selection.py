"""Chooses the terms of a trend: the additive ones, and then those that score tests call for."""

from dataclasses import replace

import numpy as np

from ..._data._coordinates import find_coordinates
from ..._data._restrictions import UNRESTRICTED, Restrictions
from ..._data._rows import SEARCHED_ROWS, subsample
from ..._data._sample import Sample
from ..._utils._arrays import Array
from ..._utils._messages import report
from ._basis import Basis, make_basis
from ._bumps import find_bumps
from ._evidence import FEW_UPDATES
from ._observations import Observations
from ._pairs import FALSE_PAIRS, find_pairs
from ._sums import Sums
from ._terms import Bend, Codes, Levels, Line, ManyLevels, Season, Term
from ._trend import Trend

# Tuned on the benchmark's tables, and on small subsamples of them.
# A bend has this many waves. Finer detail is left to the bumps and the planes.
WAVES = 12
# A stiff one has half as many, and at most one for so many values.
_VALUES_PER_WAVE = 6

# A code is one of the few values at an end of a number. It holds `_CODE_ROWS` rows and
# `_CODE_SHARE` of all, and lies `_CODE_GAP` times as far from the ordinary values as those do from
# each other.
_MOST_CODES, _CODE_ROWS, _CODE_SHARE, _CODE_GAP, _ORDINARY_VALUES = 4, 10, 0.01, 2.5, 5
# Unless those steps are even, a code also has this multiple of the usual value's rows.
_CODE_PILE = 4.0

# With more rows than this, a column whose levels mostly occur once is taken for a row name.
_FEWEST_NAMES = 30

# These bound the work: all bends together, and the levels of one feature, have so many columns.
MOST_COLUMNS = 500
# The feature with the most levels becomes `ManyLevels` if it has 100 or more, and keeps up to 5000.
# Their number times that of any other feature stays below `_MOST_CROSSED`.
_MANY_LEVELS, _MOST_CROSSED = (100, 5000), 1_000_000


def additive_terms(sample: Sample, n_waves: int) -> list[Term]:
    """Return a line and a bend for each feature that can have them, or its level effects."""
    terms: list[Term] = []
    for feature, (values, _) in enumerate(sample.distinct):
        if (n_values := len(values)) == 1:
            continue
        if sample.n_levels[feature]:
            levels = Levels(feature, _commonest(sample, feature, MOST_COLUMNS))
            terms += [levels] * (levels.size > 0)
            continue
        size = min(n_waves + n_waves // 3, n_values)
        if not sample.period[feature]:
            terms.append(Line(feature))
            size = min(n_waves, n_values - 2)
        terms += [Bend(feature, size)] * (size > 0)
    return [*terms, *(Season(cycles.feature, cycles) for cycles in sample.seasons)]


def additive_basis(
    sample: Sample, dense: bool = False, asked: Restrictions = UNRESTRICTED, is_stiff: bool = False
) -> Basis:
    """Return the terms that every trend has. With `dense`, every level effect has a column.

    A basis that `is_stiff` has too few waves to pass through the values of any feature.
    """
    n_bending = sum(len(sample.distinct[j][0]) > 2 for j in np.flatnonzero(sample.n_levels == 0))
    terms = additive_terms(sample, min(WAVES, MOST_COLUMNS // max(n_bending, 1)))
    if is_stiff:
        terms = [_stiffened(term, sample) for term in terms]
    else:
        numbers = (term.feature for term in terms if isinstance(term, Line))
        free = [j for j in numbers if not asked.held(sample.n_features)[j]]
        terms += [codes for feature in free if (codes := _codes(sample, feature))]
    terms = terms if dense else _with_many_levels(sample, terms)
    coordinates = replace(find_coordinates(sample, short_tails=True), straight=asked.straight)
    is_straight = coordinates.is_straight
    terms = [term for term in terms if isinstance(term, Line) or not is_straight[term.feature]]
    if asked.directions is not None:
        coordinates = coordinates.with_directions(asked.directions, sample)
    return make_basis(coordinates, terms, sample.X, sample.weight)


def additive_trend(sample: Sample, is_stiff: bool = False) -> Trend:
    """Return a quick, rough trend, in whose residuals a search can look for structure."""
    few = subsample(sample, SEARCHED_ROWS)
    return Observations(few).fit(additive_basis(few, is_stiff=is_stiff), None, FEW_UPDATES)[1]


def _codes(sample: Sample, feature: int) -> Codes | None:
    """Return the term for much repeated values at either end that a gap parts from the others."""
    values, place = sample.distinct[feature]
    if len(values) < _MOST_CODES + _ORDINARY_VALUES:
        return None
    sizes, chosen = np.bincount(place, sample.count), []
    is_common = sizes >= max(_CODE_ROWS, _CODE_SHARE * sizes.sum())
    for order in (np.arange(len(values)), np.arange(len(values))[::-1]):
        steps = np.abs(np.diff(values[order]))
        for count in range(int(is_common[order[:_MOST_CODES]].cumprod().sum()), 0, -1):
            usual = np.median(steps[count : count + _ORDINARY_VALUES - 1])
            # A code must also be unusually common, since a cluster's value may be both repeated and
            # far out.
            is_piled = sizes[order[:count]].min() > _CODE_PILE * np.median(sizes)
            if (is_piled or usual < 1.01 * steps.min()) and steps[count - 1] > _CODE_GAP * usual:
                chosen += order[:count].tolist()
                break
    if not chosen:
        return None
    knots = np.unique(np.clip(np.add.outer(chosen, [-1, 0, 1]), 0, len(values) - 1)).astype(np.intp)
    return Codes(feature, values[knots], np.flatnonzero(np.isin(knots, chosen)))


def _stiffened(term: Term, sample: Sample) -> Term:
    if not isinstance(term, Bend):
        return term
    size = len(sample.distinct[term.feature][0]) // _VALUES_PER_WAVE
    return Bend(term.feature, int(np.clip(size, 1, min(term.size, WAVES // 2))))


def fit_trend(
    rows: Observations,
    additive: Basis,
    fine: bool = True,
    pairs: bool = True,
    false_pairs: float = FALSE_PAIRS,
) -> tuple[Trend, list[Sums]]:
    """Return the trend that starts from the `additive` terms, and the sums of each fold.

    Without `fine` no bumps are looked for, since they would follow noise whose correlation is not
    yet known.
    """
    X, weight = rows.sample.X, rows.sample.weight
    report(f"choosing the terms of the trend on {len(X):,} rows")

    def extended(trend: Trend, terms: list[Term]) -> Basis:
        return make_basis(additive.coordinates, terms, X, weight, trend.basis)

    rows, trend, sums = rows.fit(additive, None)
    residuals = rows.residuals(trend)
    if pairs and (terms := find_pairs(rows, trend, residuals, false_pairs)):
        rows, trend, sums = rows.fit(extended(trend, terms), trend)
        residuals = rows.residuals(trend)
    # Bumps come last, or they would take up the part of an interaction that lies along one feature.
    if fine and (terms := find_bumps(rows.sample, trend, residuals)):
        rows, trend, sums = rows.fit(extended(trend, terms), trend)
    return trend, sums


def _commonest(sample: Sample, feature: int, most: int) -> Array:
    """Number the levels from the commonest on, with −1 for the rest and for an unseen one."""
    code = sample.X[:, feature].astype(np.intp)
    total, is_single = np.bincount(code, sample.weight), np.bincount(code, sample.count) < 1.5
    if np.mean(is_single[code]) > 0.5 and len(code) > _FEWEST_NAMES:
        # The column mostly names the rows, and its effects would take up all of y.
        total *= ~is_single
    size = min(int(np.count_nonzero(total)), most)
    column = np.full(sample.n_levels[feature] + 1, -1)
    column[np.argsort(-total.round(9), kind="stable")[:size]] = np.arange(size)
    return column


def _with_many_levels(sample: Sample, terms: list[Term]) -> list[Term]:
    fewest, most = _MANY_LEVELS
    features = [term.feature for term in terms if isinstance(term, Levels) and term.size >= fewest]
    if not features:
        return terms
    feature = max(features, key=sample.n_levels.__getitem__)
    many = ManyLevels(feature, _commonest(sample, feature, most))
    terms = [many if term.feature == feature else term for term in terms]
    # Each further column costs time for every one of these levels.
    size = _MOST_CROSSED // many.size
    return [
        Levels(term.feature, _commonest(sample, term.feature, size))
        if type(term) is Levels and term.size > size
        else term
        for term in terms
    ]
