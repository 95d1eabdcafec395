"""Drawn combinations of settings, containers and sizes, each held against the known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from skvs import ConvexCombination, LocalLinear, NoiseWarning, VSBandwidthCC, VSWeightingCC

OPTIONS = "levels", "cycle", "gaps", "dates", "spikes", "groups", "serial", "weights", "copies"
NEED_MEMORY = {"spikes", "groups", "serial"}
NOISE = 0.3


def contain(frame, y, weight, container):
    if container == "dask":
        dd = pytest.importorskip("dask.dataframe")
        return dd.from_pandas(frame, npartitions=3), pd.Series(y), weight
    if container == "polars":
        pytest.importorskip("pyarrow")
        frame = pytest.importorskip("polars").from_pandas(frame)
    if container == "arrow":
        frame = pytest.importorskip("pyarrow").Table.from_pandas(frame)
    return frame, y, weight


def draw_rows(rng, n_rows, used):
    time = np.sort(rng.random(n_rows))
    frame, truth = pd.DataFrame({"time": time}), np.sin(5 * time)
    if "dates" in used:
        frame["time"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((1e8 * time).round(), "s")
    if "levels" in used:
        level = rng.integers(4, size=n_rows)
        frame["level"], truth = pd.Categorical.from_codes(level, list("abcd")), truth + level % 3
    if "cycle" in used:
        frame["angle"] = rng.uniform(0, 720, n_rows)
        truth = truth + np.cos(np.radians(frame["angle"].to_numpy()))
    if "gaps" in used:
        frame["size"] = np.where(rng.random(n_rows) < 0.2, np.nan, rng.random(n_rows))
        truth = truth + frame["size"].fillna(2.0).to_numpy()
    return frame, truth


def draw_noise(rng, n_rows, used):
    """Return it, with the weights, the groups, and the variance that they add to any fit."""
    noise, weight, groups, shared = NOISE * rng.normal(size=n_rows), None, None, 0.0
    if "groups" in used:
        groups = rng.integers(40, size=n_rows)
    if "serial" in used:
        for rows in [np.arange(n_rows)] if groups is None else np.arange(40)[:, None] == groups:
            noise[rows] = signal.lfilter([0.8], [1, -0.6], noise[rows])
    elif "weights" in used:
        weight = rng.uniform(0.5, 2.0, n_rows)
        noise /= np.sqrt(weight)
    if groups is not None:
        noise, shared = noise + 0.5 * rng.normal(size=40)[groups], 0.5**2 / 40
    if "spikes" in used:
        noise += 6 * (rng.random(n_rows) < 0.04)
    return noise, weight, groups, shared


def check(seed, sizes):
    rng = np.random.default_rng(seed)
    regressor = rng.choice([LocalLinear, ConvexCombination, VSBandwidthCC, VSWeightingCC])
    n_rows, container = rng.choice(sizes), rng.choice(["pandas", "polars", "arrow", "dask"])
    used = {name for name in OPTIONS if rng.random() < 0.35}
    used -= NEED_MEMORY if container == "dask" else set()
    frame, truth = draw_rows(rng, n_rows, used)
    noise, weight, groups, shared = draw_noise(rng, n_rows, used)
    copies = 2 if "copies" in used and weight is None else 1
    rows = rng.permutation(np.arange(n_rows).repeat(copies))
    model = regressor(
        robust="spikes" in used,
        correlation="auto" if "serial" in used else None,
        period=[360 if name == "angle" else None for name in frame] if "cycle" in used else None,
        weight_type="auto" if weight is None else "precision",
    )
    data = frame.iloc[rows].reset_index(drop=True), (truth + noise)[rows]
    with warnings.catch_warnings():
        warnings.simplefilter("error", NoiseWarning)
        model.fit(
            *contain(*data, None if weight is None else weight[rows], container),
            groups=None if groups is None else groups[rows],
        )

    case = f"{regressor.__name__}, {n_rows} rows, {container}, {sorted(used)}"
    frame, truth = draw_rows(rng, 300, used)
    mean, std = model.predict(frame, return_std=True)
    # What a fit with 10 parameters a column would lose.
    expected = NOISE**2 * 10 * frame.shape[1] / n_rows * (4 if "serial" in used else 1) + shared
    assert np.mean((mean - truth) ** 2) < 5 * expected, case
    assert expected / 12 < np.mean(std**2) < 4 * expected, case
    low, high = model.predict_interval(frame, 0.99).T
    assert np.mean((low < truth) & (truth < high)) > 0.8, case


@pytest.mark.parametrize("seed", range(16))
def test_a_drawn_case_finds_the_truth(seed):
    check(seed, [300, 900])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 150))
def test_a_large_drawn_case_finds_the_truth(seed):
    check(seed, [600, 3900, 4100, 11_500, 12_500])
