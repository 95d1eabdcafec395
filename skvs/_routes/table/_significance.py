"""Tests each column of a table: for a line, for a bend, for pairs, and for its use by the planes.

A test is a score against the reference trend without what is tested. It does not rest on the prior
that the fit gave that term, and where the term itself was chosen it allows for the candidates.
"""

from dataclasses import dataclass
from typing import Final

import numpy as np
from scipy import special, stats

from ..._data._sample import Sample
from ..._model._findings import Finding
from ..._statistics.noise._covariance import Dependence
from ..._statistics.trend import (
    Bend,
    Bumps,
    Codes,
    Levels,
    Line,
    ManyLevels,
    Pair,
    Season,
    Term,
    Trend,
)
from ..._utils._arrays import Array
from ..._utils._criteria import SIGNIFICANCE
from ._reference import Reference
from ._stages import Stages
from ._variance import Variance

# These are the shares of the false alarms that each kind of test may raise.
_SHARES: Final = {
    Line: 0.5,
    Levels: 0.5,
    Bend: 0.4,
    Pair: 0.05,
    Bumps: 0.02,
    Codes: 0.2,
    Season: 0.2,
}
_OF_PLANES: Final = 0.03
# In the test of a bend or a pair, the basis function of this rank has half the weight of the
# smoothest.
_HALF_RANK: Final = {Bend: 2.2, Pair: 9.0}
# Bumps are the best of about this many candidates.
_BUMP_CANDIDATES: Final = 1000
# The z-score of the planes' permutation test is lowered by `_LEARNED_SCORE`, since the window was
# learned on the same rows, and must then pass `_USED_SCORE`.
_LEARNED_SCORE: Final = 1.0
_USED_SCORE: Final = 3.0
# A feature counts as shared by dependent rows from this rank correlation on.
_ALIKE: Final = 0.2


@dataclass(frozen=True)
class _Test:
    """Each row of `directions`, times the sums of y, is a score whose variance is the noise."""

    term: Term
    feature: int
    directions: Array
    scores: Array


def examine_columns(
    stages: Stages,
    reference: Reference,
    variance: Variance,
    of_planes: Array,
    freedom: float,
    encoded: list[list[int]],
) -> list[Finding]:
    """Return what is found of each column, where the noise has so many degrees of `freedom`."""
    trend, n_columns = stages.trend, len(stages.trend.basis.coordinates.knots)
    fellows = {j: group for group in encoded for j in group}
    tests = [test for j in range(n_columns) for test in _tests(reference, j)]
    tests = [test for test in tests if not (test.feature in fellows and type(test.term) is Line)]
    tests += [_joint_test(reference, group) for group in encoded]
    tests = [test for test in tests if len(test.scores)]
    directions = np.vstack([reference.plain.inverse[:0], *(test.directions for test in tests)])
    squares = np.concatenate([[], *(test.scores for test in tests)]) ** 2
    squares /= variance.noise_along(directions)
    ends = np.cumsum([len(test.directions) for test in tests])
    scores = of_planes - _LEARNED_SCORE
    findings = [Finding([], [], [], score > _USED_SCORE) for score in scores]
    for test, own in zip(tests, np.split(squares, ends), strict=False):
        kind = next(kind for kind in _SHARES if isinstance(test.term, kind))
        p_value = _p_value(own, _HALF_RANK.get(kind, np.inf), freedom)
        finding = findings[test.feature]
        if kind is Pair:
            (other,) = set(test.term.features) - {test.feature}
            if p_value * special.comb(n_columns, 2) < SIGNIFICANCE:
                finding.partners.append(other)
        p_value = min(p_value * {Pair: n_columns - 1, Bumps: _BUMP_CANDIDATES}.get(kind, 1), 1.0)
        tested = finding.of_line if kind in (Line, Levels) else finding.of_curve
        tested.append((p_value, _SHARES[kind]))
    for feature, group in fellows.items():
        findings[feature].of_line[:] = findings[group[0]].of_line
    for finding, score in zip(findings, scores, strict=True):
        finding.of_curve.extend([(float(special.ndtr(-score)), _OF_PLANES)] * int(score > 0))
    if term := trend.basis.many_levels:
        findings[term.feature].of_line.append((_of_many_levels(trend), _SHARES[Levels]))
    return findings


def one_hot_groups(sample: Sample) -> list[list[int]]:
    """Return the runs of two-valued columns that are never high together, as an encoder's are."""
    is_high, (low, high) = sample.bounds.high == sample.X, sample.bounds
    is_flag = (is_high | (low == sample.X)).all(axis=0) & (low < high) & (sample.n_levels == 0)
    runs: list[list[int]] = []
    taken = np.zeros(len(is_high), dtype=bool)
    for j in np.flatnonzero(is_flag).tolist():
        if not runs or runs[-1][-1] < j - 1 or (taken & is_high[:, j]).any():
            runs.append([])
            taken = np.zeros(len(is_high), dtype=bool)
        runs[-1].append(j)
        taken |= is_high[:, j]
    # Two rare flags may keep apart by chance.
    counts = [is_high[:, run].sum(axis=0) for run in runs]
    together = [(own.sum() ** 2 - own @ own) / 2 / len(is_high) for own in counts]
    return [run for run, expected in zip(runs, together, strict=True) if expected > 3]


