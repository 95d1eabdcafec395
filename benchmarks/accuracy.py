"""Error with all defaults, against R's mgcv and against scikit-learn's regressors."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from sklearn import datasets
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from . import mgcv
from .designs import ACCURACY
from .report import FIRST_SEED, NAMES, REGRESSORS, table

GRID = (np.arange(400) + 0.5) / 400


def predictions(jobs: list[tuple[np.ndarray, ...]]) -> list[list[np.ndarray]]:
    """Return mgcv's predictions for each (x, y, queries), then each regressor's."""

    def predict(regressor: type, x: np.ndarray, y: np.ndarray, queries: np.ndarray) -> np.ndarray:
        return regressor().fit(x[:, None], y).predict(queries[:, None])

    run = Parallel(n_jobs=-1)
    return [
        mgcv.predict(jobs),
        *(run(delayed(predict)(r, *job) for job in jobs) for r in REGRESSORS),
    ]


def simulated_rows(n_repeats: int) -> Iterator[list]:
    ratios = []
    for index, (name, (design, n_rows)) in enumerate(ACCURACY.items()):
        seeds = FIRST_SEED + 1000 * index + np.arange(n_repeats)
        samples = [design.sample(n_rows, seed) for seed in seeds]
        fits = np.array(predictions([(X[:, 0], y, GRID) for X, y in samples]))
        theirs, *errors = ((fits - design.mean(GRID)) ** 2 @ design.density(GRID)).mean(axis=1)
        ratios.append(np.array(errors) / theirs)
        yield [name, n_rows, *ratios[-1]]
    yield ["**geometric mean**", "", *np.exp(np.log(ratios).mean(axis=0))]


def real_data() -> dict[str, np.ndarray]:
    X, y = datasets.load_diabetes(return_X_y=True)
    sets = {
        "diabetes: BMI": np.column_stack([X[:, 2], y]),
        "diabetes: age": np.column_stack([X[:, 0], y]),
    }
    try:
        from statsmodels.datasets import engel, nile, sunspots
    except ImportError:
        print("statsmodels is not installed, so its data sets are left out.")
        return sets
    shipped = {"Engel": engel, "Nile": nile, "sunspots": sunspots}
    return {name: module.load_pandas().data.to_numpy() for name, module in shipped.items()} | sets


def real_rows(sets: dict[str, np.ndarray]) -> Iterator[list]:
    for name, data in sets.items():
        x, y = data.T
        folds = list(RepeatedKFold(n_splits=5, n_repeats=4, random_state=FIRST_SEED).split(x))
        truth = np.concatenate([y[test] for _, test in folds])
        fits = predictions([(x[train], y[train], x[test]) for train, test in folds])
        theirs, *errors = (np.mean((np.concatenate(fit) - truth) ** 2) for fit in fits)
        yield [name, len(y), *(np.array(errors) / theirs)]


def rivals(n_features: int) -> dict[str, Any]:
    neighbours = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [3, 5, 10, 20, 40]})
    covariance = ConstantKernel() * RBF(np.ones(n_features)) + WhiteKernel(0.1)
    process = GaussianProcessRegressor(covariance, normalize_y=True)
    return {
        "k-nearest neighbours": make_pipeline(StandardScaler(), neighbours),
        "Gaussian process": make_pipeline(StandardScaler(), process),
        "gradient boosting": GradientBoostingRegressor(random_state=0),
    }


def several_feature_rows() -> Iterator[list]:
    problems = {
        "Friedman 1": datasets.make_friedman1(500, noise=1.0, random_state=FIRST_SEED),
        "Friedman 2": datasets.make_friedman2(500, noise=125.0, random_state=FIRST_SEED),
        "Friedman 3": datasets.make_friedman3(500, noise=0.1, random_state=FIRST_SEED),
        "diabetes": datasets.load_diabetes(return_X_y=True),
    }
    folds = KFold(5, shuffle=True, random_state=FIRST_SEED)
    for name, (X, y) in problems.items():
        models = [regressor() for regressor in REGRESSORS] + list(rivals(X.shape[1]).values())
        with warnings.catch_warnings():
            # The Gaussian process warns when it discards a feature.
            warnings.simplefilter("ignore", ConvergenceWarning)
            scores = [cross_val_score(model, X, y, cv=folds).mean() for model in models]
        yield [name, *scores]


def main(n_repeats: int = 100) -> None:
    if mgcv.available():
        title = f"MISE over that of mgcv's REML spline, {n_repeats} samples each"
        table(title, ["Design", "n", *NAMES], simulated_rows(n_repeats))
        title = "Squared error over mgcv's, in 5-fold cross-validation repeated 4 times"
        table(title, ["Data", "n", *NAMES], real_rows(real_data()))
    else:
        print(mgcv.MISSING)
    header = ["Problem", *NAMES, *rivals(1)]
    table(
        "Several features: R² in 5-fold cross-validation", header, several_feature_rows(), digits=3
    )


if __name__ == "__main__":
    main()
