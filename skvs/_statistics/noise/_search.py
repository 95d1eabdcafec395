"""Looks for the time or the place along which a table's residuals go together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, combinations
from math import prod
from operator import mul

import numpy as np
from scipy import spatial

from ..._data._clock import lattice_step
from ..._data._rows import SEARCHED_ROWS
from ..._data._sample import Sample
from ..._utils._arrays import SCREENED_ROWS, Array, evenly_spaced
from ..._utils._criteria import PARAMETER_COST, SURE_SCORE, z_score
from ..trend import additive_trend
from ._diagnostics import MOST_ROWS, middle_rows, serial_diagnostic
from ._places import Matern, fit_smoothness
from ._serial import Correlation

# A split into series must add this much to the z-score of a time.
_SPLIT_COST = 2.0
# A fainter correlation along an uneven number is mostly misfit, and marks no time.
_FAINT = 0.15
# So many columns are tried as the names of series, and so many as the coordinates of places.
_MOST_NAMES, _MOST_COORDINATES = 6, 10
# A smooth surface must gain this much log likelihood over a rough field. Where noise hides the
# difference, only the field keeps the tests honest.
_SMOOTH_COST = 1.0
# One set of columns tells neighbours better than another if they leave this share of the error.
_NEARER = 0.85


@dataclass(frozen=True)
class Shared:
    """The columns of a time or of a place, and any that tell series apart."""

    columns: list[int]
    series: list[int]
    # A time is the sum of its columns times these, since a date may be split. A place has None.
    scales: Array | None
    # This is known from the search for a place or among clusters, or from a family's first round.
    correlation: Correlation | Matern | None = None
    # This is about the log likelihood that the correlation gains for each row.
    gain: float = 0.0

    def position(self, X: Array) -> Array:
        """Return the time of each row, or its two coordinates."""
        own = X[:, self.columns]
        return own if self.scales is None else np.sum(own * self.scales, axis=1)

    def order(self, X: Array) -> Array:
        """Return an order of the rows in which neighbours are near."""
        if isinstance(self.correlation, Matern):
            return spatial.KDTree(self.correlation.clock(self.position(X)), 4).indices
        return np.argsort(self.position(X), kind="stable")


ALONG_X = Shared([0], [], np.ones(1))


def additive_residuals(sample: Sample) -> Array:
    return sample.y - additive_trend(sample).mean(sample.X)


def find_time(
    sample: Sample, group: Array | None, is_allowed: Array, is_date: Array
) -> Shared | None:
    """Return the time along which the residuals are most alike, within any groups or series."""
    X, best, most = sample.X, None, SURE_SCORE
    seen = [np.unique(x) for x in X[evenly_spaced(len(X), MOST_ROWS)].T]
    counts, is_number = list(map(len, seen)), (sample.n_levels == 0) & (sample.period == 0)
    fits: dict[bool, Callable[[Array], Array]] = {}
    for clock in _clocks({j: seen[j] for j in np.flatnonzero(is_allowed & is_number).tolist()}):
        is_even = bool(lattice_step(values := np.unique(time := clock.position(X))))
        # The search sees a stretch of the times from their middle.
        reach = 5 * MOST_ROWS * len(values) / len(X) + 4
        ends = np.ceil(len(values) / 2 - reach), np.floor(len(values) / 2 + reach)
        first, last = values.take(np.array(ends, np.intp), mode="clip")
        rows = np.flatnonzero((first <= time) & (time <= last))
        tick = np.searchsorted(values, time[rows])
        splits = _splits(sample, clock, counts) if group is None and len(values) < len(X) else []
        # Beside an uneven time, a number that repeats is more likely a measurement than a name.
        splits = [own for own in splits if is_even or sample.n_levels[own].any()]
        for series in [[], *splits]:
            if group is None and len(values) * prod(counts[j] for j in series) < len(X) / 2:
                # So few times and series cannot give each row a time of its own.
                continue
            codes = group[rows] if group is not None else joint_codes(X[rows], series)
            order = np.argsort(codes * len(values) + tick, kind="stable")
            own, codes = rows[order], codes[order]
            # In a series each row has a time of its own, and on a lattice most come a step apart.
            steps = np.diff(tick[order])[np.diff(codes) == 0]
            if len(steps) < 20 or np.mean(steps == 0) > 0.1:
                continue
            if (is_panel := is_even and np.mean(steps == 1) > 0.6) not in fits:
                fits[is_panel] = additive_trend(sample).mean if is_panel else _cubic_fit(sample)
            left = sample.y[own] - fits[is_panel](X[own])
            # A date, or one column of even steps that gives each row its own, needs less evidence.
            is_alone = len(clock.columns) == 1 and not codes.any()
            is_likely = is_alone if is_panel else bool(is_date[clock.columns[0]])
            score = _score(time[own], left, codes, is_panel, is_likely) + 1.5 * is_likely
            score -= _SPLIT_COST * len(series) ** 0.5 * (not is_panel)
            if score <= most:
                continue
            found, along = replace(clock, series=series), _neighbours_correlation(left, codes)
            is_unsure = not (is_panel or is_likely or codes.any())
            if is_unsure and (along < _FAINT or _is_coordinate(X[own], left, clock, is_number)):
                continue
            if not _is_surface(X[own], left, found, along, sample.n_levels):
                best, most = replace(found, gain=float(-np.log1p(-(along**2)) / 2)), score
    return best


def time_of_clusters(
    sample: Sample, cluster: Array, key: Array, is_allowed: Array, is_date: Array
) -> Shared | None:
    """Return a time in the key along which the clusters' means are alike, as those of days are.

    The clusters' effects are then an AR(1), and the noise within them is its nugget.
    """
    others = replace(sample, X=sample.X * ~np.isin(range(sample.n_features), key))
    left, weight = sample.y - _cubic_fit(others)(others.X), sample.precision
    _, first, at = np.unique(cluster, return_index=True, return_inverse=True)
    y = np.bincount(at, weight * left) / (size := np.bincount(at, weight))
    means = replace(sample, X=(sample.X - others.X)[first], y=y, order=first[:0], repeats=None)
    time = find_time(means, None, is_allowed, is_date)
    if not time or (not is_date[time.columns[0]] and _recurs(sample, time, key)):
        return None
    squares, freedom = (part.sum() for part in sample.pure_error())
    within = (weight @ (left - y[at]) ** 2 + squares) / max(len(at) - len(y) + freedom, 1.0)
    position, series = time.position(means.X), joint_codes(means.X, time.series)
    order = np.lexsort((position, series))
    y, is_next = (y - _cubic_fit(means)(means.X))[order], np.diff(series[order]) == 0
    lagged = np.mean((y[1:] * y[:-1])[is_next])
    between = max(np.mean(y**2 - within / size[order]), lagged * (1 + 2 / len(y)))
    step = np.median(np.diff(position[order])[is_next])
    if min(lagged, step) <= 0:
        return None
    nugget = max(within / (within + between), 1e-3)
    return replace(time, correlation=Correlation(lagged / between, nugget=nugget, step=step))


def _recurs(sample: Sample, time: Shared, key: Array) -> bool:
    """Whether it is part of a date whose rest lies outside the key, as a day of the year is."""
    X, numbers = sample.X[evenly_spaced(len(sample.y), MOST_ROWS)], sample.n_levels == 0
    dates = _clocks({j: np.unique(X[:, j]) for j in np.flatnonzero(numbers).tolist()})
    return any(time.columns[0] in own.columns and not set(own.columns) <= set(key) for own in dates)


def _centred(left: Array, series: Array) -> Array:
    return left - (np.bincount(series, left) / np.bincount(series).clip(1))[series]


def _neighbours_correlation(left: Array, series: Array) -> float:
    """Return the correlation of successive rows within their series, about each one's mean."""
    left = _centred(left, series)
    return float((left[1:] * left[:-1]) @ (np.diff(series) == 0) / (left @ left + 1e-300))


