"""Real tables in the order of time: prediction intervals for their last fifth."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from skvs import CalibratedRegressorCV, ConvexCombination

from . import large_tables, peers
from .real_tables import read
from .report import table
from .table_coverage import LEVELS, coverage, interval_score

# Table: (package, response, the column of time, columns left out).
TABLES = {
    "EmplUK": ("plm", "emp", "year", "firm"),
    "Produc": ("plm", "unemp", "year", "state"),
    "Chicago": ("modeldata", "ridership", "date", ""),
    "Kershaw": ("Stat2Data", "StartSpeed", "BatterNumber", "Time EndSpeed Batter"),
    "GrinnellHouses": (
        "Stat2Data",
        "SalePrice",
        "Date",
        "Address CostPerSqFt OrigPrice ListPrice SPLPPct",
    ),
}
YEARS = {"storms": "year", "txhousing": "year", "Births": "year", "ames": "Year_Built"}
GRID = {"smoothing": [1, 4, np.inf], "interactions": [True, False]}


def load(name: str) -> tuple[Any, np.ndarray, int]:
    """Return a table in the order of time, the response, and the first row of the last fifth."""
    if name in YEARS:
        (X, y), time = large_tables.load(name), YEARS[name]
    else:
        package, response, time, left_out = TABLES[name]
        X, y = read(package, name, response, left_out)
    if time == "date":
        X[time] = (pd.to_datetime(X[time].str.strip("_")) - pd.Timestamp("2000-01-01")).dt.days
    order = np.argsort(X[time].to_numpy(), kind="stable")
    return X.iloc[order], y[order].astype(float), int(np.sum(X[time] < X[time].quantile(0.8)))


def measure(name: str) -> list[float]:
    warnings.simplefilter("ignore")
    X, y, n = load(name)
    old, new, folds = (X[:n], y[:n]), X[n:], TimeSeriesSplit(3)
    model = CalibratedRegressorCV(cv=folds).fit(*old)
    own, ours = (each.predict_quantiles(new, LEVELS) for each in (model.estimator_, model))
    fits = [peers.boosting(X, loss="quantile", quantile=level).fit(*old) for level in LEVELS]
    theirs = np.sort([fit.predict(new) for fit in fits], axis=0).T
    search = GridSearchCV(ConvexCombination(), GRID, cv=folds, scoring="neg_mean_absolute_error")
    others = search, peers.ridge(X), peers.boosting(X)
    errors = [
        np.mean((fit.predict(new) - y[n:]) ** 2)
        for fit in (model, *(other.fit(*old) for other in others))
    ]
    return [
        *(coverage(interval, y[n:]) for interval in (own, ours, theirs)),
        interval_score(ours, y[n:]) / interval_score(theirs, y[n:]),
        *(error / min(errors[2:]) for error in errors[:2]),
    ]


def main() -> None:
    names = [*TABLES, *YEARS]
    found = np.array(Parallel(n_jobs=-1)(map(delayed(measure), names)))
    means = [*found[:, :3].mean(axis=0), *np.exp(np.log(found[:, 3:]).mean(axis=0))]
    header = ["Table", "Own, %", "Calibrated, %", "Boosting, %", "Interval score over boosting's"]
    header += ["Error over the best peer's", "After a search"]
    rows = (
        [name, *(f"{share:.0f}" for share in row[:3]), *row[3:]]
        for name, row in zip([*names, "**mean**"], [*found, means], strict=True)
    )
    table("The last fifth of the time", header, rows)


if __name__ == "__main__":
    main()
