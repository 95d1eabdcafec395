"""One bandwidth by cross-validation, on bins that are as fine as the curve needs."""

import numpy as np

from .._arrays import evenly_spaced
from .._data._bins import make_bins
from .._data._sample import Sample
from .._fields._profiles import NOISE_FLOOR
from .._rules._leave_out import best_width, leave_out_loss
from ..kernels import Kernel, shape_of
from ..weights import make_smoother
from ._differences import rough_noise
from ._pilot import hides_structure

# Larger samples are left out a bin at a time.
_FIRST_BINS, _FEWEST_BINS = 2048, 20


def cross_validate_curve(
    sample: Sample, kernel: Kernel, share: float, clip: bool, correlated_rows: int = 0
) -> float:
    """Return the bandwidth for one feature. Rows that share their noise are left out together."""
    size = _FIRST_BINS
    if correlated_rows > 0:
        size = int(np.clip(len(sample.y) / (3 * correlated_rows + 2), _FEWEST_BINS, size))
    sd = shape_of(kernel).sd
    widest = 4.0
    while True:
        bins = make_bins(sample, size)
        spacing = float(np.median(np.diff(bins.x)))
        smoother = make_smoother(bins.x[:, None], bins.weight, kernel, clip, sample.period)
        rows = evenly_spaced(len(bins), 4 * _FIRST_BINS)
        loss = leave_out_loss(smoother, bins.x[:, None], bins.y, bins.weight, rows, share)
        widths = np.geomspace(spacing / 2, widest, int(np.log(2 * widest / spacing) / 0.35) + 2)
        width = best_width(widths, [loss(np.array([w / sd])) for w in widths], len(rows))
        if correlated_rows > 0 or len(bins) == len(sample.y) or size > 8 * len(sample.y):
            return width / sd
        if width <= 4 * spacing:
            widest = 16 * spacing
        else:
            # A wiggle as short as the bins looks like noise between them, but shows within them.
            total, freedom, _ = rough_noise(sample, bins)
            noise = np.full(len(bins), total.sum() / freedom.sum() + NOISE_FLOOR)
            if not hides_structure(bins, noise, rough=1.0):
                return width / sd
        size *= 8
