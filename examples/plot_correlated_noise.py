"""
Correlated noise
================

The yearly flow of the Nile at Aswan (Cobb, 1978), and the weekly CO₂ at Mauna Loa against its
level a year before (Keeling and Whorf). Runs of high or low values look like a curve, unless the
fit allows for correlation.
"""

from matplotlib import pyplot
from statsmodels.datasets import co2, nile

from skvs import ConvexCombination, CurveDisplay

river = nile.load_pandas().data
air = co2.load_pandas().data.diff(52).dropna().loc["1990":].rename_axis("date").reset_index()
series = [
    (river[["year"]], river["volume"]),
    (air[["date"]], air["co2"].rename("rise in CO₂, ppm a year")),
]

figure, axes = pyplot.subplots(2, 2, figsize=(11, 6.5), sharey="row", layout="constrained")
for (X, y), row in zip(series, axes, strict=True):
    for ax, correlation in zip(row, (None, "auto"), strict=True):
        model = ConvexCombination(correlation=correlation).fit(X, y)
        CurveDisplay.from_estimator(model, X, y, name="fit", n_points=800, ax=ax)
        ax.set_title(f"correlation={correlation!r}")
    print(f"{y.name}: neighbours correlate by {model.correlation_:.2f}")

figure.savefig("correlated_noise.png", dpi=110)
print("Saved correlated_noise.png")
