"""Tells whether the weight λ(x) alone can make the variance constant."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ._data._containers import column_names, is_dask
from ._data._features import Features
from ._estimator._base import TabularEstimator
from ._estimator._dask import map_blocks
from ._estimator._settings import check_domain, check_option, data_settings
from ._estimator._setup import set_up
from ._model.rules._feasibility import Verdict, check_feasibility
from ._paper._shares import weight_from_share
from ._utils._arrays import Array
from ._utils._messages import warn
from ._utils._threads import one_blas_thread
from .design import Design
from .exceptions import InfeasibleError
from .kernels import Kernel, variance_factor

__all__ = ["FeasibilityChecker", "InfeasibleError"]

_DIAGNOSTICS = ("gamma", "skew_weight", "feasible")


class FeasibilityChecker(TransformerMixin, TabularEstimator):
    """Check whether max γ / min γ ≤ max V / min V, where γ(x) = σ²(x) / f(x).

    Only then can `VSWeightingCC` hold the variance constant with one bandwidth (Nishida's
    Proposition 1). On a table a window holds a number of neighbours, so there γ is the noise times
    what else makes the variance of the default fit uneven. As a transformer it passes X on, so it
    can be a gate in a pipeline.

    Parameters
    ----------
    kernel : str or Kernel, default="gaussian"
        The kernel, which sets max V / min V.
    domain : (low, high), one such pair a feature, or None, default=None
        Where the variance must be constant. None is the central 90% of the data, or the oracle's
        support.
    output : {"passthrough", "diagnostics"}, default="passthrough"
        Whether `transform` returns X, or the columns `gamma`, `skew_weight` and `feasible`.
    on_infeasible : {"ignore", "warn", "raise"}, default="ignore"
        What `fit` does if the answer is no. "raise" raises `InfeasibleError`.
    oracle : Design or None, default=None
        The known noise variance and density, for one feature.
    weight_type : {"auto", "frequency", "precision"}, default="auto"
        What weights and copies of a row say about the noise, as for the regressors.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        The categorical columns, as for the regressors.
    period : float, duration, one a feature, or None, default=None
        The features that lie on a circle, as for the regressors.

    Attributes
    ----------
    feasible_ : bool
        The verdict.
    conclusive_ : bool
        Whether the sample is large enough to trust the verdict.
    gamma_ratio_ : float
        max γ / min γ over the domain.
    gamma_ratio_range_ : (float, float)
        The ratios within about two standard errors of the estimate.
    kernel_ratio_ : float
        max V / min V.
    zeta_range_ : (float, float) or None
        The values that ζ = γ(x) V(λ(x)) can keep throughout. None if infeasible.
    feasible_kernels_ : list of str
        The named kernels under which the data are feasible, the most tolerant first.
    domain_ : ndarray of shape (n_features, 2)
        The domain that was checked.
    weight_type_ : {"sampling", "frequency", "precision"}
        What the weights and copies were taken for.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had any.

    Examples
    --------
    >>> from skvs import FeasibilityChecker
    >>> from skvs.datasets import choi_hall_design
    >>> design = choi_hall_design()
    >>> checker = FeasibilityChecker(oracle=design).fit(*design.sample(100, random_state=0))
    >>> checker.feasible_, round(checker.gamma_ratio_, 4), round(checker.kernel_ratio_, 4)
    (True, 1.3598, 1.5238)
    """

    _fitted: Verdict
    _results = (
        "feasible_",
        "conclusive_",
        "gamma_ratio_",
        "gamma_ratio_range_",
        "kernel_ratio_",
        "zeta_range_",
        "feasible_kernels_",
        "domain_",
        "weight_type_",
    )

    def __init__(
        self,
        kernel: str | Kernel = "gaussian",
        domain: ArrayLike | None = None,
        output: str = "passthrough",
        on_infeasible: str = "ignore",
        oracle: Design | None = None,
        *,
        weight_type: str = "auto",
        categorical_features: str | ArrayLike | None = "from_dtype",
        period: Any = None,
    ) -> None:
        self.kernel = kernel
        self.domain = domain
        self.output = output
        self.on_infeasible = on_infeasible
        self.oracle = oracle
        self.weight_type = weight_type
        self.categorical_features = categorical_features
        self.period = period

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate γ(x) and reach the verdict.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The features. X and y may be Dask arrays or frames.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights count as repeated rows in the density; see `weight_type`.

        Returns
        -------
        self
            The fitted checker.
        """
        settings = data_settings(self, domain=self.domain)
        check_option("output", self.output, ("passthrough", "diagnostics"))
        check_option("on_infeasible", self.on_infeasible, ("ignore", "warn", "raise"))
        with one_blas_thread():
            setup = set_up(settings, X, y, sample_weight, None)
            domain = check_domain(settings, setup.features, setup.problem.sample)
            verdict = check_feasibility(setup.problem, domain, setup.features.count)
        if not verdict.feasible and self.on_infeasible == "raise":
            raise InfeasibleError(verdict.summary())
        if not verdict.feasible and self.on_infeasible == "warn":
            warn(verdict.summary())
        self._take_verdict(setup.features, verdict)
        return self

    def transform(self, X: ArrayLike) -> Any:
        """Return X, or with ``output="diagnostics"`` what stabilizing asks at each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        array-like
            X unchanged; or the columns `gamma`, `skew_weight` (the λ that gives the smallest
            common ζ, stopped at its limits) and `feasible` (1 if λ reaches that ζ, else 0).
        """
        check_is_fitted(self)
        if is_dask(X):
            self._check_names(X)
            shape = (len(_DIAGNOSTICS),)
            return X if self.output == "passthrough" else map_blocks(_diagnose, self, X, [shape])[0]
        if self.output == "passthrough":
            features = self._read(X)
            # Column names that `fit` did not see would contradict `get_feature_names_out`.
            is_frame = bool(column_names(X)) and hasattr(self, "feature_names_in_")
            # A copy, because set_output renames the columns of what it is given.
            return copy.copy(X) if is_frame or isinstance(X, np.ndarray) else features
        return _diagnose(self, X)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str or None, default=None
            Checked against the names seen in `fit`.

        Returns
        -------
        ndarray of str
            The names.
        """
        names = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        return names if self.output == "passthrough" else np.array(_DIAGNOSTICS, dtype=object)

    def summary(self) -> str:
        """Return the verdict and what to do about it, in a few lines.

        Returns
        -------
        str
            The text.
        """
        check_is_fitted(self)
        return self._fitted.summary()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _gamma_at(self, X: ArrayLike) -> tuple[Array, float, Array]:
        """Return γ at the rows, the largest γ that λ levels, and which rows are in the domain."""
        values, verdict = self._features.missing.fill(self._read(X)), self._fitted
        # A checker that a regressor made can fill in only the features that were missing in `fit`.
        for feature in range(self._features.count):
            self._features.check_complete(values, feature, "γ")
        gamma, inside = verdict.gamma_at(values)
        return gamma, verdict.highest * verdict.gamma_unit, inside

    def _take_verdict(self, features: Features, verdict: Verdict) -> None:
        attributes = {name: getattr(verdict, name[:-1]) for name in self._results}
        self._adopt(features, verdict, attributes)


def _diagnose(checker: FeasibilityChecker, X: ArrayLike) -> Array:
    gamma, top, _ = checker._gamma_at(X)
    can_rise = gamma * checker._fitted.kernel_ratio >= top * (1 - 1e-9)
    reached = (gamma <= top * (1 + 1e-9)) & can_rise
    n_skewed = checker._fitted.n_skewed
    share = variance_factor(checker._fitted.kernel, n_skewed).stabilizing_share(gamma, top)
    return np.column_stack([gamma, weight_from_share(share, n_skewed), reached])
