"""The plot of a fitted curve and its band."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data._containers import column_names
from .._estimator._contrasts import Derivative, Difference, FittedContrast
from .._utils._arrays import PROFILED_ROWS, Array, evenly_spaced
from ..classifier import KernelClassifier, class_index
from ..intervals import regressor_inside
from ._axis import FeatureAxis, new_axes, show_time_zone
from ._text import draw_legend, keep_text

# The robustness weight below which a row is marked.
_SET_ASIDE = 0.1


@dataclass(eq=False, repr=False, kw_only=True)
class CurveDisplay:
    """The data, the fitted curve, its band and the range where its variance is stabilized.

    Make one with `from_estimator`.

    Parameters
    ----------
    x, mean : ndarray of shape (n_points,)
        The curve.
    interval : ndarray of shape (n_points, 2) or None, default=None
        The band.
    stabilized : ndarray of bool or None, default=None
        Where the variance is constant.
    data : (x, y) or None, default=None
        The rows to scatter.
    name, band_label, xlabel, ylabel : str
        The labels.
    set_aside : (x, y) or None, default=None
        The rows to mark as set aside by `robust`.
    others : list of CurveDisplay, default=()
        The curves of further levels, drawn on the same axes.
    has_levels : bool, default=False
        Whether x holds the levels of a category, which are drawn as points with bars.
    trend : ndarray of shape (n_points,) or None, default=None
        The curve without its seasons, which is drawn as a dashed line.

    Attributes
    ----------
    figure_, ax_ : matplotlib Figure and Axes
        Where the plot is.
    line_, band_, scatter_, stabilized_, set_aside_, trend_ : matplotlib artists
        The parts, each None if it is not drawn.

    Examples
    --------
    >>> from skvs import CurveDisplay, VSBandwidthCC
    >>> from skvs.datasets import make_choi_hall
    >>> X, y = make_choi_hall(500, random_state=0)
    >>> display = CurveDisplay.from_estimator(VSBandwidthCC().fit(X, y), X, y)
    >>> display.interval.shape
    (400, 2)
    """

    x: Array
    mean: Array
    interval: Array | None = None
    stabilized: Array | None = None
    data: tuple[Array, Array] | None = None
    name: str = "fit"
    band_label: str = "band"
    xlabel: str = "x"
    ylabel: str = "y"
    set_aside: tuple[Array, Array] | None = None
    others: Sequence["CurveDisplay"] = field(default_factory=list)
    has_levels: bool = False
    trend: Array | None = None
    _time_zone: Any = field(default=None, init=False)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        kind: str | None = "simultaneous",
        confidence_level: float = 0.95,
        feature: int | str = 0,
        by: int | str | None = None,
        target: Any = None,
        n_points: int = 400,
        name: str | None = None,
        ax: Any = None,
        **line_kwargs: Any,
    ) -> Self:
        """Plot a fitted regressor over the range of X.

        Parameters
        ----------
        estimator : regressor
            A fitted skvs regressor, also inside a pipeline, a search, a `FrozenEstimator` or a
            `TransformedTargetRegressor`. Or its `Derivative` or `Difference`, which are drawn
            without the data. Or a `KernelClassifier`.
        X : array-like of shape (n_samples, n_features)
            The data. Column names become labels.
        y : array-like of shape (n_samples,) or None, default=None
            The response, to be scattered. If X and y are those of a `robust` fit, the rows that it
            set aside are marked, and those far outside the plot are drawn at its edge.
        kind : {"simultaneous", "pointwise", "prediction"} or None, default="simultaneous"
            The band, as in `predict_interval`.
        confidence_level : float, default=0.95
            Its coverage.
        feature : int or str, default=0
            The feature on the horizontal axis. Any others are held at their medians. The levels of
            a category are drawn as points with bars.
        by : int, str or None, default=None
            A feature with few levels, each of which gets a curve. The first level's is the
            display itself, and the rest are in its `others`.
        target : label or None, default=None
            The class whose chance is drawn. None is the second of two.
        n_points : int, default=400
            The points of the curve. One with many seasons gets more.
        name : str or None, default=None
            The curve's label. None is the name of the class.
        ax : matplotlib Axes or None, default=None
            Where to draw. None makes a new figure.
        **line_kwargs
            Passed to the curve's `plot`.

        Returns
        -------
        CurveDisplay
            The display, drawn.
        """
        axis = FeatureAxis(X, feature, n_points)
        response = None if y is None else np.ravel(y)
        if response is not None and len(response) != len(axis.observed):
            raise ValueError(f"X has {len(axis.observed)} rows and y has {len(response)}.")
        y_names = [getattr(y, "name", None), *column_names(y)]
        with suppress(ValueError):
            if (given := regressor_inside(estimator, X)).rows is X:
                axis.read_as_levels(_fitted(given.model)._features.levels)
                axis.resolve(_fitted(given.model).seasons_)

        def curve(label: str | None, members: Array) -> Any:
            (inner,) = axis.evaluate(lambda rows: [regressor_inside(estimator, rows).smooth])
            model, rows, observed = inner.model, inner.rows, response
            smoother = getattr(model, "estimator_", model)
            ylabel = next((str(label) for label in y_names if label), "y")
            interval = inner.interval(confidence_level, kind) if kind else None
            is_contrast, index, trend = isinstance(model, FittedContrast), 0, None
            if isinstance(model, KernelClassifier):
                chosen = model.classes_[index := class_index(model.classes_, target)]
                interval = None if interval is None else interval[:, index]
                ylabel = f"chance of {chosen}"
                observed = None if response is None else 1.0 * (response == chosen)
                smoother = model.estimators_[min(index, len(model.estimators_) - 1)]

            def curve_of(fitted: Any) -> Array:
                if isinstance(fitted, KernelClassifier):
                    return fitted.predict_proba(rows)[:, index]
                return inner.to_outer(fitted.predict(rows))

            if not is_contrast and any(map(len, model.seasons_)):
                trend = curve_of(model.smooth_part())
            if scale := getattr(_fitted(model)._fitted, "scale", None):
                ylabel = f"{scale} {ylabel}"
            if isinstance(model, Derivative):
                ylabel = f"{('slope', 'curvature')[model.order - 1]} of {ylabel}"
            elif is_contrast:
                ylabel = f"difference in {ylabel}"
            trust, aside = getattr(model, "robustness_weights_", ()), None
            if response is not None and len(trust) == len(response):
                far = members[np.asarray(trust)[members] < _SET_ASIDE]
                far = far[evenly_spaced(len(far), PROFILED_ROWS)]
                aside = axis.observed[far], response[far]
                members = members[np.asarray(trust)[members] >= _SET_ASIDE]
            shown = members[evenly_spaced(len(members), PROFILED_ROWS)]
            return cls(
                x=axis.grid,
                mean=curve_of(model),
                trend=trend,
                interval=interval,
                stabilized=None
                if is_contrast
                else smoother.local_parameters(rows).get("stabilized"),
                data=None
                if observed is None or is_contrast
                else (axis.observed[shown], observed[shown]),
                set_aside=aside,
                name=label or type(model).__name__,
                band_label=f"{100 * confidence_level:g}% {kind} band",
                xlabel=axis.label,
                ylabel=ylabel,
                has_levels=axis.has_levels,
            )

        if by is None:
            curves = [curve(name, np.arange(len(axis.observed)))]
        else:
            curves = [curve(*level) for level in axis.each_level(by)]
        if by is None and isinstance(estimator, Difference) and not curves[0].mean.any():
            # The typical row is the reference itself, so the other levels are what is wanted.
            with suppress(ValueError):
                levels = (
                    curve(*level) for level in axis.each_level(next(iter(estimator.reference)))
                )
                curves = [other for other in levels if other.mean.any()] or curves
        first, *others = curves
        first.others = list(others)
        first._time_zone = axis.time_zone
        return first.plot(ax, **line_kwargs)

    def plot(self, ax: Any = None, **line_kwargs: Any) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = new_axes(1)[0] if ax is None else ax
        displays: list[CurveDisplay] = [self, *self.others]
        for display in displays:
            display._draw(ax, line_kwargs, alone=not self.others)
        ax.set(xlabel=self.xlabel, ylabel=self.ylabel)
        show_time_zone(ax, self._time_zone)
        keep_text(ax)
        # Several curves leave no empty corner.
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if self.others else {}
        # A label among the line's own arguments is matplotlib's, and follows its rules.
        lines = [] if "label" in line_kwargs else [display.line_ for display in displays]
        draw_legend(ax, lines, **place)
        return self

    def _draw(self, ax: Any, line_kwargs: dict[str, Any], alone: bool) -> None:
        self.ax_, self.figure_ = ax, ax.figure
        self.scatter_ = self.band_ = self.stabilized_ = self.set_aside_ = self.trend_ = None
        marks = {"marker": "o", "linestyle": "none"} if self.has_levels else {}
        (self.line_,) = ax.plot(self.x, self.mean, **{"label": self.name, **marks, **line_kwargs})
        colour = self.line_.get_color()
        if self.trend is not None:
            look = {"color": "black", "label": "trend"} if alone else {"color": colour}
            (self.trend_,) = ax.plot(self.x, self.trend, linestyle="--", **look)
        if self.data is not None:
            size = float(np.clip(4000 / len(self.data[1]), 3, 14))
            style = {"color": "0.65"} if alone else {"color": colour, "alpha": 0.4}
            self.scatter_ = ax.scatter(*self.data, s=size, linewidths=0, **style)
        if self.interval is not None:
            label = self.band_label if alone else None
            draw, width = (ax.vlines, 8) if self.has_levels else (ax.fill_between, 0)
            self.band_ = draw(
                self.x, *self.interval.T, color=colour, alpha=0.3, lw=width, label=label
            )
        if self.set_aside is not None and len(self.set_aside[1]):
            # A missing-value code would flatten the plot, so far rows are drawn at its edge.
            low, high = ax.get_ylim()
            x, y = self.set_aside[0], self.set_aside[1].clip(2 * low - high, 2 * high - low)
            label = "set aside" if alone else None
            self.set_aside_ = ax.scatter(x, y, s=24, marker="x", color="tab:red", label=label)
        if self.stabilized is not None and alone and not self.has_levels:
            self.stabilized_ = ax.fill_between(
                self.x,
                0,
                0.02,
                where=self.stabilized,
                transform=ax.get_xaxis_transform(),
                color="tab:green",
                lw=0,
                label="stabilized",
            )


def _fitted(model: Any) -> Any:
    """Return the estimator itself, or the one of which this is a slope or a difference."""
    return model.estimator if isinstance(model, FittedContrast) else model
