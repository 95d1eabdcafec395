"""The size and power of the tests beside mgcv's, and the coverage of effects and averages."""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from matplotlib import pyplot
from scipy import special

import skvs

from . import large_tables, mgcv
from .report import FIRST_SEED, table

N_ROWS, N_GROUPS = 600, 40
# Each kind of noise has mgcv's family.
KINDS = {
    "normal": "gaussian()",
    "uneven": "gaussian()",
    "skewed": "gaussian()",
    "groups": "gaussian()",
    "counts": "poisson()",
    "rare events": "binomial()",
}
STRONG, BESIDE, USELESS, STRAIGHT, FAINT_LINE, FAINT_BEND, TREATMENT = range(7)


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray | None
    # The true effects are multiplied by the first, and have the second added.
    scale: float
    level: float


def effect_of(feature: int, x: np.ndarray) -> np.ndarray:
    """On noise of 1, the faint line has 3.4 standard errors, and the faint bend 3.6."""
    faint = N_ROWS**-0.5
    return {
        STRONG: 1.5 * np.sin(5 * x),
        STRAIGHT: 2 * x,
        FAINT_LINE: 3.4 * faint * 12**0.5 * x,
        FAINT_BEND: 3.6 * faint * 2**0.5 * np.cos(2 * np.pi * x),
        TREATMENT: 0.5 * x,
    }.get(feature, 0 * x)


