"""What `derivative` and `difference` return: linear functions of a fit, with their errors."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils.validation import check_is_fitted

from .._data._missing import Imputations
from .._model._contrasts import FitDifference
from .._model._fit import Contrast
from .._utils._arrays import Array
from .._utils._lazy import lazy
from ._answers import finite, warn_without_residuals
from ._base import FittedSmoother, on_own_threads
from ._settings import check_confidence_level, check_option


class FittedContrast:
    """A linear function of a fitted regressor. A subclass fills in the methods that raise."""

    estimator: FittedSmoother

    @on_own_threads
    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Return the estimate.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points. Outside the training range the regressor's `extrapolation` applies.
        return_std : bool, default=False
            Whether to return the standard error too.

        Returns
        -------
        value : ndarray of shape (n_queries,)
            The estimate.
        std : ndarray of shape (n_queries,)
            Its standard error. Only with `return_std`.
        """
        at, unit = self._prepare(X)
        value = self._contrast.mean(at.points)
        if not return_std:
            return finite(at.mean(value) * unit).clip(*self._range)
        warn_without_residuals(self.estimator._full_fit())
        value, variance = at.mix(value, self._contrast.variance(at.points))
        return finite(value * unit).clip(*self._range), finite(np.sqrt(variance) * unit)

    @on_own_threads
    def predict_interval(
        self, X: ArrayLike, confidence_level: float = 0.95, kind: str = "pointwise"
    ) -> Array:
        """Return intervals that allow for the noise and for the bias.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        confidence_level : float, default=0.95
            The coverage, between 0 and 1.
        kind : {"pointwise", "simultaneous"}, default="pointwise"
            Whether the truth is covered at a point, or over the whole training range.

        Returns
        -------
        ndarray of shape (n_queries, 2)
            The lower and the upper ends.
        """
        check_option("kind", kind, ("pointwise", "simultaneous"))
        check_confidence_level(confidence_level)
        at, unit = self._prepare(X)
        warn_without_residuals(self.estimator._full_fit())
        value = self._contrast.mean(at.points)
        half = at.mean(self._contrast.half_width(at.points, confidence_level, kind))
        half = np.hypot(half, special.ndtri((1 + confidence_level) / 2) * np.sqrt(at.spread(value)))
        ends = (at.mean(value)[:, None] + half[:, None] * [-1, 1]) * unit[:, None]
        return finite(ends).clip(*self._range)

    @property
    def _range(self) -> tuple[float, float]:
        """The values that a constraint leaves possible."""
        return -np.inf, np.inf

    @property
    def n_jobs(self) -> int | None:
        """The regressor's threads."""
        return self.estimator.n_jobs

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @lazy
    def _contrast(self) -> Contrast:
        return self._make_contrast()

    def _make_contrast(self) -> Contrast:
        raise NotImplementedError

    def _prepare(self, X: Any) -> tuple[Imputations, Array]:
        """Return the points in the fit's units, and the factor that converts each result."""
        raise NotImplementedError


