"""How often the default 95% intervals cover the true curve, and how wide the bands are."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from .designs import ACCURACY, SURFACES, UNEVEN
from .report import FIRST_SEED, NAMES, REGRESSORS, table

DESIGNS = {
    **{name: ACCURACY[name] for name in ("paper k=1", "paper k=2", "paper k=3")},
    **{f"paper k={k}, small": (ACCURACY[f"paper k={k}"][0], 100) for k in (1, 3)},
    **{name: (design, 1000) for name, design in UNEVEN.items()},
    **{name: ACCURACY[name] for name in ("straight line", "bell-shaped x", "narrow peak", "kink")},
}
SURFACE_ROWS = 600


def judge(
    model: Any, points: np.ndarray, truth: np.ndarray, mass: np.ndarray, noise: np.ndarray
) -> tuple[float, ...]:
    """Return the pointwise coverage, whether the band covers, its half-width and its max/min."""
    low, high = model.predict_interval(points).T
    pointwise = np.average((low <= truth) & (truth <= high), weights=mass)
    low, high = model.predict_interval(points, kind="simultaneous").T
    std = np.sqrt(model.smoother_weights(points) ** 2 @ noise)
    level = (high - low)[model.local_parameters(points).get("stabilized", [0])]
    return (
        pointwise,
        np.all((low <= truth) & (truth <= high)),
        np.average((high - low) / 2 / std, weights=mass),
        level.max() / level.min(),
    )


def one_curve(regressor: type, name: str, seed: int) -> tuple[float, ...]:
    design, n_rows = DESIGNS[name]
    X, y = design.sample(n_rows, seed)
    x = np.linspace(X.min(), X.max(), 300)
    model, noise = regressor().fit(X, y), design.noise_variance(X[:, 0])
    return judge(model, x[:, None], design.mean(x), design.density(x), noise)


def one_surface(regressor: type, name: str, seed: int) -> tuple[float, ...]:
    mean, sd, n_features = SURFACES[name]
    rng, ones = np.random.default_rng(seed), np.ones(SURFACE_ROWS)
    X = rng.random((SURFACE_ROWS, n_features))
    model = regressor().fit(X, mean(X) + sd(X) * rng.normal(size=SURFACE_ROWS))
    return judge(model, X, mean(X), ones, ones * sd(X) ** 2)


def report(trial: Callable, sizes: dict[str, int], seeds: range) -> None:
    run, unevenness = Parallel(n_jobs=-1), []

    def cell(regressor: type, name: str) -> str:
        results = np.array(run(delayed(trial)(regressor, name, seed) for seed in seeds))
        unevenness.append(results[:, 3].max())
        pointwise, whole, width, _ = results.mean(axis=0)
        return f"{100 * pointwise:.1f} / {100 * whole:.1f} / {width:.2f}"

    table(
        f"Pointwise % / simultaneous % / half-width in true standard errors, {len(seeds)} repeats",
        ["Design", "n", *NAMES],
        ([name, size, *(cell(r, name) for r in REGRESSORS)] for name, size in sizes.items()),
    )
    print(f"\nLargest max/min of a band's width where it is stabilized: {max(unevenness):.3f}")


def main(n_repeats: int = 100, first_seed: int = FIRST_SEED) -> None:
    seeds = range(first_seed, first_seed + n_repeats)
    report(one_curve, {name: n_rows for name, (_, n_rows) in DESIGNS.items()}, seeds)
    report(one_surface, dict.fromkeys(SURFACES, SURFACE_ROWS), seeds[: n_repeats // 5])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