def _joint_test(reference: Reference, group: list[int]) -> _Test:
    """Return the test of all the columns of one encoded category."""
    basis = reference.basis
    trend = reference.about(np.isin(np.arange(len(basis.coordinates.knots)), group))
    is_own = basis.columns_of(lambda term: type(term) is Line and term.feature in group)
    columns = np.flatnonzero(is_own)
    directions = _whitened(*_scores(trend, columns), 1 / trend.inverse[0, 0])
    return _Test(Line(group[0]), group[0], directions, directions @ reference.response)


def _scores(trend: Trend, columns: Array) -> tuple[Array, Array]:
    """Return the map to these columns' scores in a trend without them, and their variance."""
    precision = np.linalg.inv(trend.inverse[np.ix_(columns, columns)])
    return precision @ trend.inverse[columns], precision - np.diag(trend.penalties()[0][columns])


def _tests(reference: Reference, feature: int) -> list[_Test]:
    """Return a line's test without the feature's other terms, and each other's beside the rest."""
    trend, basis, tests = reference.for_tests_of(feature), reference.basis, []
    own = reference.tested_terms(feature)
    columns = np.flatnonzero(np.isin(basis.term, own))
    maps, covariance = _scores(trend, columns)
    is_line = basis.columns_of(lambda term: isinstance(term, Line))[columns]
    for index in own:
        term, part = basis.terms[index], basis.term[columns] == index
        if isinstance(term, Pair | Bumps):
            found = _scores(trend, columns[part])
        else:
            given = is_line & ~part
            slope = covariance[np.ix_(part, given)] / (covariance.diagonal()[given] + 1e-300)
            left = covariance[np.ix_(part, part)] - slope @ covariance[np.ix_(given, part)]
            found = maps[part] - slope @ maps[given], left
        directions = _whitened(*found, 1 / trend.inverse[0, 0])
        tests.append(_Test(term, feature, directions, directions @ reference.response))
    return tests


def _whitened(maps: Array, covariance: Array, scale: float) -> Array:
    """Return independent scores, those of most variance first. For waves those are the longest."""
    values, vectors = np.linalg.eigh(covariance)
    kept = np.flatnonzero(values > 1e-9 * max(scale, values.max(initial=0.0)))[::-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ maps


def _p_value(squares: Array, half_rank: float, freedom: float) -> float:
    """Return that of a weighted sum of squared scores, by the χ² of the same three moments."""
    weights = 1 / (1 + (np.arange(len(squares)) / half_rank) ** 2) ** 1.5
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    count = second**3 / third**2
    statistic = count + (weights @ squares - first) * np.sqrt(count / second)
    return float(special.fdtrc(count, freedom, max(statistic, 0.0) / count))


def _of_many_levels(trend: Trend) -> float:
    """Return the p-value of the levels' means, if all that they add were noise of single rows."""
    assert trend.levels is not None and trend.prior is not None
    is_many = [isinstance(term, ManyLevels) for term in trend.basis.terms]
    levels, noise = trend.levels, trend.noise + float(trend.prior @ is_many)
    excess = (levels.effects[:-1] / levels.inverse[:-1]) ** 2 / (noise * levels.weight[:-1]) - 1
    error = np.sqrt(max(float(excess @ excess), 2 * len(excess)))
    return float(special.ndtr(-excess.sum() / error))


def plane_scores(
    stages: Stages,
    sample: Sample,
    dependence: Dependence | None,
    explaining: dict[int, Trend],
    size: int,
) -> Array:
    """Return by how many standard errors the planes' loss on `size` rows rises without a feature.

    Only the part that the other features do not predict is shuffled, so that the rows stay
    plausible (Candès, Fan, Janson and Lv, 2018).
    """
    neighbors, feature = stages.neighbors, stages.embedding.feature
    scores = np.zeros(len(stages.embedding.coordinates.knots))
    if not stages.has_planes:
        return scores
    own = np.random.default_rng(0).permutation(len(neighbors.weight))[:size]
    points, row = neighbors.points[own], np.zeros(len(neighbors.weight) + 1, dtype=np.intp)
    row[stages.owner] = np.arange(len(stages.owner))
    usual, centred = stages.errors(own, points) ** 2, points - points.mean(axis=0)
    for j in np.unique(feature[1:]).tolist():
        if dependence and _finds_shared_noise(dependence, j):
            continue
        others, moved = centred[:, (feature != j) & (feature >= 0)], points.copy()
        if j in explaining:
            predicted = explaining[j].mean(sample.X[row[own]])
            others = np.column_stack([others, predicted - predicted.mean()])
        part = centred[:, feature == j]
        part -= others @ np.linalg.lstsq(others, part, rcond=1e-8)[0]
        moved[:, feature == j] += np.roll(part, 1, axis=0) - part
        rise = neighbors.weight[own] * (stages.errors(own, moved) ** 2 - usual)
        least = 1e-9 * neighbors.weight[own] @ usual
        scores[j] = rise.sum() / (np.sqrt(rise @ rise) + least + 1e-300)
    return scores


def _finds_shared_noise(dependence: Dependence, feature: int) -> bool:
    """Whether rows that share their noise are alike in a feature, which a shuffle would reward."""
    units = dependence.units
    x = stats.rankdata(dependence.X[units.row, feature])
    x, group = x - x.mean(), units.group
    if dependence.correlation:
        return bool(x[1:] @ x[:-1] > _ALIKE * x @ x)
    sizes = np.bincount(group)
    shared = np.sum(np.bincount(group, x) ** 2) - x @ x
    return bool(shared > _ALIKE * np.mean(x * x) * (sizes @ (sizes - 1)))
