"""Estimates the correlation of the noise, and takes the offsets of any groups out of y."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._data._coordinates import find_coordinates
from ..._data._rows import SEARCHED_ROWS, add_parts, subsample
from ..._data._sample import Sample
from ..._utils._arrays import (
    CHUNK,
    MOST_ENTRIES,
    PROFILED_ROWS,
    Array,
    covariance_root,
    evenly_spaced,
)
from ..._utils._messages import report
from ..fields._field import Field
from ..fields._profiles import noise_from_squares
from ..trend import (
    MOST_COLUMNS,
    UPDATES,
    WAVES,
    Basis,
    Expansion,
    Line,
    Observations,
    Sums,
    Term,
    Trend,
    additive_basis,
    additive_terms,
    fit_trend,
    make_basis,
    weigh_terms,
    with_reach,
)
from ._covariance import Covariance, Dependence, Offsets, RandomEffects, Units, split_rows
from ._diagnostics import chord_contrast, triples
from ._evidence import Stretch, choose_correlation, is_level
from ._mixed_model import fit_exchangeable, fit_random_effects
from ._model import NoiseModel
from ._places import Matern
from ._replicates import as_replicates
from ._search import ALONG_X, Shared, additive_residuals, joint_codes
from ._serial import Correlation

# The likelihood is computed on two stretches of a long series, and on so many grouped rows. That
# estimates the long-run variance to about 10%, in constant time.
_STRETCH, _GROUPED_ROWS = 1200, 4000
# If a stretch has fewer effectively independent rows than this, it is taken from sparser rows.
_LEAST_LENGTHS = 25
# The spline has a wave for every few rows, up to a limit that bounds the time.
_ROWS_PER_WAVE, _MOST_WAVES = 5, 60
# The sandwich estimate over groups is used once it exceeds the model-based variance by this factor,
# which is rare by chance.
_CHANCE_EFFECT = 1.15
# For an AR(1), the estimated long-run variance has a relative variance of 4 · inflation / n. The
# curve takes up some of the rows' information, hence the larger factor.
_LONG_RUN_VARIANCE = 6.0
# With rare events, that relative variance was measured to be this many times larger.
_LATENT_FACTOR = 3.0


class DependentSample(NamedTuple):
    # The sample's y has lost the groups' offsets.
    sample: Sample
    model: NoiseModel
    # This is the correlation of neighbouring rows.
    correlation: float


def find_dependence(
    sample: Sample,
    model: NoiseModel,
    shared: Shared | None,
    group: Array | None,
    turn: Array | None,
    local_pattern: Callable[[Sample, NoiseModel], Array],
) -> DependentSample:
    """Estimate the correlation along any `shared` time or place, and the effects of any groups.

    On a table, `local_pattern` gives what planes add to the trend at each row.
    """
    report("estimating the correlation of the noise")
    if shared and shared.scales is None:
        return DependentSample(sample, _with_field(sample, model, shared), 0.0)
    time = shared or ALONG_X
    known = time.correlation if isinstance(time.correlation, Correlation) else None
    units, unit_of_row = split_rows(sample, group, turn, time)
    if group is not None and len(unit_of_row) > len(units) == units.group[-1] + 1 > 1:
        # Each group has one x, so nothing runs within it, and the groups' means are independent.
        return DependentSample(*as_replicates(sample, model, units, unit_of_row), 0.0)
    grouped = group is not None and len(units) > units.group[-1] + 1 > 1
    trend, basis = None, _curve_basis(sample) if grouped and sample.n_features == 1 else None
    if sample.n_features > 1:
        basis = (trend := _rough_trend(sample)).basis
    if series := [] if grouped else time.series:
        codes = np.zeros(sample.n_rows, dtype=np.intp)
        codes[sample.order] = joint_codes(sample.rows.X, series)
        units, unit_of_row = split_rows(sample, codes, turn, time)
        model = replace(model, n_series=int(units.group[-1]) + 1)
    rest, step, correlation = units, _usual_step(units), None
    if shared and step:
        has_levels = grouped or bool(series)
        if trend:
            # Features that drift would take up the noise, but hardly any of its near differences.
            # Those go by rank, since two rows at nearly one time would else decide the fit.
            working = known or Correlation(0.9, by_rank=True)
            planes = None if has_levels or known else local_pattern(sample, model)
            own = replace(time, series=series)
            rest = _less_other_terms(sample, units, trend.basis, planes, own, working)
        correlation = known or _estimate(sample, time, rest, has_levels, model.expansion)
    # A loose cycle along a table's time is part of the fit, as it is on a curve.
    if not grouped and (not correlation or (correlation.is_cycle and model.n_series == 1)):
        return DependentSample(sample, replace(model, n_series=1), 0.0)

    dependence, neighbours = Dependence(units, unit_of_row, sample.X, correlation, None), 0.0
    if grouped and basis is not None:
        if model.known and model.expansion and model.expansion.family.is_bounded:
            effects = fit_exchangeable(units, basis, model.expansion)
        else:
            some = _some_groups(units, correlation is not None)
            effects = fit_random_effects(sample.X[some.row], some, basis, correlation)
        sample, model, dependence = _take_out_offsets(sample, model, dependence, effects)
    if correlation:
        model = _with_serial_part(sample, model, rest, correlation)
        neighbours = float(correlation(np.array([1.0 if correlation.by_rank else step]))[0])
    # On a curve the exact variance takes a pass over the rows for each point. With more rows,
    # windows are long enough for `inflation`.
    is_exact = sample.n_features > 1 or sample.n_rows <= PROFILED_ROWS
    kept = dependence if is_exact or grouped else None
    model = replace(model, dependence=kept, is_exact=is_exact)
    return DependentSample(sample, model, neighbours)


def _usual_step(units: Units) -> float:
    at = evenly_spaced(len(units) - 1, 10 * _STRETCH + 1)
    gaps = (units.time[at + 1] - units.time[at])[units.group[at + 1] == units.group[at]]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 0.0


def _rough_trend(sample: Sample) -> Trend:
    few = subsample(sample, SEARCHED_ROWS)
    trend, sums = fit_trend(Observations(few), additive_basis(few, dense=True), fine=False)
    return with_reach(trend, sums[0], few)


def _curve_basis(sample: Sample) -> Basis:
    few = subsample(sample, SEARCHED_ROWS)
    terms = additive_terms(few, _MOST_WAVES // 2)
    return make_basis(find_coordinates(few), terms, few.X, few.weight)


def are_too_many_for_groups(X: Array, n_levels: Array) -> bool:
    return len(X) * _count_columns(X, n_levels) > MOST_ENTRIES


def refuse_large_groups(X: Array, n_levels: Array) -> None:
    """Refuse rows that are too many for `groups`, before any work is done on them."""
    if are_too_many_for_groups(X, n_levels):
        raise ValueError(
            f"This is too large: with groups, {len(X):,} rows need a trend of "
            f"{_count_columns(X, n_levels):,} columns, and the limit is {MOST_ENTRIES:.0e} "
            "entries, or 1.6 GB. Fit on some of the groups, or drop features."
        )


def _count_columns(X: Array, n_levels: Array) -> int:
    """Return the size of the trend, on whose columns the groups' effects are held in memory."""
    most = 1 + (WAVES if X.shape[1] > 1 else _MOST_WAVES // 2)
    n_values = np.array([len(np.unique(x)) for x in X[evenly_spaced(len(X), SEARCHED_ROWS)].T])
    columns = np.where(n_levels, n_levels.clip(max=MOST_COLUMNS), (n_values - 1).clip(max=most))
    return int(columns.sum())


def _less_other_terms(
    sample: Sample,
    units: Units,
    basis: Basis,
    planes: Array | None,
    time: Shared,
    working: Correlation,
) -> Units:
    """Take from y the part of a table's fit that is not a slow function of the time alone.

    The series' own levels and curves stay in y too, as random effects of the likelihood.
    """

    def is_other(term: Term) -> bool:
        return term.family == "Season" or not set(term.features) <= {time.columns[0], *time.series}

    run = np.arange(len(units)) // 100
    is_drawn = np.isin(run, evenly_spaced(run[-1] + 1, 500))
    whiten = Covariance(some := units[is_drawn], working).whiten
    white = whiten(np.column_stack([basis(sample.X[some.row]), some.y]))
    coefficients = weigh_terms(basis, Sums(white.T @ white, len(some)), UPDATES).coefficients
    y = units.y - basis.combine(sample.X, coefficients * basis.columns_of(is_other))[units.row]
    if planes is not None:
        # What the trend misses would look like white noise, and dilute the correlation. So would
        # the planes, as far as they only repeat what the neighbours tell.
        own, left = whiten(np.column_stack([planes[some.row], y[is_drawn]])).T
        y -= np.clip(own @ left / (own @ own + 1e-300), 0.0, 1.0) * planes[units.row]
    return replace(units, y=y)


def _estimate(
    sample: Sample, time: Shared, units: Units, grouped: bool, expansion: Expansion | None
) -> Correlation | None:
    """Return the serial correlation, beside a level for each group.

    On a curve, a level that wanders and a loose cycle are the curve itself, and no noise.
    """
    # A curve on a circle cannot follow what changes from one turn to the next.
    stride, is_curve = 1, sample.n_features == 1 and not (sample.period[0] or grouped)
    while True:
        parts = [_some_groups(units, True)] if grouped else _stretches(units[::stride])
        step = _usual_step(parts[0])
        stretches = [_with_spline(sample, time, part) for part in parts]
        found = choose_correlation(stretches, step or None, grouped, bool(expansion))
        if (correlation := found.correlation) is None:
            return None
        is_short = _LEAST_LENGTHS * _long_run(parts[0], correlation) > _STRETCH
        if correlation.by_rank:
            correlation = replace(correlation, step=float(stride))
        if grouped or not is_short or len(units) <= 2 * _STRETCH * stride:
            return None if is_curve and is_level(stretches, found, expansion) else correlation
        stride = min(8 * stride, -(-len(units) // (2 * _STRETCH)))


def _stretches(units: Units) -> list[Units]:
    if len(units) <= 2 * _STRETCH:
        return [units]
    starts = ((len(units) * quarter // 4 - _STRETCH // 2) for quarter in (1, 3))
    return [units[start : start + _STRETCH] for start in starts]


def _some_groups(units: Units, serial: bool) -> Units:
    """Return a few hundred groups at most, and of large ones only some rows."""
    n_groups = units.group[-1] + 1
    wanted = max(100, _GROUPED_ROWS * n_groups // len(units))
    units = units[np.isin(units.group, evenly_spaced(n_groups, wanted))]
    if serial:
        place = np.arange(len(units)) - np.searchsorted(units.group, units.group)
        units = units[place < max(_GROUPED_ROWS // min(n_groups, wanted), 40)]
    elif len(units) > 2 * _GROUPED_ROWS:
        units = units[evenly_spaced(len(units), 2 * _GROUPED_ROWS)]
    return replace(units, group=np.unique(units.group, return_inverse=True)[1])


def _with_spline(sample: Sample, time: Shared, units: Units) -> Stretch:
    """Add the columns of a spline in the time."""
    X, only = time.position(sample.X[units.row])[:, None], time.columns[:1]
    own = replace(sample, X=X, y=units.y, repeats=None, seasons=[])
    own = replace(own, n_levels=sample.n_levels[only], period=sample.period[only])
    terms = additive_terms(own, min(len(units) // _ROWS_PER_WAVE, _MOST_WAVES))
    basis = make_basis(find_coordinates(own), terms, X, own.weight)
    n_free = 1 + sum(isinstance(term, Line) for term in terms)
    return Stretch(units, np.column_stack([basis(X), units.y]), n_free, sample.n_features)


def _long_run(units: Units, correlation: Correlation | Matern | None) -> float:
    """Return the long-run variance of the noise, over its marginal variance."""
    serial = Covariance(units, correlation).serial
    assert serial is not None
    return float(serial.variance(np.ones((1, len(units))))[0] / len(units))


def _with_serial_part(
    sample: Sample, model: NoiseModel, units: Units, correlation: Correlation
) -> NoiseModel:
    start = max(len(units) - CHUNK, 0) // 2
    some = units[start : start + CHUNK]
    usual = _long_run(some, correlation)
    inflation: Array | float = usual
    is_one_series = len(units) == len(sample.y) and np.all(np.diff(units.row) == 1)
    if is_one_series and usual > 1 and not correlation.by_rank:
        # A row shares its noise with more rows where they are dense.
        density = _local_density(units.time, round(2 * usual) + 8)
        inflation = 1 + (usual - 1) * density / density[start : start + len(some)].mean()
    span = 1 + correlation.span(max(usual, 1.0))
    n_seen = min(len(units), 2 * _STRETCH * max(1, span / 50))
    sampling_variance = _LONG_RUN_VARIANCE * span / n_seen
    if model.expansion and model.known:
        known = _latent_noise(sample, units, model.expansion.noise, usual)
        sampling_variance *= _LATENT_FACTOR
    else:
        known = _noise_from_triples(sample, units, correlation)
    model = replace(model, inflation=model.gain * inflation, known=known, restored=1.0)
    return replace(model, sampling_variance=model.sampling_variance + sampling_variance)


def _with_field(sample: Sample, model: NoiseModel, place: Shared) -> NoiseModel:
    units, unit_of_row = split_rows(sample, None, None, place)
    dependence = Dependence(units, unit_of_row, sample.X, place.correlation, None)
    rows = evenly_spaced(len(units), PROFILED_ROWS)
    squares = dependence.covariance.whiten(additive_residuals(sample)[:, None])[rows, 0] ** 2
    known = noise_from_squares(sample, rows, squares, np.ones(len(rows)), selects=True).variance
    inflation = _long_run(units[:CHUNK], place.correlation)
    model = replace(model, inflation=model.gain * inflation, known=known, dependence=dependence)
    return replace(model, sampling_variance=min(2 * inflation / len(units), 0.1), is_exact=True)


def _local_density(time: Array, reach: int) -> Array:
    reach = min(reach, (len(time) - 1) // 2)
    span = np.pad(time[2 * reach :] - time[: -2 * reach], reach, "edge")
    return 1 / np.maximum(span, span.mean() / 20)


def _latent_noise(sample: Sample, units: Units, noise: float, inflation: float) -> Field:
    """Return the σ²(x) that gives a family's rows their long-run variance, at one `inflation`.

    The rows that are most precise owe most of their noise to the latent part.
    """
    some = units[evenly_spaced(len(units), PROFILED_ROWS)]
    precision, ones = some.root_precision**2, np.ones(len(some))
    growth = 1 + max(1 - 1 / inflation, 0.0) * (precision / precision.mean() - 1)
    return noise_from_squares(sample, some.row, noise * growth, ones).variance


def _noise_from_triples(sample: Sample, units: Units, correlation: Correlation) -> Field:
    """Return σ²(x) from each unit's distance to the chord of its neighbours."""
    lag = round(correlation.step) if correlation.by_rank else 1
    middle = lag + evenly_spaced(len(units) - 2 * lag, PROFILED_ROWS)
    three = triples(middle, lag)
    three = three[:, units.group[three[0]] == units.group[three[2]]]
    clock = three if correlation.by_rank else units.time[three]
    contrast = chord_contrast(units.time[three])
    scaled = contrast * np.sqrt(units.variance_mass[three]) / units.weight[three]
    expected = (scaled**2).sum(axis=0)
    for a, b in ((0, 1), (1, 2), (0, 2)):
        expected += 2 * scaled[a] * scaled[b] * correlation(clock[a] - clock[b])
    squares = (contrast * units.y[three]).sum(axis=0) ** 2 / np.maximum(expected, 1e-300)
    # Neighbouring triples overlap, so each counts as less than one observation.
    information = np.full(len(squares), 0.5 if len(units) < 2 * PROFILED_ROWS else 1.0)
    found = noise_from_squares(sample, units.row[three[1]], information * squares, information)
    return found.variance


def _take_out_offsets(
    sample: Sample, model: NoiseModel, dependence: Dependence, effects: RandomEffects
) -> tuple[Sample, NoiseModel, Dependence]:
    units, basis, X = dependence.units, effects.basis, sample.X[dependence.units.row]
    # The covariance needs only the effects. The rest of the record is filled in below.
    dependence = replace(dependence, offsets=Offsets(effects, np.empty(0), np.empty(0)))
    n_groups = units.group[-1] + 1

    @lru_cache(maxsize=1)
    def part_at(index: int) -> tuple[Covariance, Array, Array]:
        """Return the trend's columns and y, as they are and whitened, for one part of the units."""
        part, covariance = dependence.parts[index]
        columns = np.column_stack([basis(X[part]), units.y[part]])
        return covariance, columns, covariance.whiten(columns)

    parts = range(len(dependence.parts))
    gram, alone, even = add_parts(
        [own.T @ own for own in (white, covariance.serially(columns), columns)]
        for covariance, columns, white in map(part_at, parts)
    )
    trend = weigh_terms(basis, Sums(gram, len(units)), UPDATES)
    gram, alone, even, inverse = gram[:-1, :-1], alone[:-1, :-1], even[:-1, :-1], trend.inverse

    # The coefficients have three covariances: the model's, that without offsets, and the sandwich.
    modelled = effects.noise * inverse @ gram @ inverse
    without = np.linalg.inv(np.linalg.inv(inverse) - gram + alone)
    added = modelled - effects.noise * without @ alone @ without
    sandwich = np.zeros(gram.shape)
    for covariance, _, white in map(part_at, parts):
        residuals = white @ np.append(-trend.coefficients, 1.0)
        scores = covariance.by_group(white[:, :-1] * residuals[:, None]) @ inverse
        sandwich += scores.T @ scores
    effect = np.sum(sandwich * even) / np.sum(modelled * even) * n_groups / (n_groups - 1)
    offset = dependence.offsets_beside(trend)
    freedom = sum(covariance.freedom for _, covariance in dependence.parts)

    offsets = Offsets(effects, inverse, covariance_root(added))
    gain = model.gain * max(effect / _CHANCE_EFFECT, 1.0)
    restored = 1 / max(1 - freedom / len(units), 0.1)
    share = effects.variance(X).sum() / n_groups / np.sum(modelled * even)
    known = model.known
    if known and effects.are_relative:
        # The family gives the marginal variance, of which this share is within groups.
        known = known.over(Field.constant(dependence.growth * restored, 0.0, sample.n_features))
    sampling_variance = 2 * min(2 * share, 1.0) / (n_groups - 1)
    model = replace(model, known=known, gain=gain, inflation=gain * restored, restored=restored)
    model = replace(model, sampling_variance=sampling_variance, offsets=offsets)
    left = sample.without(offset[dependence.unit_of_row])
    return left, model, replace(dependence, offsets=offsets)
