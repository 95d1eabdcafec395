"""What `monotonic_cst` gains where it is true, beside the free fit and monotone boosting."""

import time
from collections.abc import Callable

import numpy as np
from joblib import Parallel, delayed
from scipy import special

from skvs import ConvexCombination

from . import peers
from .report import FIRST_SEED, table

N_QUERIES, NOISE = 1000, 0.2
# Case: (rows, the direction of each feature, samples, the truth).
CASES: dict[str, tuple[int, list[int], int, Callable[[np.ndarray], np.ndarray]]] = {
    "a step": (300, [1], 40, lambda x: special.expit(40 * (x[0] - 0.5))),
    "a kink": (300, [1], 40, lambda x: 2 * np.maximum(x[0] - 0.5, 0)),
    "a root": (300, [1], 40, lambda x: np.sqrt(x[0])),
    "flat": (300, [1], 40, lambda x: 0 * x[0]),
    "a pair": (
        3000,
        [1, -1, 0, 0, 0],
        4,
        lambda x: 2 * special.expit(10 * (x[0] - 0.5)) * x[2] - x[1] ** 2 + np.sin(6 * x[3]),
    ),
    "three together": (
        3000,
        [1, -1, 0, 0, 0],
        4,
        lambda x: 4 * x[0] * x[2] * x[3] - x[1] ** 2,
    ),
}


def trial(name: str, seed: int) -> list[float]:
    """Return the errors of the monotone fit, the free one and boosting; two times; and coverage."""
    (n_rows, directions, _, truth), rng = CASES[name], np.random.default_rng(seed)
    X, queries = (rng.random((size, len(directions))) for size in (n_rows, N_QUERIES))
    y, wanted = truth(X.T) + NOISE * rng.normal(size=n_rows), truth(queries.T)
    ours = ConvexCombination(monotonic_cst=directions)
    errors, seconds = [], []
    for model in ours, ConvexCombination(), peers.boosting(X, monotonic_cst=directions):
        start = time.process_time()
        errors.append(np.mean((model.fit(X, y).predict(queries) - wanted) ** 2))
        seconds.append(time.process_time() - start)
    low, high = ours.predict_interval(queries).T
    return [*errors, *seconds[:2], np.mean((low <= wanted) & (wanted <= high))]


def row(name: str) -> list:
    n_rows, directions, n_samples, _ = CASES[name]
    seeds = range(FIRST_SEED, FIRST_SEED + n_samples)
    found = Parallel(n_jobs=-1)(delayed(trial)(name, seed) for seed in seeds)
    ours, free, boosting, seconds, free_seconds, covered = np.mean(found, axis=0)
    ratios = ours / free, ours / boosting, f"{seconds / free_seconds:.1f}"
    return [name, f"{n_rows} × {len(directions)}", *ratios, f"{100 * covered:.0f}"]


def main() -> None:
    header = ["Truth", "Size", "Over free", "Over boosting", "Time over free", "Covers, %"]
    table("Squared error of a monotone fit", header, map(row, CASES))


if __name__ == "__main__":
    main()
