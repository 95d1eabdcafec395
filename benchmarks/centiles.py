"""Centiles beside mgcv's sinh-arcsinh family and boosting, and the CDF on real tables."""

import warnings
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed
from scipy import special, stats
from sklearn.ensemble import HistGradientBoostingRegressor

from skvs import ConvexCombination, NoiseWarning

from . import large_tables, mgcv, real_tables
from .laws import LAWS
from .report import FIRST_SEED, table

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
GRID = np.linspace(0.03, 0.97, 40)
N_SAMPLES = 5
HELD_OUT = 3000


def z_error(name: str, centiles: np.ndarray) -> float:
    """Return the root mean square of the centiles' true normal scores less their nominal ones."""
    true = LAWS[name](GRID).cdf(centiles.reshape(len(LEVELS), -1)).clip(1e-3, 1 - 1e-3)
    return float(np.sqrt(np.mean((special.ndtri(true) - special.ndtri(LEVELS)[:, None]) ** 2)))


def on_law(name: str, n_rows: int) -> np.ndarray:
    warnings.simplefilter("ignore", NoiseWarning)
    samples, errors = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + N_SAMPLES):
        rng = np.random.default_rng(seed)
        x = rng.random(n_rows)
        X, y = x[:, None], LAWS[name](x).rvs(n_rows, random_state=rng)
        samples.append((X, y, np.tile(GRID, len(LEVELS))))
        ours = ConvexCombination().fit(X, y).predict_quantiles(GRID[:, None], LEVELS).T
        boosted = [
            HistGradientBoostingRegressor(loss="quantile", quantile=level, max_depth=2)
            .fit(X, y)
            .predict(GRID[:, None])
            for level in LEVELS
        ]
        errors.append([z_error(name, ours), z_error(name, np.array(boosted)), np.nan])
    if mgcv.available():
        model = mgcv.SHASH.replace("CENTILES", ", ".join(map(str, LEVELS)))
        for row, found in zip(errors, mgcv.predict(samples, model), strict=True):
            row[2] = z_error(name, found)
    return np.nanmean(errors, axis=0)


def law_rows() -> Iterator[list]:
    for n_rows in (500, 4000):
        found = Parallel(n_jobs=-1)(delayed(on_law)(name, n_rows) for name in LAWS)
        yield from (
            [name, n_rows, *map("{:.3f}".format, row)]
            for name, row in zip(LAWS, found, strict=True)
        )
        yield ["**mean**", n_rows, *map("{:.3f}".format, np.mean(found, axis=0))]


def distance_from_uniform(name: str) -> float:
    warnings.simplefilter("ignore", NoiseWarning)
    X, y = large_tables.load(name)
    train, test = real_tables.folds(len(y))[0]
    model, test = ConvexCombination().fit(X.iloc[train], y[train]), test[:HELD_OUT]
    return stats.kstest(model.predict_cdf(X.iloc[test], y[test]), "uniform").statistic


def main() -> None:
    header = ["Law", "Rows", "ConvexCombination", "Boosting", "mgcv's shash"]
    table("Error of seven centiles, in normal scores", header, law_rows())
    # The ratings of InstEval take five values, and meats has too few rows.
    names = [name for name in large_tables.TABLES if name not in ("InstEval", "meats")]
    found = Parallel(n_jobs=-1)(map(delayed(distance_from_uniform), names))
    rows = ([name, f"{distance:.3f}"] for name, distance in zip(names, found, strict=True))
    table("predict_cdf of held-out rows", ["Table", "Kolmogorov's distance from uniform"], rows)
