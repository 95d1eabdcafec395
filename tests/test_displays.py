"""The three plots."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skvs import (
    CurveDisplay,
    FeasibilityChecker,
    FeasibilityDisplay,
    LocalLinear,
    VarianceDisplay,
    VSWeightingCC,
)
from skvs.datasets import make_choi_hall

X, Y = make_choi_hall(300, random_state=0)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("library", [pd, pl])
def test_curve(library):
    table = library.DataFrame({"dose": X[:, 0], "effect": Y})
    model = VSWeightingCC().fit(table[["dose"]], table["effect"])
    display = CurveDisplay.from_estimator(model, table[["dose"]], table["effect"], color="red")
    grid = library.DataFrame({"dose": display.line_.get_xdata()})
    assert_allclose(display.line_.get_ydata(), model.predict(grid))
    assert_allclose(display.interval, model.predict_interval(grid, kind="simultaneous"))
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("dose", "effect")
    assert len(display.scatter_.get_offsets()) == 300 and display.stabilized_ is not None


def test_curve_through_a_pipeline_along_a_named_feature():
    table = pd.DataFrame({"other": np.arange(300) % 2, "dose": X[:, 0]})
    pipeline = make_pipeline(StandardScaler(), LocalLinear()).fit(table, Y)
    ax = pyplot.subplots()[1]
    display = CurveDisplay.from_estimator(pipeline, table, feature="dose", kind=None, ax=ax)
    assert_allclose(display.mean, pipeline.predict(pd.DataFrame({"other": 0.5, "dose": display.x})))
    assert display.ax_ is ax and display.band_ is None and display.stabilized_ is None


def test_dates_stay_dates():
    table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=300, tz="Europe/Oslo")})
    display = CurveDisplay.from_estimator(LocalLinear().fit(table, Y), table, Y)
    assert display.x[0] == np.datetime64("2023-12-31T23:00")


def test_variance():
    models = [
        LocalLinear().fit(X, Y),
        VSWeightingCC().fit(X, Y),
        LocalLinear(bandwidth=0.1).fit(X, Y),
    ]
    display = VarianceDisplay.from_estimator(models, X)
    assert [len(panel.lines) for panel in display.axes_] == [3, 3, 3]
    std, bandwidth, _ = display.lines_["LocalLinear (3)"]
    assert_allclose(std.get_ydata(), models[2].predict(display.x[:, None], return_std=True)[1])
    assert_allclose(bandwidth.get_ydata(), 0.1)
    assert list(VarianceDisplay.from_estimator({"mine": models[0]}, X).std) == ["mine"]


def test_feasibility():
    checker = FeasibilityChecker(output="diagnostics").fit(X, Y)
    for model in (checker, VSWeightingCC().fit(X, Y)):
        display = FeasibilityDisplay.from_estimator(model, X)
        assert_allclose(display.line_.get_ydata(), checker.transform(display.x[:, None])[:, 0])
        assert_allclose(display.domain, checker.domain_[0], atol=0.005)


def test_errors():
    with pytest.raises(ValueError, match="needs an skvs regressor"):
        CurveDisplay.from_estimator(Ridge().fit(X, Y), X)
    with pytest.raises(ValueError, match="not fitted"):
        CurveDisplay.from_estimator(LocalLinear(), X)
    with pytest.raises(ValueError, match="feature must be"):
        CurveDisplay.from_estimator(LocalLinear().fit(X, Y), X, feature="age")
