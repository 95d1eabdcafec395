"""How often the default 95% intervals cover the true curve, and how wide the bands are."""

import sys

import numpy as np
from joblib import Parallel, delayed

from skvs import Design

from .designs import ACCURACY, UNEVEN
from .report import FIRST_SEED, NAMES, REGRESSORS, table

DESIGNS = {
    **{name: ACCURACY[name] for name in ("paper k=1", "paper k=2", "paper k=3")},
    "paper k=1, small": (ACCURACY["paper k=1"][0], 100),
    **{name: (design, 1000) for name, design in UNEVEN.items()},
    **{name: ACCURACY[name] for name in ("straight line", "bell-shaped x", "narrow peak", "kink")},
}


def one_sample(regressor: type, design: Design, n_rows: int, seed: int) -> tuple[float, ...]:
    """Return the pointwise coverage, whether the band covers, its half-width and its max/min."""
    X, y = design.sample(n_rows, seed)
    model = regressor().fit(X, y)
    grid = np.linspace(X.min(), X.max(), 300)[:, None]
    truth, mass = design.mean(grid[:, 0]), design.density(grid[:, 0])
    low, high = model.predict_interval(grid).T
    pointwise = np.average((low <= truth) & (truth <= high), weights=mass)
    low, high = model.predict_interval(grid, kind="simultaneous").T
    std = np.sqrt(model.smoother_weights(grid) ** 2 @ design.noise_variance(X[:, 0]))
    level = (high - low)[model.local_parameters(grid).get("stabilized", [0])]
    return (
        pointwise,
        np.all((low <= truth) & (truth <= high)),
        np.average((high - low) / 2 / std, weights=mass),
        level.max() / level.min(),
    )


def main(n_repeats: int = 500, first_seed: int = FIRST_SEED) -> None:
    seeds = range(first_seed, first_seed + n_repeats)
    run = Parallel(n_jobs=-1)
    unevenness = []

    def cell(regressor: type, design: Design, n_rows: int) -> str:
        results = np.array(run(delayed(one_sample)(regressor, design, n_rows, s) for s in seeds))
        unevenness.append(results[:, 3].max())
        pointwise, whole, width, _ = results.mean(axis=0)
        return f"{100 * pointwise:.1f} / {100 * whole:.1f} / {width:.2f}"

    table(
        f"Pointwise % / simultaneous % / half-width in true standard errors, {n_repeats} repeats",
        ["Design", "n", *NAMES],
        (
            [name, n_rows, *(cell(regressor, design, n_rows) for regressor in REGRESSORS)]
            for name, (design, n_rows) in DESIGNS.items()
        ),
    )
    print(f"\nLargest max/min of a band's width where it is stabilized: {max(unevenness):.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
