"""
A band of one width
===================

Beside it, an ordinary smoother's band on the same simulated data.
"""

import numpy as np
from matplotlib import pyplot

from skvs import CurveDisplay, Design, LocalLinear, VSBandwidthCC

design = Design(
    mean=lambda x: np.sin(3 * np.pi * x),
    density=lambda x: 2.5 - x,
    noise_variance=lambda x: (0.55 + 0.95 * np.sin(np.pi * x) ** 4) ** 2,
    support=(0, 1),
)
X, y = design.sample(2000, random_state=0)
models = {
    "Local linear, one bandwidth": LocalLinear(bandwidth="cv"),
    "skvs: constant variance": VSBandwidthCC(),
}

figure, axes = pyplot.subplots(
    2, 2, figsize=(10, 5.2), sharex=True, sharey="row", height_ratios=[3, 1], layout="constrained"
)
for (title, model), (top, bottom) in zip(models.items(), axes.T, strict=True):
    display = CurveDisplay.from_estimator(model.fit(X, y), X, y, ax=top, name="fit")
    top.plot(display.x, design.mean(display.x), "k--", lw=1, label="truth")
    top.set(title=title, ylim=(-2.6, 2.6))
    top.get_legend().remove()

    width = display.interval[:, 1] - display.interval[:, 0]
    bottom.fill_between(display.x, width, alpha=0.3)
    bottom.set(xlabel="x", ylabel="band width", xlim=(0, 1))
    central = width[20:-20]
    print(f"{title}: away from the ends, widest / narrowest = {central.max() / central.min():.2f}")
for ax in axes.flat:
    ax.label_outer()
figure.legend(*top.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)

figure.savefig("band.png", dpi=110)
print("Saved band.png")
