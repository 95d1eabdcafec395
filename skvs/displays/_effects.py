"""The panels of what each feature does to a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._effects._partial import partial_effects
from .._effects._sums import fit_at
from .._effects._varied import Grid, Rows
from .._estimator._answers import means
from .._estimator._settings import check_confidence_level, check_option
from .._estimator._summary import p_values
from .._linked._base import LinkedEstimator
from .._model._clusters import KnownClusterFit
from .._utils._arrays import CHECKED_ROWS, Array, evenly_spaced
from .._utils._criteria import SIGNIFICANCE
from ..classifier import KernelClassifier, class_index
from ._axis import new_axes
from ._panels import EffectPanel, MapPanel

# A panel has so many values and a map so many a side. Each asks the fit at so many points.
_VALUES, _SIDE, _POINTS = 30, 16, 1800
# A panel shows at most so many levels, the commonest.
_MOST_LEVELS = 30
# This share of the rows at either end may lie far out, and is not drawn.
_CROPPED = 0.004
# A feature's panel shows the clusters if it has this share of their number of values.
_TOLD_APART = 0.7


@dataclass(eq=False, repr=False, kw_only=True)
class EffectsDisplay:
    """The average effect of each feature that matters, with its band.

    Make one with `from_estimator`. The effects are those of `partial_effect`. A feature that tells
    clusters apart also gets a point for each, at the effect plus that cluster's own part.

    Parameters
    ----------
    panels : list
        What to draw. Each has the `label` of its feature, its `values`, and their `effect` and
        `interval`. A map has a pair of labels and of values.
    unit : str, default="change in the fit"
        What an effect is.
    is_ratio : bool, default=False
        Whether effects are logarithms, to be drawn as ratios on a log axis.
    band_label : str, default=""
        What the bands are.

    Attributes
    ----------
    figure_ : matplotlib Figure
        Where the plot is.
    axes_ : ndarray of matplotlib Axes
        One for each panel.

    Examples
    --------
    >>> import numpy as np
    >>> from skvs import ConvexCombination, EffectsDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((300, 3))
    >>> model = ConvexCombination().fit(X, np.sin(6 * X[:, 1]) + 0.3 * rng.normal(size=300))
    >>> [panel.label for panel in EffectsDisplay.from_estimator(model, X).panels]
    ['x1']
    """

    panels: Sequence[EffectPanel | MapPanel]
    unit: str = "change in the fit"
    is_ratio: bool = False
    band_label: str = ""

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        features: Sequence[Any] | None = None,
        *,
        kind: str = "simultaneous",
        confidence_level: float = 0.95,
        target: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot the effects of a fitted estimator, averaged over the rows of X.

        Parameters
        ----------
        estimator : estimator
            A fitted skvs regressor or classifier, also inside a pipeline, a search, a
            `FrozenEstimator` or a `TransformedTargetRegressor`.
        X : array-like of shape (n_rows, n_features)
            The rows. Of many, some are drawn, and the bands allow for that.
        features : list or None, default=None
            Columns of X by position or name, and pairs of them for maps. None takes those with a
            p-value below 0.05, the largest first; behind a transformer, those whose band
            leaves 0; and if there are none, all.
        kind : {"simultaneous", "pointwise"}, default="simultaneous"
            Whether a band covers a whole effect, or each value.
        confidence_level : float, default=0.95
            Its coverage.
        target : label or None, default=None
            The class whose odds are drawn. None is the second of two, or all of more.
        ax : array of matplotlib Axes or None, default=None
            Where to draw, with one for each panel. None makes a new figure.

        Returns
        -------
        EffectsDisplay
            The display, drawn.
        """
        check_option("kind", kind, ("pointwise", "simultaneous"))
        check_confidence_level(confidence_level)
        rows = Rows(estimator, X)
        maker = _PanelMaker(rows, target, confidence_level, kind)
        if features is None:
            panels: list[Any] = maker.of_what_matters()
        else:
            features = [features] if isinstance(features, str | int | np.integer) else features
            panels = [
                maker.of_pair(one) if np.ndim(one) else maker(rows.position(one))
                for one in features
            ]
        if not panels:
            raise ValueError("There is nothing to draw: no feature is named, or none varies in X.")
        band = f"{100 * confidence_level:g}% {kind} bands"
        is_ratio = isinstance(rows.inner.model, LinkedEstimator)
        return cls(panels=panels, unit=maker.unit, is_ratio=is_ratio, band_label=band).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on an array of axes, or on a new figure, and return the display."""
        size = len(self.panels)
        axes = new_axes(size) if ax is None else np.ravel(ax)
        if len(axes) < size:
            raise ValueError(
                f"ax must hold an Axes for each of the {size} panels, got {len(axes)}."
            )
        self.axes_, self.figure_ = axes[:size], axes[0].figure
        for panel, own in zip(self.panels, axes, strict=False):
            panel.draw(own, self.unit, self.is_ratio)
        if ax is None and self.band_label:
            self.figure_.suptitle(f"Effects against the average row, with {self.band_label}")
        return self


class _PanelMaker:
    def __init__(self, rows: Rows, target: Any, confidence: float, kind: str) -> None:
        self._rows, self._band, model = rows, (confidence, kind), rows.inner.model
        # These are the smoothers to draw, the sign that each needs, and their names.
        self._chosen, self._sign, self._names, self.unit = [0], 1, [""], "change in the fit"
        if isinstance(model, KernelClassifier) and target is None and len(model.classes_) > 2:
            self._chosen = list(range(len(model.classes_)))
            self._names = list(map(str, model.classes_))
            self.unit = "odds ratio"
        elif isinstance(model, KernelClassifier):
            index, is_binary = class_index(model.classes_, target), len(model.classes_) == 2
            self._chosen = [0 if is_binary else index]
            self._sign = 2 * index - 1 if is_binary else 1
            self.unit = f"odds ratio of {model.classes_[index]}"
        elif isinstance(model, LinkedEstimator):
            self.unit = model._fitted.family.labels.ratio

    def __call__(self, position: int) -> EffectPanel:
        grid = Grid(self._rows, position, _VALUES, _CROPPED)
        shown = self._shown(grid)
        contrasts = np.eye(len(grid.values))[shown] - grid.shares
        found = partial_effects(self._rows, {position: list(grid.values)}, contrasts, _POINTS)
        found = [found[index] for index in self._chosen]
        effect = self._sign * np.column_stack([one.mean for one in found])
        interval = np.sort(self._sign * np.stack([one.interval(*self._band) for one in found], 1))
        size = float(grid.shares[shown] @ np.square(effect).sum(axis=1))
        label = self._rows.label(position)
        if len(found) == 1:
            effect, interval = effect[:, 0], interval[:, 0]
        rug: Any = np.sort(grid.observed[~np.isnan(grid.observed)])
        has_rug = not grid.has_levels and len(grid.values) >= 3
        rug = rug[evenly_spaced(len(rug), CHECKED_ROWS)] if has_rug else None
        values = (grid.values if rug is None else grid.places)[shown]
        clusters = None if rug is None or len(found) > 1 else self._clusters(position, grid, effect)
        return EffectPanel(label, values, effect, interval, rug, self._names, size, clusters)

    def _clusters(self, position: int, grid: Grid, effect: Array) -> tuple[Array, Array] | None:
        """Return a point for each cluster in X, if this feature alone tells most of them apart."""
        rows, smoother = self._rows, self._rows.inner.model._smoothers[self._chosen[0]]
        known = smoother._fitted.known
        if not (
            rows.is_direct and isinstance(known, KnownClusterFit) and position in known.clusters.key
        ):
            return None
        if len(np.unique(known.sample.X[:, position])) < _TOLD_APART * known.clusters.count:
            return None
        x = rows.values[:, position]
        points = known.sample.standardize(smoother._features.missing.fill(rows.values))
        cluster = np.where(np.isnan(x), -1, known.clusters.of_points(points))
        if not len(seen := np.flatnonzero(cluster >= 0)):
            return None
        _, first, own = np.unique(cluster[seen], return_index=True, return_inverse=True)
        whole = smoother._answer(rows.values[seen], means)
        smooth = fit_at(smoother, rows.values[seen])
        parts = rows.inner.to_outer(whole) - rows.inner.to_outer(smooth)
        places = grid.observed[seen[first]]
        curve = np.interp(places.astype(float), grid.places.astype(float), effect)
        return places, curve + self._sign * np.bincount(own, parts) / np.bincount(own)

    def of_what_matters(self) -> list[EffectPanel]:
        rows = self._rows
        varying = [j for j in range(len(rows.columns)) if rows.varies(j)]
        if rows.is_direct:
            found = p_values(rows.inner.model._smoothers)
            varying = [j for j in varying if found[j] < SIGNIFICANCE] or varying
        panels = sorted(map(self, varying), key=lambda panel: -panel.size)
        sure = [one for one in panels if rows.is_direct or (one.interval.prod(axis=-1) > 0).any()]
        return sure or panels

    def of_pair(self, pair: Sequence[Any]) -> MapPanel:
        rows = self._rows
        if len(positions := list(dict.fromkeys(map(rows.position, pair)))) != 2 or len(pair) != 2:
            raise ValueError(f"A map needs two different features, got {pair!r}.")
        if len(self._chosen) > 1:
            raise ValueError(f"A map shows one class. Set target to one of {self._names}.")
        grids = [Grid(rows, position, _SIDE, _CROPPED) for position in positions]
        shown = [self._shown(grid) for grid in grids]
        cells = [grid.nearest() for grid in grids]
        counts = np.zeros([len(grid.values) for grid in grids])
        is_known = np.min(cells, axis=0) >= 0
        np.add.at(counts, tuple(cell[is_known] for cell in cells), 1)
        counts = counts[np.ix_(*shown)]
        cells = list(np.indices(counts.shape).reshape(2, -1))
        settings = {
            position: list(grid.values[own[at]])
            for position, grid, own, at in zip(positions, grids, shown, cells, strict=True)
        }
        contrasts = np.eye(counts.size) - counts.ravel() / max(counts.sum(), 1)
        found = partial_effects(rows, settings, contrasts, _POINTS)[self._chosen[0]]
        effect = self._sign * found.mean.reshape(counts.shape)
        interval = np.sort(self._sign * found.interval(*self._band)).reshape(*counts.shape, 2)
        values = [
            (one.values if one.has_levels else one.places)[own]
            for one, own in zip(grids, shown, strict=True)
        ]
        labels, has_levels = list(map(rows.label, positions)), [one.has_levels for one in grids]
        seen = np.where(counts, effect, np.nan)
        return MapPanel(labels, values, seen, has_levels, interval, effect)

    @staticmethod
    def _shown(grid: Grid) -> Array:
        most = _MOST_LEVELS if grid.has_levels else len(grid.shares)
        return np.sort(np.argsort(-grid.shares, kind="stable")[:most])
