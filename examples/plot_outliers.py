"""
Outliers
========

Yearly sunspot numbers, into which we have put spikes and two missing-value codes. The default sets
the bad rows aside, and says so.
"""

import numpy as np
from matplotlib import pyplot
from statsmodels.datasets import sunspots

from skvs import ConvexCombination, CurveDisplay

data = sunspots.load_pandas().data.query("YEAR >= 1880")
X, y = (
    data[["YEAR"]].rename(columns=str.lower),
    np.sqrt(data["SUNACTIVITY"]).rename("√ sunspot number"),
)
y.iloc[[14, 52, 95]] += 100
y.iloc[[33, 110]] = -9999

figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
for ax, robust in zip(axes, (False, "auto"), strict=True):
    model = ConvexCombination(robust=robust).fit(X, y)
    CurveDisplay.from_estimator(model, X, y, kind=None, name="fit", n_points=1000, ax=ax)
    ax.legend(loc="lower center")
    ax.set_title(f"robust={robust!r}")
axes[0].set_ylim(-300, 100)
print(f"Rows set aside: {np.sum(model.robustness_weights_ < 0.1)}")

figure.savefig("outliers.png", dpi=110)
print("Saved outliers.png")
