"""Draws observational studies whose truth is known, and checks what a fit claims of them.

A confounder moves y, a treatment, and a useless column. Two more columns go with nothing, and have
a faint line and a faint bend.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import skvs

CONFOUNDERS = "curves", "lines", "levels", "a product", "a step", "crossed categories"
RESPONSES = "normal", "skewed", "counts", "two classes", "three classes"
COLUMNS = "a number", "a flag", "a category"
ROWS = "independent", "missing values", "groups", "clusters"
TREATMENT_EFFECT = 0.5
# The faint effects have so many standard errors, in a fit that knows the true form.
LINE_SCORE, BEND_SCORE = 3.4, 3.6


class Study(NamedTuple):
    about: dict[str, str]
    X: pd.DataFrame
    y: np.ndarray
    groups: np.ndarray | None
    # This is the true mean, or the chance of the last class.
    mean: np.ndarray
    # This is the treatment's standard error in a fit that knows the true form.
    least_error: float


def as_levels(codes: np.ndarray) -> pd.Categorical:
    return pd.Categorical([f"level {code}" for code in codes])


def draw_confounder(kind: str, size: int, rng: np.random.Generator) -> tuple[dict, np.ndarray]:
    """Return some columns, and a function of them that has the variance 1."""
    a, b = rng.normal(size=(2, size))
    columns: dict = {"a": a, "b": b}
    if kind == "lines":
        columns = {f"z{j}": rng.normal(size=size) for j in range(10)}
        effect = sum(columns.values())
    elif kind == "levels":
        site = rng.integers(count := max(size // 30, 3), size=size)
        columns["b"], effect = as_levels(site), rng.normal(size=count)[site]
    elif kind == "crossed categories":
        first, second = rng.integers(4, size=(2, size))
        columns = {"a": as_levels(first), "b": as_levels(second)}
        effect = rng.normal(size=(4, 4))[first, second]
    else:
        effect = {"curves": np.cos(2 * a) + np.tanh(b), "a product": a * b, "a step": a > 0.4}[kind]
    return columns, (effect - np.mean(effect)) / np.std(effect)


def draw(seed: int) -> Study:
    rng = np.random.default_rng([38, seed])
    kinds = {"confounder": CONFOUNDERS, "y": RESPONSES, "useless": COLUMNS, "rows": ROWS}
    about = {name: str(rng.choice(options)) for name, options in kinds.items()}
    is_plain, size = about["y"] in ("normal", "skewed"), int(500 * 6 ** rng.random())
    if not is_plain and about["rows"] in ("groups", "clusters"):
        about["rows"] = "independent"
    subject = np.arange(size) // (5 if about["rows"] in ("groups", "clusters") else 1)
    count = subject[-1] + 1
    columns, confounder = draw_confounder(about["confounder"], count, rng)
    useless = 0.8 * confounder + 0.6 * rng.normal(size=count)
    if about["useless"] != "a number":
        cuts = [0.0] if about["useless"] == "a flag" else [-0.7, 0.0, 0.7]
        useless = np.searchsorted(cuts, useless)
        useless = useless if about["useless"] == "a flag" else as_levels(useless)
    treated = 1 * (rng.random(count) < special.expit(confounder))
    own = pd.DataFrame({"treated": treated, "useless": useless, **columns}).iloc[subject]
    X = own.reset_index(drop=True).assign(line=rng.random(size), bend=rng.random(size))

    linear = (
        TREATMENT_EFFECT * X["treated"].to_numpy()
        + (0.8 if is_plain else 0.5) * confounder[subject]
    )
    chance = special.expit(linear)
    information = np.exp(linear) if about["y"] == "counts" else chance * (1 - chance)
    information = np.ones(size) if is_plain else information
    faint = LINE_SCORE * 12**0.5 * (X["line"] - 0.5)
    faint += BEND_SCORE * 2**0.5 * np.cos(2 * np.pi * X["bend"])
    linear += faint.to_numpy() / np.sqrt(information.sum())
    spread = 0.7 * (count < size)
    y, mean = respond(about["y"], linear, rng)
    y = y + spread * rng.normal(size=count)[subject] if spread else y

    root, known = np.sqrt(information), np.column_stack([np.ones(size), confounder[subject]])
    left = X["treated"].to_numpy() * root
    left -= (known * root[:, None]) @ np.linalg.lstsq(known * root[:, None], left)[0]
    variance = left @ left + spread**2 * np.sum(np.bincount(subject, left) ** 2)
    if about["rows"] == "missing values":
        X.loc[rng.random(size) < 0.1, "line"] = np.nan
        X.loc[rng.random(size) < 0.1, "useless"] = np.nan
    groups = subject if about["rows"] == "groups" else None
    return Study(about, X, y, groups, mean, float(np.sqrt(variance) / (left @ left)))


def respond(
    kind: str, linear: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a response, and its mean. The last class has the logit `linear`."""
    noise, chance = rng.normal(size=len(linear)), special.expit(linear)
    if kind == "counts":
        return rng.poisson(np.exp(linear)), np.exp(linear)
    if kind in ("two classes", "three classes"):
        is_last = rng.random(len(linear)) < chance
        return np.where(is_last, 2, (kind == "three classes") * (noise > 0)), chance
    # A log-normal variable has the mean 1.133 and the standard deviation 0.604.
    return linear + (noise if kind == "normal" else (np.exp(noise / 2) - 1.133) / 0.604), linear


def check(seed: int) -> dict:
    """Return what the study is about, some p-values, and whether each interval holds the truth."""
    about, X, y, groups, mean, least_error = draw(seed)
    model = skvs.GeneralizedRegressor() if about["y"] == "counts" else skvs.ConvexCombination()
    model = skvs.KernelClassifier() if "classes" in about["y"] else model
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skvs.NoiseWarning)
        summary = model.fit(X, y, groups=groups).summary().to_dict()
    p_value = dict(zip(summary["feature"], summary["p_value"], strict=True))
    found = skvs.partial_effect(model, X, "treated", values=[1], reference=0)
    low, high = found.interval.reshape(-1, 2)[-1]
    some = (X["bend"] < 0.4) & (X["treated"] == 1)
    ends = skvs.average(model, X[some]).interval.reshape(-1, 2)[-1]
    return about | {
        "p of useless": p_value["useless"],
        "p of line": p_value["line"],
        "p of bend": p_value["bend"],
        "effect held": low <= TREATMENT_EFFECT <= high,
        "width": (high - low) / (3.92 * least_error),
        "mean held": ends[0] <= mean[some].mean() <= ends[1],
    }
