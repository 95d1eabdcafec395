"""Kernel classification: smooth probabilities, with intervals."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from ._data._sample import Sample
from ._estimator._regressor import KernelRegressor
from ._estimator._settings import check_confidence_level, check_option
from ._estimator._summary import Summary, held_out_scores, summarize
from ._estimator._validation import read_labels
from ._linked._base import LinkedEstimator, fitting, link_at, link_interval
from ._linked._classes import fit_classes
from ._model._coupling import Classes
from ._model._model import Model
from ._utils._arrays import Array

__all__ = ["KernelClassifier"]

# Clusters are looked for in so many classes.
_SEARCHED_CLASSES = 3


class KernelClassifier(ClassifierMixin, LinkedEstimator):
    """Probabilities of two classes or more, from one of the four regressors on a logit scale.

    Each class is fitted against the rest under the binomial likelihood. With more than two, the
    chances are then coupled on held-out rows, so that they add up to 1.

    Parameters
    ----------
    estimator : regressor or None, default=None
        The skvs regressor that smooths on the logit scale. None is `ConvexCombination`. Its
        parameters say which features are categorical or cyclic, and its `n_jobs` fits that many
        classes at once. `robust` and `oracle` have no meaning there.
    max_iter : int, default=25
        The most rounds of the smoother, which starts from a trend of greatest penalized likelihood.
    tol : float, default=0.03
        The rounds end once another would move the fit by about this many standard errors, or
        once they bring no gain.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    estimators_ : list of regressors
        The fit of each class against the rest, on the logit scale. Two classes have one, for the
        second class. Its `difference` is the logarithm of an odds ratio.
    seasons_ : list of ndarray
        The periods of each feature's seasons.
    cluster_features_ : list
        The columns that tell any clusters of rows, by name or position.
    n_iter_ : int
        The most rounds that a class took.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from skvs import KernelClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((1000, 1))
    >>> y = np.where(rng.random(1000) < np.sin(3 * X[:, 0]), "yes", "no")
    >>> model = KernelClassifier().fit(X, y)
    >>> model.predict([[0.02], [0.5]]).tolist()
    ['no', 'yes']
    >>> model.predict_interval([[0.02], [0.5]]).shape
    (2, 2, 2)
    """

    _fitted: Classes
    classes_: Array
    estimators_: list[KernelRegressor]

    def __init__(
        self, estimator: KernelRegressor | None = None, *, max_iter: int = 25, tol: float = 0.03
    ) -> None:
        self.estimator = estimator
        self.max_iter = max_iter
        self.tol = tol

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the chance of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The features, in any form that the inner regressor takes but Dask.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : array-like of shape (n_samples,), default=None
            As in the regressors: weights count as repeated rows, their scale does not matter, and
            a weight of zero drops the row. They are not numbers of trials.
        groups : array-like of shape (n_samples,), default=None
            A label for each row. Probabilities are for the mean over groups.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings, inner = self._settings(X, y, sample_weight, groups), self._inner()
        labels, codes = read_labels(settings.owner, y, sample_weight)
        with fitting(inner, settings.owner):
            scoring, sample = self._scoring(settings, X, codes, sample_weight, groups)
            if len(labels) < 2:
                raise ValueError(
                    f"{settings.owner} needs samples of at least 2 classes in the data, but the "
                    f"data contains only one class: {labels.tolist()[0]!r}."
                )
            if len(labels) > 2 and scoring.given.restrictions.directions is not None:
                raise ValueError(
                    f"monotonic_cst needs two classes, and y has {len(labels)}: the chances add up "
                    "to 1, so they cannot all rise."
                )
            estimators, classes, progress = fit_classes(inner, scoring, sample, codes[sample.order])
        n_rounds = self._count_rounds(progress)
        attributes = {"classes_": labels, "estimators_": estimators, "n_iter_": n_rounds}
        self._adopt(estimators[0]._features, classes, attributes)
        return self

    def decision_function(self, X: ArrayLike) -> Array:
        """Return the logit of the second of two classes, or else each class's log probability.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_queries,) or (n_queries, n_classes)
            The scores. The greatest is that of the predicted class.
        """
        logits = self._logits(X)
        return self._fitted.log_probabilities(logits) if self._fitted.coupling else logits[:, 0]

    def predict(self, X: ArrayLike) -> Array:
        """Return the likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_queries,)
            The labels.
        """
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_queries, n_classes)
            One column for each of `classes_`. Each row adds up to 1.
        """
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: ArrayLike) -> Array:
        """Return the logarithm of `predict_proba`.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_queries, n_classes)
            One column for each of `classes_`.
        """
        logits = self._logits(X)
        return self._fitted.log_probabilities(logits)

    def predict_interval(
        self, X: ArrayLike, confidence_level: float = 0.95, kind: str = "pointwise"
    ) -> Array:
        """Return intervals for the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        confidence_level : float, default=0.95
            The coverage for each class, between 0 and 1.
        kind : {"pointwise", "simultaneous"}, default="pointwise"
            Whether a probability is covered at a point, or over the whole training range.

        Returns
        -------
        ndarray of shape (n_queries, n_classes, 2)
            The lower and the upper ends.
        """
        check_is_fitted(self)
        check_option("kind", kind, ("pointwise", "simultaneous"))
        check_confidence_level(confidence_level)
        values, pairs = self._read(X), zip(self.estimators_, self._fitted.links, strict=True)
        found = [link_interval(*pair, values, confidence_level, kind) for pair in pairs]
        logits, ends = (np.stack(part, axis=1) for part in zip(*found, strict=True))
        return self._fitted.intervals(logits, ends)

    def summary(self) -> Summary:
        """Return which features matter, and how.

        The tests allow for the terms having been chosen on the same rows. With more than two
        classes, a feature matters if it does to the logit of any.

        Returns
        -------
        Summary
            It prints as a table, and its `to_dict` has the columns.
        """
        check_is_fitted(self)
        title = f"{type(self).__name__}, {len(self.classes_)} classes, on the logit scale"
        classes = self._fitted
        head = {"log loss of a constant": classes.entropy}
        scores = classes.log_loss, classes.known_log_loss
        head |= held_out_scores(self._smoothers, "log loss", *scores)
        return summarize(title, self.estimators_, head)

    @property
    def _smoothers(self) -> list[KernelRegressor]:
        return self.estimators_

    def _with_model(self, change: Callable[[Model], Model]) -> Self:
        twin = self._snapshot()
        twin.estimators_ = [one._with_model(change) for one in self.estimators_]
        return twin

    def _responses(self, sample: Sample) -> Iterator[Sample]:
        """Yield the indicators of the commonest classes. The codes of classes have no order."""
        rows = sample.rows
        codes, place = np.unique(rows.y, return_inverse=True)
        common = np.argsort(-np.bincount(place, rows.weights).round(9), kind="stable")
        for code in common[: min(len(codes) - 1, _SEARCHED_CLASSES)]:
            yield sample.without(rows.y - (place == code))

    def _logits(self, X: Any) -> Array:
        check_is_fitted(self)
        values, pairs = self._read(X), zip(self.estimators_, self._fitted.links, strict=True)
        return np.column_stack([link_at(*pair, values).linear for pair in pairs])


def class_index(classes: Array, target: Any) -> int:
    """Return the place of the class that is asked for. None stands for the second of two."""
    if target is None and len(classes) == 2:
        return 1
    if target not in (labels := classes.tolist()):
        raise ValueError(f"target must be one of the classes {labels}, got {target!r}.")
    return int(labels.index(target))
