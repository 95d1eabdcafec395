"""Engel's food expenditure: the noise grows with income, and rich households are few."""

from matplotlib import pyplot
from sklearn.model_selection import KFold, cross_val_score
from statsmodels.datasets import engel

from skvs import (
    ConvexCombination,
    CurveDisplay,
    FeasibilityChecker,
    LocalLinear,
    VSBandwidthCC,
    VSWeightingCC,
)

data = engel.load_pandas().data
X, y = data[["income"]], data["foodexp"].rename("food expenditure")

print(FeasibilityChecker().fit(X, y).summary())

print("\nR² in 5-fold cross-validation")
folds = KFold(5, shuffle=True, random_state=0)
models = [LocalLinear(), ConvexCombination(), VSBandwidthCC(), VSWeightingCC()]
figure, axes = pyplot.subplots(
    2, 2, figsize=(10, 7), sharex=True, sharey=True, layout="constrained"
)
# One household has nearly twice the income of any other. It is fitted, but not drawn.
shown = X["income"] < 3000
for model, ax in zip(models, axes.flat, strict=True):
    scores = cross_val_score(model, X, y, cv=folds)
    print(f"  {type(model).__name__:18} {scores.mean():.3f} ± {scores.std():.3f}")
    CurveDisplay.from_estimator(model.fit(X, y), X[shown], y[shown], ax=ax)
    ax.label_outer()

figure.savefig("engel.png", dpi=120)
print("\nSaved engel.png")
