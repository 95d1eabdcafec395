"""The trend while a table is tuned: on all rows, and without each fold of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data._restrictions import UNRESTRICTED, Restrictions
from ..._data._rows import SEARCHED_ROWS, Rows, SampleRows, subsample_rows, take_rows
from ..._data._sample import Sample
from ..._data._sketch import hash_rows
from ..._statistics.noise._covariance import Dependence, DependentObservations, Units
from ..._statistics.noise._model import NoiseModel
from ..._statistics.trend import (
    FEW_UPDATES,
    Basis,
    Expansion,
    HeldOut,
    HeldOutRows,
    Observations,
    Sums,
    Trend,
    WorkingSums,
    add_up_sums,
    additive_basis,
    fit_trend,
    keep_whole,
    response_sums,
    stack_trend,
    weigh_terms,
    with_reach,
)
from ..._utils._arrays import Array, evenly_spaced
from ..._utils._lazy import lazy
from ._embedding import Embedding
from ._stages import Fence


@dataclass(frozen=True)
class Table:
    """The rows and the model of their noise. `sample` may be part of a `stream`."""

    sample: Sample
    model: NoiseModel
    stream: Rows | None
    # This many rows on either side share much of a row's noise.
    correlated: int
    restrictions: Restrictions = UNRESTRICTED

    @lazy
    def drawn(self) -> Array:
        """The distinct rows that choose the terms, and that are held out."""
        return subsample_rows(self.sample, SEARCHED_ROWS)

    @lazy
    def subsample(self) -> Sample:
        is_whole = len(self.drawn) == len(self.sample.y)
        return self.sample if is_whole else take_rows(self.sample, self.drawn)

    @lazy
    def shuffled(self) -> Array:
        """The rows of the subsample, in a random order."""
        return shuffled_rows(self.subsample)

    @property
    def n_rows(self) -> int:
        return self.sample.n_rows if self.stream else len(self.sample.y)

    @property
    def every_row(self) -> Rows:
        return self.stream or SampleRows(self.sample, self.model.inflation)

    @property
    def variance_mass(self) -> Array:
        return self.sample.variance_mass * self.model.inflation

    @property
    def has_groups(self) -> bool:
        return bool(self.model.dependence and self.model.offsets)

    @lazy
    def fence(self) -> Fence:
        dependence = self.model.dependence
        y = dependence.at_rows(dependence.units.y) if dependence else self.sample.y
        y = expansion.trusted(y) if (expansion := self.model.expansion) else y
        count = self.subsample.n_effective * self.n_rows / len(self.drawn)
        return Fence.around(y, self.sample.weight, count)

    @property
    def noise(self) -> float | None:
        """The noise variance within groups, if a family fixes it."""
        expansion, dependence = self.model.expansion, self.model.dependence
        return expansion.noise / (dependence.growth if dependence else 1.0) if expansion else None

    @property
    def limits(self) -> tuple[float, float]:
        """The range of a prediction. On a log scale it levels off above the largest y."""
        (low, high), expansion = self.fence.limits, self.model.expansion
        if expansion and not expansion.family.is_bounded:
            high = min(high, float(expansion.limits[1]))
        return low, high

    def expansion_at(self, rows: Array) -> Expansion | None:
        return self.model.expansion and self.model.expansion.take(rows)

    def without(self, offset: Array) -> "Table":
        """Return the table of a working response, with an offset taken from each distinct row."""
        sample, expansion = self.sample, self.model.expansion
        assert sample.repeats and expansion
        model = replace(self.model, expansion=replace(expansion, offset=offset))
        return replace(self, sample=sample.without(offset[sample.repeats.group]), model=model)


@dataclass(frozen=True)
class FirstStage:
    """The stacked trend of a `table`, from whose y any groups' offsets have been subtracted."""

    table: Table
    trend: Trend
    sums: WorkingSums
    held_out: HeldOut
    # Each distinct row has a fold, or −1 if it is never held out.
    folds: Array
    # The factor that makes the sample's weights count observations.
    unit: float
    # These are the drawn rows with their clusters, and with the groups' offsets still in y.
    rows: HeldOutRows
    # This matrix has made the trend's coefficients monotone.
    projection: Array | None = None

    @property
    def fold(self) -> Array:
        """The fold of each drawn row."""
        return self.rows.fold

    @property
    def fence(self) -> Fence:
        """The limits on extrapolation. Under a family, rows without events have high leverage."""
        fence, X, asked = self.table.fence, self.table.subsample.X, self.table.restrictions
        if asked.is_additive or asked.held(X.shape[1]).any():
            # A fence acts on the whole fit, which would then not be additive, monotone or straight.
            return replace(fence, low=-np.inf, high=np.inf, usual=np.inf)
        if not self.rows.expansion:
            return fence
        largest = float(self.trend.leverage(X).max(initial=1))
        return replace(fence, leverage=fence.leverage * largest)

    @property
    def products(self) -> Array:
        """The sums that the trend's `inverse` belongs to, once any `ManyLevels` are eliminated."""
        sums, levels, dependence = self.sums.total, self.trend.levels, self.table.model.dependence
        if levels and sums.by_level is not None:
            return sums.products - sums.by_level.T * levels.inverse[:-1] @ sums.by_level
        return sums.products * (dependence.growth if dependence else 1.0)

    @property
    def whole_trend(self) -> Trend:
        """The trend before its stages were blended."""
        trend, by_level = self.trend, self.sums.total.by_level
        coefficients, levels = trend.inverse @ self.products[-1, :-1], trend.levels
        if levels and by_level is not None:
            left = np.append(by_level @ np.append(-coefficients, 1.0), 0.0)
            levels = replace(levels, effects=left * levels.inverse)
        return replace(trend, coefficients=coefficients, levels=levels, blend=None, marginal=None)

    @lazy
    def means(self) -> HeldOut:
        """The trend and its refits, to whose residuals the planes are fitted.

        The groups' offsets were predicted beside the whole trend, so with groups it replaces the
        refits.
        """
        if not self.table.has_groups:
            return self.held_out
        coefficients = self.held_out.coefficients
        return replace(self.held_out, coefficients=coefficients[:, [0] * coefficients.shape[1]])

    @lazy
    def fitted(self) -> Array:
        """Those means at the drawn rows: the whole trend's first, and then each refit's."""
        return self.means(self.table.subsample.X)

    @lazy
    def predictions(self) -> Array:
        """The prediction of each drawn row by the trend that has not seen its fold."""
        fitted = self.held_out(self.table.subsample.X) if self.table.has_groups else self.fitted
        return fitted[np.arange(len(fitted)), 1 + self.fold]


