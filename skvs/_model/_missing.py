"""Shrinks the effect of missingness toward imputation, where few rows inform it."""

from dataclasses import replace

import numpy as np

from .._data._missing import MissingValues
from .._utils._arrays import CHECKED_ROWS, evenly_spaced, ramp
from ._fit import Fit

# Missingness gets a level of its own as the evidence passes through this range. The evidence is the
# number of such rows, plus a multiple of the χ² of their mean y against the imputed fit. Fewer rows
# cannot estimate the extra variance there.
_EVIDENCE, _SHIFT = (30.0, 120.0), 4.0
# Only held-out rows estimate that variance, and each stands for at most this many rows.
_ROWS_PER_HELD_OUT = 4
# Each row that is compared gets only so many imputations.
_IMPUTATIONS = 8


def with_imputed_shares(missing: MissingValues, fit: Fit) -> MissingValues:
    """Return the record with the share of a query's fit that is still imputed, for each feature."""
    sample, imputed_share = fit.sample, np.zeros(len(missing.features))
    width, held_out = sample.n_features - len(missing.owners), fit.held_out_rows()
    for index, feature in enumerate(missing.features):
        rows = missing.rows_with(index, sample)
        ties = sample.count[rows]
        count = min(ties.sum(), _ROWS_PER_HELD_OUT * ties @ held_out[rows])
        if count >= _EVIDENCE[1] or len(rows) in (0, len(sample.y)):
            continue
        rows = rows[evenly_spaced(len(rows), CHECKED_ROWS)]
        X = sample.in_units_of_x(sample.X[rows])[:, :width]
        X[:, feature] = np.nan
        only = np.eye(len(imputed_share))[index]
        at = replace(missing, n_imputations=_IMPUTATIONS, imputed_share=only).impute(X, sample)
        means, weight = fit.mean(at.points), sample.weight[rows]
        noise = np.mean(fit.noise_of_new_row(at.points)) / sample.noise_unit
        # Each observation at a distinct row has a missing value of its own.
        variance = at.spread(means) / sample.count[rows].clip(1.0) + noise / sample.precision[rows]
        squared = (weight @ (sample.y[rows] - at.mean(means))) ** 2 / (weight**2 @ variance)
        imputed_share[index] = ramp(count + _SHIFT * squared, *_EVIDENCE[::-1])
    return replace(missing, imputed_share=imputed_share)