def _is_surface(X: Array, left: Array, time: Shared, along: float, n_levels: Array) -> bool:
    """Whether the rows are a grid, on which the series at near values of a number are alike too."""
    for column in [j for j in time.series if not n_levels[j]] + time.columns[:-1][:1]:
        others = joint_codes(X, [j for j in time.columns + time.series if j != column])
        order = np.lexsort((X[:, column], others))
        limit, turns = along / 3, np.diff(X[:, column]) > 0
        if column == time.columns[0] and turns.any():
            # A date runs on from the end of one year into the next, as the rows of a grid do not.
            limit = max(limit, 1 - np.mean(np.diff(left)[turns] ** 2) / (2 * left.var() + 1e-300))
        # About their mean, k independent rows have a correlation of −1/k.
        if _neighbours_correlation(left[order], others[order]) + others.max() / len(X) > limit:
            return True
    return False


def _is_coordinate(X: Array, left: Array, time: Shared, is_number: Array) -> bool:
    """Whether rows are more alike if they are near in another column too, as sites on a map are."""
    X, left = X[(rows := middle_rows(len(X)))], left[rows]
    X, numbers = X / (X.std(axis=0) + 1e-12), np.flatnonzero(is_number).tolist()
    pairs = ([*time.columns, j] for j in numbers if j not in time.columns)
    least = min((_from_neighbours(X[:, pair], left)[1] for pair in pairs), default=np.inf)
    return least < _NEARER * _from_neighbours(X[:, time.columns], left)[1]


