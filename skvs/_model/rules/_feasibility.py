"""Whether λ alone can stabilize the variance (Nishida's Proposition 1)."""

from dataclasses import dataclass

import numpy as np

from ..._paper import is_feasible, zeta_range
from ..._statistics.fields._field import Field
from ..._utils._arrays import Array
from ...kernels import KERNEL_NAMES, Kernel, get_kernel, variance_factor
from .._problem import Problem

# log γ̂ from k rows has a variance of about 3/k: 2/k from the noise and 1/k from the density. An
# extreme is taken to rest on a fifth of the rows at most.
_LEAST_ERROR_TIMES_ROWS = 15.0


@dataclass(frozen=True)
class Verdict:
    """The result of the check. The first fields are `FeasibilityChecker`'s attributes."""

    gamma_ratio: float
    gamma_ratio_range: tuple[float, float]
    kernel_ratio: float
    zeta_range: tuple[float, float] | None
    feasible_kernels: list[str]
    domain: Array
    weight_type: str
    kernel: Kernel
    n_skewed: int
    # γ is in the standard units of a sample. `highest` is the largest γ that λ can compensate for.
    gamma: Field
    highest: float
    gamma_unit: float
    x_centre: Array
    x_scale: Array
    period: Array

    @property
    def feasible(self) -> bool:
        return is_feasible(self.gamma_ratio, self.kernel_ratio)

    @property
    def conclusive(self) -> bool:
        low, high = self.gamma_ratio_range
        return not low <= self.kernel_ratio < high

    def gamma_at(self, X: Array) -> tuple[Array, Array]:
        """Return γ at some of the caller's rows, and which of them lie in the domain."""
        X = np.where(self.period > 0, X % self.x_scale, X)
        own = X[:, : len(self.domain)]
        inside = (own == np.clip(own, *self.domain.T)).all(axis=1)
        return self.gamma((X - self.x_centre) / self.x_scale) * self.gamma_unit, inside

    def summary(self) -> str:
        verdict = "feasible" if self.feasible else "infeasible"
        lines = [
            f"Stabilizing the variance by weighting alone is {verdict}.",
            f"Noise variance over density varies by a ratio of {self.gamma_ratio:.2f}; "
            f"the kernel can level a ratio of {self.kernel_ratio:.2f}.",
        ]
        if not self.conclusive:
            low, high = self.gamma_ratio_range
            lines.append(
                "The sample is too small to tell for sure: "
                f"the true ratio could be anywhere from {low:.2f} to {high:.2f}."
            )
        if self.feasible:
            lines.append("VSWeightingCC can keep one bandwidth.")
        else:
            lines.append(
                "Use VSBandwidthCC, or VSWeightingCC(on_infeasible='hybrid'), which vary the "
                "bandwidth; or narrow the domain."
            )
            if self.feasible_kernels:
                lines.append(f"These kernels would do: {', '.join(self.feasible_kernels)}.")
        return "\n".join(lines)


def check_feasibility(problem: Problem, domain: Array | None, n_features: int) -> Verdict:
    sample, factor, survey = problem.kept, problem.variance_factor, problem.survey(domain)
    ratio, margin = float(survey.gamma.max() / survey.gamma.min()), 1.0
    if problem.oracle is None:
        extremes = survey.points[[survey.gamma.argmin(), survey.gamma.argmax()]]
        variances = survey.field.sampling_variance(np.clip(extremes, *survey.domain))
        variances = np.maximum(variances, _LEAST_ERROR_TIMES_ROWS / sample.n_effective)
        margin = float(np.exp(2 * np.sqrt(variances.sum())))
    unit = sample.y_scale * sample.y_scale * sample.volume
    zetas = zeta_range(survey.gamma, factor.lowest * unit, factor.highest * unit)
    ratios = {
        name: variance_factor(get_kernel(name), factor.n_features).ratio for name in KERNEL_NAMES
    }
    enough = [name for name in ratios if is_feasible(ratio, ratios[name])]
    return Verdict(
        gamma_ratio=ratio,
        gamma_ratio_range=(max(ratio / margin, 1.0), ratio * margin),
        kernel_ratio=factor.ratio,
        zeta_range=zetas if is_feasible(ratio, factor.ratio) else None,
        feasible_kernels=sorted(enough, key=lambda name: -ratios[name]),
        domain=(sample.x_centre + sample.x_scale * survey.domain).T[:n_features],
        weight_type=sample.weight_type,
        kernel=problem.kernel,
        n_skewed=factor.n_features,
        gamma=survey.field,
        highest=survey.target_range(factor)[0],
        gamma_unit=unit,
        x_centre=sample.x_centre,
        x_scale=sample.x_scale,
        period=sample.period,
    )
