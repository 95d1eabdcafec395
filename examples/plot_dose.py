"""
A dose and its response
=======================

A simulated response that is flat at low and at high doses. The free fit ripples on both stretches,
which would suggest that a larger dose can do less. With ``monotonic_cst`` it can only rise.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import special

from skvs import ConvexCombination, CurveDisplay


def response(dose):
    return 60 * special.expit((dose - 50) / 4)


rng = np.random.default_rng(0)
X = pd.DataFrame({"dose, mg": rng.uniform(0, 100, 150)})
y = (response(X["dose, mg"]) + 12 * rng.normal(size=150)).rename("response")

figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, constraint in zip(axes, (None, {"dose, mg": 1}), strict=True):
    model = ConvexCombination(monotonic_cst=constraint).fit(X, y)
    display = CurveDisplay.from_estimator(model, X, y, ax=ax, name="fit")
    ax.plot(display.x, truth := response(display.x), "k:", label="truth")
    ax.set_title(f"monotonic_cst={constraint}")
    ax.legend()
    print(f"{ax.get_title()}: the error is {np.sqrt(np.mean((display.mean - truth) ** 2)):.1f}")

figure.savefig("dose.png", dpi=110)
print("Saved dose.png")
