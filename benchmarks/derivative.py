"""The first derivative against mgcv's REML spline, differentiated; and the coverage of both."""

import sys
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

from skvs import ConvexCombination

from . import mgcv
from .designs import ACCURACY
from .report import FIRST_SEED, table

# A kink has no derivative.
DESIGNS = {name: design for name, design in ACCURACY.items() if name != "kink"}
STEP = 1e-4


def places(X: np.ndarray) -> np.ndarray:
    return np.quantile(X[:, 0], (np.arange(200) + 0.5) / 200).clip(STEP, 1 - STEP)


def trial(name: str, seed: int) -> list[float]:
    """Return the error, and then the pointwise and the band's coverage for each order."""
    design, n_rows = DESIGNS[name]
    X, y = design.sample(n_rows, seed)
    x, model = places(X), ConvexCombination().fit(X, y)
    before, at, after = (design.mean(x + shift * STEP) for shift in (-1, 0, 1))
    truths = (after - before) / (2 * STEP), (after - 2 * at + before) / STEP**2
    results = [np.mean((model.derivative().predict(x[:, None]) - truths[0]) ** 2)]
    for order, truth in enumerate(truths, start=1):
        derivative = model.derivative(order=order)
        for kind, summary in (("pointwise", np.mean), ("simultaneous", np.all)):
            low, high = derivative.predict_interval(x[:, None], kind=kind).T
            results.append(100.0 * summary((low <= truth) & (truth <= high)))
    return results


def peer_error(name: str, seeds: range) -> float:
    design, n_rows = DESIGNS[name]
    samples = [design.sample(n_rows, seed) for seed in seeds]
    jobs = [(X, y, np.concatenate([places(X) - STEP, places(X) + STEP])) for X, y in samples]
    errors = np.array(mgcv.predict(jobs)) - [design.mean(queries) for _, _, queries in jobs]
    return float(np.mean((np.diff(errors.reshape(len(jobs), 2, -1), axis=1) / (2 * STEP)) ** 2))


def rows(seeds: range) -> Iterator[list]:
    ratios = []
    for name in DESIGNS:
        jobs = [delayed(peer_error)(name, seeds), *(delayed(trial)(name, seed) for seed in seeds)]
        theirs, *ours = Parallel(n_jobs=-1)(jobs)
        error, *coverage = np.mean(ours, axis=0)
        ratios.append(error / theirs)
        yield [name, ratios[-1], *(f"{a:.1f} / {b:.0f}" for a, b in np.reshape(coverage, (2, 2)))]
    yield ["**geometric mean**", np.exp(np.log(ratios).mean()), "", ""]


def main(n_repeats: int = 50, first_seed: int = FIRST_SEED) -> None:
    if not mgcv.available():
        print(mgcv.MISSING)
        return
    header = ["Design", "MISE over mgcv's", "Slope: pointwise / band, %", "Curvature: the same"]
    table(f"{n_repeats} samples each", header, rows(range(first_seed, first_seed + n_repeats)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
