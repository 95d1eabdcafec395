"""
Correlated noise
================

The weekly CO₂ at Mauna Loa against its level a year before (Keeling and Whorf). Runs of high or low
values look like a curve, unless the fit allows for correlation, as it does by default.
"""

from matplotlib import pyplot
from statsmodels.datasets import co2

from skvs import ConvexCombination, CurveDisplay

air = co2.load_pandas().data.diff(52).dropna().loc["1990":].rename_axis("date").reset_index()
X, y = air[["date"]], air["co2"].rename("rise in CO₂, ppm a year")

figure, axes = pyplot.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
for ax, correlation in zip(axes, (None, "auto"), strict=True):
    model = ConvexCombination(correlation=correlation).fit(X, y)
    CurveDisplay.from_estimator(model, X, y, name="fit", n_points=800, ax=ax)
    ax.set(title=f"correlation={correlation!r}", ylim=(-1, 5.5))
print(f"Neighbours correlate by {model.correlation_:.2f}")

figure.savefig("correlated_noise.png", dpi=110)
print("Saved correlated_noise.png")
