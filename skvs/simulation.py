"""Monte Carlo comparison of regressors on a design whose truth is known."""

import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy import integrate
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel, delayed

from ._estimator._regressor import KernelRegressor
from ._utils._arrays import DENSE_BLOCK, Array
from ._utils._messages import aligned
from .design import Design

__all__ = ["Comparison", "Result", "compare"]

# A run that has taken this many seconds starts to show its progress.
_PATIENCE = 5.0


@dataclass(frozen=True)
class Result:
    """The simulation's outcome for one regressor. A name ending in `_se` is a Monte Carlo error.

    Attributes
    ----------
    mise, mise_se : float
        The mean of ∫ (m̂ − m)² f.
    bias, variance : ndarray of shape (n_grid,)
        The mean error, and the variance of m̂(x) over the repeats.
    variance_sd, variance_sd_se : ndarray of shape (n_trims,)
        The standard deviation of `variance` along x, for each trim: Nishida's measure of
        stabilization. With few repeats it is mostly Monte Carlo noise.
    exact_variance : ndarray of shape (n_grid,) or None
        The mean over the repeats of Σ wᵢ(x)² σ²(Xᵢ), which takes h and λ as given. None for
        regressors from other libraries.
    exact_variance_sd, exact_variance_sd_se : ndarray of shape (n_trims,) or None
        Its standard deviation along x.
    """

    mise: float
    mise_se: float
    bias: Array
    variance: Array
    variance_sd: Array
    variance_sd_se: Array
    exact_variance: Array | None
    exact_variance_sd: Array | None
    exact_variance_sd_se: Array | None


class Comparison(Mapping[str, Result]):
    """The `Result` of each regressor, by name. Printing it gives a table.

    Attributes
    ----------
    grid : ndarray of shape (n_grid,)
        The points at which the fits were compared.
    trims : tuple of float
        The fractions of the support that were left out at each end.
    """

    def __init__(self, results: dict[str, Result], grid: Array, trims: tuple[float, ...]) -> None:
        self._results, self.grid, self.trims = results, grid, trims

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        rows = [["", "MISE", "variance", *(f"SD, trim {trim:g}" for trim in self.trims)]]
        for name, result in self.items():
            simulated = map(_with_error, result.variance_sd, result.variance_sd_se)
            rows.append([name, _with_error(result.mise, result.mise_se), "simulated", *simulated])
            if result.exact_variance_sd is not None and result.exact_variance_sd_se is not None:
                exact = map(_with_error, result.exact_variance_sd, result.exact_variance_sd_se)
                rows.append(["", "", "exact", *exact])
        return aligned(rows, "<" * len(rows[0]))


