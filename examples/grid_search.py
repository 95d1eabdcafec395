"""A grid search over the kernel and the bandwidth rule."""

from sklearn.model_selection import GridSearchCV

from skvs import ConvexCombination
from skvs.datasets import make_choi_hall

X, y = make_choi_hall(1000, k=3, random_state=0)
grid = {"kernel": ["gaussian", "epanechnikov"], "bandwidth": ["auto", "plugin", 0.01, 0.1]}
search = GridSearchCV(ConvexCombination(), grid, n_jobs=2).fit(X, y)

results = search.cv_results_
for score, params in zip(results["mean_test_score"], results["params"], strict=True):
    print(f"R² {score:.3f}  {params}")
print(f"Best: {search.best_estimator_}")
