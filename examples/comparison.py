"""skvs beside other regressors in cross_val_score, on a curve with a narrow peak."""

import numpy as np
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from skvs import ConvexCombination, LocalLinear, VSBandwidthCC

rng = np.random.default_rng(0)
X = rng.random((600, 1))
y = X[:, 0] + 2 * np.exp(-(((X[:, 0] - 0.5) / 0.04) ** 2)) + 0.3 * rng.normal(size=600)

models = {
    "ConvexCombination": ConvexCombination(),
    "LocalLinear": LocalLinear(),
    "VSBandwidthCC": VSBandwidthCC(),
    "splines": make_pipeline(SplineTransformer(n_knots=30), RidgeCV()),
    "nearest neighbours": KNeighborsRegressor(15),
    "gradient boosting": GradientBoostingRegressor(random_state=0),
}
for name, model in models.items():
    print(f"{name:20} R² {cross_val_score(model, X, y).mean():.3f}")
