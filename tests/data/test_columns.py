"""Columns keep their kind, and cells that are no numbers get a clear error."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from skvs import FeasibilityChecker, LocalLinear, VSBandwidthCC

from ..conftest import REGRESSORS

DAYS = pd.date_range("2024-01-01", periods=120)
Y = np.cos(np.arange(120) / 15) + 0.1 * np.random.default_rng(0).normal(size=120)
KINDS = {
    "numbers": np.arange(120),
    "dates without a time zone": DAYS,
    "dates with a time zone": DAYS.tz_localize("Asia/Tokyo"),
    "durations": DAYS - DAYS[0],
}


@pytest.fixture(params=[*REGRESSORS, FeasibilityChecker])
def estimator(request):
    return request.param()


def use(model, X):
    return model.transform(X) if isinstance(model, FeasibilityChecker) else model.predict(X)


@pytest.mark.parametrize("frame", [pd.DataFrame, pa.table])
@pytest.mark.parametrize("fitted", KINDS)
def test_another_kind_is_refused(estimator, fitted, frame):
    model = pickle.loads(pickle.dumps(estimator.fit(frame({"when": KINDS[fitted]}), Y)))
    assert len(use(model, frame({"when": KINDS[fitted]}))) == 120
    for other in set(KINDS) - {fitted}:
        with pytest.raises(ValueError, match=f"'when' of X holds {other}, but it held {fitted}"):
            use(model, frame({"when": KINDS[other]}))


def test_arrow(regressor):
    columns = {"day": DAYS.tz_localize("UTC"), "load": np.arange(120) % 7}
    expected = regressor().fit(pd.DataFrame(columns), Y).predict(pd.DataFrame(columns))
    table = pa.table(columns)
    model = regressor().fit(table, pa.chunked_array([Y]))
    assert_allclose(model.predict(table), expected)
    assert list(model.feature_names_in_) == ["day", "load"]


@pytest.mark.parametrize("y", [pd.Series(DAYS - DAYS[0]), DAYS.to_numpy()])
def test_times_as_y(estimator, y):
    with pytest.raises(ValueError, match=r"y holds .* np.timedelta64\(1, 's'\)"):
        estimator.fit(Y[:, None], y)


def test_each_bandwidth_is_in_its_own_units():
    X, week = pd.DataFrame({"day": DAYS, "load": np.arange(120) % 7}), np.timedelta64(7, "D")
    assert_allclose(LocalLinear(bandwidth=[week, 2]).fit(X, Y).bandwidth_, [604_800, 2])
    for bandwidth in (week, [2, week]):
        with pytest.raises(ValueError, match="'load' of X holds numbers, but bandwidth"):
            LocalLinear(bandwidth=bandwidth).fit(X, Y)


def test_a_domain_must_suit_its_column():
    model = VSBandwidthCC(domain=(DAYS[20], DAYS[100]))
    assert model.fit(pd.DataFrame({"day": DAYS}), Y).target_variance_ > 0
    with pytest.raises(ValueError, match="'day' of X holds dates with a time zone, but domain"):
        model.fit(pd.DataFrame({"day": DAYS.tz_localize("Asia/Tokyo")}), Y)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (pd.DataFrame({"at": [datetime.time(h) for h in (1, 2, 3)]}), "'at' .* times of day.*hour"),
        (pd.DataFrame({"age": pd.cut([1, 5, 9], 3).astype(object)}), "'age' .* intervals.*mid"),
        ([[1], [datetime.date(2020, 1, 1)], [3]], "Column 0 of X mixes"),
    ],
)
def test_odd_cells(estimator, X, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, [1, 2, 4])


def test_the_na_of_pandas_is_a_gap(estimator):
    if "bandwidth" in estimator.get_params():
        estimator.set_params(bandwidth=1.0)
    with pytest.raises(ValueError, match="Column 0 of X contains NaN"):
        estimator.fit([[1], [pd.NA], [3]], [1, 2, 4])
