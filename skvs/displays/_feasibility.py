"""The plot of the feasibility check."""

from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike

from .._estimator._wrappers import unwrap
from .._utils._arrays import Array
from ..feasibility import FeasibilityChecker
from ..regressors import VSWeightingCC
from ._axis import FeatureAxis, new_axes, show_time_zone
from ._text import draw_legend, keep_text


@dataclass(eq=False, repr=False, kw_only=True)
class FeasibilityDisplay:
    """γ(x) = σ²(x) / f(x), against the range that the weight λ(x) alone can even out.

    Make one with `from_estimator`.

    Parameters
    ----------
    x, gamma : ndarray of shape (n_points,)
        The curve.
    allowed : (float, float)
        The range of γ within λ's reach.
    domain : pair
        The range of x that was checked.
    title, xlabel : str
        The labels.

    Attributes
    ----------
    figure_, ax_ : matplotlib Figure and Axes
        Where the plot is.
    line_, band_ : matplotlib artists
        The curve and the allowed range.

    Examples
    --------
    >>> from skvs import FeasibilityChecker, FeasibilityDisplay
    >>> from skvs.datasets import make_choi_hall
    >>> X, y = make_choi_hall(500, random_state=0)
    >>> display = FeasibilityDisplay.from_estimator(FeasibilityChecker().fit(X, y), X)
    >>> round(display.allowed[1] / display.allowed[0], 2)
    1.52
    """

    x: Array
    gamma: Array
    allowed: tuple[float, float]
    domain: Any
    title: str = ""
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
        """Plot a fitted check over the range of X.

        Parameters
        ----------
        estimator : FeasibilityChecker or VSWeightingCC
            A fitted one, also inside a pipeline, a search or a `FrozenEstimator`.
        X : array-like of shape (n_samples, n_features)
            The data. Column names become labels.
        y : array-like or None, default=None
            Not used; present so that all displays are called alike.
        feature : int or str, default=0
            The feature on the horizontal axis. Any others are held at their medians.
        n_points : int, default=400
            The points of the curve.
        ax : matplotlib Axes or None, default=None
            Where to draw. None makes a new figure.

        Returns
        -------
        FeasibilityDisplay
            The display, drawn.
        """
        axis = FeatureAxis(X, feature, n_points)
        wanted = "a FeasibilityChecker or a VSWeightingCC"
        kinds = FeasibilityChecker, VSWeightingCC
        (inner,) = axis.evaluate(lambda rows: [unwrap(estimator, rows, kinds, wanted)])
        checker = getattr(inner.model, "feasibility_", inner.model)
        gamma, top, inside = checker._gamma_at(inner.rows)
        ratio = checker.kernel_ratio_
        verdict = "Feasible" if checker.feasible_ else "Infeasible"
        display = cls(
            x=axis.grid,
            gamma=gamma,
            allowed=(top / ratio, top),
            domain=axis.grid[inside][[0, -1]] if inside.any() else (),
            title=f"{verdict}: γ ratio {checker.gamma_ratio_:.2f}, kernel allows {ratio:.2f}",
            xlabel=axis.label,
        ).plot(ax)
        show_time_zone(display.ax_, axis.time_zone)
        return display

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax = new_axes(1)[0] if ax is None else ax
        (self.line_,) = ax.plot(self.x, self.gamma, label="γ(x)")
        self.band_ = ax.axhspan(
            *self.allowed, color="tab:green", alpha=0.25, label="within λ's reach"
        )
        for end, label in zip(self.domain, ("domain", None), strict=False):
            ax.axvline(end, color="0.4", linestyle=":", label=label)
        ax.set(
            xlabel=self.xlabel, ylabel="noise variance / density", yscale="log", title=self.title
        )
        keep_text(ax)
        draw_legend(ax, [])
        self.ax_, self.figure_ = ax, ax.figure
        return self
