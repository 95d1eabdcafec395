"""
A growth curve and its slope
============================

Simulated heights of 80 children, each measured over six years. ``groups`` tells the fit that a tall
child stays tall, and the derivative shows the growth spurt.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy.special import expit

from skvs import ConvexCombination, CurveDisplay


def height(age):
    return 75 + 85 * (1 - np.exp(-age / 9)) + 25 * expit((age - 13) / 0.9)


rng = np.random.default_rng(0)
child = np.arange(80).repeat(12)
age = rng.uniform(-1, 15, 80).clip(2, 12)[child] + 6 * rng.random(len(child))
X = pd.DataFrame({"age": age})
y = pd.Series(
    height(age) + 5 * rng.normal(size=80)[child] + rng.normal(size=len(age)), name="height"
)

model = ConvexCombination().fit(X, y, groups=child)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
CurveDisplay.from_estimator(model, X, y, ax=left, name="fit")
slope = CurveDisplay.from_estimator(model.derivative(), X, ax=right, name="slope")
right.plot(slope.x, np.gradient(height(slope.x), slope.x), "k--", lw=1, label="truth")
right.set_ylabel("growth, cm a year")
right.legend()
print(f"The spurt peaks at {slope.x[np.argmax(slope.mean * (slope.x > 9))]:.1f} years.")

figure.savefig("growth.png", dpi=110)
print("Saved growth.png")
