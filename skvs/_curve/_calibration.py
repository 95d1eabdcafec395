"""The tuned numbers with which a curve gives its band and its derivatives."""

from dataclasses import dataclass, field

from ._risk import RiskAveraging


@dataclass(frozen=True)
class CurveTuning:
    """Tuned on the coverage and the derivative benchmarks."""

    # The steps in which the length of a band is added up.
    mesh_size: int = 400
    # One place decides whether a band covers, so the bias is taken at a one-sided 95% bound.
    bias_deviations: float = 1.65
    # On few rows the pilot can miss a whole bend. Bands widen by this much, as the rows fall from
    # the first number to the second.
    few_rows_margin: float = 0.09
    few_rows: tuple[int, int] = 320, 110
    # The step of the first and the second difference, in window widths; and the width, in ranges,
    # past which it grows no more.
    steps: tuple[float, float] = 0.4, 0.8
    widest: float = 0.25
    # What a derivative's bias, and the variance of that, add to the squared error. At a point they
    # count less than in full, as the pilot's errors and the fit's own are in part the same. A band
    # must hold where the pilot has rounded a bend off.
    pointwise_shares: tuple[float, float] = 0.8, 0.17
    band_shares: tuple[float, float] = 2.0, 0.8
    simulations: int = 4000
    averaging: RiskAveraging = field(default_factory=RiskAveraging)
