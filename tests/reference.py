"""The textbook estimator: one weighted least squares fit for each line at each point."""

import numpy as np

from skvs.kernels import get_kernel


def line_weights(X, weight, kernel, bandwidth, tangent, point):
    """Return the weights on y of the plane fitted at `tangent` and evaluated at `point`."""
    root = np.sqrt(weight * kernel((X - tangent) / bandwidth).prod(axis=1))
    design = np.column_stack(
        [np.ones(len(X)), (X - point) / np.minimum(bandwidth, np.ptp(X, axis=0))]
    )
    return np.linalg.pinv(root[:, None] * design)[0] * root


def reference_weights(
    X, queries, bandwidth, skew_weight=0.0, kernel="gaussian", weight=1.0, clip=True
):
    kernel = get_kernel(kernel)
    d = X.shape[1]
    bandwidths = np.broadcast_to(bandwidth, queries.shape)
    skew_weights = np.broadcast_to(skew_weight, len(queries))
    result = []
    for point, h, lam in zip(queries, bandwidths, skew_weights, strict=True):
        total = line_weights(X, weight, kernel, h, point, point)
        if lam > 0:
            offset = np.sqrt(kernel.kappa2 * (d + 1 / (2 * lam)))
            for step in np.vstack([np.eye(d), -np.eye(d)]):
                tangent = point + offset * h * step
                if clip:
                    tangent = np.clip(tangent, X.min(axis=0), X.max(axis=0))
                total = total + lam * line_weights(X, weight, kernel, h, tangent, point)
        result.append(total / (1 + 2 * d * lam))
    return np.array(result)