def _from_neighbours(points: Array, left: Array) -> tuple[float, float]:
    """Return how surely a residual goes with the mean of its nearest three, and the error left."""
    nearest = spatial.KDTree(points).query(points[:SCREENED_ROWS], [2, 3, 4])[1]
    own, near = left[:SCREENED_ROWS], left[nearest].mean(axis=1)
    return _mutual_score((own - own.mean()) * near), np.var(own - near)


def _clocks(values: dict[int, Array]) -> Iterator[Shared]:
    """Yield each column that may be a time, and any date that is split over several.

    The parts of a date are known by their numbers of even steps, whatever their names and units.
    """
    yield from (Shared([j], [], np.ones(1)) for j in values if len(values[j]) > 7)
    step = {j: np.diff(x).min() for j, x in values.items() if len(x) > 1}
    size = {j: round(np.ptp(values[j]) / step[j]) + 1 for j in step}
    even = [j for j in step if size[j] < 1.1 * len(values[j])]
    # A leap year has a further day, and some years have a further week.
    column = {{365: 366, 52: 53}.get(size[j], size[j]): j for j in even}
    for calendar in (366, 24), (12, 31, 24), (366,), (12, 31), (53,), (12,), (4,), (24,):
        if parts := [column[n] for n in calendar if column.keys() >= set(calendar)]:
            break
    for columns in [parts, *([j, *parts] for j in even if j not in parts)]:
        if len(columns) > 1:
            scales = 1 / np.cumprod([size[j] for j in columns]) / [step[j] for j in columns]
            yield Shared(columns, [], scales)


def _splits(sample: Sample, time: Shared, counts: list[int]) -> list[list[int]]:
    """Return each column that may name a series, and all the categorical or 0/1 ones together."""
    limit = min(len(sample.y), MOST_ROWS) / 7
    few = [j for j, count in enumerate(counts) if 1 < count <= limit and j not in time.columns]
    few.sort(key=lambda j: not sample.n_levels[j])
    joint = [j for j in few if sample.n_levels[j] or counts[j] == 2]
    return [*([j] for j in few[:_MOST_NAMES]), *[joint] * (len(joint) > 1)]


def joint_codes(X: Array, columns: list[int]) -> Array:
    """Number the distinct values that some columns have together."""
    codes = np.zeros(len(X), dtype=np.intp)
    for column in columns:
        own = np.unique(X[:, column], return_inverse=True)[1]
        codes = np.unique(codes * len(X) + own, return_inverse=True)[1] if codes.any() else own
    return codes


