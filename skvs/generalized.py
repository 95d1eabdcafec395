"""Kernel regression for counts, amounts and shares, on a log or a logit scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._estimator._blocks import in_memory
from ._estimator._new_rows import ExposedRows
from ._estimator._regressor import KernelRegressor
from ._estimator._settings import central_levels, check_confidence_level, check_option
from ._estimator._summary import Summary, held_out_scores, summarize
from ._estimator._validation import check_weights
from ._linked._base import LinkedEstimator, fitting, link_at, link_interval, new_responses
from ._linked._finish import finish, with_responses
from ._linked._likelihood import Likelihood
from ._model._link import Link
from ._model._model import Model
from ._statistics.distributions._base import Distribution
from ._statistics.families import FAMILIES
from ._utils._arrays import Array

__all__ = ["GeneralizedRegressor"]


class GeneralizedRegressor(RegressorMixin, ExposedRows, LinkedEstimator):
    """One of the four regressors on a log or a logit scale, under the likelihood of a family.

    Effects multiply, and neither predictions nor intervals leave the family's range. With a
    variance-stabilizing regressor inside, the band has one relative width. On the training rows the
    fitted total is the observed one. `score` is R²; a deviance, such as the scorer
    "neg_mean_poisson_deviance", compares such fits better.

    Parameters
    ----------
    estimator : regressor or None, default=None
        The skvs regressor that smooths on the scale of the link. None is `ConvexCombination`.
        `robust`, `oracle` and ``weight_type="frequency"`` have no meaning there.
    family : {"poisson", "gamma", "tweedie", "binomial"}, default="poisson"
        For counts and rates, positive amounts, amounts with zeros, and shares or 0/1. The last
        has a logit link, and the others a log link.
    power : float, default=1.5
        With "tweedie", the variance is the mean to this power, from 1 to 3.
    max_iter : int, default=25
        The most rounds of the smoother, which starts from a trend of greatest penalized likelihood.
    tol : float, default=0.03
        The rounds end once another would move the fit by about this many standard errors, or
        once they bring no gain.

    Attributes
    ----------
    estimator_ : regressor
        The fit on the scale of the link. Its `derivative` is a relative slope, and its
        `difference` the logarithm of a rate ratio or an odds ratio.
    dispersion_ : float
        The variance of a y of weight 1, over what the family says. For whole numbers of events
        it is 1 unless the data speak against that.
    seasons_ : list of ndarray
        The periods of each feature's seasons.
    cluster_features_ : list
        The columns that tell any clusters of rows, by name or position.
    n_iter_ : int
        The number of rounds.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from skvs import GeneralizedRegressor
    >>> rng = np.random.default_rng(0)
    >>> X, exposure = rng.random((2000, 1)), rng.uniform(0.5, 2, 2000)
    >>> claims = rng.poisson(exposure * np.exp(2 * X[:, 0]))
    >>> model = GeneralizedRegressor().fit(X, claims / exposure, sample_weight=exposure)
    >>> model.predict([[0.0], [0.7]]).round()
    array([1., 4.])
    """

    _fitted: Link
    estimator_: KernelRegressor
    dispersion_: float

    def __init__(
        self,
        estimator: KernelRegressor | None = None,
        *,
        family: str = "poisson",
        power: float = 1.5,
        max_iter: int = 25,
        tol: float = 0.03,
    ) -> None:
        self.estimator = estimator
        self.family = family
        self.power = power
        self.max_iter = max_iter
        self.tol = tol

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the mean of y, and the spread of new rows about it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The features, in any form that the inner regressor takes but Dask.
        y : array-like of shape (n_samples,)
            The response: events over their exposure, an amount, or successes over their trials.
        sample_weight : array-like of shape (n_samples,), default=None
            The exposure, or the number of trials.
        groups : array-like of shape (n_samples,), default=None
            A label for each row. Predictions are for the mean over groups.

        Returns
        -------
        self
            The fitted estimator.
        """
        family = FAMILIES[check_option("family", self.family, tuple(FAMILIES))].of(self.power)
        settings = self._settings(X, y, sample_weight, groups)
        if settings.weight_type == "frequency":
            raise ValueError(
                "weight_type='frequency' has no meaning in GeneralizedRegressor: weights are "
                "exposures."
            )
        settings, inner = replace(settings, weight_type="precision"), self._inner()
        with fitting(inner, settings.owner):
            scoring, sample = self._scoring(settings, X, y, sample_weight, groups)
            rows = scoring.given.rows[sample.order]
            family.check_range(rows.y)
            likelihood = Likelihood.of_exposures(family, sample, rows.y, rows.weights)
            best, progress = scoring.run(likelihood)
            found = finish(inner, scoring, likelihood, best)
            link, dispersion = with_responses(likelihood, found, best)
        n_rounds = self._count_rounds([progress])
        attributes = {"estimator_": found.estimator, "dispersion_": dispersion, "n_iter_": n_rounds}
        self._adopt(found.estimator._features, link, attributes)
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Return the fitted mean of y.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_queries,)
            The fit, in the units of y.
        """
        check_is_fitted(self)
        link = self._fitted
        return link.family.mean(link_at(self.estimator_, link, self._read(X)).linear)

    def predict_interval(
        self,
        X: ArrayLike,
        confidence_level: float = 0.95,
        kind: str = "pointwise",
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """Return intervals for the mean of y, or for a new y.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        confidence_level : float, default=0.95
            The coverage, between 0 and 1.
        kind : {"pointwise", "simultaneous", "prediction"}, default="pointwise"
            What is covered: the mean at a point; the mean over the whole training range; or a new
            y, between two of `predict_quantiles`.
        sample_weight : array-like of shape (n_queries,), default=None
            The exposure or the number of trials of each new y, 1 by default. The mean does not
            depend on it.

        Returns
        -------
        ndarray of shape (n_queries, 2)
            The lower and the upper ends, in the units of y.
        """
        check_is_fitted(self)
        check_option("kind", kind, ("pointwise", "simultaneous", "prediction"))
        check_confidence_level(confidence_level)
        if kind == "prediction":
            return self.predict_quantiles(X, central_levels(confidence_level), sample_weight)
        link, values = self._fitted, self._read(X)
        ends = link_interval(self.estimator_, link, values, confidence_level, kind)[1]
        return link.family.mean(ends)

    def summary(self) -> Summary:
        """Return which features matter, and how.

        The tests allow for the terms having been chosen on the same rows. They are on the scale of
        the link.

        Returns
        -------
        Summary
            It prints as a table, and its `to_dict` has the columns.
        """
        check_is_fitted(self)
        link, head = self._fitted, {"dispersion": self.dispersion_}
        if link.explained is not None:
            scores = link.explained, link.known_explained
            head |= held_out_scores(self._smoothers, "deviance explained", *scores)
        name, scale = link.family.name, link.family.labels.link
        title = f"{type(self).__name__}, {name} family, on the {scale} scale"
        return summarize(title, [self.estimator_], head)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    @property
    def _smoothers(self) -> list[KernelRegressor]:
        return [self.estimator_]

    def _with_model(self, change: Callable[[Model], Model]) -> Self:
        twin = self._snapshot()
        twin.estimator_ = self.estimator_._with_model(change)
        return twin

    def _new_rows(self, X: Any, exposure: Any = None) -> Distribution:
        check_is_fitted(self)
        if self._fitted.responses is None:
            raise ValueError(
                "This model was saved by a release that did not measure the spread of a new y. Fit "
                "it again."
            )
        values = self._read(X)
        exposure = check_weights(in_memory(1.0 if exposure is None else exposure), len(values))
        if not exposure.all():
            raise ValueError("sample_weight must be above zero: a y without exposure has no value.")
        return new_responses(self.estimator_, self._fitted, values, exposure)
