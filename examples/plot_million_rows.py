"""
A million rows
==============

The fit tunes itself on a subsample, and then adds up all the rows in a few passes.
The picture is a slice of a simulated truth, as skvs and gradient boosting see it.
"""

from time import perf_counter

import numpy as np
from matplotlib import pyplot
from sklearn.ensemble import HistGradientBoostingRegressor

from skvs import ConvexCombination


def truth(X):
    return np.sin(2 * np.pi * X[:, 0]) * np.cos(4 * X[:, 1]) + X[:, 2] ** 2


rng = np.random.default_rng(0)
X = rng.random((1_000_000, 3))
y = truth(X) + rng.normal(size=len(X))
across, up = np.meshgrid(*[np.linspace(0, 1, 150)] * 2)
points = np.column_stack([across.ravel(), up.ravel(), np.full(up.size, 0.5)])

models = {
    "skvs": ConvexCombination(n_jobs=2, verbose=1),
    "gradient boosting": HistGradientBoostingRegressor(random_state=0),
}
figure, axes = pyplot.subplots(1, 2, figsize=(10, 4.4), sharey=True, layout="constrained")
for ax, (name, model) in zip(axes, models.items(), strict=True):
    start = perf_counter()
    fitted = model.fit(X, y).predict(points)
    error = np.sqrt(np.mean((fitted - truth(points)) ** 2))
    filled = ax.contourf(across, up, fitted.reshape(up.shape), np.linspace(-1, 1.4, 13))
    ax.set(title=f"{name}: {perf_counter() - start:.1f} s, error {error:.3f}", xlabel="x0")
axes[0].set_ylabel("x1")
figure.colorbar(filled, ax=axes)

figure.savefig("million_rows.png", dpi=110)
print("Saved million_rows.png")
