"""
A cycle
=======

The change of CO₂ at Mauna Loa from week to week (Keeling and Whorf), by the day of the year. With
``period`` the year has no ends: December runs into January, and the band does not flare.
"""

import pandas as pd
from matplotlib import pyplot
from statsmodels.datasets import co2

from skvs import ConvexCombination, CurveDisplay

y = co2.load_pandas().data["co2"].loc["1990":].diff().dropna().rename("change, ppm a week")
X = pd.DataFrame({"day of the year": y.index.day_of_year})

figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, period in zip(axes, (None, 365.25), strict=True):
    display = CurveDisplay.from_estimator(
        ConvexCombination(period=period).fit(X, y), X, y, name="fit", ax=ax
    )
    ax.set_title(f"period={period}")
    print(f"period={period}: the ends differ by {abs(display.mean[0] - display.mean[-1]):.3f}")

figure.savefig("cycle.png", dpi=110)
print("Saved cycle.png")
