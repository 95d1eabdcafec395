"""
A first look
============

Two real curves with a band of one width: the share of Engel's households' income that went on food,
and the seasons of CO₂ at Mauna Loa (Keeling and Whorf). Then an untuned pipeline beside gradient
boosting, on the diabetes table of Efron and others.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.datasets import co2, engel

from skvs import ConvexCombination, CurveDisplay, VSBandwidthCC

figure, (left, middle, right) = pyplot.subplots(
    1, 3, figsize=(13, 4.2), width_ratios=[3, 3, 2], layout="constrained"
)

print("1/3  Smoothing Engel's 235 households", flush=True)
data = engel.load_pandas().data
X, y = data[["income"]], (100 * data["foodexp"] / data["income"]).rename("share spent on food, %")
model = make_pipeline(FunctionTransformer(np.log), VSBandwidthCC(stabilization="ceiling")).fit(X, y)
display = CurveDisplay.from_estimator(model, X, y, ax=left, name="fit", n_points=2000)
left.set(
    xscale="log", xlabel="income, francs", title="Engel's law: the richer, the smaller the share"
)
left.set_xticks([400, 1000, 2000, 5000], labels=["400", "1000", "2000", "5000"], minor=False)
left.minorticks_off()
half_width = np.diff(display.interval).min() / 2
share = model[-1].local_parameters(np.log(X)).stabilized.mean()
print(f"     The 95% band is ± {half_width:.1f} points for {share:.0%} of the households.")

print("2/3  Smoothing twelve years of weekly CO₂, round the year", flush=True)
y = co2.load_pandas().data["co2"].loc["1990":].diff().dropna().rename("change, ppm a week")
X = y.index.day_of_year.to_frame(name="day of the year")
model = VSBandwidthCC(stabilization="ceiling", period=365.25).fit(X, y)
CurveDisplay.from_estimator(model, X, y, ax=middle, name="fit")
middle.set_title("CO₂ falls in the northern summer")
middle.set_ylim(-2.3, 2.9)
middle.legend(loc="upper right")

print("3/3  Cross-validating on the diabetes table, 442 rows of 10 columns", flush=True)
X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
rivals = {"skvs": ConvexCombination(), "gradient boosting": HistGradientBoostingRegressor()}
for name, regressor in rivals.items():
    pipeline = make_pipeline(SimpleImputer(), regressor)
    score = cross_val_score(pipeline, X, y, cv=KFold(5, shuffle=True, random_state=0)).mean()
    print(f"     {name:18} R² {score:.3f}", flush=True)
    right.bar_label(right.bar(name, score, width=0.6), fmt="%.2f")
right.set(ylabel="R² in 5-fold cross-validation", title="Diabetes, with nothing tuned")

figure.savefig("first_look.png", dpi=110)
print("Saved first_look.png")
