"""What a fit says on average: the effect of a feature, and the mean over some rows."""

from collections.abc import Callable
from typing import Any, Final

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ._data._containers import as_list
from ._data._given_column import GivenColumn
from ._effects._means import means_over_rows
from ._effects._partial import at_many_values, partial_effects
from ._effects._varied import Grid, Rows, row_shares
from ._estimator._blocks import in_memory
from ._estimator._settings import check_confidence_level, check_option
from ._model._averages import Averages
from ._utils._arrays import Array, evenly_spaced
from ._utils._messages import aligned
from .intervals import regressor_inside

__all__ = ["average", "partial_effect"]

_GRID_SIZE: Final = 50
_MOST_VALUES: Final = 10_000
_PRINTED_ROWS: Final = 12


class _Values(np.ndarray):
    """An effect's values, which can also be called as the dictionary's method that they hide."""

    of_dictionary: Callable[[], Any]

    def __call__(self, *frame: Any) -> Any:
        # pandas calls any callable that is assigned to a frame, with that frame.
        return np.asarray(self) if frame else self.of_dictionary()

    def __array_wrap__(self, array: Array, *_: Any, **__: Any) -> Any:
        return np.asarray(array)[()]

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _Effect(Bunch):
    """A `Bunch` whose `values` are its entry of that name, and still serve as a dictionary's."""

    @property
    def values(self) -> Array:
        values = np.asarray(self["values"]).view(_Values)
        values.of_dictionary = super().values
        return values

    def __repr__(self) -> str:
        columns = np.stack([self.effect, self.std, *np.moveaxis(self.interval, -1, 0)], axis=-1)
        has_classes = columns.ndim == 3
        cells = [["value", *["class"] * has_classes, "effect", "std", "low", "high"]]
        for place, *of_class in np.ndindex(columns.shape[:-1]):
            value = self["values"][place]
            label = f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)
            numbers = (f"{number:.4g}" for number in columns[(place, *of_class)])
            cells.append([label, *map(str, of_class), *numbers])
        head, *rows = cells
        shown = [rows[index] for index in evenly_spaced(len(rows), _PRINTED_ROWS)]
        note = f"\n({len(shown)} of {len(rows)} rows)" * (len(shown) < len(rows))
        return aligned([head, *shown], ">" * len(head)) + note


