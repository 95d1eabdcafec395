"""The figures of Nishida's paper."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from skvs import VSBandwidthCC, VSWeightingCC
from skvs.datasets import choi_hall_design
from skvs.kernels import Kernel, get_kernel

from .methods import paper_methods

GRID = np.linspace(0, 1, 401)


def draw_all(folder: Path, kernels: dict[str, Kernel], best: Kernel) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "kernels": kernel_figure(kernels, best),
        "weights": weight_figure(),
        "fits": fit_figure(),
    }
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=80)


def new_figure(n_rows: int, n_columns: int, **options: Any) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(3.6 * n_columns, 3.1 * n_rows), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, **options)


def kernel_figure(kernels: dict[str, Kernel], best: Kernel) -> Figure:
    figure, axes = new_figure(2, 3)
    weights = np.geomspace(1e-3, 100, 200)
    for name in ("uniform", "epanechnikov", "gaussian"):
        axes[0, 0].semilogx(weights, get_kernel(name).variance_factor(weights), label=name)
    axes[0, 0].set(xlabel="λ", ylabel="V(λ)")
    axes[0, 0].legend()
    for ax, moment, label in zip(axes[0, 1:], ("kappa2", "kappa4"), ("κ₂", "κ₄"), strict=True):
        for name, kernel in kernels.items():
            point = getattr(kernel, moment), kernel.variance_ratio
            ax.semilogx(*point, "o", color="C0" if name.startswith("beta") else "C1", ms=4)
            if name in ("gaussian", "logistic", "sigmoid", "power", "beta 0", "triangle"):
                ax.annotate(name, point, (0, 4), textcoords="offset points", ha="center", size=8)
        ax.set(xlabel=label, ylabel="max V / min V")
        ax.margins(0.12)

    t = np.linspace(-1.2, 1.2, 601)
    axes[1, 0].plot(t, best(t))
    axes[1, 0].set(xlabel="t", ylabel="K(t)", title="The best power kernel")
    axes[1, 1].semilogx(weights, best.variance_factor(weights))
    axes[1, 1].set(xlabel="λ", ylabel="V(λ)", title="Its variance factor")

    # The diagram behind Proposition 1, with the numbers of Example 1 (i).
    gaussian, gamma = get_kernel("gaussian"), choi_hall_design().gamma(GRID)
    low, high = gaussian.variance_factor_min, gaussian.variance_factor_max
    axes[1, 2].fill_between([gamma.min(), gamma.max()], low, high, color="0.85")
    wider = np.linspace(2.1, 3.6, 50)
    for zeta in (low * gamma.max(), high * gamma.min()):
        axes[1, 2].plot(wider, zeta / wider, label=f"ζ = {zeta:.4f}")
    axes[1, 2].set(xlabel="γ", ylabel="V", title="The feasible range of ζ")
    axes[1, 2].legend()
    return figure


def weight_figure() -> Figure:
    design = choi_hall_design()
    figure, axes = new_figure(1, 3)
    axes[0].plot(GRID, design.gamma(GRID), "k")
    for name in "ae":
        model = paper_methods(oracle=design)[name].fit(*design.sample(1000, 0))
        weight = model.local_parameters(GRID[:, None]).skew_weight
        axes[1].plot(GRID, weight, label=f"({name}) objective={model.objective!r}")
        axes[2].plot(GRID, np.sqrt(1 + 1 / (2 * weight)))
    for ax, label in zip(axes, ("γ(x)", "λ(x)", "l(x)"), strict=True):
        ax.set(xlabel="x", ylabel=label)
    axes[1].set_ylim(0, 1.2)
    axes[1].legend()
    return figure


def fit_figure() -> Figure:
    figure, axes = new_figure(3, 3, sharex=True, sharey=True)
    for k, row in enumerate(axes, start=1):
        design = choi_hall_design(k)
        X, y = design.sample(1000, 0)
        methods = paper_methods(oracle=design)
        groups = {
            "least variance": {f"({name})": methods[name] for name in "abcd"},
            "least MISE": {f"({name})": methods[name] for name in "efgh"},
            "our defaults": {"VSBandwidthCC": VSBandwidthCC(), "VSWeightingCC": VSWeightingCC()},
        }
        for ax, (title, models) in zip(row, groups.items(), strict=True):
            ax.plot(GRID, design.mean(GRID), "k--", lw=1, label="truth")
            for name, model in models.items():
                ax.plot(GRID, model.fit(X, y).predict(GRID[:, None]), lw=1, label=name)
            ax.set(title=f"k = {k}, {title}", xlabel="x", ylabel="y")
            ax.label_outer()
    for ax in axes[0]:
        ax.legend(fontsize="small")
    return figure
