"""Seasons, levels and forecasts, with no setting."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from skvs import ConvexCombination, LocalLinear, VSBandwidthCC, partial_effect

YEAR = 365.25 * 86400


def months(rng):
    X, t = (
        pd.DataFrame({"date": pd.date_range("2005-01-01", periods=156, freq="MS")}),
        np.arange(156),
    )
    trend, season = 100 + 0.2 * t, 4 * np.sin(t * np.pi / 6) + 2 * np.cos(t * np.pi / 3)
    return X, trend + season + 0.5 * rng.normal(size=156), trend, season


def test_a_monthly_series(regressor, rng):
    X, y, trend, season = months(rng)
    model = regressor().fit(X[:144], y[:144])
    assert_allclose(model.seasons_[0], [YEAR], rtol=1e-3)
    assert_allclose(model.predict(X), trend + season, atol=1.0)
    assert_allclose(model.smooth_part().predict(X[:144]), trend[:144], atol=0.5)
    low, high = YEAR * model.smooth_part().derivative().predict_interval(X[70:71])[0]
    assert 1.5 < low < high < 3.3
    assert_allclose(model.smoother_weights(X[:5]) @ y[:144], model.predict(X[:5]))
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_seasons_can_be_given_or_refused(rng):
    X, y, *_ = months(rng)
    t = np.arange(156.0)[:, None]
    assert_allclose(LocalLinear(seasons=12).fit(t, y).seasons_[0], [12])
    assert not len(LocalLinear(seasons=None).fit(X, y).seasons_[0])
    with pytest.raises(ValueError, match="seasons"):
        LocalLinear(seasons=-3).fit(t, y)


def test_red_noise_has_no_season_and_no_trend(rng):
    t = np.arange(600.0)[:, None]
    for noise in signal.lfilter([0.7], [1, -0.7], rng.normal(size=(4, 600))):
        model = ConvexCombination().fit(t, noise)
        assert not len(model.seasons_[0]) and np.ptp(model.predict(t)) < 1.2
        assert model.correlation_ == pytest.approx(0.7, abs=0.1)


def test_a_walk_is_followed_and_its_forecast_widens(rng):
    t, y = np.arange(500.0)[:, None], np.cumsum(rng.normal(size=500))
    model = ConvexCombination().fit(t, y)
    assert np.mean((model.predict(t) - y) ** 2) < 1.5
    widths = np.diff(model.predict_interval([[503], [599]], 0.9, "prediction"))[:, 0] / 3.29
    assert_allclose(widths, [2, 10], rtol=0.7)


def test_a_forecast_starts_from_a_late_step(rng):
    t = np.arange(150.0)
    model = ConvexCombination().fit(t[:, None], 15.0 * (t >= 144) + rng.normal(size=150))
    assert model.predict([[160]])[0] == pytest.approx(15, abs=5)


def test_readings_that_come_in_runs_have_a_gentle_slope():
    t = np.arange(500.0)
    model = ConvexCombination().fit(t[:, None], np.round(t / 60))
    assert np.abs(model.derivative().predict(t[:, None])).max() < 2 / 60


def test_a_day_keeps_to_the_clock_when_that_changes(rng):
    X = pd.DataFrame(
        {"t": pd.date_range("2022-10-10", periods=1300, freq="h", tz="America/Chicago")}
    )
    truth = 6.0 * X.t.dt.hour.between(9, 16).to_numpy()
    model = VSBandwidthCC().fit(X, truth + 0.5 * rng.normal(size=1300))
    assert np.mean((model.predict(X) - truth) ** 2) < 0.05


def test_an_effect_is_adjusted_for_the_weekday(rng):
    X = pd.DataFrame({"day": pd.date_range("2019-06-01", periods=600)})
    is_friday = X.day.dt.dayofweek == 4
    X["advert"] = 1.0 * (rng.random(600) < 0.1 + 0.7 * is_friday)
    model = ConvexCombination().fit(X, 4 * is_friday + 0.5 * rng.normal(size=600))
    assert abs(partial_effect(model, X, "advert", values=[1], reference=0).effect[0]) < 0.3


def test_a_wave_that_speeds_up_is_neither_season_nor_noise(rng):
    t = np.linspace(0, 1, 1000)
    truth = np.sin(40 * np.pi * (t + t**2))
    model = ConvexCombination().fit(t[:, None], truth + 0.5 * rng.normal(size=1000))
    assert np.mean((model.predict(t[:, None]) - truth) ** 2) < 0.06