def partial_effect(
    estimator: Any,
    X: ArrayLike,
    feature: int | str,
    *,
    values: ArrayLike | None = None,
    reference: Any = None,
    confidence_level: float = 0.95,
    kind: str = "pointwise",
    sample_weight: ArrayLike | None = None,
) -> Bunch:
    """Return how the fit changes with one feature, on average over the rows of X.

    The feature is set to each value in all rows. The rows count as fixed. An effect is causal only
    if the features hold all that bears both on this one and on y.

    Parameters
    ----------
    estimator : estimator
        A fitted skvs regressor or classifier, also inside a pipeline, a search, a `FrozenEstimator`
        or a `TransformedTargetRegressor`.
    X : array-like of shape (n_rows, n_features)
        The rows to average over. If the values times the rows pass some thousands, a calibrated
        sample of the rows is used. The small error that this adds is part of `std`.
    feature : int or str
        A column of X, by position or name.
    values : array-like of shape (n_values,) or None, default=None
        The feature's values. None is a grid over its range in X, or its levels.
    reference : value or None, default=None
        The value whose fit is subtracted. None subtracts the mean over the feature's values in X.
    confidence_level : float, default=0.95
        The coverage, between 0 and 1.
    kind : {"pointwise", "simultaneous"}, default="pointwise"
        Whether the effect is covered at each value, or at all of them at once.
    sample_weight : array-like of shape (n_rows,), default=None
        The weight of each row in the average, such as a survey's.

    Returns
    -------
    Bunch
        `values`, and `effect` and `std` of shape (n_values,), `interval` of shape (n_values, 2),
        and `covariance` of shape (n_values, n_values), whose diagonal is `std` squared. Those two
        hold the noise and the bias. The interval lies about the estimate that undoes the fit's
        shrinkage, so `effect` need not be its middle. With a link, all are on its scale. With more
        than two classes, that is the logit of each one's `predict_proba`, and all but `values`
        gain an axis for the classes: the second, or the last of `covariance`.

    Examples
    --------
    >>> import numpy as np
    >>> import skvs
    >>> rng = np.random.default_rng(0)
    >>> age = rng.random(1000)
    >>> X = np.column_stack([age, rng.random(1000) < age])
    >>> y = 4 * age**2 + X[:, 1] + 0.3 * rng.normal(size=1000)
    >>> found = skvs.partial_effect(skvs.ConvexCombination().fit(X, y), X, 1, reference=0)
    >>> found.effect.round(1)
    array([0., 1.])
    """
    check_option("kind", kind, ("pointwise", "simultaneous"))
    check_confidence_level(confidence_level)
    rows = Rows(estimator, X, sample_weight)
    position = rows.position(feature)
    grid = Grid(rows, position, _GRID_SIZE) if values is None or reference is None else None
    listed = _listed(grid.values if grid and values is None else values)
    shown = grid.values if grid and values is None else np.asarray(values)
    if len(listed) > _MOST_VALUES:
        raise ValueError(
            f"This is too large: the covariance of an effect at {len(listed):,} values takes "
            f"{8e-9 * len(listed) ** 2:,.1f} GB, and the limit is {_MOST_VALUES:,} values."
        )

    def effects_at(listed: list[Any]) -> list[Averages]:
        own = np.eye(len(listed))
        if not grid or reference is not None:
            listed, contrasts = [*listed, reference], np.column_stack([own, -np.ones(len(own))])
        elif values is None:
            contrasts = own - grid.shares
        else:
            listed = [*listed, *grid.values]
            contrasts = np.hstack([own, np.tile(-grid.shares, (len(own), 1))])
        return partial_effects(rows, {position: listed}, contrasts)

    has_levels = GivenColumn(rows.columns[position]).has_levels or (
        rows.is_direct and position in rows.inner.model._features.levels
    )
    found = effects_at(listed) if has_levels else at_many_values(effects_at, listed)
    effect, std = _by_class([one.mean for one in found]), _by_class([one.std for one in found])
    interval = _by_class([one.interval(confidence_level, kind) for one in found])
    covariance = _by_class([one.covariance for one in found], axis=2)
    return _Effect(values=shown, effect=effect, std=std, interval=interval, covariance=covariance)


def average(
    estimator: Any,
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    confidence_level: float = 0.95,
) -> Bunch:
    """Return the mean of what `predict` gives over the rows of X, with its interval.

    The errors of the rows partly cancel, so this is far narrower than each row's own interval. The
    rows count as fixed.

    Parameters
    ----------
    estimator : estimator
        A fitted skvs regressor, or its `Derivative` or `Difference`, also inside a pipeline, a
        search, a `FrozenEstimator` or a `TransformedTargetRegressor`. For a classifier, the mean is
        that of the second class's probability, or with more than two that of each.
    X : array-like of shape (n_rows, n_features)
        The rows.
    sample_weight : array-like of shape (n_rows,), default=None
        The weight of each row, such as its exposure.
    confidence_level : float, default=0.95
        The coverage, between 0 and 1.

    Returns
    -------
    Bunch
        `mean`, `std`, and `interval` of shape (2,), in the units of `predict`. `std` holds the
        noise and the bias. With more than two classes, each has a first axis for them.

    Examples
    --------
    >>> import numpy as np
    >>> import skvs
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((1000, 2))
    >>> model = skvs.ConvexCombination().fit(X, 3 * X[:, 0] ** 2 + 0.1 * rng.normal(size=1000))
    >>> round(skvs.average(model.derivative(0), X).mean)
    3
    """
    check_confidence_level(confidence_level)
    inner = regressor_inside(estimator, in_memory(X))
    share = row_shares(sample_weight, np.shape(inner.rows)[0])
    found = means_over_rows(inner, share, confidence_level)
    parts = found[0] if len(found) == 1 else map(np.array, zip(*found, strict=True))
    return Bunch(**dict(zip(found[0]._fields, parts, strict=True)))


def _listed(values: Any) -> list[Any]:
    if np.ndim(values) != 1 or not len(values):
        raise ValueError(f"values must be None or a list of the feature's values, got {values!r}.")
    return as_list(values)


def _by_class(parts: list[Array], axis: int = 1) -> Array:
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=axis)
