"""The plot of standard errors and of the local parameters behind them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._estimator._regressor import KernelRegressor
from .._estimator._wrappers import unwrap
from .._utils._arrays import Array
from ._axis import FeatureAxis, new_axes, show_time_zone
from ._text import draw_legend, keep_text


@dataclass(eq=False, repr=False, kw_only=True)
class VarianceDisplay:
    """The standard error, h(x) and λ(x) of several regressors, in three panels.

    Make one with `from_estimator`.

    Parameters
    ----------
    x : ndarray of shape (n_points,)
        The points.
    std, bandwidth, skew_weight : dict of str to ndarray
        Each regressor's curves, by name.
    xlabel : str, default="x"
        The label of the horizontal axis.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    axes_ : ndarray of three Axes
        The panels. `ax_` is the first.
    lines_ : dict of str to list of Line2D
        Each regressor's three lines.

    Examples
    --------
    >>> from skvs import LocalLinear, VarianceDisplay, VSWeightingCC
    >>> from skvs.datasets import make_choi_hall
    >>> X, y = make_choi_hall(500, random_state=0)
    >>> models = [LocalLinear().fit(X, y), VSWeightingCC().fit(X, y)]
    >>> list(VarianceDisplay.from_estimator(models, X).std)
    ['LocalLinear', 'VSWeightingCC']
    """

    x: Array
    std: dict[str, Array]
    bandwidth: dict[str, Array]
    skew_weight: dict[str, Array]
    xlabel: str = "x"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        feature: int | str = 0,
        n_points: int = 400,
        ax: Any = None,
    ) -> Self:
        """Plot fitted regressors over the range of X.

        Parameters
        ----------
        estimator : regressor, or a list or dict of them
            Fitted skvs regressors, wrapped or not, as for `CurveDisplay`. A dict's keys become
            labels.
        X : array-like of shape (n_samples, n_features)
            The data. Column names become labels.
        y : array-like or None, default=None
            Not used; present so that all displays are called alike.
        feature : int or str, default=0
            The feature on the horizontal axis. Any others are held at their medians.
        n_points : int, default=400
            The points of each curve.
        ax : three matplotlib Axes, one, or None, default=None
            Where to draw. One Axes gets the standard errors alone; None makes a new figure.

        Returns
        -------
        VarianceDisplay
            The display, drawn.
        """
        axis = FeatureAxis(X, feature, n_points)
        if isinstance(estimator, Mapping):
            labelled = list(estimator.items())
        else:
            several = estimator if isinstance(estimator, Sequence) else [estimator]
            labelled = [(None, each) for each in several]
        std: dict[str, Array] = {}
        bandwidth, skew_weight = {}, {}
        inners = axis.evaluate(
            lambda rows: [
                unwrap(each, rows, KernelRegressor, "an skvs regressor").smooth
                for _, each in labelled
            ]
        )
        for (label, _), inner in zip(labelled, inners, strict=True):
            model, rows = inner.model, inner.rows
            name = str(label or type(model).__name__)
            name += f" ({len(std) + 1})" * (name in std)
            local = model.local_parameters(rows)
            # After a pipeline's transformers, the feature is the column that moves.
            numbers = model._read(rows)
            moving = np.argmax(numbers[0] != numbers[-1])
            mean, error = model.predict(rows, return_std=True)
            std[name] = inner.std_in_outer(mean, error)
            bandwidth[name], skew_weight[name] = local.bandwidth[:, moving], local.skew_weight
        display = cls(
            x=axis.grid, std=std, bandwidth=bandwidth, skew_weight=skew_weight, xlabel=axis.label
        ).plot(ax)
        show_time_zone(display.axes_, axis.time_zone)
        return display

    def plot(self, ax: Any = None) -> Self:
        """Draw on up to three axes, or on a new figure, and return the display."""
        self.axes_ = new_axes(3) if ax is None else np.ravel(ax)
        self.lines_: dict[str, list[Any]] = {name: [] for name in self.std}
        # λ runs from zero to thousands where it is at its limit.
        huge = max(weights.max() for weights in self.skew_weight.values()) > 3
        panels = [
            (self.std, "standard error", "linear"),
            (self.bandwidth, "bandwidth h(x)", "log"),
            (self.skew_weight, "skew weight λ(x)", "symlog" if huge else "linear"),
        ]
        for panel, (curves, label, scale) in zip(self.axes_, panels, strict=False):
            for name, curve in curves.items():
                self.lines_[name] += panel.plot(self.x, curve, label=name)
            panel.set(xlabel=self.xlabel, ylabel=label, yscale=scale)
            keep_text(panel)
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure
        self.ax_.set_ylim(bottom=0)
        draw_legend(self.ax_, [lines[0] for lines in self.lines_.values()])
        return self
