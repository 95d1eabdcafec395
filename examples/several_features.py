"""Several features: each gets its own bandwidth, and one that does not bend y gets a huge one."""

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.model_selection import train_test_split

from skvs import ConvexCombination

# y = 10 sin(π x0 x1) + 20 (x2 − ½)² + 10 x3 + 5 x4 + noise, and x5 has no effect.
X, y = make_friedman1(800, n_features=6, noise=1.0, random_state=0)
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
model = ConvexCombination().fit(X_train, y_train)

for feature, bandwidth in enumerate(model.bandwidth_):
    print(
        f"x{feature}: " + ("enters as a line" if bandwidth > 100 else f"bandwidth {bandwidth:.2f}")
    )
low, high = model.predict_interval(X_test, kind="prediction").T
print(f"R² on new rows: {model.score(X_test, y_test):.3f}")
print(f"95% prediction intervals cover {np.mean((low <= y_test) & (y_test <= high)):.0%} of them.")
