"""The four regressors. They differ in how they pick the bandwidth h(x) and the weight λ(x)."""

from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from ._estimator._docs import with_shared_docs
from ._estimator._fitting import FitResult
from ._estimator._regressor import KernelRegressor
from ._estimator._settings import Settings, check_option, check_skew_weight
from .feasibility import FeasibilityChecker

__all__ = ["ConvexCombination", "LocalLinear", "VSBandwidthCC", "VSWeightingCC"]


@with_shared_docs
@dataclass(eq=False, repr=False, kw_only=True)
class LocalLinear(KernelRegressor):
    """Local linear regression: at each x, a line fitted by kernel-weighted least squares.

    Its bias is of order h².

    Parameters
    ----------
    bandwidth : {"auto", "cv", "plugin"}, float or array-like, default="auto"
        h in K((X − x)/h), in the units of X: one number, or one a feature. "auto" is the most
        accurate rule; it varies h along one feature, adds a trend to several, and may improve
        between releases. "cv" is one cross-validated h a feature. "plugin" minimizes the AMISE, for
        one feature.
    kernel : str or Kernel, default="gaussian"
        One of ``skvs.kernels.KERNEL_NAMES``, or a `skvs.kernels.Kernel`.
    {shared parameters}

    Attributes
    ----------
    bandwidth_ : ndarray of shape (n_features,)
        The bandwidth, or its median where it varies. A feature that enters as a straight line has
        a million times its range.
    skew_weight_ : float
        Zero.
    amise_ : float
        The asymptotic mean integrated squared error. Only with "plugin".
    {shared attributes}

    Examples
    --------
    >>> from skvs import LocalLinear
    >>> model = LocalLinear().fit([[0], [1], [2], [3], [4]], [1, 3, 5, 7, 9])
    >>> model.predict([[2.5], [10]]).round(6)
    array([ 6., 21.])
    """


@with_shared_docs
@dataclass(eq=False, repr=False, kw_only=True)
class ConvexCombination(KernelRegressor):
    """Choi and Hall's convex combination of three local lines, whose bias is of order h⁴.

    The fit is [λ m̂(x; x − lh) + m̂(x; x) + λ m̂(x; x + lh)] / (1 + 2λ), where m̂(x; c) is the line
    fitted at c and evaluated at x, and l² = κ₂ (1 + 1/(2λ)). Several features are skewed one at a
    time. It is the most accurate of the four regressors.

    Parameters
    ----------
    bandwidth : {"auto", "cv", "plugin", "local"}, float or array-like, default="auto"
        As for `LocalLinear`. "local" minimizes the asymptotic MSE at each x, for one feature.
    skew_weight : {"mise", "variance"} or float, default="mise"
        λ: that of least error, that of least variance, or a number. On a table under the automatic
        bandwidth, held-out rows choose the first, and may choose 0.
    kernel : str or Kernel, default="gaussian"
        One of ``skvs.kernels.KERNEL_NAMES``, or a `skvs.kernels.Kernel`.
    boundary : {"clip", "none"}, default="clip"
        Whether the points x ± lh are held inside the training range. "none" is the papers' rule.
    {shared parameters}

    Attributes
    ----------
    bandwidth_ : ndarray of shape (n_features,)
        The bandwidth, or its median where it varies.
    skew_weight_ : float
        λ. Not set where it varies: with ``bandwidth="local", skew_weight="mise"``.
    amise_ : float
        The asymptotic mean integrated squared error. Only with "plugin" and "local".
    {shared attributes}

    Examples
    --------
    >>> from skvs import ConvexCombination
    >>> from skvs.datasets import make_choi_hall
    >>> X, y = make_choi_hall(1000, random_state=0)
    >>> model = ConvexCombination().fit(X, y)
    >>> mean, std = model.predict([[0.25], [0.5]], return_std=True)
    >>> round(model.skew_weight_, 2), mean.shape
    (0.15, (2,))
    """

    skew_weight: str | float = "mise"
    boundary: str = "clip"

    def _settings(self) -> Settings:
        return replace(
            super()._settings(),
            takes_plain_rules=True,
            clip=_clips(self.boundary),
            skew_weight=check_skew_weight(self.skew_weight),
        )


