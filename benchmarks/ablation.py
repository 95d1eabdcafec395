"""What each part of the method earns: error, coverage and time with that one part switched off."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from joblib import Parallel, delayed

from skvs._routes.table._planes import Planes, Window
from skvs._routes.table._skewing import Skewing
from skvs._routes.table._validation import Predictions, ValidatedWindow

from . import cases, real_tables
from .report import FIRST_SEED, table
from .shapes import SHAPES


def unchanged(first: Any, *_: Any) -> Any:
    return first


def nothing(*_: Any) -> list:
    return []


def none(*_: Any) -> None:
    return None


def no_planes(validation: Any, start: Any, *_: Any) -> ValidatedWindow:
    return ValidatedWindow(replace(start, shrinkage=0.0), Predictions(*np.zeros((3, 1))))


def no_flat_top(planes: Planes, calibrated: Callable = Planes.calibrated) -> Window:
    return replace(calibrated(planes), flat_top=0.0)


def no_skewing(_: Any, validated: ValidatedWindow, share: Any) -> Skewing:
    return Skewing(validated.window, 0.0, validated.predictions)


def no_stacking(predictions: np.ndarray, _: Any, default: int, margin: float) -> np.ndarray:
    return np.eye(predictions.shape[1])[default]


def other_folds(sample: Any) -> np.ndarray:
    return np.random.default_rng(1).permutation(len(sample.y))


# Each part has the private name that is replaced to switch it off, and the replacement.
TABLE_PARTS: dict[str, tuple[str, Any]] = {
    "nothing: other folds": ("_routes.table._first_stage.shuffled_rows", other_folds),
    "pairs": ("_statistics.trend._selection.find_pairs", nothing),
    "a higher degree for two pairs": ("_statistics.trend._pairs._FINER_PAIRS", 0),
    "bumps": ("_statistics.trend._selection.find_bumps", nothing),
    "stacking": ("_statistics.trend._stacking.stack", no_stacking),
    "levelling off past the data": ("_statistics.trend._reach._LEAST_REACH", 1e9),
    "the fence": ("_routes.table._stages.Fence.kept_share", lambda _, __, X, *___: np.ones(len(X))),
    "the planes": ("_routes.table._tuning.learn_window", no_planes),
    "starts from patterns": ("_routes.table._learning.find_patterns", nothing),
    "the metric's rotation": ("_routes.table._learning._TURN_STEP", 0.0),
    "a learned kernel shape": ("_routes.table._learning._SHAPE_BOUNDS", [[1.1, -0.36, 0.7]] * 2),
    "the kernel's flat top": ("_routes.table._planes.Planes.calibrated", no_flat_top),
    "the trend's refit": ("_routes.table._tuning.refit_trend", unchanged),
    "leaves": ("_routes.table._tuning.try_leaves", unchanged),
    "skewing": ("_routes.table._problem.choose_skewing", no_skewing),
    "the noise of rare events": ("_routes.table._noise.has_rare_events", nothing),
}
CURVE_PARTS: dict[str, tuple[str, Any]] = {
    "sharp features": ("_routes.curve._pilot.find_sharp_features", none),
    "narrower windows near them": ("_routes.curve._pilot._APPROACH", 0.0),
    "a longer lag, for jumps": ("_routes.curve._differences._GROWTH", {3: (4.5, 7.0)}),
    "finer bins for a fast wave": ("_routes.curve._pilot.hides_structure", lambda *_: False),
    "local roughness": ("_routes.curve._pilot._ROUGHNESS_STEPS", 0),
    "the prior for a faint wave": ("_routes.curve._pilot._WAVE_LENGTH", 1.0),
    "pooled noise for events": ("_routes.curve._pilot._DISCRETE_POOLING", 0.0),
    "a least noise for events": ("_routes.curve._pilot._DISCRETE_FLOOR", 0.0),
    "noise from differences": ("_routes.curve._pilot._BACKUP", 1e-9),
    "kinks in the curve": ("_routes.curve._fit.kinked_curve", lambda pilot, _: (pilot.mean, 0.0)),
    "kinks in the noise": ("_statistics.fields._profiles._VARIES", (1e8, 1e9)),
    "a target that spares a jump": ("_routes.curve._risk._SHARP_FEATURE", (1e5, 1e6)),
}
NOISE_PARTS: dict[str, tuple[str, Any]] = {
    "a second lag": ("_statistics.noise._evidence._SECOND_COST", np.inf),
    "a nugget": ("_statistics.noise._evidence._NUGGET_COST", np.inf),
    "correlation by rank": ("_statistics.noise._evidence._UNEVEN_STEPS", np.inf),
    "the check for a missed peak": ("_statistics.noise._evidence._CONFINED", 0.0),
    "sparser rows for a long memory": ("_statistics.noise._dependence._LEAST_LENGTHS", 0),
    "more inflation where rows crowd": (
        "_statistics.noise._dependence._local_density",
        lambda x, _: 1 + 0 * x,
    ),
    "the sandwich over groups": ("_statistics.noise._dependence._CHANCE_EFFECT", np.inf),
    "weights for heavy tails": ("_statistics.noise._robust._SHAPES", ((3.2, 6.0),)),
    "running medians at a peak": ("_statistics.noise._robust._STEEP", np.inf),
}
PARTS = TABLE_PARTS | CURVE_PARTS | NOISE_PARTS
# What these find is tested with the searches themselves.
SEARCHES: dict[str, tuple[str, Any]] = {
    "a key": ("_estimator._structure.find_key", none),
    "a time": ("_estimator._structure.find_time", none),
    "a place": ("_estimator._structure.find_place", nothing),
    "codes in X": ("_statistics.trend._selection._codes", nothing),
    "a curve's coordinate": ("_estimator._setup.choose_warp", nothing),
    "a faint jump": ("_routes.curve._pilot.find_jump", none),
}

# A suite has, for each name, the cases whose errors are averaged.
Suite = dict[str, list[Callable[[], cases.Case]]]


def switched_off(part: str | None) -> AbstractContextManager:
    if part is None:
        return nullcontext()
    name, replacement = (PARTS | SEARCHES)[part]
    return patch("skvs." + name, replacement)


def measure(part: str | None, makers: list[Callable[[], cases.Case]]) -> np.ndarray:
    """Return the mean error, coverage and time of some cases, without that part."""
    with switched_off(part):
        return np.mean([make().measure() for make in makers], axis=0)


def seeded(makers: dict[str, Callable[[int], cases.Case]], n_seeds: int) -> Suite:
    seeds = range(FIRST_SEED, FIRST_SEED + n_seeds)
    return {name: [partial(make, seed) for seed in seeds] for name, make in makers.items()}


def table_suites() -> dict[str, Suite]:
    real = [*real_tables.TABLES, "txhousing", "Births", "storms"]
    return {
        "Real tables": seeded({name: partial(cases.real_table, name) for name in real}, 1),
        "Shapes": seeded({name: partial(cases.shape, name) for name in SHAPES}, 1),
        "Drawn": {f"drawn {k}": [partial(cases.drawn, FIRST_SEED + k)] for k in range(30)},
    }


def rows(parts: list[str], suites: dict[str, Suite]) -> Iterator[list]:
    named = {name: makers for suite in suites.values() for name, makers in suite.items()}
    starts = np.cumsum([len(suite) for suite in suites.values()])[:-1]

    def run(part: str | None) -> np.ndarray:
        jobs = (delayed(measure)(part, makers) for makers in named.values())
        return np.array(Parallel(n_jobs=-1, batch_size=1)(jobs)).T

    usual = run(None)
    for part in parts:
        error, coverage, seconds = run(part)
        ratios, lost = error / usual[0], 100 * (usual[1] - coverage)
        means = [np.exp(np.log(own).mean()) for own in np.split(ratios, starts)]
        worst = f"{ratios.max():.3g}" + f" ({list(named)[ratios.argmax()]})" * bool(
            ratios.max() > 1.1
        )
        yield [
            part,
            *means,
            worst,
            f"{lost.mean():.1f} / {lost.max():.0f}",
            seconds.sum() / usual[2].sum(),
        ]


def main(*kinds: str) -> None:
    """Run the parts of "tables", "curves", "noise" or "searches": by default all of them."""
    for kind, parts, suites in (
        ("tables", TABLE_PARTS, table_suites()),
        ("curves", CURVE_PARTS, {"Curves": seeded(cases.CURVES, 6)}),
        ("noise", NOISE_PARTS, {"Unclean noise": seeded(cases.UNCLEAN, 4)}),
        ("searches", SEARCHES, table_suites() | {"Curves": seeded(cases.CURVES, 2)}),
    ):
        if kind in kinds or not kinds:
            header = ["Without", *suites, "Worst", "Coverage lost, points: mean / most", "Time"]
            table(f"Parts for {kind}: over the whole method", header, rows(list(parts), suites))


if __name__ == "__main__":
    main(*sys.argv[1:])
