"""Inputs that break other smoothers, for every regressor under a smooth and a compact kernel."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skvs import ConvexCombination
from skvs.weights import convex_combination_weights

# Many of these inputs allow no constant variance. tests/rules/test_steps.py checks that warning.
pytestmark = pytest.mark.filterwarnings("error", "ignore:The variance could be made constant")
KINDS = ("pointwise", "simultaneous", "prediction")


@pytest.fixture(params=["gaussian", "epanechnikov"])
def make(request, regressor):
    return partial(regressor, kernel=request.param)


def column(x):
    return np.asarray(x).reshape(-1, 1)


def results(model, X):
    """Return the columns mean, standard error and the ends of all intervals, checked for sense."""
    mean, std = model.predict(X, return_std=True)
    intervals = [model.predict_interval(X, kind=kind) for kind in KINDS]
    table = np.column_stack([mean, std, *intervals])
    assert np.isfinite(table).all() and (std >= 0).all()
    assert all((low <= high).all() for low, high in map(np.transpose, intervals))
    return table


def wave(rng, n_rows=150):
    x = rng.random(n_rows)
    return x, np.sin(6 * x) + 0.3 * rng.normal(size=n_rows)


def test_ties(make, rng):
    x = np.repeat([1.0, 2, 4, 8], 40)
    y = np.log2(x) + 0.3 * rng.normal(size=160)
    order, levels = rng.permutation(160), column([1.0, 2, 4, 8])
    table = results(make().fit(column(x), y), levels)
    assert_allclose(table[:, 0], y.reshape(4, 40).mean(axis=1), atol=0.1)
    assert_allclose(table[:, 1], 0.3 / 40**0.5, rtol=0.3)
    assert_allclose(results(make().fit(column(x[order]), y[order]), levels), table, atol=1e-8)


def test_point_mass(make, rng):
    x = np.append(np.zeros(400), rng.random(100))
    model = make().fit(column(x), x + 0.1 * rng.normal(size=500))
    grid = np.linspace(0, 1, 50)
    assert model.bandwidth_[0] > 0
    assert_allclose(results(model, column(grid))[:, 0], grid, atol=0.1)


@pytest.mark.parametrize("name", ["X", "y", "sample_weight"])
def test_masked_values(regressor, rng, name):
    data = {"X": rng.random((20, 1)), "y": rng.random(20), "sample_weight": rng.random(20)}
    regressor().fit(**{**data, name: np.ma.masked_greater(data[name], 2)})
    with pytest.raises(ValueError, match=f"{name} has masked values"):
        regressor().fit(**{**data, name: np.ma.masked_greater(data[name], 0.5)})


def test_gap(make, rng):
    x = np.append(rng.random(100), 9 + rng.random(100))
    y = 5 + np.sin(x) + 0.1 * rng.normal(size=200)
    model = make(bandwidth=0.1).fit(column(x), y)
    inside, bridge = results(model, column([0.5, 5]))
    assert 5 < bridge[0] < 6.2 and bridge[1] > inside[1]
    # A jump would not shrink with the grid.
    grids = (column(np.linspace(0.5, 9.5, size)) for size in (20_001, 160_001))
    coarse, fine = (np.abs(np.diff(model.predict(grid))).max() for grid in grids)
    assert fine < coarse / 4
    shifted = make(bandwidth=0.1).fit(column(x), y + 100)
    assert_allclose(shifted.predict([[5]]), bridge[0] + 100, atol=1e-7)


def test_extrapolation(make):
    x, grid = np.arange(12), np.linspace(-4, 15, 39)
    table = results(make().fit(column(x), 3 - 2 * x), column(grid))
    assert_allclose(table[:, 0], 3 - 2 * grid, atol=1e-8)


def test_timestamps(make, rng):
    u, y = wave(rng)
    plain, stamped = make().fit(column(u), y), make().fit(column(1.7e12 + 2.6e9 * u), y)
    assert_allclose(stamped.bandwidth_, 2.6e9 * plain.bandwidth_, rtol=1e-6)
    assert_allclose(
        results(stamped, column(1.7e12 + 2.6e9 * u)), results(plain, column(u)), atol=1e-6
    )


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units(make, rng, x_unit, y_unit):
    x, y = wave(rng)
    scaled = results(make().fit(column(x * x_unit), y * y_unit), column(x * x_unit))
    assert_allclose(scaled / y_unit, results(make().fit(column(x), y), column(x)), atol=1e-6)


def test_dates(make, rng):
    days = np.datetime64("2020-01-01") + np.arange(100).astype("m8[D]")
    y = np.sin(np.arange(100) / 15) + 0.2 * rng.normal(size=100)
    seconds = column(days.astype("datetime64[s]").astype(float))
    numeric = make().fit(seconds, y)
    expected = numeric.predict(seconds)

    model = make().fit(column(days), y)
    assert_allclose(model.bandwidth_, numeric.bandwidth_)
    assert_allclose(results(model, column(days.astype("datetime64[ns]")))[:, 0], expected)
    assert_allclose(model.predict(column(days.astype(object))), expected)

    frame = pd.DataFrame({"when": pd.DatetimeIndex(days, tz="UTC")})
    model = make().fit(frame, y)
    elsewhere = frame.assign(when=frame["when"].dt.tz_convert("Asia/Tokyo").dt.as_unit("ms"))
    assert_allclose(model.predict(elsewhere), expected)
    zoned = pl.Series(days).cast(pl.Datetime("us", "UTC")).dt.convert_time_zone("Europe/Oslo")
    assert_allclose(model.predict(pl.DataFrame({"when": zoned})), expected)

    durations = column(days - days[0])
    assert_allclose(
        make().fit(durations, y).predict(durations.astype("m8[ms]")), expected, atol=1e-8
    )


def test_column_types(make, rng):
    values = np.column_stack([rng.integers(0, 50, 60), rng.integers(0, 2, 60)]).astype(float)
    y = np.sin(values[:, 0] / 8) + values[:, 1] + 0.2 * rng.normal(size=60)
    expected = make().fit(values, y).predict(values)
    frozen = values.copy()
    frozen.flags.writeable = False
    frame = pd.DataFrame(values, columns=["a", "b"])
    for X in (
        values.astype(int),
        values.astype(np.float32),
        np.asfortranarray(values),
        np.repeat(values, 2, axis=0)[::2],
        frozen,
        values.tolist(),
        frame.astype({"a": int, "b": bool}),
        frame.astype({"a": "Int64", "b": "boolean"}),
        pl.DataFrame({"a": values[:, 0].astype(int), "b": values[:, 1] > 0}),
    ):
        assert_allclose(make().fit(X, y).predict(X), expected, atol=1e-9)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_text_that_is_not_asked_for(make, frame):
    model = make().set_params(categorical_features=None)
    with pytest.raises(ValueError, match="'city'"):
        model.fit(frame({"x": [1, 2, 3], "city": ["a", "b", "c"]}), [1, 2, 3])
    with pytest.raises(ValueError, match="Column 1"):
        model.fit([[1, "a"], [2, "b"], [3, "c"]], [1, 2, 3])


def test_plane(make, rng):
    X, queries = rng.random((300, 2)), rng.uniform(-1, 2, (30, 2))
    assert_allclose(results(make().fit(X, X @ [1, 2]), queries)[:, 0], queries @ [1, 2], atol=1e-9)


@pytest.mark.parametrize("extra", ["constant", "copy", "binary"])
@pytest.mark.slow
def test_useless_columns(make, rng, extra):
    x, y = wave(rng, 200)
    other = {"constant": np.full(200, 3.0), "copy": x, "binary": rng.integers(0, 2, 200)}[extra]
    X = np.column_stack([x, other])
    assert np.mean((results(make().fit(X, y), X)[:, 0] - np.sin(6 * x)) ** 2) < 0.015


def test_more_columns_than_rows(make, rng):
    X, y = rng.random((10, 25)), rng.normal(size=10)
    model = make().fit(X, y)
    assert_allclose(model.predict(X), y, atol=1e-8)
    with pytest.warns(UserWarning, match="No residual degrees of freedom"):
        assert np.abs(results(model, rng.random((20, 25)))[:, 0]).max() < 3 * np.abs(y).max()


@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_missing(make, bad, word):
    # Only the automatic bandwidth takes gaps in X.
    settings = {"bandwidth": "cv"} if word == "NaN" else {}
    with pytest.raises(ValueError, match=f"X contains {word}"):
        make(**settings).fit(column([1, bad, 3]), [1, 2, 3])
    with pytest.raises(ValueError, match=f"y contains {word}"):
        make().fit(column([1, 2, 3]), [1, bad, 3])
    with pytest.raises(ValueError, match=f"X contains {word}"):
        make(**settings).fit(column([1, 2, 3]), [1, 2, 4]).predict([[bad]])


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, None, 3], dtype="Int64"),
        pd.array([True, None, False], dtype="boolean"),
        pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
    ],
)
def test_missing_in_frames(regressor, values):
    X = pd.DataFrame({"x": values})
    assert np.isfinite(regressor().fit(X, [1, 2, 3]).predict(X)).all()
    with pytest.raises(ValueError, match="X contains NaN"):
        regressor(bandwidth="cv").fit(X, [1, 2, 3])


def test_two_rows(make):
    model = make().fit([[0], [1]], [1, 3])
    assert_allclose(model.predict([[0.5], [2]]), [2, 5])
    with pytest.raises(ValueError, match="residual degrees of freedom"):
        model.predict_interval([[0.5]])
    with pytest.warns(UserWarning, match="residual degrees of freedom"):
        model.predict([[0.5]], return_std=True)


@pytest.mark.parametrize("n_rows", [3, 5])
def test_tiny(make, rng, n_rows):
    x = np.arange(n_rows)
    y = 2 * x + 0.3 * rng.normal(size=n_rows)
    grid = np.linspace(0, n_rows - 1, 20)
    line = np.polyval(np.polyfit(x, y, 1), grid)
    assert_allclose(results(make().fit(column(x), y), column(grid))[:, 0], line, atol=0.25)


@pytest.mark.parametrize(
    ("n_rows", "weight", "cause"),
    [
        (0, None, "0 sample"),
        (1, None, "1 sample"),
        (3, [0, 0, 0], "zero"),
        (3, [1, -1, 1], "negative"),
    ],
)
def test_empty(make, n_rows, weight, cause):
    with pytest.raises(ValueError, match=cause):
        make().fit(column(np.arange(n_rows)), np.arange(n_rows), sample_weight=weight)


def test_constant(make, rng):
    x, y = wave(rng)
    assert_allclose(results(make().fit(column(x), np.full(150, 7)), column([0.3, 2]))[:, 0], 7)
    table = results(make().fit(np.full((150, 1), 3), y), column([3, 5]))
    assert_allclose(table[:, :2], [[y.mean(), y.std(ddof=1) / 150**0.5]] * 2)


def test_spike(make):
    x = np.linspace(0, 1, 101)
    table = results(make().fit(column(x), np.arange(101) == 40), column(np.linspace(0, 1, 333)))
    assert -0.3 < table[:, 0].min() <= table[:, 0].max() < 1.1


def test_skewed_y(make, rng):
    years, y = np.repeat(np.arange(2000, 2020), 50), rng.lognormal(0, 1.2, 1000)
    fitted = results(make().fit(column(years), y), column(np.arange(2000, 2020)))[:, 0]
    assert_allclose(fitted.mean(), y.mean(), rtol=0.05)


@pytest.mark.parametrize("outlier", [False, True])
def test_skewed_x(make, rng, outlier):
    x = rng.lognormal(0, 1.5, 200)
    x[0] *= 1e6 if outlier else 1
    model = make().fit(column(x), np.log1p(x) + 0.2 * rng.normal(size=200))
    assert np.mean((results(model, column(x))[:, 0] - np.log1p(x)) ** 2) < 0.1**2


@pytest.mark.slow
def test_narrow_window(make, rng):
    X, y = column(3e8 * rng.random(20_000)), rng.normal(size=20_000)
    queries = X[:15] + 1e3
    tracemalloc.start()
    wide, narrow = (make(bandwidth=h).fit(X, y) for h in (2e5, 1e-3))
    fitted, interpolated = results(wide, queries)[:, 0], results(narrow, X[:15])[:, 0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    local = wide.local_parameters(queries)
    weights = convex_combination_weights(
        X, queries, local.bandwidth, local.skew_weight, kernel=wide.kernel
    )
    assert_allclose(fitted, weights @ y, atol=1e-8)
    assert_allclose(interpolated, y[:15], atol=1e-8)


def test_duplicates(make, rng):
    x, y = wave(rng, 300)
    X, rows = column(x), rng.integers(0, 300, 300)
    counts = np.bincount(rows, minlength=300)
    resampled = make().fit(X[rows], y[rows])
    assert resampled.bandwidth_ > 0.5 * make().fit(X, y).bandwidth_
    for weight in (counts, counts / 300, counts * 1e6 / 300):
        assert_allclose(make().fit(X, y, weight).predict(X), resampled.predict(X), atol=1e-8)


def test_rough_criterion(make, rng):
    x = rng.random(120)
    y = np.sin(4 * x) + 0.3 * np.sin(40 * x) + 0.4 * rng.normal(size=120)
    X = column(x)
    fitted = make().fit(X, y).predict(X)
    assert_array_equal(make().fit(X, y).predict(X), fitted)
    for row in range(0, 120, 30):
        assert_allclose(
            make().fit(X, y + 0.01 * (np.arange(120) == row)).predict(X), fitted, atol=0.04
        )


@pytest.mark.slow
def test_uneven_noise(make, rng):
    x = rng.random(4000)
    model = make().fit(column(x), x + (0.05 + x) * rng.normal(size=4000))
    for start in (0, 0.9):
        new = start + 0.1 * rng.random(4000)
        low, high = model.predict_interval(column(new), kind="prediction").T
        y = new + (0.05 + new) * rng.normal(size=4000)
        assert 0.92 < np.mean((low <= y) & (y <= high)) < 0.98


@pytest.mark.slow
def test_large_and_too_large(make, rng):
    x, y = wave(rng, 1_000_000)
    X = column(x)
    tracemalloc.start()
    model = make().fit(X, y)
    mean, std = model.predict(X[:200_000], return_std=True)
    band = model.predict_interval(X[:1000], kind="simultaneous")
    with pytest.raises(ValueError, match=r"1,000,000 × 1,000,000 .* 8,000.0 GB"):
        model.smoother_weights(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * (X.nbytes + y.nbytes)
    assert np.abs((mean - np.sin(6 * x[:200_000])) / std).max() < 5
    assert_allclose(band.mean(axis=1), mean[:1000], atol=1e-9)


def test_too_many_rows_of_several_features(regressor):
    with pytest.raises(ValueError, match="algorithm='auto'"):
        regressor(algorithm="exact").fit(np.zeros((1_000_000, 8)), np.zeros(1_000_000))


@pytest.mark.parametrize(
    ("n_rows", "width", "noise"),
    [(101, 1.5, 0), (101, 1.5, 1e-3), (101, 3, 0.01), (41, 1.5, 0), (301, 2, 0.003)],
)
def test_a_clean_narrow_peak(make, rng, n_rows, width, noise):
    x = np.arange(n_rows)
    truth = 1 / (1 + ((x - 30) / width) ** 2)
    fitted = make().fit(column(x), truth + noise * rng.normal(size=n_rows)).predict(column(x))
    assert fitted[30] > 0.9 and np.sqrt(np.mean((fitted - truth) ** 2)) < noise + 0.01


def test_a_narrow_peak_in_a_long_spectrum(regressor, rng):
    x = np.arange(5000)
    truth = np.exp(-0.5 * ((x - 1500) / 2) ** 2)
    fitted = regressor().fit(column(x), truth + 0.01 * rng.normal(size=5000)).predict(column(x))
    assert fitted[1500] > 0.9 and np.sqrt(np.mean((fitted - truth) ** 2)) < 0.008


def test_a_few_quiet_rows_of_a_wave_are_not_all_one_sharp_feature(rng):
    held = []
    for _ in range(20):
        x = rng.random(214)
        y = np.sin(6 * x) + 0.01 * rng.normal(size=214)
        model = ConvexCombination().fit(column(x[:14]), y[:14])
        low, high = model.predict_interval(column(x[14:]), 0.9, "prediction").T
        held.append(np.mean((low < y[14:]) & (y[14:] < high)))
    assert np.mean(held) > 0.8 and min(held) > 0.4


def test_a_burst_of_noise_is_no_peak(rng):
    x = np.arange(300)
    sd = np.where(np.abs(x - 100) < 12, 1, 0.01)
    for _ in range(5):
        model = ConvexCombination().fit(column(x), sd * rng.normal(size=300))
        assert np.abs(model.predict(column(x))).max() < 0.5


def test_values_that_lie_near_by_chance_cost_no_memory(rng):
    x, y = wave(rng, 300_000)
    peaks = []
    for second in (x[1], x[0] * (1 + 1e-13)):
        x[1] = second
        tracemalloc.start()
        ConvexCombination().fit(column(x), y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_six_rows_that_crowd_by_chance_are_not_warped():
    x = np.array([0.8279, 0.8291, 0.8437, 1.454, 1.5069, 1.9859])
    y = [13.785, 11.244, 11.065, 9.099, 8.91, 6.756]
    assert 12 < ConvexCombination().fit(x[:, None], y).predict([[0.1]])[0] < 20


@pytest.mark.slow
def test_the_band_holds_beside_a_faint_jump(rng):
    missed = 0
    for _ in range(60):
        x = np.sort(rng.random(2000))
        truth = np.sin(4 * x) + 2.2 * (x > x[1000])
        model = ConvexCombination().fit(x[:, None], truth + rng.normal(size=2000))
        beside = np.r_[950:997, 1005:1050]
        low, high = model.predict_interval(x[beside, None], 0.999, "simultaneous").T
        missed += np.any((truth[beside] < low) | (high < truth[beside]))
    assert missed <= 2
