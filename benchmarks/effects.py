"""The size and power of the tests beside mgcv's, and the coverage of effects and averages."""

import sys
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib import pyplot

import skvs

from . import large_tables, mgcv, studies
from .report import FIRST_SEED, table

FAMILIES = {"counts": "poisson()", "two classes": "binomial()"}
TESTED = "useless", "line", "bend"


def p_values_of_mgcv(seed: int) -> dict[str, float]:
    """It gets the complete rows, and neither three classes nor groups, which take it minutes."""
    about, X, y, groups, *_ = studies.draw(seed)
    if about["y"] == "three classes" or groups is not None:
        return {}
    is_complete = X.notna().all(axis=1).to_numpy()
    columns = [
        mgcv.LEVELS + own.cat.codes if own.dtype == "category" else own for _, own in X.items()
    ]
    rows, y = (
        np.column_stack(columns)[is_complete],
        (y / (1 + (about["y"] == "two classes")))[is_complete],
    )
    model = mgcv.TESTS.replace("FAMILY", FAMILIES.get(about["y"], "gaussian()"))
    (found,) = mgcv.predict([(rows, y, np.zeros((X.shape[1],) * 2))], model)
    return {f"mgcv's p of {name}": found[X.columns.get_loc(name)] for name in TESTED}


def rows(found: pd.DataFrame) -> Iterator[list]:
    def share(part: pd.DataFrame, name: str, level: float) -> str:
        own, peer = (
            part[f"p of {name}"],
            part.get(f"mgcv's p of {name}", part["width"][:0]).dropna(),
        )
        beside = f" ({100 * np.mean(peer < level):.0f})" if len(peer) else ""
        return f"{100 * np.mean(own < level):.0f}{beside}"

    parts = [
        part for name in ("confounder", "y", "useless", "rows") for part in found.groupby(name)
    ]
    for name, part in [*parts, ("**all**", found)]:
        tests = [("useless", 0.05), ("useless", 0.001), ("line", 0.05), ("bend", 0.05)]
        held = (f"{100 * part[column].mean():.0f}" for column in ("effect held", "mean held"))
        yield [
            name,
            len(part),
            *(share(part, *test) for test in tests),
            *held,
            part["width"].median(),
        ]


def time_over_fit() -> float:
    """Return the time of the summary and all panels on diamonds, over that of the fit."""
    (X, y), start = large_tables.load("diamonds"), time.process_time()
    model = skvs.ConvexCombination().fit(X, y)
    fitted = time.process_time()
    model.summary()
    pyplot.close(skvs.EffectsDisplay.from_estimator(model, X).figure_)
    return (time.process_time() - fitted) / (fitted - start)


def main(n_studies: int = 300, first_seed: int = FIRST_SEED) -> None:
    seeds, run = range(first_seed, first_seed + n_studies), Parallel(n_jobs=-1)
    found = pd.DataFrame(run(map(delayed(studies.check), seeds)))
    if mgcv.available():
        found = found.join(pd.DataFrame(run(map(delayed(p_values_of_mgcv), seeds))))
    else:
        print(mgcv.MISSING)
    header = ["Studies", "Number", "Useless, p < 0.05", "p < 0.001", "Faint line", "Faint bend"]
    header += ["Effect held", "Mean held", "Width"]
    table("In percent, with mgcv's in brackets", header, rows(found))
    print(
        f"\nOn diamonds, the summary and all panels take {time_over_fit():.2f} of the fit's time."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
