"""Ordinary regression problems, drawn at random, whose truth is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, special

NEW_ROWS = 2000
# The numbers of rows at which some part of a fit changes its method.
SEAMS = 50, 72, 384, 768, 2900, 5000, 12_000, 20_000, 32_768
REGRESSORS = {"ConvexCombination": 5, "LocalLinear": 1, "VSBandwidthCC": 1, "VSWeightingCC": 1}


@dataclass
class Problem:
    """The first `about["rows"]` rows are for training. New ones are clean, and of new groups."""

    about: dict[str, Any]
    X: pd.DataFrame
    y: np.ndarray
    truth: np.ndarray
    weight: np.ndarray | None
    groups: np.ndarray | None
    settings: dict[str, Any]
    # The variance of the mean of all training rows, and how many of them are independent.
    unit: float
    n_independent: float

    @property
    def train(self) -> np.ndarray:
        return np.arange(len(self.y)) < self.about["rows"]


def draw(seed: int, most_rows: int = 35_000) -> Problem:
    rng = np.random.default_rng([31415, seed])
    about = _describe(rng, most_rows)
    n, groups = about["rows"], None
    if n_groups := about.get("groups"):
        groups = np.r_[rng.integers(n_groups, size=n), n_groups + np.arange(NEW_ROWS)]
    X, scores = _columns(rng, about, groups)
    truth = 10 + about["strength"] * _signal(rng, about["shape"], scores)
    noise, weight, inflation = _noise(rng, about, X.iloc[:, 0].to_numpy(), scores[0], groups)
    unit = inflation / n
    if groups is not None:
        level, slope = rng.normal(size=(2, len(noise)))[:, groups]
        along = np.tanh(scores[0])
        forms = {"level": level, "slope": level / 2 + slope * along, "spread": level * (1 + along)}
        shared = 1.5 * forms[about["groups differ in"]]
        noise, unit = noise + shared, unit + shared.var() / n_groups
    if missing := about.get("missing values"):
        chance = np.where(np.arange(len(X)) < n, missing, 0.15)
        X.loc[rng.random(len(X)) < chance, X.columns[1]] = np.nan
    settings = {
        "robust": "spikes" in about,
        "period": [360 if "cycle" in name else None for name in X] if "cycle" in about else None,
        "weight_type": "precision" if about.get("weights") == "precision" else "auto",
    }
    settings |= _restrictions(rng, about, X.columns[0], scores, truth)
    count = n_groups or n / inflation
    return Problem(about, X, truth + noise, truth, weight, groups, settings, unit, count)


def _restrictions(
    rng: np.random.Generator,
    about: dict[str, Any],
    first: str,
    scores: list[np.ndarray],
    truth: np.ndarray,
) -> dict[str, Any]:
    """Return some of the settings that a user who knew the truth might give, and note them."""
    chosen: dict[str, Any] = {}
    if rng.random() < 0.1:
        chosen["smoothing"] = float(rng.choice([0.7, 1.5]))
    if rng.random() < 0.15 and about["shape"] != "pair" and "VS" not in about["model"]:
        chosen["interactions"] = False
    if rng.random() < 0.3 and about["shape"] in ("none", "lines") and "cycle" not in first:
        lines = np.column_stack([*scores, np.ones(len(truth))])
        slope = np.linalg.lstsq(lines, truth, rcond=None)[0][0]
        chosen["monotonic_cst"] = {first: 1 if slope >= 0 else -1}
    about.update(chosen)
    return chosen


def _pick(rng: np.random.Generator, **chances: float) -> str:
    shares = np.array(list(chances.values()), dtype=float)
    return str(rng.choice(list(chances), p=shares / shares.sum()))


def _describe(rng: np.random.Generator, most_rows: int) -> dict[str, Any]:
    n = int(np.exp(rng.uniform(np.log(6), np.log(min(most_rows, 6000)))))
    if rng.random() < 0.25:
        seam = rng.choice([seam for seam in SEAMS if 1.03 * seam <= most_rows])
        n = int(seam * rng.choice([0.97, 1.03]))
    p = int(rng.choice([1, 2, 3, 5, 10, 30, 100], p=[0.22, 0.18, 0.2, 0.2, 0.12, 0.06, 0.02]))
    p = min(p, 3 if n < 20 else 100 if n < 600 else 30 if n < 6000 else 5)
    about = {
        "model": _pick(rng, **REGRESSORS),
        "rows": n,
        "columns": p,
        "shape": _pick(
            rng, none=1, lines=2, bends=2 * (n >= 60), pair=2 * (n >= 300), step=n >= 300
        ),
        "strength": float(rng.choice([0.3, 1, 4])),
        "noise": _pick(rng, normal=3, heavy=1, skewed=1, uneven=1),
    }
    if n >= 80 and rng.random() < 0.3:
        about["groups"] = max(n // int(rng.choice([4, 10, 30])), 12)
        about["groups differ in"] = _pick(rng, level=2, slope=1, spread=1)
        about["own columns"] = p > 1 and rng.random() < 0.5
    if p > 1 and n >= 60 and rng.random() < 0.2:
        about["missing values"] = float(rng.choice([0.003, 0.03, 0.3]))
    if n >= 60 and rng.random() < 0.15:
        about["cycle"] = True
    if n >= 60 and rng.random() < 0.15:
        # A robust fit aims at the mode, which is the mean only for symmetric noise.
        about.update(spikes=0.04, noise="normal")
    if n >= 200 and rng.random() < 0.2 and not (p == 1 and "cycle" in about):
        about["correlation"] = float(rng.choice([0.5, 0.8]))
    elif n >= 30 and rng.random() < 0.25:
        about["weights"] = _pick(rng, precision=1, sampling=1, copies=1)
    return about


def _columns(
    rng: np.random.Generator, about: dict[str, Any], groups: np.ndarray | None
) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """Return the frame, and for each column a score of variance 1 on which y may depend."""
    n, size = about["rows"], about["rows"] + NEW_ROWS
    common, link = rng.normal(size=size), rng.choice([0.0, 0.8])
    columns, scores = {}, []
    for j in range(about["columns"]):
        z = link * common + np.sqrt(1 - link**2) * rng.normal(size=size)
        if j and about.get("own columns"):
            z = rng.normal(size=size)[groups]
        u = special.ndtr(z)
        kind = _pick(rng, even=3, bell=2, skewed=2, whole=1, flag=j > 0, level=1.5 * (0 < j < 4))
        if "cycle" in about and j == min(about["columns"] - 1, 2):
            kind = "cycle"
        elif "correlation" in about and j == 0:
            kind = "even"
        if kind == "level":
            count = int(np.exp(rng.uniform(np.log(2), np.log(max(n / 5, 3)))))
            code = (count * u**2).astype(int)
            x, score = pd.Categorical([f"v{i}" for i in code]), rng.normal(size=count)[code]
        elif kind == "cycle":
            x, score = 720 * u, np.sqrt(2) * np.cos(4 * np.pi * u)
        elif kind == "flag":
            x = 1.0 * (u < rng.choice([0.01, 0.1, 0.4]))
            score = 2 * x
        else:
            x = {"even": u, "bell": z, "skewed": np.exp(0.7 * z), "whole": np.floor(7 * u)}[kind]
            score = (x - x.mean()) / x.std()
        columns[f"{kind}{j}"] = x
        scores.append(score)
    return pd.DataFrame(columns), scores[:4]


def _signal(rng: np.random.Generator, shape: str, scores: list[np.ndarray]) -> np.ndarray:
    if shape == "none":
        return 0 * scores[0]
    total = rng.normal(size=len(scores)) @ scores
    if shape in ("bends", "pair"):
        waves = (np.sin(rng.uniform(0.7, 2) * score + rng.uniform(0, 6)) for score in scores[:2])
        total = total / 2 + sum(waves)
    if shape == "pair":
        total += 1.5 * np.tanh(scores[0]) * np.tanh(scores[1 % len(scores)])
    if shape == "step":
        total = total / 2 + np.tanh(8 * (scores[0] - rng.uniform(-0.5, 0.5)))
    return (total - total.mean()) / total.std()


def _noise(
    rng: np.random.Generator,
    about: dict[str, Any],
    time: np.ndarray,
    score: np.ndarray,
    groups: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray | None, float]:
    """Return noise of variance 1, any weights, and the factor on the variance of a mean."""
    n, size, kind = about["rows"], len(time), about["noise"]
    noise, weight, inflation = rng.normal(size=size), None, 1.0
    if kind == "heavy":
        noise = rng.standard_t(4, size) / np.sqrt(2)
    if kind == "skewed":
        noise = (rng.lognormal(0, 0.9, size) - 1.499) / 1.675
    if rho := about.get("correlation"):
        series = np.zeros(n) if groups is None else groups[:n]
        order, inflation = np.lexsort((time[:n], series)), (1 + rho) / (1 - rho)
        for rows in np.split(order, 1 + np.flatnonzero(np.diff(series[order]))):
            noise[rows[1:]] *= np.sqrt(1 - rho**2)
            noise[rows] = signal.lfilter([1], [1, -rho], noise[rows])
        # New rows have the distribution of the old ones, which the sums have made more normal.
        noise[n:] = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise[n:])
    if kind == "uneven":
        noise *= np.exp(0.8 * np.tanh(score)) / 1.28
    if "weights" in about:
        weight = rng.integers(1, 4, n) if about["weights"] == "copies" else rng.uniform(0.3, 2, n)
        noise[:n] /= np.sqrt(weight) if about["weights"] == "precision" else 1.0
        inflation = n * (weight @ weight) / weight.sum() ** 2
    if "spikes" in about:
        noise[:n] += 25 * (rng.random(n) < about["spikes"])
    return noise, weight, inflation
