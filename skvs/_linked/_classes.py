"""Fits each class against the rest. All share the sorted rows and the additive terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._data._sample import Sample
from .._estimator._regressor import KernelRegressor
from .._model._coupling import Classes, fit_coupling
from .._model._fit import Fit
from .._utils._arrays import Array
from .._utils._threads import map_on_threads
from ._finish import Finished, finish, held_out_fit
from ._iteration import Progress, Scoring
from ._likelihood import Likelihood


def fit_classes(
    inner: KernelRegressor, scoring: Scoring, sample: Sample, codes: Array
) -> tuple[list[KernelRegressor], Classes, list[Progress]]:
    """Fit the classes, of which each sorted row has one of the `codes` 0, 1 and so on."""
    size = int(codes.max()) + 1

    def fit(code: int) -> tuple[Finished, Progress]:
        likelihood = Likelihood.of_class(sample, codes == code)
        best, progress = scoring.run(likelihood)
        return finish(inner, scoring, likelihood, best), progress

    results = list(map_on_threads(fit, range(size) if size > 2 else [1]))
    found, weight = [one for one, _ in results], sample.rows.weights
    models = [one.estimator._fitted for one in found]
    weight = weight * (sample.n_effective / weight.sum())

    def held_out(fits: Sequence[Fit]) -> tuple[Array, Array]:
        # The rows that are held out depend on X alone, and so are the same for all classes.
        parts = list(map(held_out_fit, fits))
        rows = parts[0].rows
        counts = np.eye(size)[codes[rows]] * weight[rows, None]
        return np.column_stack([one.linear for one in parts]), counts

    def log_loss(logits: Array, counts: Array) -> float:
        return -float(np.sum(counts * classes.log_probabilities(logits)) / counts.sum())

    (logits, counts), coupling = held_out([model.whole for model in models]), None
    if size > 2:
        cells = sample.group * size + codes
        totals = np.bincount(cells, weight, len(sample.y) * size).reshape(-1, size)
        fitted = np.column_stack([one.linear for one in found])
        coupling = fit_coupling(logits, counts).balanced(fitted, totals)
    entropy = float(special.entr(np.bincount(codes, weight) / weight.sum()).sum())
    classes = Classes([one.link for one in found], coupling, entropy, 0.0)
    classes = replace(classes, log_loss=log_loss(logits, counts))
    if any(model.known for model in models):
        known = [model.known or model.whole for model in models]
        classes = replace(classes, known_log_loss=log_loss(*held_out(known)))
    return [one.estimator for one in found], classes, [progress for _, progress in results]
