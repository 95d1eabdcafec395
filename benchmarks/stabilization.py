"""How constant the variance Σ wᵢ(x)² σ²(Xᵢ) is, with the true σ²."""

import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

from skvs import Design, VSBandwidthCC, VSWeightingCC
from skvs.datasets import choi_hall_design

from .designs import UNEVEN
from .real_tables import CURVES, curve
from .report import FIRST_SEED, STABILIZERS, table


def true_variance(model: VSWeightingCC, design: Design, X: np.ndarray, x: np.ndarray) -> np.ndarray:
    return model.smoother_weights(x[:, None]) ** 2 @ design.noise_variance(X[:, 0])


def end_to_end(regressor: type, design: Design, n_rows: int, seed: int) -> float:
    """Return max/min of the variance over the whole support, with an oracle."""
    X, y = design.sample(n_rows, seed)
    model = regressor(oracle=design, domain=design.support).fit(X, y)
    variance = true_variance(model, design, X, np.linspace(*design.support, 1001))
    return variance.max() / variance.min()


def from_data(
    regressor: type, design: Design, seed: int, n_rows: int = 5000
) -> tuple[float, float]:
    """Return max/min of the variance over the central 80%, and the share of stabilized rows."""
    X, y = design.sample(n_rows, seed)
    model = regressor().fit(X, y)
    variance = true_variance(model, design, X, np.quantile(X, np.linspace(0.1, 0.9, 161)))
    return variance.max() / variance.min(), model.local_parameters(X).stabilized.mean()


def in_steps(regressor: type, design: Design, n_steps: int, seed: int) -> list[float]:
    """Return max/min at the central values and in a domain, and the error with steps and not."""
    X = design.sample(5000, seed)[0][:, 0]
    errors = np.random.default_rng(seed).normal(size=len(X))
    x, (low, high) = (np.floor(n_steps * X) + 0.5) / n_steps, np.quantile(X, [0.1, 0.9])

    def fit(x: np.ndarray, **settings: object) -> VSWeightingCC:
        y = design.mean(x) + np.sqrt(design.noise_variance(x)) * errors
        with warnings.catch_warnings(action="ignore"):
            return regressor(**settings).fit(x[:, None], y)

    def ratio(model: VSWeightingCC, at: np.ndarray) -> float:
        variance = true_variance(model, design, x[:, None], at)
        return variance.max() / variance.min()

    model, at = fit(x), np.unique(x[(low <= x) & (x <= high)])
    return [
        ratio(model, at),
        ratio(fit(x, domain=(low, high)), np.linspace(low, high, 301)),
        *(np.mean((one.predict(at[:, None]) - design.mean(at)) ** 2) for one in (model, fit(X))),
    ]


def long_tails(design: Design, n_steps: int, seed: int) -> float:
    """Return max/min over the central 80% of the steps, where the errors are lognormal."""
    x = (np.floor(n_steps * design.sample(5000, seed)[0][:, 0]) + 0.5) / n_steps
    errors = stats.lognorm(0.9)
    noise = (errors.rvs(len(x), random_state=seed) - errors.mean()) / errors.std()
    with warnings.catch_warnings(action="ignore"):
        y = design.mean(x) + np.sqrt(design.noise_variance(x)) * noise
        model = VSBandwidthCC().fit(x[:, None], y)
    at = np.quantile(x, np.linspace(0.1, 0.9, 81), method="nearest")
    variance = true_variance(model, design, x[:, None], at)
    return variance.max() / variance.min()


def on_real_curve(name: str) -> list:
    x, y = curve(name)
    with warnings.catch_warnings(action="ignore"):
        shares = [r().fit(x, y).local_parameters(x).stabilized.mean() for r in STABILIZERS]
    return [name, len(y), len(np.unique(x)), *shares]


def weighting_alone(n_rows: int, seed: int) -> tuple[float, float]:
    """Return max/min of h and of λ on [0.2, 0.8], where weighting alone is feasible."""
    model = VSWeightingCC().fit(*choi_hall_design().sample(n_rows, seed))
    local = model.local_parameters(np.linspace(0.2, 0.8, 121)[:, None])
    return tuple(values.max() / values.min() for values in (local.bandwidth, local.skew_weight))


def main(n_repeats: int = 40) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + n_repeats)
    names = [regressor.__name__ for regressor in STABILIZERS]
    run = Parallel(n_jobs=-1)
    rows = (
        [name]
        + [
            max(run(delayed(end_to_end)(regressor, design, 1000, seed) for seed in seeds))
            for regressor in STABILIZERS
        ]
        for name, design in {"paper k=1": choi_hall_design(), **UNEVEN}.items()
    )
    title = f"With an oracle and the whole range as domain: worst max/min of {n_repeats}, n = 1000"
    table(title, ["Design", *names], rows, digits=3)

    def medians(regressor: type, design: Design) -> str:
        ratio, share = np.median(
            run(delayed(from_data)(regressor, design, s) for s in seeds), axis=0
        )
        return f"{ratio:.2f}, {share:.0%}"

    rows = ([name, *(medians(r, design) for r in STABILIZERS)] for name, design in UNEVEN.items())
    title = "From data, n = 5000: median max/min over the central 80%, and rows stabilized"
    table(title, ["Design", *names], rows)

    def stepped(design: Design, n_steps: int) -> str:
        jobs = (delayed(in_steps)(r, design, n_steps, s) for r in STABILIZERS for s in seeds)
        found = np.array(run(jobs))
        at_values, in_domain = np.median(found[:, :2], axis=0)
        return f"{at_values:.2f}, {in_domain:.2f}, {found[:, 2].sum() / found[:, 3].sum():.2f}"

    def skewed(design: Design) -> float:
        return np.median(run(delayed(long_tails)(design, 50, seed) for seed in seeds))

    rows = (
        [name, *(stepped(design, n_steps) for n_steps in (20, 40, 100)), skewed(design)]
        for name, design in UNEVEN.items()
    )
    title = "Steps in x: max/min at the values, and in a domain; the error over that without steps"
    table(title, ["Design", "20 steps", "40", "100", "50, with lognormal errors"], rows)

    rows = [on_real_curve(name) for name in CURVES]
    rows.append(["mean", "", "", *np.mean([row[3:] for row in rows], axis=0)])
    table("Real curves: the share of rows stabilized", ["Curve", "Rows", "Values", *names], rows)

    def interior(n_rows: int) -> list:
        bandwidth, weight = np.transpose(run(delayed(weighting_alone)(n_rows, s) for s in seeds))
        return [n_rows, f"{np.mean(bandwidth < 1.01):.0%}", np.median(bandwidth), np.median(weight)]

    header = ["n", "Samples with one bandwidth", "Median max/min of h", "Median max/min of λ"]
    table("VSWeightingCC on [0.2, 0.8] of the paper's design", header, map(interior, (1000, 5000)))


if __name__ == "__main__":
    main()
