"""Untuned error on real tables, against ridge, boosting, a forest and an additive mgcv model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from . import mgcv
from .real_tables import TABLES, folds, load, one_hot
from .report import NAMES, REGRESSORS, table

PEERS = {
    "ridge": make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 3, 13))),
    "boosting": HistGradientBoostingRegressor(random_state=0),
    "forest": RandomForestRegressor(random_state=0),
}
# A gain of more than this counts as this in the mean, so that one table cannot carry it.
LEAST_RATIO = 0.7


def error(predictions: list[np.ndarray], y: np.ndarray) -> float:
    """Return the squared error over the variance of y, from the predictions for each fold."""
    truth = np.concatenate([y[test] for _, test in folds(len(y))])
    return float(np.mean((np.concatenate(predictions) - truth) ** 2) / y.var())


def cross_validate(model: Any, X: Any, y: np.ndarray) -> float:
    def predict(train: np.ndarray, test: np.ndarray) -> np.ndarray:
        return clone(model).fit(X.take(train, axis=0), y[train]).predict(X.take(test, axis=0))

    return error(Parallel(n_jobs=-1)(delayed(predict)(*fold) for fold in folds(len(y))), y)


def rows() -> Iterator[list]:
    ratios = []
    for name in TABLES:
        frame, y = load(name)
        X = one_hot(frame)
        peers = {peer: cross_validate(model, X, y) for peer, model in PEERS.items()}
        if mgcv.available():
            jobs = [(X[train], y[train], X[test]) for train, test in folds(len(y))]
            peers["mgcv"] = error(mgcv.predict(jobs, mgcv.ADDITIVE), y)
        best = min(peers, key=peers.__getitem__)
        ours = np.array([cross_validate(regressor(), X, y) for regressor in REGRESSORS])
        ratios.append(ours / peers[best])
        as_categories = cross_validate(REGRESSORS[1](), frame, y) / ours[1]
        size = f"{len(y)} × {X.shape[1]}"
        yield [name, size, best, *ratios[-1], ours[1] / peers["ridge"], as_categories]
    mean = np.exp(np.log(np.maximum(ratios, LEAST_RATIO)).mean(axis=0))
    yield ["**geometric mean**", "", "", *mean, "", ""]


def main() -> None:
    if not mgcv.available():
        print(mgcv.MISSING)
    header = ["Table", "Size", "Best peer", *NAMES, "CC over ridge", "Categories over one-hot"]
    table("Squared error over the best peer's, in 5-fold cross-validation", header, rows())


if __name__ == "__main__":
    main()
