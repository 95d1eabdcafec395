"""Small real scatterplots: the width of the 95% band, and the held-out error, beside mgcv's."""

import warnings
from collections.abc import Iterator

import numpy as np

from skvs import ConvexCombination, VSBandwidthCC

from . import mgcv
from .real_tables import SCATTERPLOTS, curve, folds
from .report import table


def measure(name: str) -> list[float]:
    X, y = curve(name)
    (theirs,) = mgcv.predict([(X, y, np.tile(X, (2, 1)))], mgcv.BAND)
    widths = [
        np.median(np.diff(model.fit(X, y).predict_interval(X, kind="simultaneous")))
        for model in (ConvexCombination(), VSBandwidthCC(stabilization="ceiling"))
    ]
    jobs = [(X[train], y[train], X[test]) for train, test in folds(len(y))]
    held_out = np.concatenate([y[test] for _, test in folds(len(y))])
    ours = [ConvexCombination().fit(*job[:2]).predict(job[2]) for job in jobs]
    errors = [
        np.mean((np.concatenate(fits) - held_out) ** 2) for fits in (ours, mgcv.predict(jobs))
    ]
    return [*np.divide(widths, 2 * np.median(theirs[len(y) :])), errors[0] / errors[1]]


def rows() -> Iterator[list]:
    found = {name: measure(name) for name in SCATTERPLOTS}
    yield from ([name, *own] for name, own in found.items())
    yield ["**mean**", *np.exp(np.log(list(found.values())).mean(axis=0))]


def main() -> None:
    if not mgcv.available():
        print(mgcv.MISSING)
        return
    warnings.simplefilter("ignore")
    table("Over mgcv's", ["Curve", "Band at the rows", "With a ceiling", "Error"], rows())


if __name__ == "__main__":
    main()
