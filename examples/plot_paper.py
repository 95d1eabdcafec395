"""
The paper's figure
==================

Nishida's comparison on Choi and Hall's design, with the truth known and the rules as printed: the
plain convex combination, and the two ways to level its variance. The variance is the mean over
twenty samples, and the curves are those of the last.
"""

import numpy as np
from matplotlib import pyplot

from skvs import ConvexCombination, VSBandwidthCC, VSWeightingCC
from skvs.datasets import choi_hall_design

design = choi_hall_design()
samples = [design.sample(1000, random_state=seed) for seed in range(20)]
x = np.linspace(0, 1, 300)
settings = {"oracle": design, "bandwidth": "plugin"}
models = {
    "fixed bandwidth": ConvexCombination(**settings),
    "varying bandwidth": VSBandwidthCC(**settings, stabilization="asymptotic"),
    "varying weight": VSWeightingCC(**settings, stabilization="asymptotic"),
}

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.scatter(*samples[-1], s=4, color="0.7", linewidths=0)
for name, model in models.items():
    fits = np.array([model.fit(X, y).predict(x[:, None], return_std=True) for X, y in samples])
    variance = np.mean(fits[:, 1] ** 2, axis=0)
    left.plot(x, fits[-1, 0], label=name)
    right.plot(x, variance, "--" if "weight" in name else "-")
    inner = variance[60:240]
    print(
        f"{name}: the variance on [0.2, 0.8] varies by a ratio of {inner.max() / inner.min():.2f}"
    )
left.plot(x, design.mean(x), "k--", lw=1, label="truth")
left.set(xlabel="x", ylabel="y")
figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
right.set(xlabel="x", ylabel="variance of the fit", ylim=np.median(variance) * np.array([0.5, 2]))

figure.savefig("paper.png", dpi=110)
print("Saved paper.png")
