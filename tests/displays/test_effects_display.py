"""The panels of `EffectsDisplay`."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skvs import EffectsDisplay, GeneralizedRegressor, KernelClassifier, LocalLinear, partial_effect


@pytest.fixture
def data(rng):
    X = pd.DataFrame({"useless": rng.random(400), "dose": rng.random(400)})
    X["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(
        (300 * X["dose"]).round() + rng.integers(300, size=400), "D"
    )
    X["arm"] = pd.Categorical(rng.choice(["a", "b"], 400))
    yield X, np.sin(5 * X["dose"]) + (X["arm"] == "b")
    pyplot.close("all")


def test_a_panel_for_each_feature_that_matters(data, rng):
    X, mean = data
    model = LocalLinear().fit(X, mean + 0.3 * rng.normal(size=400))
    display = EffectsDisplay.from_estimator(model, X)
    assert [ax.get_xlabel() for ax in display.axes_] == ["dose", "arm"]
    assert [label.get_text() for label in display.axes_[1].get_xticklabels()] == ["a", "b"]
    curve = display.panels[0]
    expected = partial_effect(model, X, "dose", values=curve.values, kind="simultaneous")
    assert_allclose(curve.interval, expected.interval, atol=0.02)


def test_ratios_on_a_log_axis_and_a_map_that_is_blank_without_rows(data, rng):
    X, mean = data
    model = GeneralizedRegressor().fit(X, rng.poisson(np.exp(mean)))
    display = EffectsDisplay.from_estimator(model, X, ["day", "arm", ("dose", "day"), (3, 1)])
    assert display.axes_[0].get_yscale() == "log"
    low, high = display.axes_[1].lines[0].get_ydata()
    assert high / low == pytest.approx(np.e, rel=0.2)
    effect = display.panels[2].effect
    assert np.isnan(effect[[0, -1], [-1, 0]]).all() and np.isfinite(effect[[3, -4], [3, -4]]).all()
    low, high = display.panels[2].interval[np.isfinite(effect)].T
    assert np.all((low <= effect[np.isfinite(effect)]) & (effect[np.isfinite(effect)] <= high))
    assert (low > 0).any() and (low * high < 0).any()
    assert display.panels[3].effect.shape[0] == 2
    display.figure_.canvas.draw()


def test_classes_behind_a_transformer(data, rng):
    X, mean = data[0][["useless", "dose"]].to_numpy(), np.sin(5 * data[0]["dose"])
    y = np.digitize(3 * mean + rng.logistic(size=400), [-1, 1])
    model = make_pipeline(StandardScaler(), KernelClassifier()).fit(X, y)
    (every,), (one,) = (EffectsDisplay.from_estimator(model, X, target=t).panels for t in (None, 2))
    assert every.label == "x1" and every.names == ["0", "1", "2"]
    assert_allclose(every.effect[:, 2], one.effect)
    with pytest.raises(ValueError, match="Set target"):
        EffectsDisplay.from_estimator(model, X, [(0, 1)])


@pytest.mark.parametrize(
    ("features", "message"),
    [(["age"], "one of"), ([("dose", 1)], "two different"), ([], "nothing to draw")],
)
def test_bad_input(features, message, data):
    with pytest.raises(ValueError, match=message):
        EffectsDisplay.from_estimator(LocalLinear().fit(*data), data[0], features)
