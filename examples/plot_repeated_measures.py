"""
Repeated measures
=================

Forty simulated subjects, each seen eight times within a fifth of the range. Without ``groups`` the
curve follows whoever happens to be there, and its band is too narrow.
"""

import numpy as np
from matplotlib import pyplot

from skvs import ConvexCombination, CurveDisplay

rng = np.random.default_rng(1)
subject = np.arange(40).repeat(8)
X = (rng.uniform(0, 0.8, 40)[subject] + 0.2 * rng.random(320))[:, None]
y = np.sin(6 * X[:, 0]) + 0.4 * rng.normal(size=40)[subject] + 0.2 * rng.normal(size=320)

figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, title, groups in zip(
    axes, ("without groups", "groups=subject"), (None, subject), strict=True
):
    model = ConvexCombination().fit(X, y, groups=groups)
    display = CurveDisplay.from_estimator(model, X, y, name="fit", ax=ax)
    ax.plot(display.x, np.sin(6 * display.x), "k--", lw=1, label="truth")
    ax.set_title(title)
    ax.legend()
    print(f"{title}: mean squared error {np.mean((display.mean - np.sin(6 * display.x)) ** 2):.4f}")

figure.savefig("repeated_measures.png", dpi=110)
print("Saved repeated_measures.png")
