"""How often skvs is badly wrong on a problem that is drawn at random."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skvs

from . import mgcv
from .drawing import NEW_ROWS, Problem, draw
from .report import FIRST_SEED, table

N_PROBLEMS = 600
NOISES = "groups", "missing values", "weights", "spikes", "correlation", "cycle"
SETTINGS = "smoothing", "interactions", "monotonic_cst"
KINDS: dict[str, Callable[[dict[str, Any]], bool]] = {
    "under 20 rows": lambda about: about["rows"] < 20,
    "one feature": lambda about: about["columns"] == 1,
    "several": lambda about: about["columns"] > 1,
    "over 10,000 rows": lambda about: about["rows"] > 10_000,
    **{name: lambda about, name=name: name in about for name in (*NOISES, *SETTINGS)},
    "**all**": lambda about: True,
}


def fit(problem: Problem, contain: Callable[..., tuple] = lambda *data: data) -> Any:
    """Fit the problem's regressor. `contain` may put X, y and the weights into other containers."""
    rows, weight = np.flatnonzero(problem.train), problem.weight
    if problem.about.get("weights") == "copies":
        rows, weight = rows.repeat(weight), None
    data = contain(problem.X.iloc[rows].reset_index(drop=True), problem.y[rows], weight)
    model = getattr(skvs, problem.about["model"])(**problem.settings)
    model.fit(*data, groups=None if problem.groups is None else problem.groups[rows])
    # The new rows have noise of their own, which their neighbours in time cannot tell.
    return model.smooth_part() if "correlation" in problem.about else model


def plain_fits(problem: Problem) -> list[np.ndarray]:
    """Return what a constant and three ridge regressions predict. They are spared the spikes."""
    X, train = problem.X, problem.train & (np.abs(problem.y - problem.truth) < 15)
    X = X.select_dtypes(exclude="datetime").assign(
        **{name: X[name].astype("int64") for name in X.select_dtypes("datetime")}
    )
    encode = make_column_transformer(
        (
            OneHotEncoder(handle_unknown="ignore", sparse_output=False),
            list(X.select_dtypes("category")),
        ),
        remainder=make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler()),
    )
    old, new, y = (
        encode.fit_transform(X[train]),
        encode.transform(X[~problem.train]),
        problem.y[train],
    )
    return [np.full(NEW_ROWS, y.mean()), *(Ridge(a).fit(old, y).predict(new) for a in (1, 10, 100))]


