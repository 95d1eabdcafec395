"""Error and coverage when the noise is not clean, against the tool made for each kind."""

import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy import signal

from skvs import ConvexCombination, NoiseWarning

from . import mgcv
from .designs import ACCURACY
from .report import FIRST_SEED, table
from .speed import seconds

N_ROWS = 600
GRID = np.linspace(0.005, 0.995, 200)
# All are periodic or nearly so, except the last. Each repeat takes the next.
CURVES = [
    lambda x: np.sin(2 * np.pi * x),
    lambda x: np.exp(1.5 * np.cos(2 * np.pi * (x - 0.3))) / 2,
    lambda x: np.sin(2 * np.pi * x) + 0.5 * np.cos(4 * np.pi * x),
    lambda x: np.sin(9 * x) + 2 * x**2,
]


@dataclass(frozen=True)
class Rows:
    x: np.ndarray
    noise: np.ndarray
    # The time or the subject, for the peer.
    label: Any = None
    fit: dict = field(default_factory=dict)


def series(rng: np.random.Generator, *lags: float, kept: float = 1.0, n_rows: int = N_ROWS) -> Rows:
    size = round(n_rows / kept)
    noise = signal.lfilter([1], [1, *(-np.array(lags))], rng.normal(size=size + 200))[200:]
    rows = np.sort(rng.choice(size, n_rows, replace=False))
    return Rows(rows / (size - 1), 0.4 * (noise / noise.std())[rows], rows)


def subjects(rng: np.random.Generator, visits: int, span: float) -> Rows:
    subject = np.arange(N_ROWS) // visits
    start = rng.uniform(-span / 2, 1 - span / 2, subject[-1] + 1).clip(0, 1 - span)
    noise = 0.4 * rng.normal(size=len(start))[subject] + 0.2 * rng.normal(size=N_ROWS)
    return Rows(start[subject] + span * rng.random(N_ROWS), noise, subject, {"groups": subject})


def spoiled(rng: np.random.Generator, kind: str) -> Rows:
    noise, bad = 0.3 * rng.normal(size=N_ROWS), rng.random(N_ROWS)
    noise = {
        "clean": noise,
        "spikes": noise + (bad < 0.06) * rng.uniform(3, 10, N_ROWS),
        "codes": np.where(bad < 0.01, -9999.0, noise),
        "cauchy": 0.2 * rng.standard_cauchy(N_ROWS),
    }[kind]
    return Rows(rng.random(N_ROWS), noise)


def from_mgcv(model: str, samples: list[tuple[Rows, np.ndarray, np.ndarray]]) -> float:
    def table_of(x: np.ndarray, label: Any) -> np.ndarray:
        return np.column_stack([x, np.broadcast_to(0 if label is None else label, len(x))])

    jobs = [(table_of(rows.x, rows.label), y, table_of(GRID, 0)) for rows, y, _ in samples]
    return np.mean((np.array(mgcv.predict(jobs, model)) - [s[2] for s in samples]) ** 2)


