"""How constant the variance Σ wᵢ(x)² σ²(Xᵢ) is, with the true σ²."""

import numpy as np
from joblib import Parallel, delayed

from skvs import Design, VSWeightingCC
from skvs.datasets import choi_hall_design

from .designs import UNEVEN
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

    def interior(n_rows: int) -> list:
        bandwidth, weight = np.transpose(run(delayed(weighting_alone)(n_rows, s) for s in seeds))
        return [n_rows, f"{np.mean(bandwidth < 1.01):.0%}", np.median(bandwidth), np.median(weight)]

    header = ["n", "Samples with one bandwidth", "Median max/min of h", "Median max/min of λ"]
    table("VSWeightingCC on [0.2, 0.8] of the paper's design", header, map(interior, (1000, 5000)))


if __name__ == "__main__":
    main()
