"""Kernel regression for counts, amounts and shares, on a log or a logit scale."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Final, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from ._arrays import Array
from ._estimator._base import TabularEstimator
from ._estimator._blocks import in_memory, is_dask
from ._estimator._regressor import KernelRegressor
from ._estimator._settings import Settings, check_option
from ._messages import warn
from ._scoring._families import get_family, inverse_link
from ._scoring._iteration import Scoring
from ._scoring._rows import ScoredRows
from ._threads import one_blas_thread
from .regressors import ConvexCombination

__all__ = ["GeneralizedRegressor"]

# On a log scale, an upper end that lies farther than this from the fit grows only as the logarithm
# of that distance, as a score interval does. Else a stretch of zeros would allow any rate at all.
_PLAIN_REACH: Final = 3.0


class GeneralizedRegressor(RegressorMixin, TabularEstimator):
    """One of the four regressors on a log or a logit scale, fitted by local scoring.

    Effects multiply, and neither predictions nor intervals leave the family's range. With a
    variance-stabilizing regressor inside, the band has one relative width.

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
        The most rounds.
    tol : float, default=0.03
        The rounds end once another would move the fit by about this many standard errors, or
        once three in a row bring no gain.

    Attributes
    ----------
    estimator_ : regressor
        The last fit, on the scale of the link. Its `derivative` is a relative slope, and its
        `difference` the logarithm of a rate ratio or an odds ratio.
    dispersion_ : float
        The variance of a y of weight 1, over what the family says. For whole numbers of events
        it is 1 unless the data speak against that.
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

    # The family of the fit, which `set_params` does not change, and what its rows resolve.
    _fitted: dict[str, Any]
    estimator_: KernelRegressor
    # Groups that are meant for a splitter are not ours, unless `set_fit_request` says so.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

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
        """Fit the regressor to a working response, until that settles.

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
        family, inner = get_family(self.family, self.power), self._inner()
        if not (isinstance(self.max_iter, Integral) and self.max_iter >= 1):
            raise ValueError(f"max_iter must be an integer of at least 1, got {self.max_iter!r}.")
        if not (isinstance(self.tol, Real) and self.tol >= 0):
            raise ValueError(f"tol must be a number of at least 0, got {self.tol!r}.")
        if y is None:
            raise ValueError(
                "GeneralizedRegressor requires y to be passed, but the target y is None."
            )
        if any(map(is_dask, (X, y, sample_weight, groups))):
            raise ValueError(
                "GeneralizedRegressor needs all rows in memory, and got a Dask collection. Call "
                "compute() on it first."
            )
        settings = self._settings(inner)
        with one_blas_thread():
            rows = ScoredRows(settings, family, X, y, sample_weight, groups)
            found = Scoring(inner, settings, family, rows).run(self.max_iter, self.tol)
        if not found.has_settled:
            warn(
                f"Local scoring has not settled in max_iter={self.max_iter} rounds. Raise max_iter "
                "or tol, or give the inner regressor a bandwidth.",
                ConvergenceWarning,
            )
        attributes = {
            "estimator_": found.estimator,
            "dispersion_": found.dispersion,
            "n_iter_": found.n_rounds,
        }
        self._adopt(
            found.estimator._features,
            {"family": family.name, "resolved": rows.resolved()},
            attributes,
        )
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
        return inverse_link(self._fitted["family"], self.estimator_.predict(in_memory(X)))

    def predict_interval(
        self, X: ArrayLike, confidence_level: float = 0.95, kind: str = "pointwise"
    ) -> Array:
        """Return intervals for the mean of y.

        Parameters
        ----------
        X : array-like of shape (n_queries, n_features)
            The points.
        confidence_level : float, default=0.95
            The coverage, between 0 and 1.
        kind : {"pointwise", "simultaneous"}, default="pointwise"
            Whether the mean is covered at a point, or over the whole training range.

        Returns
        -------
        ndarray of shape (n_queries, 2)
            The lower and the upper ends, in the units of y.
        """
        check_is_fitted(self)
        check_option("kind", kind, ("pointwise", "simultaneous"))
        ends = self.estimator_.predict_interval(in_memory(X), confidence_level, kind)
        family, (low, high) = self._fitted["family"], self._fitted["resolved"]
        if family != "binomial":
            excess = np.maximum(np.diff(ends)[:, 0] / (2 * _PLAIN_REACH), 1.0)
            ends[:, 1] -= _PLAIN_REACH * (excess - 1 - np.log(excess))
        return inverse_link(family, ends.clip([-np.inf, low], [high, np.inf]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        if self.estimator is None or isinstance(self.estimator, KernelRegressor):
            tags.input_tags.allow_nan = get_tags(self._inner()).input_tags.allow_nan
        return tags

    def _inner(self) -> KernelRegressor:
        if self.estimator is None:
            return ConvexCombination()
        if not isinstance(self.estimator, KernelRegressor):
            raise ValueError(
                "estimator must be None, or one of LocalLinear, ConvexCombination, VSBandwidthCC "
                f"and VSWeightingCC, got {self.estimator!r}. A pipeline goes outside."
            )
        return self.estimator

    def _settings(self, inner: Any) -> Settings:
        settings = inner._settings()
        for is_used, name, reason in (
            (settings.robust, "robust=True", "it would set the events aside"),
            (settings.oracle is not None, "oracle", "it does not describe the working response"),
            (
                settings.weight_type == "frequency",
                "weight_type='frequency'",
                "weights are exposures",
            ),
        ):
            if is_used:
                raise ValueError(f"{name} has no meaning in GeneralizedRegressor: {reason}.")
        return replace(
            settings,
            owner=type(self).__name__,
            weight_type="precision",
            warns_of_gross_errors=False,
        )
