"""Drawn problems, settings, containers and sizes, each held against the known truth."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks.drawing import draw
from benchmarks.drawn import fit, judge, with_dates
from skvs import NoiseWarning


def contain(container, frame, y, weight):
    if container == "dask":
        dd = pytest.importorskip("dask.dataframe")
        return dd.from_pandas(frame, npartitions=3), pd.Series(y), weight
    if container == "polars":
        pytest.importorskip("pyarrow")
        frame = pytest.importorskip("polars").from_pandas(frame)
    if container == "arrow":
        frame = pytest.importorskip("pyarrow").Table.from_pandas(frame)
    return frame, y, weight


def judged(seed, most_rows):
    problem = draw(seed, most_rows)
    problem, about = with_dates(problem) if seed % 3 == 0 else problem, problem.about
    container = ("pandas", "polars", "arrow", "dask")[seed % 4]
    if container == "dask" and about.keys() & {"groups", "spikes", "correlation"}:
        container = "pandas"
    with warnings.catch_warnings():
        # Heavy tails may rightly be taken for gross errors.
        warnings.simplefilter("error" if about["noise"] == "normal" else "ignore", NoiseWarning)
        model = fit(problem, partial(contain, container))
    figures, faults = judge(problem, model)
    return {**figures, "fault": f"{seed}: {faults} in {about}, {container}" if faults else None}


@pytest.mark.parametrize(
    ("seeds", "most_rows"),
    [
        pytest.param(range(20), 400, marks=pytest.mark.slow),
        *(
            pytest.param(range(start, start + 40), 35_000, marks=pytest.mark.slow)
            for start in (1000, 1040)
        ),
    ],
    ids=str,
)
def test_drawn_problems_seldom_have_a_fault_and_intervals_cover_as_stated(seeds, most_rows):
    found = pd.DataFrame([judged(seed, most_rows) for seed in seeds])
    faults = found["fault"].dropna().tolist()
    # At a rate of 2%, chance seldom gives more.
    assert len(faults) <= len(seeds) // 20, faults
    assert 0.88 < found["new y held"].mean() < 0.93
    # The errors of one fit go together, so each problem is little more than one trial.
    assert 0.95 - 2 * found["mean held"].sem() < found["mean held"].mean() < 0.985
    assert np.median(found["error"]) < 0.5
