"""
A cycle
=======

Simulated calls by the hour of the day, with a peak just after midnight. Without ``period`` the day
has two ends, where the curve breaks and its band flares.
"""

import numpy as np
from matplotlib import pyplot

from skvs import ConvexCombination


def calls(hour):
    return 10 + 4 * np.exp(2 * np.cos((hour - 1) * np.pi / 12) - 2)


rng = np.random.default_rng(0)
hour = rng.uniform(0, 24, 100)
y = calls(hour) + rng.normal(size=100)

figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, period in zip(axes, (None, 24), strict=True):
    model = ConvexCombination(period=period).fit(hour[:, None], y)
    # From noon to noon, so that midnight is in the middle.
    for start, shift in ((12, -24), (0, 0)):
        points = np.linspace(start, start + 12, 100)[:, None]
        band = model.predict_interval(points, kind="simultaneous")
        ax.fill_between(points[:, 0] + shift, *band.T, color="C0", alpha=0.3, lw=0)
        ax.plot(points + shift, model.predict(points), "C0")
    ax.scatter((hour + 12) % 24 - 12, y, s=12, color="0.65", linewidths=0)
    ax.set(title=f"period={period}", xlabel="hours from midnight", ylabel="calls")
    print(f"period={period}: at midnight it jumps by {np.ptp(model.predict([[0], [24]])):.2f}")

figure.savefig("cycle.png", dpi=110)
print("Saved cycle.png")
