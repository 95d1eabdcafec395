"""`KernelClassifier` on real tables, beside logistic regression, boosting and CatBoost."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn import datasets
from sklearn.metrics import log_loss

from skvs import ConvexCombination, KernelClassifier

from . import peers
from .real_tables import folds, read
from .report import table

# Table: (package, response, columns left out).
FROM_R = {
    "mlc_churn": ("modeldata", "churn", ""),
    "cells": ("modeldata", "class", "case"),
    "credit_data": ("modeldata", "Status", ""),
    "OJ": ("ISLR", "Purchase", ""),
    "dengue": ("DAAG", "NoYes", "Xmax Ymax"),
    "flchain": ("survival", "death", "futime chapter"),
    "lending_club": ("modeldata", "Class", ""),
    "hpc_data": ("modeldata", "class", ""),
    "BEPS": ("carData", "vote", ""),
    "Hawks": ("Stat2Data", "Species", "CaptureTime ReleaseTime BandNumber"),
}
TABLES = [*FROM_R, "iris", "wine", "breast_cancer", "digits"]
# From so many rows on, one fold of five is enough.
MANY_ROWS = 1750


def load(name: str) -> tuple[Any, np.ndarray]:
    if name in FROM_R:
        return read(FROM_R[name][0], name, *FROM_R[name][1:])
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True, as_frame=True)
    return X, y.to_numpy()


def score(model: Any, X: Any, y: np.ndarray) -> tuple[float, float]:
    """Return the log loss on held-out rows, and the seconds that a fit takes."""
    warnings.simplefilter("ignore")
    found = []
    for train, test in folds(len(y))[: 1 if len(y) >= MANY_ROWS else 5]:
        start = time.process_time()
        model.fit(X.iloc[train], y[train])
        seconds, chances = time.process_time() - start, model.predict_proba(X.iloc[test])
        found.append((log_loss(y[test], chances, labels=np.unique(y)), seconds))
    return tuple(np.mean(found, axis=0))


def measure(name: str) -> list:
    X, y = load(name)
    (ours, seconds), *others = (
        score(one, X, y) for one in (KernelClassifier(), *peers.classifiers(X))
    )
    train, start, size = folds(len(y))[0][0], time.process_time(), len(set(y))
    ConvexCombination().fit(X.iloc[train], 1.0 * (y[train] == y[0]))
    plain, losses = (
        (time.process_time() - start) * (size if size > 2 else 1),
        [own for own, _ in others],
    )
    shape = "{:,} × {}".format(*X.shape)
    return [name, shape, size, ours, *losses, ours / min(losses), f"{seconds / plain:.1f}"]


def rows() -> Iterator[list]:
    found = Parallel(n_jobs=-1)(map(delayed(measure), TABLES))
    yield from found
    means = np.exp(np.log([[row[-2], float(row[-1])] for row in found]).mean(axis=0))
    yield ["**geometric mean**", *[""] * (len(found[0]) - 3), means[0], f"{means[1]:.1f}"]


def main() -> None:
    others = ["Logistic", "Boosting", "CatBoost"][: 2 + peers.HAS_CATBOOST]
    header = ["Table", "Size", "Classes", "skvs", *others, "Over the best", "Time over plain"]
    table("Log loss on held-out rows", header, rows(), digits=3)


if __name__ == "__main__":
    main()