def from_lowess(samples: list[tuple[Rows, np.ndarray, np.ndarray]]) -> float:
    """Return the error at each curve's best span, without the missing-value codes."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    def error(rows: Rows, y: np.ndarray, truth: np.ndarray, span: float) -> float:
        kept = rows.noise != -9999
        return np.mean((lowess(y[kept], rows.x[kept], span, xvals=GRID) - truth) ** 2)

    spans = np.geomspace(0.07, 0.3, 7)
    errors = np.array([[error(*sample, span) for span in spans] for sample in samples])
    return np.mean([errors[k :: len(CURVES)].mean(axis=0).min() for k in range(len(CURVES))])


SERIAL, GROUPED = partial(from_mgcv, mgcv.SERIAL), partial(from_mgcv, mgcv.GROUPED)
AUTO, ROBUST = {"correlation": "auto"}, {"robust": True}
NO_SEARCH = {"correlation": None, "robust": False, "seasons": None}
# Name: (the rows, our settings, the peer).
CASES: dict[str, tuple[Callable, dict, Callable]] = {
    "AR(1), ρ = 0.3": (lambda rng: series(rng, 0.3), AUTO, SERIAL),
    "AR(1), ρ = 0.6": (lambda rng: series(rng, 0.6), AUTO, SERIAL),
    "AR(1), ρ = 0.8": (lambda rng: series(rng, 0.8), AUTO, SERIAL),
    "ρ = 0.7, 30% missing": (lambda rng: series(rng, 0.7, kept=0.7), AUTO, SERIAL),
    "AR(2): 0.5, 0.25": (lambda rng: series(rng, 0.5, 0.25), AUTO, SERIAL),
    "AR(2): 1, −0.4": (lambda rng: series(rng, 1.0, -0.4), AUTO, SERIAL),
    "75 subjects × 8 visits": (lambda rng: subjects(rng, 8, 0.2), {}, GROUPED),
    "30 subjects × 20 visits": (lambda rng: subjects(rng, 20, 1.0), {}, GROUPED),
    "200 subjects × 3 visits": (lambda rng: subjects(rng, 3, 0.3), {}, GROUPED),
    "6% spikes": (lambda rng: spoiled(rng, "spikes"), ROBUST, from_lowess),
    "1% of −9999": (lambda rng: spoiled(rng, "codes"), ROBUST, from_lowess),
    "Cauchy": (lambda rng: spoiled(rng, "cauchy"), ROBUST, from_lowess),
    "cycle": (lambda rng: spoiled(rng, "clean"), {"period": 1.0}, partial(from_mgcv, mgcv.CYCLIC)),
}


def judge(rows: Rows, y: np.ndarray, truth: np.ndarray, settings: dict) -> list[float]:
    """Return the error and the coverage with the setting, and then with the defaults."""
    warnings.simplefilter("ignore", NoiseWarning)
    results = []
    for model, extra in ((ConvexCombination(**settings), rows.fit), (ConvexCombination(), {})):
        model.fit(rows.x[:, None], y, **extra)
        results.append(np.mean((model.predict(GRID[:, None]) - truth) ** 2))
        for kind, summary in (("pointwise", np.mean), ("simultaneous", np.all)):
            low, high = model.predict_interval(GRID[:, None], kind=kind).T
            results.append(100.0 * summary((low <= truth) & (truth <= high)))
    return results[:5]


def case_rows(names: list[str], seeds: range) -> Iterator[list]:
    for name in names:
        (draw, settings, peer), samples = CASES[name], []
        for index, seed in enumerate(seeds):
            curve = CURVES[index % (len(CURVES) - ("period" in settings))]
            rows = draw(np.random.default_rng(seed))
            y = np.where(rows.noise == -9999, rows.noise, curve(rows.x) + rows.noise)
            samples.append((rows, y, curve(GRID)))
        jobs = [delayed(peer)(samples), *(delayed(judge)(*s, settings) for s in samples)]
        theirs, *ours = Parallel(n_jobs=-1)(jobs)
        error, pointwise, band, plain_error, plain_pointwise = np.mean(ours, axis=0)
        coverage = f"{pointwise:.1f} / {band:.0f}"
        yield [
            name,
            error / theirs,
            coverage,
            f"{plain_error / theirs:.3g}",
            f"{plain_pointwise:.0f}",
        ]


def clean_trial(name: str, seed: int) -> list[float]:
    design, n_rows = ACCURACY[name]
    X, y = design.sample(n_rows, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", NoiseWarning)
        plain = ConvexCombination().fit(X, y)
    warned = bool(caught)
    models = [plain, *(ConvexCombination(**settings).fit(X, y) for settings in (NO_SEARCH, ROBUST))]
    return [*(np.mean((m.predict(X) - design.mean(X[:, 0])) ** 2) for m in models), 100.0 * warned]


def clean_rows(seeds: range) -> Iterator[list]:
    for name in ACCURACY:
        trials = Parallel(n_jobs=-1)(delayed(clean_trial)(name, seed) for seed in seeds)
        plain, serial, robust, warned = np.mean(trials, axis=0)
        yield [name, serial / plain, robust / plain, f"{warned:.0f}"]


def time_rows() -> Iterator[list]:
    rng = np.random.default_rng(FIRST_SEED)
    clean, serial = (series(rng, rho, n_rows=10**6) for rho in (0.0, 0.6))
    spikes = (rng.random(10**6) < 0.06) * rng.uniform(3, 10, 10**6)

    def fit(noise: np.ndarray, settings: dict) -> Callable:
        y = CURVES[0](clean.x) + noise
        return partial(ConvexCombination(**settings).fit, clean.x[:, None], y)

    for name, correlated, spiked in (
        ("clean", clean.noise, clean.noise),
        ("ρ = 0.6; 6% spikes", serial.noise, clean.noise + spikes),
    ):
        plain, *others = seconds(
            [fit(clean.noise, NO_SEARCH), fit(correlated, AUTO), fit(spiked, ROBUST)]
        )
        yield [name, *(time / plain for time in others)]


def main(n_repeats: int = 32, first_seed: int = FIRST_SEED) -> None:
    seeds = range(first_seed, first_seed + n_repeats)
    if mgcv.available():
        header = ["Noise", "MISE over the peer's", "Pointwise / band, %"]
        header += ["Defaults: MISE", "Defaults: pointwise, %"]
        table(f"{N_ROWS} rows, {n_repeats} samples each", header, case_rows(list(CASES), seeds))
    else:
        print(mgcv.MISSING)
    header = ["Design", "No search", "robust=True", "Rows set aside, % of fits"]
    table("Clean noise: MISE over that of the defaults", header, clean_rows(seeds))
    table(
        "10⁶ rows: time over a clean fit's without any search",
        ["Noise", "Defaults", "robust=True"],
        time_rows(),
        1,
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
