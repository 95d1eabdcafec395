"""Real tables whose rows come in groups, scored on groups that the fit has not seen."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import sklearn
from sklearn.model_selection import GroupKFold, cross_val_score

from skvs import ConvexCombination

from . import peers
from .real_tables import read
from .report import table

# Table: (package, response, the column of groups, columns left out).
TABLES = {
    "Remifentanil": ("nlme", "conc", "Subject", "ID"),
    "egsingle": ("mlmRev", "math", "schoolid", "childid"),
    "pbcseq": ("survival", "albumin", "id", "futime status"),
    "dietox": ("geepack", "Weight", "Pig", "Litter"),
    "epa2021": (
        "openintro",
        "comb_mpg",
        "mfr_name",
        "city_mpg hwy_mpg carline release_date mfr_code guzzler",
    ),
    "EmplUK": ("plm", "emp", "firm", ""),
    "Produc": ("plm", "unemp", "state", ""),
}


def load(name: str) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return a table, the response, and the groups."""
    package, response, group, left_out = TABLES[name]
    X, y = read(package, name, response, left_out)
    return X.drop(columns=group), y.astype(float), X[group].to_numpy()


def held(model: Any, X: Any, y: np.ndarray) -> float:
    low, high = model.predict_interval(X, 0.9, "prediction").T
    return float(np.mean((low <= y) & (y <= high)))


def score(model: Any, name: str, scoring: Any = "r2") -> float:
    X, y, groups = load(name)
    folds = GroupKFold(shuffle=True, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = {"groups": groups}
        scores = cross_val_score(model, X, y, cv=folds, scoring=scoring, params=routed, n_jobs=-1)
    return float(scores.mean())


def rows() -> Iterator[list]:
    with sklearn.config_context(enable_metadata_routing=True):
        ours = ConvexCombination().set_fit_request(groups=True)
    for name in TABLES:
        X, y, groups = load(name)
        models = ours, ConvexCombination(), peers.ridge(X), peers.boosting(X)
        errors = [-score(model, name, "neg_mean_squared_error") / y.var() for model in models]
        size = f"{len(y):,} in {len(set(groups))}"
        yield [name, size, *errors, f"{100 * score(ours, name, held):.0f}"]


def main() -> None:
    warnings.simplefilter("ignore")
    header = ["Table", "Rows in groups", "With `groups`", "Without", "Ridge", "Boosting", "Held, %"]
    table("Squared error on new groups, over the variance of y", header, rows(), digits=3)


if __name__ == "__main__":
    main()