class Derivative(FittedContrast):
    """The first or second derivative of a fitted regressor's mean, along one feature.

    Make one with the regressor's `derivative`. It is per unit of X, and per second for dates and
    durations. Fitting the regressor again does not change it.

    Parameters
    ----------
    estimator : regressor
        A fitted skvs regressor.
    feature : int or str, default=0
        The feature, by position or name.
    order : {1, 2}, default=1
        The slope, or the curvature.

    Examples
    --------
    >>> import numpy as np
    >>> from skvs import ConvexCombination
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-2, 2, (1000, 1))
    >>> slope = ConvexCombination().fit(X, X[:, 0] ** 2 + rng.normal(size=1000)).derivative()
    >>> low, high = slope.predict_interval([[-1], [0], [1]], kind="simultaneous").T
    >>> (low > 0).tolist()  # where it rises for sure
    [False, False, True]
    """

    # Pickles name the public place.
    __module__ = "skvs"
    feature: int
    order: int

    def __init__(self, estimator: FittedSmoother, feature: int | str = 0, order: int = 1) -> None:
        sample, position = estimator._full_fit().sample, estimator._features.position(feature)
        if not (isinstance(order, Integral) and order in (1, 2)):
            raise ValueError(f"order must be 1 or 2, got {order!r}.")
        if sample.n_levels[position] or not np.ptp(sample.X[:, position]):
            raise ValueError(
                f"Feature {feature!r} is categorical or constant, and has no derivative."
            )
        self.estimator, self.feature, self.order = estimator._snapshot(), position, int(order)

    def __repr__(self) -> str:
        return f"Derivative({self.estimator!r}, feature={self.feature}, order={self.order})"

    def _make_contrast(self) -> Contrast:
        return self.estimator._full_fit().slope(self.feature, self.order)

    @property
    def _range(self) -> tuple[float, float]:
        direction = self.estimator._full_fit().directions[self.feature] * (self.order == 1)
        return 0.0 if direction > 0 else -np.inf, 0.0 if direction < 0 else np.inf

    def _prepare(self, X: Any) -> tuple[Imputations, Array]:
        rule = self.estimator.extrapolation
        fit, at = self.estimator._prepare(X, anywhere=rule == "constant", complete_in=self.feature)
        sample, along = fit.sample, at.mean(at.points[:, self.feature])
        unit = sample.y_scale / sample.x_scale[self.feature] ** self.order
        # Past the ends the fit may be flat or straight.
        inside = np.clip(along, *(end[self.feature] for end in sample.bounds))
        outside = np.abs(along - inside) > 1e-14
        is_straight = self.order == 2 and not self._contrast.bends_outside
        return at, unit * ~(outside & (rule == "constant" or is_straight))


class Difference(FittedContrast):
    """A fitted regressor's mean at a point, less that with some features set to a reference.

    Make one with the regressor's `difference`. Its errors allow for the rows that both fits share.
    Fitting the regressor again does not change it.

    Parameters
    ----------
    estimator : regressor
        A fitted skvs regressor.
    reference : mapping
        From features, by position or name, to their values.

    Examples
    --------
    >>> import numpy as np
    >>> from skvs import ConvexCombination
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([rng.random(1000), rng.integers(2, size=1000)])
    >>> y = 3 * X[:, 1] * X[:, 0] ** 2 + rng.normal(size=1000)
    >>> effect = ConvexCombination().fit(X, y).difference({1: 0})
    >>> low, high = effect.predict_interval([[0.1, 1], [0.9, 1]], kind="simultaneous").T
    >>> (low > 0).tolist()  # where the groups differ for sure
    [False, True]
    """

    __module__ = "skvs"

    def __init__(self, estimator: FittedSmoother, reference: Mapping[Any, Any]) -> None:
        check_is_fitted(estimator)
        if not (isinstance(reference, Mapping) and reference):
            raise ValueError(f"reference must map some features to values, got {reference!r}.")
        self.estimator, self.reference = estimator._snapshot(), dict(reference)
        # A bad reference fails here, and not in `predict`.
        self._make_contrast()

    def __repr__(self) -> str:
        return f"Difference({self.estimator!r}, {self.reference!r})"

    def _make_contrast(self) -> Contrast:
        fit, features = self.estimator._full_fit(), self.estimator._features
        row, chosen = np.zeros((1, features.count)), list(map(features.position, self.reference))
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"reference names a feature twice: {self.reference!r}.")
        row[0, chosen] = list(map(features.read_value, chosen, self.reference.values()))
        owners = [*range(features.count), *features.missing.owners]
        columns = np.flatnonzero(np.isin(owners, chosen))
        values = fit.sample.standardize(features.missing.fill(row))[0, columns]
        inside = values.clip(*(end[columns] for end in fit.sample.bounds))
        rule = self.estimator.extrapolation
        if rule == "error" and np.abs(values - inside).max() > 1e-14:
            raise ValueError(
                f"The reference {self.reference!r} lies outside the training range, and "
                "extrapolation='error'. Use 'linear' or 'constant'."
            )
        return FitDifference(fit, columns, values if rule == "linear" else inside)

    def _prepare(self, X: Any) -> tuple[Imputations, Array]:
        fit, at = self.estimator._prepare(X)
        return at, np.full(len(at.mean(at.points[:, 0])), fit.sample.y_scale)
