"""
The idea in a picture
=====================

On the left, without noise: a line fitted at a peak passes below it, lines fitted on either side
pass above, and a blend of the three nearly hits it. On the right: the variance of that blend along
x, before and after each way of stabilizing it.
"""

import numpy as np
from matplotlib import pyplot

from skvs import ConvexCombination, Design, VSBandwidthCC, VSWeightingCC

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "ncols": 3, "frameon": False}

x, bandwidth, weight = np.linspace(-3, 3, 601), 0.45, 0.15
y, shift = np.cos(x), bandwidth * np.sqrt(1 + 1 / (2 * weight))
left.plot(x, y, "k--", lw=1, label="truth")
for centre, colour, label in (
    (0, "C0", "central line"),
    (-shift, "C1", "side lines"),
    (shift, "C1", None),
):
    line = np.polynomial.Polynomial.fit(x, y, 1, w=np.exp(-(((x - centre) / bandwidth) ** 2) / 4))
    reach = np.array([min(centre - 0.5, 0), max(centre + 0.5, 0)])
    left.plot(reach, line(reach), colour, label=label)
    left.plot(0, line(0), "o", color=colour)
blend = ConvexCombination(bandwidth=bandwidth, skew_weight=weight).fit(x[:, None], y).predict([[0]])
left.plot(0, blend, "*", color="C3", ms=14, label="their blend")
left.set(xlim=(-1.6, 1.6), ylim=(0, 1.35), xlabel="x", ylabel="y", title="Three local lines")
left.legend(**below | {"ncols": 4})
print(f"The peak is 1, and the blend gives {blend[0]:.3f}.")

design = Design(
    mean=lambda x: np.sin(6 * np.pi * x),
    density=np.ones_like,
    noise_variance=lambda x: 0.3 + 0.12 * x,
    support=(0, 1),
)
X = np.linspace(0, 1, 3000)[:, None]
y = design.mean(X[:, 0]) + np.random.default_rng(0).normal(0, design.noise_variance(X[:, 0]) ** 0.5)
points = np.linspace(0.1, 0.9, 200)[:, None]
settings = {"bandwidth": 0.02, "oracle": design}
models = {
    "one bandwidth and weight": ConvexCombination(**settings),
    "varying the bandwidth": VSBandwidthCC(**settings),
    "varying the weight": VSWeightingCC(**settings),
}
for (name, model), style in zip(models.items(), ("0.5", "C0", "C1"), strict=True):
    model.fit(X, y)
    right.plot(points, model.predict(points, return_std=True)[1] ** 2, color=style, label=name)
right.set(xlabel="x, along which the noise grows", ylabel="variance of the fit")
right.set(title="Two ways to stabilize the variance")
right.legend(**below | {"ncols": 2})

figure.savefig("idea.png", dpi=110)
print("Saved idea.png")