def draw(kind: str, seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    z, groups = rng.normal(size=(N_ROWS, 7)), np.arange(N_ROWS) % N_GROUPS
    z[:, BESIDE] = 0.8 * z[:, STRONG] + 0.6 * z[:, BESIDE]
    z[:, USELESS] = z[groups, USELESS] if kind == "groups" else z[:, USELESS]
    X = special.ndtr(z)
    # The treatment goes with the curve of the strong feature.
    X[:, TREATMENT] = X[:, TREATMENT] < special.expit(1.5 * np.sin(5 * X[:, STRONG]))
    scale, level = {"counts": (0.5, 0.5), "rare events": (0.6, -4.0)}.get(kind, (1.0, 0.0))
    linear, noise = true_link(X, scale, level), rng.normal(size=N_ROWS)
    y = {
        "normal": linear + noise,
        "uneven": linear + noise * np.exp(1.5 * X[:, USELESS]) / 2.52,
        "skewed": linear + (np.exp(noise) - 1.649) / 2.161,
        "groups": linear + noise + rng.normal(size=N_GROUPS)[groups],
        "counts": rng.poisson(np.exp(linear)),
        "rare events": rng.random(N_ROWS) < special.expit(linear),
    }[kind]
    return Sample(X, y, groups if kind == "groups" else None, scale, level)


def true_link(X: np.ndarray, scale: float, level: float) -> np.ndarray:
    return level + scale * sum(effect_of(j, x) for j, x in enumerate(X.T))


def least_squares_error(X: np.ndarray) -> float:
    """Return the treatment's standard error on noise of 1, if the true form is known."""
    known = STRONG, STRAIGHT, FAINT_LINE, FAINT_BEND
    columns = np.column_stack(
        [X[:, TREATMENT], np.ones(len(X)), *(effect_of(j, X[:, j]) for j in known)]
    )
    return float(np.linalg.inv(columns.T @ columns)[0, 0] ** 0.5)


def trial(kind: str, seed: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    X, y, groups, scale, level = draw(kind, seed)
    models = {"counts": skvs.GeneralizedRegressor(), "rare events": skvs.KernelClassifier()}
    model = models.get(kind, skvs.ConvexCombination()).fit(X, y, groups=groups)
    summary, bands = model.summary().to_dict(), []
    is_found, is_bent = (np.array(summary[name]) < 0.05 for name in ("p_value", "p_nonlinear"))
    for j in (STRONG, BESIDE, STRAIGHT, FAINT_BEND):
        found = skvs.partial_effect(model, X[:100], j, kind="simultaneous")
        truth = scale * (effect_of(j, found["values"]) - effect_of(j, X[:100, j]).mean())
        bands.append(
            [
                covers(found.interval, truth),
                np.median(np.diff(found.interval)[:, 0] / found.std) / 2,
            ]
        )
    arm = skvs.partial_effect(model, X, TREATMENT, values=[1], reference=0).interval
    some, inverse = X[X[:, STRONG] < 0.3], {"counts": np.exp, "rare events": special.expit}
    mean = inverse.get(kind, np.asarray)(true_link(some, scale, level)).mean()
    return {
        "useless": is_found[USELESS],
        "useless, ρ = 0.8": is_found[BESIDE],
        "faint line": is_found[FAINT_LINE],
        "faint bend": is_found[FAINT_BEND],
        "straight called bent": is_bent[STRAIGHT],
        "faint bend called bent": is_bent[FAINT_BEND],
        "bands cover": np.mean(bands, axis=0)[0],
        "treatment covered": covers(arm, scale * effect_of(TREATMENT, np.ones(1))),
        "mean covered": covers(skvs.average(model, some).interval[None], mean),
        "band over std": np.mean(bands, axis=0)[1] / 100,
        "treatment's width": np.ptp(arm) / (3.92 * least_squares_error(X)) / 100,
    }


def covers(ends: np.ndarray, truth: Any) -> bool:
    return bool(np.all((ends[:, 0] <= truth) & (truth <= ends[:, 1])))


def found_by_mgcv(kind: str, seeds: range) -> np.ndarray:
    samples = (draw(kind, seed) for seed in seeds)
    jobs = [
        (np.column_stack([X, np.zeros(N_ROWS) if groups is None else groups]), y, np.zeros((7, 8)))
        for X, y, groups, *_ in samples
    ]
    p_values = np.array(mgcv.predict(jobs, mgcv.TESTS.replace("FAMILY", KINDS[kind])))
    return np.mean(p_values[:, [USELESS, BESIDE, FAINT_LINE, FAINT_BEND]] < 0.05, axis=0)


def rows(n_repeats: int, first_seed: int, beside_mgcv: bool) -> Iterator[list]:
    seeds, run, columns = range(first_seed, first_seed + n_repeats), Parallel(n_jobs=-1), []
    peers = run(delayed(found_by_mgcv)(kind, seeds) for kind in KINDS if beside_mgcv)
    for index, kind in enumerate(KINDS):
        found = run(delayed(trial)(kind, seed) for seed in seeds)
        *shares, band, width = 100 * np.mean([list(one.values()) for one in found], axis=0)
        cells = [f"{share:.0f}" for share in shares]
        for row, share in enumerate(peers[index] if peers else ()):
            cells[row] += f" ({100 * share:.0f})"
        columns.append([*cells, f"{band:.1f}", f"{width:.2f}" if kind == "normal" else "–"])
    return map(list, zip(found[0], *columns, strict=True))


def time_over_fit() -> float:
    """Return the time of the summary and all panels on diamonds, over that of the fit."""
    (X, y), start = large_tables.load("diamonds"), time.process_time()
    model = skvs.ConvexCombination().fit(X, y)
    fitted = time.process_time()
    model.summary()
    pyplot.close(skvs.EffectsDisplay.from_estimator(model, X).figure_)
    return (time.process_time() - fitted) / (fitted - start)


def main(n_repeats: int = 120, first_seed: int = FIRST_SEED) -> None:
    if not (beside_mgcv := mgcv.available()):
        print(mgcv.MISSING)
    table(
        "In percent, with mgcv's in brackets",
        ["", *KINDS],
        rows(n_repeats, first_seed, beside_mgcv),
    )
    print(
        f"\nOn diamonds, the summary and all panels take {time_over_fit():.2f} of the fit's time."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
