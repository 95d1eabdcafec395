"""
A monthly series
================

CO₂ at Mauna Loa (Keeling and Whorf), with no setting. The fit finds the year, forecasts two more,
and tells how fast the trend is rising.
"""

from matplotlib import pyplot
from statsmodels.datasets import co2

from skvs import ConvexCombination, CurveDisplay

YEAR = 365.25 * 86_400

data = co2.load_pandas().data.resample("MS").mean().loc["1988":].rename_axis("date").reset_index()
X, y = data[["date"]], data["co2"].rename("CO₂, ppm")
model = ConvexCombination().fit(X[:-24], y[:-24])
print(f"The season lasts {model.seasons_[0][0] / YEAR:.2f} years.")

figure, (level, slope) = pyplot.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
CurveDisplay.from_estimator(model, X[:-24], y[:-24], name="fit", ax=level)
ends = model.predict_interval(X[-24:], 0.9, "prediction").T
level.fill_between(X["date"][-24:], *ends, color="tab:orange", alpha=0.4, label="90% forecast")
level.plot(X["date"][-24:], y[-24:], "k.", ms=3)
level.legend()

rise = model.smooth_part().derivative()
slope.plot(X["date"][:-24], YEAR * rise.predict(X[:-24]))
slope.fill_between(X["date"][:-24], *(YEAR * rise.predict_interval(X[:-24]).T), alpha=0.3, lw=0)
slope.set(xlabel="date", ylabel="rise of the trend, ppm a year")

figure.savefig("dated_series.png", dpi=110)
print("Saved dated_series.png")
