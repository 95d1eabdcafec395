"""What all methods that answer a query share."""

import functools
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar, cast

import numpy as np
from joblib import parallel_config

from .._arrays import Array
from .._model._fit import Fit
from .._threads import one_blas_thread
from .._warnings import warn
from ._settings import check_n_jobs

Method = TypeVar("Method", bound=Callable[..., Any])


def on_own_threads(method: Method) -> Method:
    """Run a method with the estimator's `n_jobs` as it is now, whatever it was in `fit`."""

    @functools.wraps(method)
    def run(self: Any, *args: Any, **kwargs: Any) -> Any:
        check_n_jobs(self.n_jobs)
        with ExitStack() as stack:
            stack.enter_context(one_blas_thread())
            if self.n_jobs is not None:
                stack.enter_context(parallel_config(backend="threading", n_jobs=self.n_jobs))
            return method(self, *args, **kwargs)

    return cast(Method, run)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "The result overflows: X lies too far outside the training range, or y is too large."
        )
    return values


def warn_without_residuals(fit: Fit) -> None:
    if not fit.noise_estimate.value.has_residuals:
        warn(
            "No residual degrees of freedom are left: the fit passes through every row. The "
            "variance of y stands in for the noise. Use more rows or fewer features."
        )