def fit_first_stage(table: Table, start: Trend | None = None) -> FirstStage:
    """Fit the trend on all rows and without each fold, and stack its stages.

    The terms are chosen anew, unless there is a `start`.
    """
    if dependence := table.model.dependence:
        return _fit_dependent(table, dependence, start)
    return _fit_independent(table, start)


def fit_beside(table: Table, start: Trend, offset: Array) -> FirstStage:
    """Return the first stage of a working response, of which planes explain the `offset`."""
    first = fit_first_stage(table.without(offset), start)
    expansion = table.expansion_at(table.drawn)
    rows = first.rows._replace(y=table.subsample.y, limits=table.limits, expansion=expansion)
    return replace(first, table=table, rows=rows)


def without_offsets(table: Table, trend: Trend) -> Table:
    """Return the table with y less the groups' offsets, as predicted beside this trend."""
    dependence, sample = table.model.dependence, table.sample
    assert dependence is not None
    offsets = dependence.offsets_beside(trend)[dependence.unit_of_row]
    return replace(table, sample=sample.without(-dependence.taken_from(sample)).without(offsets))


def _fit_terms(table: Table, rows: Observations, start: Trend | None) -> tuple[Trend, list[Sums]]:
    if start:
        return rows.fit(start.basis, start, FEW_UPDATES)[1:]
    asked, dense = table.restrictions, bool(table.model.dependence)
    additive = additive_basis(rows.sample, dense, asked)
    return fit_trend(rows, additive, pairs=asked.interactions)


def refit_first_stage(
    first: FirstStage, offset: Array, offset_at: Callable[[Array], Array]
) -> FirstStage:
    """Return the fit to y less an offset, which is given on the subsample and as a function."""
    table, basis, parts = first.table, first.trend.basis, []
    X, y, weight = table.subsample.X, table.subsample.y, table.subsample.weight
    for index, part in enumerate(first.sums.folds):
        own = first.fold == index
        change = response_sums(basis, X[own], y[own], weight[own], offset[own])
        parts.append(part.shifted(*(first.unit * array for array in change)))
    total = sum(parts[1:], parts[0])
    if table.n_rows > len(y):
        change = table.every_row.add_up(partial(_response_sums, basis, offset_at))
        total = first.sums.total.shifted(*(first.unit * array for array in change))
    sums, trend = WorkingSums(total, parts), weigh_terms(basis, total, FEW_UPDATES, first.trend)
    trend = with_reach(trend, total, table.subsample)
    if first.trend.blend is None:
        # The blend of stages is kept, since removing noise does not favour a simpler trend.
        trend, held_out = keep_whole(trend, sums)
    else:
        trend, held_out = stack_trend(trend, sums, first.rows.without(offset))
    return replace(first, trend=trend, sums=sums, held_out=held_out)


def _fit_independent(table: Table, start: Trend | None) -> FirstStage:
    subsample, cluster = table.subsample, runs_in_time(len(table.drawn), table.correlated)
    fold = deal_runs(cluster) if table.correlated else deal_rows(table.shuffled)
    inflation = float(np.mean(table.model.inflation))
    observations = Observations(subsample, fold, inflation=inflation, noise=table.noise)
    trend, parts = _fit_terms(table, observations, start)
    total, unit = sum(parts[1:], parts[0]), subsample.n_effective / subsample.weight.sum()
    if table.n_rows > len(table.drawn):
        total, own_unit = add_up_sums(trend.basis, table.every_row)
        total = replace(total, noise=table.noise)
        parts, unit = [part * (own_unit / unit) for part in parts], own_unit
        trend = weigh_terms(trend.basis, total, FEW_UPDATES, trend)
    columns = subsample.X, subsample.y, subsample.weight, fold, cluster
    rows = HeldOutRows(*columns, table.limits, table.expansion_at(table.drawn))
    sums = WorkingSums(total, parts)
    trend, held_out = stack_trend(with_reach(trend, total, subsample), sums, rows)
    folds = np.full(len(table.sample.y), -1)
    folds[table.drawn] = fold
    return FirstStage(table, trend, sums, held_out, folds, unit, rows)


