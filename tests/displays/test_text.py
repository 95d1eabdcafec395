"""Names and levels are drawn as they were written."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from skvs import (
    CurveDisplay,
    EffectsDisplay,
    FeasibilityChecker,
    FeasibilityDisplay,
    KernelClassifier,
    LocalLinear,
    VarianceDisplay,
)

# As mathematics, none of these could even be parsed.
PRICE, BRACKET, LEVELS = "$^^$ price", "$_$ bracket", ["$$", "$25k_^$50k", "_other"]


@pytest.fixture
def data(rng):
    code = np.arange(150) % 3
    X = pd.DataFrame({PRICE: rng.random(150), BRACKET: pd.Categorical(np.array(LEVELS)[code])})
    yield X, (X[PRICE] + code + 0.3 * rng.normal(size=150)).rename("$_^$ income")
    pyplot.close("all")


def shown(display):
    display.figure_.canvas.draw()
    return {text.get_text() for text in display.figure_.findobj(Text)}


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves(data):
    X, y = data
    model = LocalLinear().fit(X, y)
    display = CurveDisplay.from_estimator(model, X, y, by=BRACKET)
    assert shown(display) > {PRICE, y.name} and legend(display.ax_) == LEVELS
    display.ax_.plot([0, 1], [0, 1], label="_hidden")
    CurveDisplay.from_estimator(model, X, kind=None, name="_again", ax=display.ax_)
    assert legend(display.ax_) == [*LEVELS, "_again"]
    assert shown(CurveDisplay.from_estimator(model, X, feature=BRACKET)) > {BRACKET, *LEVELS}


def test_effects_and_maps(data):
    X, y = data
    model = KernelClassifier().fit(X, np.array(LEVELS)[np.digitize(y, [1, 2])])
    display = EffectsDisplay.from_estimator(model, X, [PRICE, BRACKET])
    assert shown(display) > {PRICE, BRACKET}
    assert [legend(ax) for ax in display.axes_] == [LEVELS, LEVELS]
    display = EffectsDisplay.from_estimator(model, X, [(PRICE, BRACKET)], target="$$")
    assert shown(display) > {"odds ratio of $$", *LEVELS}


def test_variances_and_feasibility(data):
    X, y = data[0][[PRICE]], data[1]
    display = VarianceDisplay.from_estimator(dict.fromkeys(LEVELS, LocalLinear().fit(X, y)), X)
    assert PRICE in shown(display) and legend(display.ax_) == LEVELS
    assert PRICE in shown(FeasibilityDisplay.from_estimator(FeasibilityChecker().fit(X, y), X))
