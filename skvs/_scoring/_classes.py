"""Fits each class against the rest. All share the sorted rows and the additive terms."""

from functools import reduce

import numpy as np
from joblib import Parallel, delayed

from .._arrays import Array
from .._data._sample import Sample
from .._estimator._regressor import KernelRegressor
from .._model._coupling import Classes, fit_coupling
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

    if size == 2:
        only, progress = fit(1)
        return [only.estimator], Classes([only.link], None), [progress]
    results = Parallel(require="sharedmem")(map(delayed(fit), range(size)))
    found = [one for one, _ in results]
    group = sample.repeats.group if sample.repeats else np.arange(len(codes))
    counts = np.bincount(group * size + codes, sample.rows.weights, len(sample.y) * size)
    counts = counts.reshape(-1, size) * (sample.n_effective / counts.sum())
    held_out = [held_out_fit(one.estimator._full_fit()) for one in found]
    rows = reduce(np.intersect1d, (one.rows for one in held_out))
    logits = np.column_stack([one.linear[np.isin(one.rows, rows)] for one in held_out])
    coupling = fit_coupling(logits, counts[rows])
    coupling = coupling.balanced(np.column_stack([one.linear for one in found]), counts)
    classes = Classes([one.link for one in found], coupling)
    return [one.estimator for one in found], classes, [progress for _, progress in results]