def compare(
    estimators: Mapping[str, Any],
    design: Design,
    *,
    n_samples: int,
    n_repeats: int = 100,
    trims: Sequence[float] = (0.0, 0.05, 0.1, 0.15),
    n_grid: int = 1001,
    random_state: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit every regressor to the same samples from a design, and measure error and variance.

    Parameters
    ----------
    estimators : dict of str to regressor
        Any scikit-learn regressors or pipelines. They are cloned, and a `random_state` that was
        left at None is seeded.
    design : Design
        The truth.
    n_samples : int
        The rows of each sample.
    n_repeats : int, default=100
        The number of samples, at least 3.
    trims : sequence of float, default=(0, 0.05, 0.1, 0.15)
        For each ι, the variance is judged without the fraction ι of the support at either end.
    n_grid : int, default=1001
        The number of evenly spaced points at which fits are evaluated.
    random_state : int, RandomState or None, default=None
        The seed.
    n_jobs : int or None, default=None
        The number of joblib workers, on any backend. The numbers do not depend on it.
    progress : bool or None, default=None
        Whether to count the repeats on standard error. None does so in runs of over five seconds.

    Returns
    -------
    Comparison
        The results by name.

    Examples
    --------
    >>> from skvs import ConvexCombination, LocalLinear
    >>> from skvs.datasets import choi_hall_design
    >>> from skvs.simulation import compare
    >>> models = {"LL": LocalLinear(), "CC": ConvexCombination()}
    >>> results = compare(models, choi_hall_design(3), n_samples=500, n_repeats=10, random_state=0)
    >>> results["CC"].mise < results["LL"].mise
    True
    """
    if not (isinstance(estimators, Mapping) and estimators):
        raise ValueError(f"estimators must be a dict of names and regressors, got {estimators!r}.")
    if not isinstance(design, Design):
        raise ValueError(f"design must be a skvs.Design, got {design!r}.")
    for name, value, least in (
        ("n_samples", n_samples, 2),
        ("n_repeats", n_repeats, 3),
        ("n_grid", n_grid, 3),
    ):
        if not (isinstance(value, Integral) and value >= least):
            raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
    fractions = np.linspace(0, 1, n_grid)
    kept = [np.abs(fractions - 0.5) <= 0.5 - trim + 1e-12 for trim in trims]
    if min(trims, default=0) < 0 or any(points.sum() < 2 for points in kept):
        raise ValueError(f"trims must lie in [0, 0.5) and leave two grid points, got {trims!r}.")

    grid = np.linspace(*design.support, n_grid)
    seeds = check_random_state(random_state).randint(2**31 - 1, size=n_repeats).tolist()
    repeats: list[Any] = []
    # Batches, because not every backend can hand results over one at a time.
    size = max(4 * effective_n_jobs(n_jobs), n_repeats // 50)
    with Parallel(n_jobs=n_jobs) as parallel:
        for start in _counted(range(0, n_repeats, size), n_repeats, progress):
            repeats += parallel(
                delayed(_one_repeat)(list(estimators.values()), design, n_samples, grid, seed)
                for seed in seeds[start : start + size]
            )
    results = {
        name: _summarize(outcomes, design, grid, kept)
        for name, outcomes in zip(estimators, zip(*repeats, strict=True), strict=True)
    }
    return Comparison(results, grid, tuple(trims))


def _counted(starts: Iterable[int], total: int, progress: bool | None) -> Iterator[int]:
    begun, shown = time.monotonic(), False
    for start in starts:
        if progress or (progress is None and time.monotonic() - begun > _PATIENCE):
            print(f"\r{start} of {total} repeats", end="", file=sys.stderr, flush=True)
            shown = True
        yield start
    if shown:
        print(f"\r{total} of {total} repeats", file=sys.stderr)


def _one_repeat(
    estimators: list[Any], design: Design, n_samples: int, grid: Array, seed: int
) -> list[tuple[Array, Array | None]]:
    X, y = design.sample(n_samples, seed)
    noise, outcomes = design.noise_variance(X[:, 0]), []
    for estimator in estimators:
        model = clone(estimator)
        unseeded = [
            name
            for name, value in model.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed)).fit(X, y)
        fitted = np.ravel(model.predict(grid[:, None]))
        if not np.isfinite(fitted).all():
            raise ValueError(f"{estimator!r} predicted NaN or infinity.")
        variance = None
        if isinstance(model, KernelRegressor):
            blocks = np.array_split(
                grid[:, None], min(1 + len(grid) * n_samples // DENSE_BLOCK, len(grid))
            )
            variance = np.concatenate([model.smoother_weights(x) ** 2 @ noise for x in blocks])
        outcomes.append((fitted, variance))
    return outcomes


def _summarize(
    outcomes: Sequence[tuple[Array, Array | None]], design: Design, grid: Array, kept: list[Array]
) -> Result:
    n = len(outcomes)
    errors = np.array([fitted for fitted, _ in outcomes]) - design.mean(grid)
    integrated = integrate.trapezoid(errors**2 * design.density(grid), grid)
    squares = (errors - errors.mean(axis=0)) ** 2
    variance = squares.sum(axis=0) / (n - 1)
    without_one = (squares.sum(axis=0) - squares * n / (n - 1)) / (n - 2)
    exact: tuple[Any, ...] = (None, None, None)
    if outcomes[0][1] is not None:
        each = np.array([variance for _, variance in outcomes])
        mean = each.mean(axis=0)
        exact = (mean, *_spread_along_x(mean, (n * mean - each) / (n - 1), kept))
    return Result(
        float(integrated.mean()),
        float(integrated.std(ddof=1) / n**0.5),
        errors.mean(axis=0),
        variance,
        *_spread_along_x(variance, without_one, kept),
        *exact,
    )


def _spread_along_x(curve: Array, without_one: Array, kept: list[Array]) -> tuple[Array, Array]:
    """Return the curve's standard deviation for each trim, and its jackknife standard error."""
    spread = [curve[points].std(ddof=1) for points in kept]
    error = [without_one[:, points].std(axis=1, ddof=1).std() for points in kept]
    return np.array(spread), np.array(error) * (len(without_one) - 1) ** 0.5


def _with_error(value: float, error: float) -> str:
    return f"{value:.3g} ± {error:.1g}"
