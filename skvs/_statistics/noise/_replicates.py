"""Groups whose rows all lie at one x, as the replicates of a subject do.

Their means are independent, so each group becomes one observation. A group of n rows with the
intraclass correlation ρ weighs as n / (1 + (n − 1) ρ) independent rows (Kish, 1965).
"""

from dataclasses import replace

import numpy as np

from ..._data._repeats import Repeats
from ..._data._sample import Sample
from ..._utils._arrays import Array
from ..fields._field import Field
from ..trend import additive_trend
from ._covariance import Units
from ._model import NoiseModel
from ._one_effect import fit_one_effect


def as_replicates(
    sample: Sample, model: NoiseModel, units: Units, unit_of_row: Array
) -> tuple[Sample, NoiseModel]:
    """Return the sample with one observation a group. Each of the `units` is a whole group."""
    rows, precision = sample.rows, units.root_precision**2
    counts = (precision * (sample.count / sample.precision)[units.row]).clip(1.0)
    scatter = np.bincount(unit_of_row, rows.weights * (rows.y - units.y[unit_of_row]) ** 2)
    # At first the groups count alike. What a trend then leaves holds both parts of the noise.
    trend = additive_trend(_pooled(sample, units, unit_of_row, counts)[0])
    left = units.y - trend.mean(sample.X)[units.row]
    left /= np.sqrt(max(1 - trend.blended_freedom / len(units), 0.1))
    squares = np.sum(scatter * precision / units.weight) + precision @ left**2
    ratio = fit_one_effect(precision, precision * left, squares, counts.sum()).ratio
    design_effect = 1 + (counts - 1) * ratio / (1 + ratio)
    pooled, unit = _pooled(sample, units, unit_of_row, design_effect)
    expansion, known = model.expansion, model.known
    return pooled, replace(
        model,
        restored=unit,
        design_effect=design_effect[unit_of_row],
        expansion=expansion and replace(expansion, noise=expansion.noise / unit),
        known=known and known.over(Field.constant(unit, 0.0, sample.n_features)),
    )


def _pooled(
    sample: Sample, units: Units, unit_of_row: Array, design_effect: Array
) -> tuple[Sample, float]:
    """Return the sample of the groups' means, and the rows that a group of weight 1 is worth."""
    assert sample.repeats is not None
    unit = float(np.mean(units.weight / design_effect))
    weight, mass = (part / design_effect / unit for part in (units.weight, units.variance_mass))
    total = np.bincount(units.row, weight)
    y, masses = np.bincount(units.row, weight * units.y) / total, np.bincount(units.row, mass)
    repeats = Repeats(
        sample.repeats.unit,
        sample.repeats.group,
        sample.repeats.row_weight / design_effect[unit_of_row] / unit,
        sample.repeats.row_y,
        total,
        np.bincount(units.row, weight * (units.y - y[units.row]) ** 2),
        masses,
        masses * sample.tuning_mass / sample.variance_mass,
        np.bincount(units.row, mass / weight) * sample.tuning_mass / sample.variance_mass,
    )
    return replace(sample, y=y, repeats=repeats), unit
