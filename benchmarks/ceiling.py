"""What a ceiling on the variance costs, and what it gives."""

import sys
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed

from skvs import ConvexCombination

from .designs import ACCURACY
from .report import FIRST_SEED, STABILIZERS, table


def trial(name: str, seed: int) -> list[list[float]]:
    """Return for each class the error, the rows stabilized, the band's cover and its widths."""
    design, n_rows = ACCURACY[name]
    X, y = design.sample(n_rows, seed)
    truth, results = design.mean(X[:, 0]), []
    for model in (ConvexCombination(), *(r(stabilization="ceiling") for r in STABILIZERS)):
        low, high = model.fit(X, y).predict_interval(X, kind="simultaneous").T
        stabilized = model.local_parameters(X).get("stabilized", np.ones(n_rows, dtype=bool))
        width = (high - low)[stabilized]
        error, covers = (
            np.mean((model.predict(X) - truth) ** 2),
            np.all((low <= truth) & (truth <= high)),
        )
        results.append(
            [error, stabilized.mean(), covers, np.median(width), width.max() / width.min()]
        )
    return results


def rows(seeds: range) -> Iterator[list]:
    ratios, uneven = [], 1.0
    for name in ACCURACY:
        trials = np.array(Parallel(n_jobs=-1)(delayed(trial)(name, seed) for seed in seeds))
        plain, *capped = trials.mean(axis=0)
        ratios.append([own[0] / plain[0] for own in capped])
        uneven = max(uneven, trials[:, 1:, 4].max())
        shown = [[*(own / plain)[[0, 3]], *(100 * own[1:3])] for own in capped]
        cells = ("{:.2f} / {:.2f} / {:.0f} / {:.0f}".format(*own) for own in shown)
        yield [name, *cells]
    yield ["**geometric mean of the first**", *np.exp(np.log(ratios).mean(axis=0))]
    print(f"\nLargest max/min of a band's width where it is stabilized: {uneven:.3f}")


def main(n_repeats: int = 30, first_seed: int = FIRST_SEED) -> None:
    title = "MISE and width over ConvexCombination's / rows stabilized, % / bands that cover, %"
    header = ["Design", *(regressor.__name__ for regressor in STABILIZERS)]
    table(title, header, rows(range(first_seed, first_seed + n_repeats)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