def _cubic_fit(sample: Sample) -> Callable[[Array], Array]:
    """Return a least squares fit of cubics, or of lines where the rows are too few for those."""
    size = min(sample.n_features, len(sample.y) // 4)
    degree = 3 if 12 * size <= min(len(sample.y), 400) else 1

    def columns(X: Array) -> Array:
        return np.column_stack([np.ones(len(X)), *accumulate([X[:, :size]] * degree, mul)])

    few = evenly_spaced(len(sample.y), MOST_ROWS)
    coefficients = np.linalg.lstsq(columns(sample.X[few]), sample.y[few], rcond=1e-9)[0]
    return lambda X: columns(X) @ coefficients


def _score(time: Array, left: Array, series: Array, is_panel: bool, is_likely: bool) -> float:
    """Return by how many standard errors neighbours share noise.

    Unless the column `is_likely` a time, the noise must be rough from one row to the next, as the
    misfit of a smooth interaction is not.
    """
    if not is_panel:
        found = serial_diagnostic(time, left, series)
        return round(found.score * (is_likely or found.is_clear), 6)
    found = serial_diagnostic(time, left, series, lags=(1, 2, 3))
    if (found.score < 1.5 and not is_likely) or found.is_noiseless or left.std() < 1e-6:
        return 0.0
    left = _centred(left, series)
    return round(z_score((left[1:] * left[:-1])[np.diff(series) == 0]), 6)


def find_place(
    sample: Sample, residuals: Callable[[Array, Array], Array], is_allowed: Array
) -> Shared | None:
    """Return the two columns over which the residuals of a trend form a rough field.

    A smooth surface is an interaction of the two, and belongs to the fit.
    """
    rows = np.random.default_rng(0).permutation(len(sample.y))[:SEARCHED_ROWS]
    X = sample.X[rows[:SCREENED_ROWS]]
    is_fine = np.array([len(np.unique(x)) > min(len(x) / 4, 40) for x in X.T])
    numbers = np.flatnonzero(is_allowed & is_fine & (sample.n_levels == 0) & (sample.period == 0))
    if len(X) < 100 or len(numbers) < 2:
        return None
    values = residuals(X, sample.y[rows[:SCREENED_ROWS]])
    if (values := values - values.mean()).std() < 0.05 * sample.y.std():
        return None
    # A wide table's coordinates are looked for among the columns along which neighbours are alike.
    alike = [np.diff(values[np.argsort(X[:, j], kind="stable")]).var().round(12) for j in numbers]
    numbers = np.sort(numbers[np.argsort(alike, kind="stable")[:_MOST_COORDINATES]]).tolist()
    standard = ((X - X.mean(axis=0)) / (X.std(axis=0) + 1e-12)).round(5).astype(np.float32)
    squares = {j: (standard[:250, j, None] - standard[:, j]) ** 2 for j in numbers}
    for own in squares.values():
        np.fill_diagonal(own, np.inf)

    def score(pair: tuple[int, int]) -> float:
        nearest = (squares[pair[0]] + squares[pair[1]]).argmin(axis=1)
        return _mutual_score(values[:250] * values[nearest])

    # The cheap score only picks the pair, which is then judged on more rows and neighbours.
    if score(pair := max(combinations(numbers, 2), key=score)) < SURE_SCORE / 2:
        return None
    X, left = sample.X[rows] / (X.std(axis=0) + 1e-12), residuals(sample.X[rows], sample.y[rows])
    likeness, error = _from_neighbours(X[:, pair], left)
    # What the neighbours in all columns share as well is a matter for the planes.
    if likeness < SURE_SCORE or error > _NEARER * _from_neighbours(X, left)[1]:
        return None
    # The trend has taken part of the field, so that is judged beside the other columns' lines.
    others = sample.X * ~np.isin(range(sample.n_features), pair)
    left = additive_residuals(replace(sample, X=others))
    *rough, smooth = fit_smoothness(sample.X[:, pair], left - left.mean(), (0.5, 1.5, np.inf))
    # A field has two columns, two lengths and a nugget.
    if np.mean([fit.gain for fit in rough]) < max(5 * PARAMETER_COST, smooth.gain - _SMOOTH_COST):
        return None
    return Shared(list(pair), [], None, max(rough, key=lambda fit: fit.gain).correlation)


def _mutual_score(products: Array) -> float:
    """Many a product comes twice, since two rows are often each other's neighbour."""
    return round(z_score(products) / 1.5**0.5, 6)
