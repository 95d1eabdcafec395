"""
A table with categories
=======================

Grunfeld's investment data: eleven firms over twenty years. The firm goes in as a category, and the
model tells how each column enters.
"""

import numpy as np
from statsmodels.datasets import grunfeld

from skvs import ConvexCombination, CurveDisplay

data = grunfeld.load_pandas().data
X = data[["year", "firm"]]
y = np.log10(data["invest"]).rename("log₁₀ of investment")

model = ConvexCombination().fit(X, y)
print(model.feature_effects_)
shown = X["firm"].isin(["General Motors", "General Electric", "IBM", "Diamond Match"])
display = CurveDisplay.from_estimator(
    model, X[shown], y[shown], feature="year", by="firm", kind="pointwise"
)
display.ax_.set_xticks([1935, 1940, 1945, 1950])

display.figure_.savefig("categories.png", dpi=110)
print("Saved categories.png")
