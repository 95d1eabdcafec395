"""
A dated series
==============

Weekly CO₂ at Mauna Loa (Keeling and Whorf). Dates work as they are, and a bandwidth can be a
duration.
"""

import pandas as pd
from statsmodels.datasets import co2

from skvs import ConvexCombination, CurveDisplay, LocalLinear

data = co2.load_pandas().data.dropna().loc["1990":].rename_axis("date").reset_index()
X, y = data[["date"]], data["co2"]

seasons = ConvexCombination().fit(X, y)
trend = LocalLinear(bandwidth=pd.Timedelta(days=365)).fit(X, y)
print(f"The default bandwidth is about {seasons.bandwidth_[0] / 86_400:.0f} days.")
new_year = pd.DataFrame({"date": pd.to_datetime(["2000-01-01"])})
print(f"The trend on 1 January 2000 is {trend.predict(new_year)[0]:.1f} ppm.")

display = CurveDisplay.from_estimator(seasons, X, y, kind=None, n_points=1000, name="seasons")
CurveDisplay.from_estimator(trend, X, kind=None, name="trend", ax=display.ax_)
display.ax_.set_ylabel("CO₂ (ppm)")
display.figure_.savefig("dated_series.png", dpi=110)
print("Saved dated_series.png")
