"""Levels and missing values mean the same in every container and every form."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from skvs import FeasibilityChecker, LocalLinear
from skvs._data._categories import encode_levels

pa = pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("error")
CODE, X = np.arange(120) % 3, np.random.default_rng(0).random(120)
Y = np.sin(4 * X) + 3 * CODE + 0.05 * np.random.default_rng(1).normal(size=120)
DAYS = pd.Series(pd.date_range("2020-01-01", periods=3)[CODE])
ZONED, NAMES = DAYS.dt.tz_localize("UTC"), np.array(["a", "b", "c"])[CODE]
SPANS, SHARES = pd.Series(pd.to_timedelta(CODE, "h")), (CODE + 1) / 10


def frame(column):
    return pd.DataFrame({"x": X, "level": column})


FORMS = {
    "units": (frame(DAYS.astype("M8[ns]")), frame(DAYS.astype("M8[s]"))),
    "dates as objects": (frame(DAYS), frame(DAYS.dt.date)),
    "dates as categories": (frame(DAYS.astype("category")), pl.from_pandas(frame(DAYS))),
    "zones": (frame(ZONED), frame(ZONED.dt.tz_convert("Asia/Tokyo"))),
    "zones in polars": (frame(ZONED), pl.from_pandas(frame(ZONED.dt.tz_convert("Asia/Tokyo")))),
    "zones in Arrow": (pa.table(frame(ZONED)), frame(ZONED.astype("category"))),
    "durations": (frame(SPANS.astype("m8[ns]")), frame(SPANS.astype("m8[s]"))),
    "cut": (frame(pd.cut(CODE, [-1, 0, 1, 2])), frame(pd.cut(CODE, [-1.0, 0.0, 1.0, 2.0]))),
    "floats": (frame(CODE), frame(CODE * 1.0)),
    "float32": (frame(SHARES), frame(SHARES.astype(np.float32))),
    "decimals": (frame([Decimal(str(share)) for share in SHARES]), frame(SHARES)),
    "bytes": (frame(NAMES), frame(list(NAMES.astype(bytes)))),
}


@pytest.mark.parametrize("form", FORMS)
def test_another_form_is_the_same_level(form, regressor):
    fitted, asked = FORMS[form]
    model = regressor(categorical_features=["level"]).fit(fitted, Y)
    assert_allclose(model.predict(asked), model.predict(fitted))
    assert np.abs(model.predict(asked) - Y).max() < 0.3


@pytest.mark.parametrize(
    ("fitted", "asked"),
    [(NAMES, CODE), (CODE, CODE.astype(str)), (CODE.astype(str), CODE), (DAYS, ZONED)],
)
def test_another_kind_is_refused(fitted, asked):
    model = LocalLinear(categorical_features=["level"]).fit(frame(fitted), Y)
    checker = FeasibilityChecker(categorical_features=["level"]).fit(frame(fitted), Y)
    for method in (model.predict, model.derivative().predict, checker.transform):
        with pytest.raises(ValueError, match=r"'level' of X holds .* levels in fit"):
            method(frame(asked))


def test_a_column_without_a_known_level_gives_one_warning():
    model = LocalLinear().fit(frame(pd.Categorical(NAMES)), Y)
    model.predict(frame(np.where(CODE, NAMES, "new")))
    for method in (model.predict, model.derivative().predict):
        with pytest.warns(UserWarning, match="none of the levels") as caught:
            method(frame(np.char.add("new ", NAMES)))
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("values", [NAMES, CODE * 1.0])
def test_a_null_is_missing_in_every_container(values):
    cells = [
        None if code == 0 else value for code, value in zip(CODE, values.tolist(), strict=True)
    ]
    table = pa.table({"x": X, "level": pa.array(cells).dictionary_encode()})
    plain = frame(pd.Categorical(cells))
    expected = LocalLinear().fit(plain, Y).predict(plain)
    assert np.abs(expected - Y).max() < 0.3
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table)):
        # Polars has no categorical of numbers, so there the column must be named.
        named = ["level"] if isinstance(data, pl.DataFrame) else "from_dtype"
        assert_allclose(
            LocalLinear(categorical_features=named).fit(data, Y).predict(data), expected
        )
    masked = np.ma.array(values, mask=CODE == 0)
    for groups in (table["level"], table["level"].chunk(0), plain["level"], masked):
        with pytest.raises(ValueError, match="groups has a missing value in row 0"):
            LocalLinear().fit(X[:, None], Y, groups=groups)


def test_a_null_in_y_is_refused():
    with pytest.raises(ValueError, match="y contains NaN"):
        LocalLinear().fit(X[:, None], pa.array([None, *Y[1:]]).dictionary_encode())


@pytest.mark.parametrize(
    ("column", "saved"),
    [
        (pd.Categorical(pd.to_datetime(["2020-01-02", "2020-01-01"])), "2020-01-02 00:00:00"),
        (np.array(["2020-01-02", "2020-01-01"], "M8[s]"), "2020-01-02T00:00:00"),
        (pd.Categorical(pd.to_timedelta([3, 1], "h")), "0 days 03:00:00"),
        (np.array([10_800, 1], "m8[s]"), "3:00:00"),
        (np.array([0.3, 0.1], "float32"), 0.30000001192092896),
    ],
)
def test_levels_as_format_2_saved_them(column, saved):
    assert encode_levels(pd.Series(column), ["other", saved]).tolist() == [1, -1]
