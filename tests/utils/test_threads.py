"""BLAS runs on one thread while the work is small, and the caller's settings stay."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skvs import FeasibilityChecker, LocalLinear
from skvs._utils._threads import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def seen(monkeypatch):
    """The threads that were allowed in each of the solvers' calls."""
    found = set()

    def spy(solver, matrices, *rest):
        found.update(blas_threads() if matrices.ndim == 3 else ())
        return solver(matrices, *rest)

    for name in ("eigh", "solve"):
        monkeypatch.setattr(np.linalg, name, partial(spy, getattr(np.linalg, name)))
    with threadpool_limits(2):
        yield found
        assert blas_threads() == {2}


@pytest.mark.parametrize("estimator", [LocalLinear(correlation="auto"), FeasibilityChecker()])
def test_small_work_gets_one(estimator, seen, rng):
    estimator.fit(rng.random((60, 1)), rng.random(60))
    assert seen == {1}


def test_large_work_gets_the_callers(seen, rng):
    X = rng.random((2000, 50))
    LocalLinear(bandwidth=2.0).fit(X, X.sum(axis=1)).predict(X[:3])
    assert seen == {2}


@pytest.mark.slow
def test_fits_in_threads_and_a_failure_leave_the_settings():
    script = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits
from skvs import LocalLinear

def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

def fit(n_rows):
    X = np.random.default_rng(0).random((n_rows, 2))
    return LocalLinear().fit(X, X[:, 0] ** 2).predict_interval(X)

before = threads()
with ThreadPoolExecutor(3) as pool:
    jobs = [pool.submit(fit, n_rows) for n_rows in (30, 400, 1, 100, 200)]
print(sum(job.exception() is None for job in jobs), threads() == before)
with threadpool_limits(1):
    print(threads())
"""
    environment = {**os.environ, "OMP_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == ["4", "True", "{1}"]


def test_a_limit_that_other_code_lifts_meanwhile_stays_lifted():
    with threadpool_limits(2):
        other = threadpool_limits(1)
        with one_blas_thread():
            other.restore_original_limits()
        assert blas_threads() == {2}


@pytest.mark.skipif(os.name != "posix", reason="Only POSIX forks.")
@pytest.mark.filterwarnings("ignore:This process:DeprecationWarning")
def test_a_child_that_is_forked_during_a_call_gets_its_threads_back():
    def threads_in_child():
        if not (child := os.fork()):
            os._exit(min(blas_threads()))
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    with threadpool_limits(2), one_blas_thread(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads_in_child).result() == 2
