"""
The feasibility check
=====================

The checker as a gate in a pipeline, and the plots that explain its verdict.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

from skvs import (
    ConvexCombination,
    FeasibilityChecker,
    FeasibilityDisplay,
    InfeasibleError,
    VarianceDisplay,
    VSBandwidthCC,
    VSWeightingCC,
)
from skvs.datasets import make_choi_hall

pipeline = make_pipeline(FeasibilityChecker(on_infeasible="raise"), VSWeightingCC())

X, y = make_choi_hall(5000, random_state=0)
noisier = y + 6 * X[:, 0] * np.random.default_rng(0).normal(size=len(y))
try:
    pipeline.fit(X, noisier)
except InfeasibleError as error:
    print(f"With growing noise, the gate stops the fit:\n{error}\n")

pipeline.fit(X, y)
print(f"With nearly even noise, it lets the data through:\n{pipeline[0].summary()}")

figure, axes = pyplot.subplots(2, 2, figsize=(10, 7), layout="constrained")
FeasibilityDisplay.from_estimator(pipeline[0], X, ax=axes[0, 0])
models = [ConvexCombination().fit(X, y), VSBandwidthCC().fit(X, y), pipeline]
VarianceDisplay.from_estimator(models, X, ax=axes.flat[1:])
figure.savefig("gate.png", dpi=110)
print("Saved gate.png")