def _fit_dependent(table: Table, dependence: Dependence, start: Trend | None) -> FirstStage:
    """Fit the trend by generalized least squares, and hold out whole groups or runs in time."""
    sample, drawn, units, limits = table.sample, table.drawn, dependence.units, table.limits
    if dependence.offsets:
        cluster, fold = units.group, deal_groups(units)
    else:
        cluster = runs_in_time(len(sample.y), table.correlated)[units.row]
        fold = deal_runs(cluster)
    # The groups' offsets go back into y, and are predicted anew beside this trend.
    given = replace(table, sample=sample.without(-dependence.taken_from(sample)))
    inflation = float(np.mean(table.model.inflation)) if table.model.known else 1.0
    observations = DependentObservations(
        given.subsample, fold, None, inflation, table.noise, dependence=dependence, drawn=drawn
    )
    trend, parts = _fit_terms(table, observations, start)
    sums = WorkingSums.of(parts)
    trend = with_reach(trend, sums.total, given.subsample)
    marginal, share = None, 1.0
    if dependence.offsets:
        # The fit that ignores the groups must not count their rows as independent.
        share = 1 / dependence.design_effect()
        unwhitened = observations.marginal_sums(trend.basis)
        marginal = WorkingSums.of([part * share for part in unwhitened])
    some = evenly_spaced(len(units), SEARCHED_ROWS)
    judged = units[some]
    columns = dependence.X[judged.row], judged.y, judged.weight, fold[some], cluster[some]
    judges = HeldOutRows(*columns, limits, table.expansion_at(units.row[some]))
    trend, held_out = stack_trend(trend, sums, judges, marginal)
    if trend.marginal is not None:
        trend = replace(trend, marginal=share * trend.marginal)
    if dependence.offsets:
        table = without_offsets(table, trend)
    # Rescale, so that leverage is relative to the marginal variance of a new row, as it is without
    # groups.
    growth = dependence.growth
    trend = replace(trend, noise=trend.noise * growth, inverse=trend.inverse / growth)

    # A distinct row may have units of several groups. One of them stands for it.
    order = np.random.default_rng(0).permutation(len(units))
    own = order[np.unique(units.row[order], return_index=True)[1]]
    folds, clusters = fold[own], cluster[own]
    subsample = given.subsample
    columns = subsample.X, subsample.y, subsample.weight, folds[drawn], clusters[drawn]
    rows = HeldOutRows(*columns, limits, table.expansion_at(drawn))
    unit = sample.n_effective / sample.weight.sum()
    return FirstStage(table, trend, sums, held_out, folds, unit, rows)


@dataclass(frozen=True)
class Describer:
    """Gives the coordinates of rows, and their residuals from the trend and from each fold's."""

    means: HeldOut
    embedding: Embedding

    def __call__(self, X: Array, y: Array) -> tuple[Array, Array]:
        fitted = self.means(X)
        return self.embedding(X, fitted[:, 0]), y[:, None] - fitted


def _response_sums(basis: Basis, offset_at: Callable[[Array], Array], chunk: Sample) -> list[Array]:
    return response_sums(basis, chunk.X, chunk.y, chunk.weight, offset_at(chunk.X))


N_FOLDS = 10


def shuffled_rows(sample: Sample) -> Array:
    """Return the rows in a random order that ignores the order and the units of the columns."""
    key = np.zeros(len(sample.y), dtype=np.uint64)
    for values, rank in sample.distinct:
        key += hash_rows(rank + 1 / (1 + len(values)))
    return np.argsort(key, kind="stable")


def deal_rows(shuffled: Array) -> Array:
    """Return the fold of each independent row."""
    return np.argsort(shuffled) % N_FOLDS


def runs_in_time(size: int, correlated: int) -> Array:
    """Cut sorted rows into runs that are longer than their shared noise."""
    return np.arange(size) // int(np.clip(1 + 4 * correlated, 1, max(size // N_FOLDS, 1)))


def deal_runs(run: Array) -> Array:
    """Return the fold of each row, where those of one run stay together."""
    return np.random.default_rng(1).permutation(run.max() + 1)[run] % N_FOLDS


def deal_groups(units: Units) -> Array:
    """Return the fold of each unit. Groups take turns by their mean y, whatever their names."""
    totals = np.bincount(units.group, units.weight * units.y)
    means = totals / np.bincount(units.group, units.weight)
    return deal_rows(np.argsort(means.round(10), kind="stable"))[units.group]
