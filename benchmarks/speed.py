"""Time and memory, as ratios to peers in the same run. Every time is for fit plus predict."""

import importlib
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from skvs.datasets import make_choi_hall
from skvs.kernels import get_kernel

from .report import NAMES, REGRESSORS, STABILIZERS, table

GRID = np.linspace(0, 1, 1000)[:, None]
PLAIN = REGRESSORS[:2]
Job = Callable[[], Any]


def peer(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"{package} is not installed (pip install '.[bench]'), so its rows are left out.")
        return None


def seconds(jobs: list[Job], budget: float = 3.0) -> np.ndarray:
    """Return the median time of each job. They take turns, so that all meet the same load."""
    rounds: list[list[float]] = []
    while not rounds or (np.sum(rounds) < budget * len(jobs) and len(rounds) < 25):
        rounds.append([])
        for job in jobs:
            start = perf_counter()
            job()
            rounds[-1].append(perf_counter() - start)
    return np.median(rounds, axis=0)


def ours(regressor: type, X: np.ndarray, y: np.ndarray, queries: np.ndarray, **params: Any) -> Job:
    return lambda: regressor(**params).fit(X, y).predict(queries)


def against(label: str, name: str, theirs: Job, make: Callable, regressors: tuple) -> list:
    reference, *times = seconds([theirs, *map(make, regressors)])
    cells = [f"{time / reference:.2g}" for time in times]
    return [label, f"{name}, {1000 * reference:,.1f} ms", *cells, *[""] * (4 - len(cells))]


def peer_rows() -> Iterator[list]:
    large, small = make_choi_hall(10**6, random_state=0), make_choi_hall(1000, random_state=0)
    if binned := peer("r2py_kernsmooth", "r2py-kernsmooth"):

        def locpoly(X: np.ndarray, y: np.ndarray, queries: np.ndarray, h: float | None) -> Any:
            x = X[:, 0]
            fit = binned.locpoly(x, y, bandwidth=h or binned.dpill(x, y), degree=1, gridsize=1000)
            return np.interp(queries[:, 0], fit["x"], fit["y"])

        for label, (X, y), queries, h in (
            ("10⁶ rows, defaults, 1000 queries", large, GRID, None),
            ("1000 rows, defaults, 1000 queries", small, GRID, None),
            ("10⁶ rows, h = 0.03, every row", large, large[0], 0.03),
            ("10⁶ rows, h = 0.03, 1000 queries", large, GRID, 0.03),
        ):
            make = partial(ours, X=X, y=y, queries=queries, bandwidth=h or "auto")
            name = "`locpoly`" if h else "`dpill` + `locpoly`"
            theirs = partial(locpoly, X, y, queries, h)
            yield against(label, name, theirs, make, PLAIN if h else REGRESSORS)
    if exact := peer("kernelsmooth", "kernelsmooth"):
        X, y = make_choi_hall(10**5, random_state=0)
        yield against(
            "10⁵ rows, h = 0.03, 1000 queries",
            "`kernelsmooth`",
            lambda: exact.LocalLinearRegression(bandwidth=0.03).fit(X, y).predict(GRID),
            partial(ours, X=X, y=y, queries=GRID, bandwidth=0.03),
            PLAIN,
        )
    if classic := peer("statsmodels.nonparametric.kernel_regression", "statsmodels"):
        rng = np.random.default_rng(0)
        X = rng.random((500, 3))
        y = np.sin(2 * np.pi * X[:, 0]) + 4 * (X[:, 1] - 0.5) ** 2 + 0.3 * rng.normal(size=500)
        yield against(
            "500 rows, 3 features, defaults",
            "`KernelReg`",
            lambda: classic.KernelReg(y, X, "ccc", reg_type="ll", bw="cv_ls").fit(X),
            partial(ours, X=X, y=y, queries=X),
            REGRESSORS,
        )


def peak_bytes(job: Job) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def scaling_rows() -> Iterator[list]:
    samples = [make_choi_hall(10**power, random_state=0) for power in (4, 5, 6, 7)]
    for regressor in REGRESSORS:
        jobs = [ours(regressor, X, y, GRID) for X, y in samples]
        times = seconds(jobs, budget=1.5)
        memory = peak_bytes(jobs[-1]) / sum(part.nbytes for part in samples[-1])
        yield [regressor.__name__, *(times[1:] / times[:-1]), memory]


def kernel_rows() -> Iterator[list]:
    X, y = make_choi_hall(10**6, random_state=0)
    names = ["gaussian", "epanechnikov", "uniform", "triangle", "triweight", "tricube", "cosine"]
    for label, regressor, queries, width in (
        ("ConvexCombination, defaults, 1000 queries", PLAIN[1], GRID, None),
        ("VSWeightingCC, defaults, 1000 queries", STABILIZERS[1], GRID, None),
        ("ConvexCombination, fixed h, 1000 queries", PLAIN[1], GRID, 0.03),
        ("LocalLinear, fixed h, every row", PLAIN[0], X, 0.03),
        ("ConvexCombination, fixed h, every row", PLAIN[1], X, 0.03),
    ):
        # Each kernel gets the same standard deviation.
        widths = [width / get_kernel(name).kappa2 ** 0.5 if width else "auto" for name in names]
        jobs = [
            ours(regressor, X, y, queries, kernel=name, bandwidth=h)
            for name, h in zip(names, widths, strict=True)
        ]
        gaussian, *others = seconds(jobs, budget=1.0)
        yield [label, *(time / gaussian for time in others)]


def main() -> None:
    with warnings.catch_warnings():
        # statsmodels warns of its future defaults, and of divisions during its search.
        warnings.simplefilter("ignore")
        table("Our time over the peer's", ["Job", "Peer", *NAMES], list(peer_rows()))
    header = [
        "Defaults",
        "10⁵ / 10⁴ rows",
        "10⁶ / 10⁵",
        "10⁷ / 10⁶",
        "Peak memory at 10⁷ / X and y",
    ]
    table("Growth of time, and memory", header, scaling_rows(), digits=1)
    header = ["10⁶ rows", "epanechnikov", "uniform", "triangle", "triweight", "tricube", "cosine"]
    table("Time over the Gaussian kernel's", header, kernel_rows(), digits=1)


if __name__ == "__main__":
    main()