@with_shared_docs
@dataclass(eq=False, repr=False, kw_only=True)
class VSBandwidthCC(KernelRegressor):
    """The convex combination, with a bandwidth h(x) that makes its variance constant.

    The variance is about γ(x) V(λ) / (n h), with γ = σ²/f, so h(x) roughly follows γ(x).

    Parameters
    ----------
    bandwidth : {"auto", "cv", "plugin"}, float or array-like, default="auto"
        As for `LocalLinear`. A number is the bandwidth at a point of median γ.
    skew_weight : {"mise", "variance"} or float, default="mise"
        λ: that of least error, that of least variance, or a number. On a table under the automatic
        bandwidth, held-out rows choose the first, and may choose 0.
    kernel : str or Kernel, default="gaussian"
        One of ``skvs.kernels.KERNEL_NAMES``, or a `skvs.kernels.Kernel`.
    stabilization : {"exact", "ceiling", "asymptotic"}, default="exact"
        "exact" holds the finite-sample variance constant, and "asymptotic" its leading term, as in
        Nishida. "ceiling" only keeps it from passing the target, which intervals then use: the
        band has one width, and the curve is as smooth as `ConvexCombination`'s.
    domain : (low, high), one such pair a feature, or None, default=None
        Where the variance must be constant, whatever the bias. With None it is constant wherever
        that neither oversmooths nor interpolates; `local_parameters` tells where. Under
        "asymptotic", None is the central 90% of the data, or the oracle's support.
    boundary : {"clip", "none"}, default="clip"
        Whether the points x ± lh are held inside the training range. "none" is the papers' rule.
    {shared parameters}

    Attributes
    ----------
    bandwidth_ : ndarray of shape (n_features,)
        The bandwidth at a point of median γ.
    skew_weight_ : float
        λ.
    target_variance_ : float
        The variance of the fit wherever it is stabilized, or its ceiling.
    amise_ : float
        The asymptotic mean integrated squared error. Only with "plugin".
    {shared attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from skvs import VSBandwidthCC
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((2000, 1))
    >>> y = np.sin(6 * X[:, 0]) + (0.2 + X[:, 0]) * rng.normal(size=2000)
    >>> _, std = VSBandwidthCC().fit(X, y).predict([[0.2], [0.5], [0.8]], return_std=True)
    >>> bool(std.max() / std.min() < 1.02)
    True
    """

    skew_weight: str | float = "mise"
    stabilization: str = "exact"
    domain: ArrayLike | None = None
    boundary: str = "clip"

    def _settings(self) -> Settings:
        return replace(
            super()._settings(),
            clip=_clips(self.boundary),
            skew_weight=check_skew_weight(self.skew_weight),
            stabilization=_check_stabilization(self.stabilization),
            domain=self.domain,
        )


@with_shared_docs
@dataclass(eq=False, repr=False, kw_only=True)
class VSWeightingCC(KernelRegressor):
    """The convex combination, with a weight λ(x) that makes its variance constant.

    λ(x) solves γ(x) V(λ(x)) = ζ, with γ = σ²/f. V has a narrow range, so on most data the
    bandwidth has to help; `FeasibilityChecker` tells when it need not.

    Parameters
    ----------
    bandwidth : {"auto", "cv", "plugin"}, float or array-like, default="auto"
        As for `LocalLinear`. A number is the bandwidth at a point of median γ.
    objective : {"mise", "variance"}, default="mise"
        Whether ζ gives the least error, or the least variance at that bandwidth.
    kernel : str or Kernel, default="gaussian"
        One of ``skvs.kernels.KERNEL_NAMES``, or a `skvs.kernels.Kernel`.
    stabilization : {"exact", "ceiling", "asymptotic"}, default="exact"
        "exact" holds the finite-sample variance constant, and "asymptotic" its leading term, as in
        Nishida. "ceiling" only keeps it from passing the target, which intervals then use: the
        band has one width, and the curve is as smooth as `ConvexCombination`'s.
    domain : (low, high), one such pair a feature, or None, default=None
        Where the variance must be constant, as for `VSBandwidthCC`.
    on_infeasible : {"hybrid", "clip", "raise"}, default="hybrid"
        Where λ alone cannot do the job: "hybrid" lets the bandwidth do the rest; "clip" keeps one
        bandwidth, stops λ at its limits and warns; "raise" raises `InfeasibleError`.
    boundary : {"clip", "none"}, default="clip"
        Whether the points x ± lh are held inside the training range. "none" is the papers' rule.
    {shared parameters}

    Attributes
    ----------
    bandwidth_ : ndarray of shape (n_features,)
        The bandwidth wherever λ does the job alone.
    target_variance_ : float
        The variance of the fit wherever it is stabilized, or its ceiling.
    zeta_ : float
        ζ, which is n h times `target_variance_`.
    feasibility_ : FeasibilityChecker
        The fitted check of these data.
    amise_ : float
        The asymptotic mean integrated squared error. Only with "plugin".
    {shared attributes}

    Examples
    --------
    >>> from skvs import VSWeightingCC
    >>> from skvs.datasets import make_choi_hall
    >>> X, y = make_choi_hall(2000, random_state=0)
    >>> model = VSWeightingCC().fit(X, y)
    >>> band = model.predict_interval([[0.3], [0.5], [0.7]], kind="simultaneous")
    >>> width = band[:, 1] - band[:, 0]
    >>> bool(width.max() / width.min() < 1.02)
    True
    """

    objective: str = "mise"
    stabilization: str = "exact"
    domain: ArrayLike | None = None
    on_infeasible: str = "hybrid"
    boundary: str = "clip"

    def _settings(self) -> Settings:
        return replace(
            super()._settings(),
            clip=_clips(self.boundary),
            skew_weight=check_option("objective", self.objective, ("mise", "variance")),
            stabilization=_check_stabilization(self.stabilization),
            domain=self.domain,
            on_infeasible=check_option(
                "on_infeasible", self.on_infeasible, ("hybrid", "clip", "raise")
            ),
        )

    def _attributes(self, result: FitResult) -> dict[str, Any]:
        assert result.verdict is not None
        checker = FeasibilityChecker(
            self.kernel,
            self.domain,
            oracle=self.oracle,
            weight_type=self.weight_type,
            categorical_features=self.categorical_features,
            period=self.period,
        )
        checker._take_verdict(result.features, result.verdict)
        return {**result.attributes, "feasibility_": checker}


def _clips(boundary: str) -> bool:
    return check_option("boundary", boundary, ("clip", "none")) == "clip"


def _check_stabilization(stabilization: str) -> str:
    return check_option("stabilization", stabilization, ("exact", "asymptotic", "ceiling"))