def judge(problem: Problem, model: Any) -> tuple[dict[str, float], list[str]]:
    """Return some figures on the new rows, and the names of those that are out of bounds."""
    new, n = ~problem.train, problem.about["rows"]
    X, y, truth = problem.X[new], problem.y[new], problem.truth[new]
    mean, is_whole = model.predict(X), X.notna().all(axis=1).to_numpy()

    def loss(fitted: np.ndarray) -> float:
        squares = np.sort((fitted - truth)[is_whole] ** 2)
        return float(squares[: int(0.99 * len(squares))].mean())

    def holds(ends: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (ends[:, 0] <= values) & (values <= ends[:, 1])

    plain, ends = min(plain_fits(problem), key=loss), model.predict_interval(X, 0.9, "prediction")
    held, least = holds(ends, y), 0.86 - 3 * np.sqrt(0.09 / problem.n_independent)
    fifth = 5 * X.iloc[:, 0].to_numpy().argsort(kind="stable").argsort() // NEW_ROWS
    parts = [fifth == part for part in range(5)] + [~is_whole] * (not is_whole.all())
    # Each figure with its bounds. Constant variance is known to cost accuracy.
    bounded = {
        "error": (
            loss(mean) / (loss(plain) + 8 * problem.unit),
            0,
            4 if "VS" in repr(model) else 2,
        ),
        "wild": (
            np.abs(mean - truth).max() / np.ptp(np.r_[problem.y[~new], truth]),
            0,
            1.5 + 30 / n,
        ),
        "mean held": (holds(model.predict_interval(X), truth)[is_whole].mean(), 0, 1),
        "mean held at 99.9%": (
            holds(model.predict_interval(X, 0.999), truth)[is_whole].mean(),
            0.8,
            1,
        ),
        "new y held": (held.mean(), least, 1),
        "held in parts": (min(held[part].mean() for part in parts), (least - 0.1) * (n >= 200), 1),
        "width": (
            np.median(np.diff(ends)) / np.ptp(np.quantile(y - plain, [0.05, 0.95])),
            0,
            1.5 + 20 / n,
        ),
    }
    faults = [name for name, (figure, low, high) in bounded.items() if not low <= figure <= high]
    return {name: float(figure) for name, (figure, *_) in bounded.items()}, faults


def with_dates(problem: Problem) -> Problem:
    """Return the same problem with dates in its first column, unless that is a cycle."""
    if "cycle" in (name := problem.X.columns[0]):
        return problem
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta((1e7 * problem.X[name]).round(), "s")
    return replace(problem, X=problem.X.assign(**{name: dates}))


def run(seed: int) -> tuple[dict[str, Any], dict[str, float], list[str]]:
    warnings.simplefilter("ignore")
    problem = draw(seed)
    return problem.about, *judge(problem, fit(problem))


class Additive:
    """mgcv's additive model of a problem, with what `judge` asks of it on the new rows."""

    def __init__(self, problem: Problem) -> None:
        X, train = problem.X.copy(), problem.train
        for name in X.select_dtypes("category"):
            X[name] = mgcv.LEVELS + X[name].cat.codes.astype(float)
        job = X[train].to_numpy(), problem.y[train], np.tile(X[~train], (3, 1))
        self.mean, *self.errors = mgcv.predict([job], mgcv.WITH_ERRORS)[0].reshape(3, -1)
        self.t = stats.t(max(train.sum() - X.shape[1] - 1, 1))

    def predict(self, X: Any) -> np.ndarray:
        return self.mean

    def predict_interval(self, X: Any, level: float = 0.95, kind: str = "pointwise") -> np.ndarray:
        error = self.errors[kind == "prediction"]
        return self.mean[:, None] + np.outer(error, self.t.interval(level))


def suits_mgcv(about: dict[str, Any]) -> bool:
    """Whether the truth is additive, and the noise needs no setting."""
    return about["shape"] != "pair" and about["rows"] <= 6000 and not about.keys() & set(NOISES)


def mgcv_faults(seed: int) -> list[str] | None:
    """Return the names of its faults, or None if it refuses the problem."""
    model = Additive(problem := draw(seed))
    return judge(problem, model)[1] if np.isfinite(model.mean).all() else None


def beside_mgcv(found: dict[int, list[str]]) -> None:
    if not mgcv.available():
        return print(mgcv.MISSING)
    theirs = Parallel(n_jobs=-1)(map(delayed(mgcv_faults), found))
    pairs = [
        (bool(ours), bool(other))
        for ours, other in zip(found.values(), theirs, strict=True)
        if other is not None
    ]
    row = [len(pairs), *(100 * np.mean(pairs, axis=0))]
    table("Additive problems with a fault, in percent", ["Number", "skvs", "mgcv"], [row], digits=1)


def rows(results: list[tuple]) -> Iterator[list]:
    for name, is_of_kind in KINDS.items():
        own = [(figures, faults) for about, figures, faults in results if is_of_kind(about)]
        shares = [
            [bool(faults), figures["mean held"], figures["new y held"]] for figures, faults in own
        ]
        yield [name, len(own), *(100 * np.mean(shares, axis=0))]


def main() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + N_PROBLEMS)
    results = Parallel(n_jobs=-1)(delayed(run)(seed) for seed in seeds)
    header = [
        "Problems",
        "Number",
        "With a fault",
        "95% intervals cover",
        "90% prediction intervals hold",
    ]
    table("Drawn problems, in percent", header, rows(results), digits=1)
    for seed, (about, figures, faults) in zip(seeds, results, strict=True):
        if faults:
            print(seed, about, {name: round(figures[name], 2) for name in faults})
    judged = zip(seeds, results, strict=True)
    beside_mgcv({seed: faults for seed, (about, _, faults) in judged if suits_mgcv(about)})


if __name__ == "__main__":
    main()
