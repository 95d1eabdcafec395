"""`GeneralizedRegressor` against the plain fit, mgcv with the same family, and boosting."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from sklearn.ensemble import HistGradientBoostingRegressor

from skvs import ConvexCombination, GeneralizedRegressor, NoiseWarning

from . import mgcv
from .report import FIRST_SEED, table

N_QUERIES = 500
IN_MGCV = {
    "poisson": 'quasipoisson(link = "log")',
    "gamma": 'Gamma(link = "log")',
    "tweedie": "Tweedie(p = 1.5)",
    "binomial": "binomial()",
}


@dataclass(frozen=True)
class Case:
    family: str
    n_rows: int
    n_features: int
    linear: Callable[[np.ndarray], np.ndarray]
    has_exposure: bool = False
    # The variance of a gamma factor on each count's mean.
    overdispersion: float = 0.0

    def mean(self, X: np.ndarray) -> np.ndarray:
        return (special.expit if self.family == "binomial" else np.exp)(self.linear(X.T))

    def draw(self, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return X, y, the weights, and other rows."""
        rng = np.random.default_rng(seed)
        X, queries = (rng.random((size, self.n_features)) for size in (self.n_rows, N_QUERIES))
        mean, weight = self.mean(X), rng.uniform(0.2, 2, self.n_rows) ** self.has_exposure
        if self.overdispersion:
            mean = rng.gamma(1 / self.overdispersion, mean * self.overdispersion)
        y = {
            "poisson": lambda: rng.poisson(weight * mean) / weight,
            "gamma": lambda: rng.gamma(2, mean / 2),
            "tweedie": lambda: rng.gamma(rng.poisson(mean**0.5), mean**0.5),
            "binomial": lambda: 1.0 * (rng.random(self.n_rows) < mean),
        }[self.family]()
        return X, y, weight, queries

    def error(self, queries: np.ndarray, found: np.ndarray) -> float:
        mean, power = self.mean(queries), {"gamma": 2, "tweedie": 1.5}.get(self.family, 1)
        variance = mean * (1 - mean) if self.family == "binomial" else mean**power
        return float(np.mean((found - mean) ** 2 / variance))

    @property
    def in_mgcv(self) -> str:
        is_plain = self.family == "poisson" and not (self.overdispersion or self.has_exposure)
        return mgcv.GENERALIZED.replace("FAMILY", "poisson()" if is_plain else IN_MGCV[self.family])


def effects(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * x[0]) + 1.5 * x[1] + 4 * (x[2] - 0.5) ** 2 - x[3] - 0.6


CASES = {
    "claims over an exposure": Case("poisson", 2000, 5, effects, has_exposure=True),
    "overdispersed counts": Case("poisson", 2000, 5, lambda x: 1 + effects(x), overdispersion=0.5),
    "costs": Case("gamma", 2000, 5, effects),
    "amounts with zeros": Case("tweedie", 2000, 5, effects),
    "0 or 1": Case("binomial", 2000, 5, lambda x: 2 * effects(x) - 1),
    "rare counts, a wave": Case("poisson", 800, 1, lambda x: np.sin(6 * x[0]) - 2),
    "rare counts, a peak": Case(
        "poisson", 600, 1, lambda x: 3 * np.exp(-(((x[0] - 0.6) / 0.12) ** 2)) - 3
    ),
    "large counts": Case("poisson", 400, 1, lambda x: 4 + 2 * np.sin(7 * x[0])),
    "large overdispersed counts": Case(
        "poisson", 500, 1, lambda x: 2 + 2 * np.sin(7 * x[0]), overdispersion=0.3
    ),
    "costs along a curve": Case("gamma", 400, 1, lambda x: 2 * np.sin(7 * x[0])),
    "a dose and a response": Case("binomial", 500, 1, lambda x: 12 * (x[0] - 0.5)),
    "chances near 0 and 1": Case("binomial", 800, 1, lambda x: 4 * np.sin(8 * x[0])),
}


def trial(case: Case, seed: int) -> list[float]:
    """Return our error, the plain fit's and boosting's; both times; and both coverages."""
    warnings.simplefilter("ignore", NoiseWarning)
    X, y, weight, queries = case.draw(seed)
    models = GeneralizedRegressor(family=case.family), ConvexCombination(weight_type="precision")
    errors, seconds = [], []
    for model in models:
        start = time.process_time()
        errors.append(case.error(queries, model.fit(X, y, weight).predict(queries)))
        seconds.append(time.process_time() - start)
    loss = {"gamma": "gamma", "binomial": "squared_error"}.get(case.family, "poisson")
    boosting = HistGradientBoostingRegressor(loss=loss, early_stopping=True, random_state=0)
    errors.append(case.error(queries, boosting.fit(X, y, weight).predict(queries)))
    (low, high), truth = models[0].predict_interval(queries).T, case.mean(queries)
    X, y, weight, _ = case.draw(seed + FIRST_SEED)
    least, most = models[0].predict_interval(X, 0.9, "prediction", weight).T
    held = np.mean((least - 1e-9 <= y) & (y <= most + 1e-9))
    return [*errors, *seconds, np.mean((low <= truth) & (truth <= high)), held]


def error_of_mgcv(case: Case, seeds: range) -> float:
    draws = [case.draw(seed) for seed in seeds]
    jobs = [(np.column_stack([X, w]), y, np.pad(q, ((0, 0), (0, 1)))) for X, y, w, q in draws]
    found = mgcv.predict(jobs, case.in_mgcv)
    return float(np.mean([case.error(q, f) for (*_, q), f in zip(draws, found, strict=True)]))


def rows(n_repeats: int, first_seed: int) -> Iterator[list]:
    run, has_mgcv = Parallel(n_jobs=-1), mgcv.available()
    for name, case in CASES.items():
        seeds = range(first_seed, first_seed + n_repeats // (1 if case.n_features == 1 else 5))
        results = run(delayed(trial)(case, seed) for seed in seeds)
        ours, plain, boosting, seconds, plain_seconds, *shares = np.mean(results, axis=0)
        over_mgcv = ours / error_of_mgcv(case, seeds) if has_mgcv else "–"
        ratios = ours / plain, over_mgcv, ours / boosting, f"{seconds / plain_seconds:.1f}"
        yield [
            name,
            f"{case.n_rows} × {case.n_features}",
            *ratios,
            *(f"{100 * share:.0f}%" for share in shares),
        ]


def main(n_repeats: int = 30, first_seed: int = FIRST_SEED) -> None:
    if not mgcv.available():
        print(mgcv.MISSING)
    header = [
        "Data",
        "Size",
        "Over plain",
        "Over mgcv",
        "Over boosting",
        "Time over plain",
        "Covers",
        "Holds",
    ]
    table("The mean of (μ̂ − μ)² / V(μ)", header, rows(n_repeats, first_seed))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
