"""
Intervals through a pipeline
============================

Spending on food in Engel's 235 households. The fit is made on logarithms of both axes, inside a
grid search, and its intervals come out in francs.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.datasets import engel

import skvs

data = engel.load_pandas().data
pipeline = make_pipeline(FunctionTransformer(np.log), skvs.ConvexCombination())
model = TransformedTargetRegressor(pipeline, func=np.log, inverse_func=np.exp)
search = GridSearchCV(model, {"regressor__convexcombination__bandwidth": ["auto", 0.3, 1.0]})
search.fit(data[["income"]], data["foodexp"])

rows = pd.DataFrame({"income": np.linspace(400, 3000)})
figure, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
for kind, alpha in (("prediction", 0.15), ("pointwise", 0.5)):
    low, high = skvs.predict_interval(search, rows, kind=kind).T
    ax.fill_between(rows["income"], low, high, color="C0", alpha=alpha, lw=0, label=f"95% {kind}")
ax.scatter(data["income"], data["foodexp"], s=8, color="0.4", linewidths=0)
ax.set(xlim=(300, 3000), xlabel="income, francs", ylabel="spent on food, francs")
ax.legend(loc="upper left")

figure.savefig("pipeline.png", dpi=110)
print("Saved pipeline.png")
