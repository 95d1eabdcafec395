"""Which features the cells lie along, and how fine they are."""

import numpy as np

from .._arrays import Array
from .._data._coordinates import Coordinates
from .._data._sample import Sample
from .._theory._kernel_shape import KernelShape
from ..weights import BEND, FLAT, LEVELS, LINE, MOST_SKEWED, PAIR, Lattice
from ._trend import Trend

# The nodes an axis of the automatic lattice, for one to three axes. More resolve more, and cost
# time. Their number follows this power of the rows, as the best window does, up to a limit.
_NODES, _RATE, _FULL_LATTICE_ROWS = (256, 72, 28), 0.1, 250_000
# The steps of a lattice for a given bandwidth, in standard deviations of the window: for a smooth
# kernel, for one with kinks, and the coarsest that keeps within 0.1 standard errors of the rows.
_STEP, _ROUGH_STEP, _COARSEST_STEP = 0.35, 0.15, 0.75
# The sums that such a lattice may hold (64 MB), and its nodes along one axis.
_MOST_SUMS, _MOST_NODES = 8e6, 2000


def automatic_lattice(some: Sample, trend: Trend, n_rows: float) -> Lattice:
    """Return a lattice along the features for which the trend most likely misses something."""
    kind, owner = trend.basis.terms[:, :2].T
    tables = {
        j: _table(trend.basis.coordinates, j) for j in owner[kind == BEND] if not some.period[j]
    }
    shown = trend.strength * trend.notable
    claim = trend.per_feature(shown, PAIR)
    for term in np.flatnonzero((kind == LEVELS) & (claim[owner] > 0)).tolist():
        tables[owner[term]] = _levels_by_effect(trend, term)
    # Features that already interact come first, then those that bend.
    claim += 1e-3 * trend.per_feature(shown, BEND) + 1e-6 * trend.per_feature(
        trend.strength, LINE, BEND
    )

    tables = tables or {0: (np.zeros(1), np.zeros(1))}
    features, axes = np.array(list(tables)), list[int]()
    places = np.array([np.interp(some.X[:, j], *tables[j]) for j in features])
    places -= places.mean(axis=1, keepdims=True)
    places /= np.linalg.norm(places, axis=1, keepdims=True) + 1e-300
    for _ in range(min(MOST_SKEWED, len(features))):
        # A feature that nearly repeats an axis would add nothing.
        score = (claim[features] + 1e-30) * (places**2).sum(axis=1) ** 2
        best = int(np.argmax(np.where(np.isin(features, axes), -1.0, score)))
        axes.append(features[best])
        places -= np.outer(places @ places[best], places[best]) / (
            places[best] @ places[best] + 1e-12
        )
    size = _NODES[len(axes) - 1] * min(n_rows / _FULL_LATTICE_ROWS, 1) ** _RATE
    return _lattice(some, {j: tables[j] for j in sorted(axes)}, [], np.full(len(axes), round(size)))


def lattice_for(
    some: Sample, coordinates: Coordinates, bandwidth: Array, shape: KernelShape
) -> Lattice:
    """Return a lattice that resolves these bandwidths, or raise if it would be too large."""
    varies = (np.ptp(some.X, axis=0) > 0) & (some.n_levels == 0)
    axes, straight = (np.flatnonzero(varies & (bends == (bandwidth < FLAT))) for bends in (1, 0))
    if not len(axes):
        axes, straight = straight[:1], straight[1:]
    tables = {j: _table(coordinates, j) for j in axes.tolist()} or {0: (np.zeros(1), np.zeros(1))}
    n_regressors = 1 + len(tables) + len(straight)
    finest = _STEP if shape.smooth_width else _ROUGH_STEP
    # However wide the window, the noise needs some nodes.
    fewest = 12 if len(tables) <= MOST_SKEWED else 2
    for step in np.geomspace(finest / 3, _COARSEST_STEP, 30):
        sizes = np.maximum(np.ceil(1 / (step * bandwidth[list(tables)] * shape.sd)) + 1, fewest)
        needed = np.log(n_regressors * (n_regressors + 3) / 2 + 2) + np.log(sizes.clip(4)).sum()
        # Few axes leave room for finer steps, up to a tenth of the limit.
        if (
            needed <= np.log(_MOST_SUMS / (1 if step >= finest else 10))
            and sizes.max() < _MOST_NODES
        ):
            return _lattice(some, tables, straight.tolist(), sizes.astype(np.intp))
    raise ValueError(
        f"This is too large: on cells, these bandwidths for {len(axes)} features need more than "
        f"{_MOST_SUMS:,.0f} sums, or {_MOST_NODES:,} nodes along one feature. Use "
        "bandwidth='auto', wider bandwidths (a million times its range lets a feature enter as a "
        "line), or algorithm='exact' on fewer rows."
    )


def _lattice(
    some: Sample, tables: dict[int, tuple[Array, Array]], straight: list[int], sizes: Array
) -> Lattice:
    axes = np.array(list(tables))
    knots, values = map(list, zip(*tables.values(), strict=True))
    is_coded = np.array([some.n_levels[j] > 0 and len(tables[j][0]) > 1 for j in axes])
    return Lattice(
        axes, knots, values, is_coded, np.array(straight, dtype=np.intp), sizes, some.n_features
    )


def _table(coordinates: Coordinates, feature: int) -> tuple[Array, Array]:
    return coordinates.knots[feature], coordinates.values[feature]


def _levels_by_effect(trend: Trend, term: int) -> tuple[Array, Array]:
    """Lay the levels out in the order of their effects. An unseen one lies at no effect."""
    basis, feature = trend.basis, trend.basis.terms[term, 1]
    codes = np.arange(-1.0, basis.coordinates.n_levels[feature])
    X = np.zeros((len(codes), len(basis.coordinates.knots)))
    X[:, feature] = codes
    effect = basis.combine(X, trend.coefficients * (basis.term == term))
    order, place = np.argsort(effect[1:], kind="stable"), np.empty(len(codes))
    place[1 + order] = np.linspace(0, 1, len(order))
    place[0] = np.interp(0.0, effect[1 + order], place[1 + order])
    return codes, place
