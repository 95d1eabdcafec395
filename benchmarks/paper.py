"""Regenerates the tables and figures of Nishida's paper, with our own versions beside them.

Usage: ``python -m benchmarks.paper [folder for the figures]``
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import optimize

from skvs import ConvexCombination, Design, FeasibilityChecker, VSBandwidthCC, VSWeightingCC
from skvs.datasets import choi_hall_design
from skvs.kernels import BetaKernel, Kernel, PowerKernel, get_kernel
from skvs.simulation import compare

from . import paper_figures
from .designs import UNEVEN
from .methods import paper_methods
from .printed import PRINTED, PRINTED_RATIOS
from .report import FIRST_SEED, table


def best_power_kernel() -> PowerKernel:
    """Search the family for the largest V(∞) / min V. a₀ is searched as a part of its range."""

    def kernel(point: np.ndarray) -> PowerKernel:
        part, power = map(float, point)
        return PowerKernel(part * (1 + power) / (2 * power), power)

    def loss(point: np.ndarray) -> float:
        candidate = kernel(point)
        return -candidate.variance_factor(np.inf) / candidate.variance_factor_min

    # A grid first, because there is a second, lower peak at a large a₀.
    grid = [np.array([part, power]) for part in np.linspace(0, 1, 6) for power in (1, 2, 4, 8, 16)]
    bounds = [(0, 1), (0.2, 30)]
    start = min(grid, key=loss)
    return kernel(optimize.minimize(loss, start, bounds=bounds, method="Nelder-Mead").x)


def kernel_rows(kernels: dict[str, Kernel]) -> Iterator[list]:
    for name, k in kernels.items():
        constants = [k.kappa2, k.kappa4, k.variance_factor_min, k.variance_factor_max]
        yield [name, *constants, k.skew_weight_min, k.variance_ratio, PRINTED_RATIOS[name]]


def example_rows(n_repeats: int = 100) -> Iterator[list]:
    def verdict(design: Design, seed: int) -> bool:
        return FeasibilityChecker().fit(*design.sample(20_000, seed)).feasible_

    cases = (("(i)", choi_hall_design(), 1.3597), ("(ii)", UNEVEN["example 1 (ii)"], 1.7014))
    for name, design, printed in cases:
        known = FeasibilityChecker(oracle=design).fit(*design.sample(100, 0))
        zeta = " to ".join(f"{end:.4f}" for end in known.zeta_range_ or ()) or "infeasible"
        verdicts = Parallel(n_jobs=-1)(
            delayed(verdict)(design, FIRST_SEED + r) for r in range(n_repeats)
        )
        yield [name, known.gamma_ratio_, printed, zeta, f"{np.mean(verdicts):.0%}"]


def our_versions(design: Design, n_rows: int) -> dict[str, Any]:
    estimated = paper_methods()
    return {
        **{
            f"{name}, from data": estimated[name]
            for name in ("abcefg" if n_rows == 1000 else "efg")
        },
        "exact bandwidth, oracle": VSBandwidthCC(oracle=design),
        "exact weighting, oracle": VSWeightingCC(oracle=design),
        "VSBandwidthCC()": VSBandwidthCC(),
        "VSWeightingCC()": VSWeightingCC(),
        "ConvexCombination()": ConvexCombination(),
    }


def simulation_rows(k: int, n_repeats: int) -> Iterator[list]:
    design = choi_hall_design(k)
    for n_rows in (100, 500, 1000):
        methods = paper_methods(oracle=design)
        results = compare(
            methods | our_versions(design, n_rows),
            design,
            n_samples=n_rows,
            n_repeats=n_repeats,
            n_grid=201,
            random_state=FIRST_SEED,
            n_jobs=-1,
        )
        for index, (name, result) in enumerate(results.items()):
            found = {"mise": result.mise, "sd": result.variance_sd[-1]}
            constant = ""
            if name in methods:
                model = methods[name].fit(*design.sample(n_rows, 0))
                # For (b) and (f) the paper gives h₀ in h(x) = h₀ γ(x).
                shape = design.gamma(0.5) if name in "bf" else 1.0
                if name not in "dh":
                    found["bandwidth"] = model.local_parameters([[0.5]]).bandwidth[0, 0] / shape
                found["amise"] = model.amise_
                value = getattr(model, "zeta_", getattr(model, "skew_weight_", None))
                constant = "" if value is None else f"{value:.4f}"
            cells = []
            for key in ("bandwidth", "amise", "mise", "sd"):
                printed = PRINTED[k, n_rows][key][index] if name in methods else None
                cell = f"{found[key]:.3g}" if key in found else ""
                cells.append(cell + (f" ({printed:.3g})" if printed else ""))
            exact = (f"{value:.2g}" for value in result.exact_variance_sd)
            yield [n_rows, name, constant, *cells[:3], f"{result.mise_se:.1g}", cells[3], *exact]


def main(folder: str = "paper_figures", n_repeats: int = 100) -> None:
    best = best_power_kernel()
    names = ("tricube", "cosine", "triangle", "gaussian", "logistic", "sigmoid")
    kernels = {name: get_kernel(name) for name in names}
    kernels |= {f"beta {theta}": BetaKernel(theta) for theta in range(11)}
    kernels["power"] = PowerKernel(0, 6.0131)
    header = ["Kernel", "κ₂", "κ₄", "min V", "max V", "λ of min V", "max V / min V", "Printed"]
    table("Kernels", header, kernel_rows(kernels), digits=4)
    print(
        f"\nThe search finds the best power kernel at a₀ = {best.a0:.3f}, a₁ = {best.a1:.2f}, "
        f"with max V / min V = {best.variance_ratio:.4f}."
    )
    header = ["Case", "max γ / min γ", "Printed", "ζ", "Called feasible from 20 000 rows"]
    table("Example 1", header, example_rows(), digits=4)

    header = ["n", "Method", "λ or ζ", "Bandwidth", "AMISE", "MISE", "±", "SD, ι = 0.15"]
    header += [f"Exact SD, ι = {trim}" for trim in (0, 0.05, 0.1, 0.15)]
    for k in (1, 2, 3):
        table(f"Simulation, k = {k}", header, simulation_rows(k, n_repeats))

    paper_figures.draw_all(Path(folder), kernels, best)
    print(f"\nThe figures are in {folder}.")


if __name__ == "__main__":
    main(*sys.argv[1:2])
