"""The three plots."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skvs import (
    CurveDisplay,
    FeasibilityChecker,
    FeasibilityDisplay,
    GeneralizedRegressor,
    LocalLinear,
    VarianceDisplay,
    VSWeightingCC,
)
from skvs.datasets import make_choi_hall
from skvs.intervals import regressor_inside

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


DAYS = pd.date_range("2024-01-01", periods=120)
SEASON = np.cos(np.arange(120) / 15) + 0.1 * np.random.default_rng(0).normal(size=120)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_pipeline_that_scales_dates(unit):
    table = pd.DataFrame({"day": DAYS.as_unit(unit)})
    pipeline = make_pipeline(StandardScaler(), LocalLinear()).fit(table, SEASON)
    display = CurveDisplay.from_estimator(pipeline, table, SEASON)
    grid = pd.DataFrame({"day": display.x.astype(f"M8[{unit}]")})
    assert_allclose(display.mean, pipeline.predict(grid))


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"day": DAYS.date}),
        pd.DataFrame({"day": DAYS.to_period("D")}),
        pd.DataFrame({"day": DAYS.tz_localize("UTC")}),
        pl.DataFrame({"day": list(DAYS.date)}),
        pl.DataFrame({"day": DAYS.to_numpy()}).select(pl.col("day").dt.replace_time_zone("UTC")),
        DAYS.to_numpy().astype("M8[D]")[:, None],
        [[day] for day in DAYS.date],
    ],
)
def test_an_axis_of_dates(table):
    model = LocalLinear().fit(table, SEASON)
    display = CurveDisplay.from_estimator(model, table, SEASON)
    assert list(display.x[[0, -1]]) == list(DAYS.to_numpy()[[0, -1]])
    assert_allclose(display.mean[[0, -1]], model.predict(table)[[0, -1]])


def predict_std(wrapped, X):
    inner = regressor_inside(wrapped, X)
    scale = np.ptp(wrapped.predict(X)) / np.ptp(inner.model.predict(inner.rows))
    return scale * inner.model.predict(inner.rows, return_std=True)[1]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: GridSearchCV(model, {"kernel": ["gaussian", "biweight"]}, cv=2).fit(X, Y),
        lambda model: FrozenEstimator(make_pipeline(StandardScaler(), model).fit(X, Y)),
        lambda model: make_pipeline("passthrough", FrozenEstimator(model.fit(X, Y))),
        lambda model: TransformedTargetRegressor(model, transformer=StandardScaler()).fit(X, Y),
    ],
)
def test_wrapped_models(wrap):
    wrapped = wrap(VSWeightingCC())
    display = CurveDisplay.from_estimator(wrapped, X, Y)
    assert_allclose(display.mean, wrapped.predict(display.x[:, None]))
    assert_allclose(display.interval.mean(axis=1), display.mean, atol=1e-9)
    (std,) = VarianceDisplay.from_estimator(wrapped, X).std.values()
    assert_allclose(std, predict_std(wrapped, display.x[:, None]))
    assert FeasibilityDisplay.from_estimator(wrapped, X).gamma.min() > 0


@pytest.mark.parametrize(("levels", "held"), [(["b", "a", "b"], "b"), ([1, 2], 1)])
def test_a_pipeline_with_an_encoder_and_an_imputer(levels, held):
    table = pd.DataFrame({"dose": X[:, 0], "site": np.resize(levels, 300)})
    table.loc[:5, "dose"] = np.nan
    columns = make_column_transformer((SimpleImputer(), ["dose"]), (OneHotEncoder(), ["site"]))
    pipeline = make_pipeline(columns, LocalLinear()).fit(table, Y)
    display = CurveDisplay.from_estimator(pipeline, table, Y)
    assert_allclose(display.mean, pipeline.predict(pd.DataFrame({"dose": display.x, "site": held})))
    by_site = CurveDisplay.from_estimator(pipeline, table, Y, feature="site")
    assert list(by_site.x) == sorted(set(levels))


def test_one_curve_a_level(rng):
    X = pd.DataFrame({"x": rng.random(200), "kind": pd.Categorical(["a", "b"] * 100)})
    y = X["x"] + (X["kind"] == "b") + 0.1 * rng.normal(size=200)
    model = LocalLinear().fit(X, y)
    first = CurveDisplay.from_estimator(model, X, y, by="kind")
    for display, level in zip([first, *first.others], "ab", strict=True):
        assert display.name == level
        rows = pd.DataFrame({"x": display.x, "kind": level})
        np.testing.assert_allclose(display.mean, model.predict(rows))


@pytest.mark.parametrize("is_coded", [False, True])
def test_levels_are_points_with_bars(is_coded):
    codes = np.arange(300) % 3
    table = pd.DataFrame({"arm": codes if is_coded else np.array(list("abc"))[codes], "x": X[:, 0]})
    model = LocalLinear(categorical_features=["arm"]).fit(table, Y + 5 * codes)
    display = CurveDisplay.from_estimator(model, table, feature="arm")
    assert_allclose(np.diff(display.mean), 5, atol=1)
    assert display.line_.get_linestyle() == "None" and len(display.band_.get_segments()) == 3


@pytest.mark.parametrize(("family", "unit"), [("poisson", "log y"), ("binomial", "log odds of y")])
def test_a_contrast_under_a_link_names_its_scale(family, unit):
    smoother = GeneralizedRegressor(family=family).fit(X, Y > 0).estimator_
    assert CurveDisplay.from_estimator(smoother.derivative(), X).ylabel == f"slope of {unit}"
    difference = smoother.difference({0: 0.5})
    assert CurveDisplay.from_estimator(difference, X).ylabel == f"difference in {unit}"
