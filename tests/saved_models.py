"""Writes the saved models of the current format: ``python -m tests.saved_models``.

Run it for each new format. It adds the files that are missing, and writes none again.
"""

import json
import pickle
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from skvs import (
    CalibratedRegressorCV,
    ConvexCombination,
    Derivative,
    Difference,
    FeasibilityChecker,
    GeneralizedRegressor,
    KernelClassifier,
    LocalLinear,
    VSBandwidthCC,
    VSWeightingCC,
    average,
    partial_effect,
)
from skvs._estimator.saving._format import FORMAT, record_fields
from skvs.datasets import choi_hall_design
from skvs.kernels import PowerKernel

FOLDER = Path(__file__).parent / "saved"
SAVED = {f"{path.parent.name}-{path.stem}": path for path in sorted(FOLDER.glob("*/*.pickle"))}
EFFECTS = "ignored", "line", "levels", "curve"


def outputs(model, X, with_slopes=True):
    """Return everything that a fitted estimator says about some rows. Records stand for a frame."""
    X = _as_rows(X)
    if isinstance(model, FeasibilityChecker):
        return {"transform": model.transform(X), "gamma_ratio": model.gamma_ratio_}
    if isinstance(model, GeneralizedRegressor | CalibratedRegressorCV):
        found = {"mean": model.predict(X), "pointwise": model.predict_interval(X)}
        # Format 3 did not measure the spread of a new y.
        with suppress(ValueError):
            found["prediction"] = model.predict_interval(X, kind="prediction")
            found["cdf"] = model.predict_cdf(X, found["mean"])
        return found
    if isinstance(model, KernelClassifier):
        return {"chances": model.predict_proba(X), "pointwise": model.predict_interval(X)}
    found = {
        "mean_and_std": np.array(model.predict(X, return_std=True)),
        **{kind: model.predict_interval(X, kind=kind) for kind in ("pointwise", "simultaneous")},
    }
    if isinstance(model, Derivative | Difference):
        return found
    slopes = outputs(model.derivative(), X) if with_slopes else {}
    # A model that keeps only a summary of its rows has no weights.
    with suppress(ValueError):
        found["weights"] = model.smoother_weights(X[:2])
    return {
        **found,
        "prediction": model.predict_interval(X, kind="prediction"),
        "quantiles": model.predict_quantiles(X, [0.03, 0.5, 0.9]),
        "cdf": model.predict_cdf(X, found["mean_and_std"].sum(axis=0)),
        "difference": _difference(model, X).predict_interval(X, kind="simultaneous"),
        "noise": model.noise_variance(X),
        "bandwidth_": model.bandwidth_,
        "effects": [EFFECTS.index(effect) for effect in model.feature_effects_.values()],
        **{f"slope_{name}": value for name, value in slopes.items()},
        **model.local_parameters(X),
    }


def averages(model, X):
    """Return an effect and a mean, which formats before 4 were saved without."""
    if isinstance(model, FeasibilityChecker):
        return {}
    X = _as_rows(X)
    found = {"average": average(model, X).interval}
    if isinstance(model, Derivative | Difference):
        return found
    values = np.asarray(X)[:2, 0]
    effect = partial_effect(model, X[:3], 0, values=values, reference=0.5, kind="simultaneous")
    return found | {"effect": effect.interval}


def _as_rows(X):
    return pd.DataFrame(X) if isinstance(X, np.ndarray) and X.dtype.names else X


def _difference(model, X):
    return model.difference({0: np.asarray(X)[0, 0]})


def saved_and_found(path):
    """Return what a saved model said when it was saved, and what it says now."""
    with np.load(path.with_suffix(".npz")) as file:
        saved = dict(file)
    model, queries = pickle.loads(path.read_bytes()), saved.pop("queries")
    found = outputs(model, queries, with_slopes="slope_pointwise" in saved)
    return saved, found | (averages(model, queries) if "average" in saved else {})


def fitted_models():
    """Yield a name, a fitted estimator and queries, for each kind of state that is stored."""
    design, rng = choi_hall_design(), np.random.default_rng(0)
    X, y = design.sample(60, 0)
    wide = np.column_stack([X, rng.random(60)])
    smooth = np.sin(5 * wide).sum(axis=1) + 0.1 * y
    coded = np.column_stack([X, np.arange(60) % 3])
    crossed = np.random.default_rng(1).random((400, 3))
    ripples = np.sin(9 * crossed).prod(axis=1)
    shops = np.column_stack([crossed[:, 0], np.arange(400) % 110])
    fanned = np.sin(np.arange(400) % 40) * (0.2 + 2 * crossed[:, 0])
    timed = np.column_stack([np.arange(400) / 400, crossed[:, 1]])
    drift = np.convolve(np.random.default_rng(2).normal(size=400), np.ones(4), "same")
    events = np.random.default_rng(3).poisson(np.exp(np.convolve(drift, np.ones(9) / 9, "same")))
    for name, model, data in [
        ("local_linear", LocalLinear(), (X.round(2), y, rng.integers(0, 4, 60))),
        ("combination", ConvexCombination(kernel=PowerKernel(0.6, 2.5)), (X, y)),
        ("local_rule", ConvexCombination(bandwidth="local", kernel="biweight"), (X, y)),
        ("oracle", VSBandwidthCC(oracle=design), (X, y)),
        ("weighting", VSWeightingCC(domain=(0, 1)), (X, y)),
        ("two_features", VSBandwidthCC(), (wide, smooth)),
        ("asymptotic", VSWeightingCC(stabilization="asymptotic"), (wide, smooth)),
        ("precision", ConvexCombination(weight_type="precision"), (X, y, rng.uniform(5, 50, 60))),
        ("given", LocalLinear(bandwidth=0.3), (wide, smooth)),
        ("levels", ConvexCombination(categorical_features=[1]), (coded, smooth + coded[:, 1])),
        ("levels_cv", LocalLinear(bandwidth="cv", categorical_features=[1]), (coded, smooth)),
        ("cells", VSWeightingCC(algorithm="cells"), (wide, smooth)),
        ("cells_given", LocalLinear(bandwidth=[2.0, 1e9], algorithm="cells"), (wide, smooth)),
        ("ceiling", VSWeightingCC(stabilization="ceiling", period=1, robust=True), (X, y)),
        ("groups", ConvexCombination(), (X, y + 3 * coded[:, 1], None, np.arange(60) % 12)),
        (
            "serial",
            LocalLinear(correlation="auto"),
            (np.sort(X, axis=0), np.convolve(y, [1, 1, 1], "same")),
        ),
        ("counts", LocalLinear(), (X, y > 1)),
        ("planes", ConvexCombination(), (crossed, ripples)),
        ("planes_levelled", VSWeightingCC(), (crossed, ripples)),
        ("gaps", LocalLinear(), (np.where(wide < 0.15, np.nan, wide), smooth)),
        ("many_levels", LocalLinear(categorical_features=[1]), (shops, np.cos(shops).sum(axis=1))),
        (
            "kink",
            ConvexCombination(),
            (crossed[:, :1], 4 * abs(crossed[:, 0] - 0.4) + 0.1 * ripples),
        ),
        (
            "skewed",
            LocalLinear(),
            (crossed[:, :1], np.tan(4 * crossed[:, 0] - 2).clip(-2, 2) * np.log(crossed[:, 1])),
        ),
        ("solved", VSWeightingCC(bandwidth=0.3), (wide, smooth)),
        ("cells_levelled", VSBandwidthCC(bandwidth=0.4, algorithm="cells"), (wide, smooth)),
        ("generalized", GeneralizedRegressor(family="binomial"), (wide, y > 0.5)),
        ("checker", FeasibilityChecker(output="diagnostics"), (wide, smooth)),
        ("table_groups", LocalLinear(), (crossed, ripples + fanned, None, np.arange(400) % 40)),
        ("table_serial", LocalLinear(correlation="auto"), (timed, ripples + drift)),
        ("positive", LocalLinear(), (crossed[:, :2], np.exp(3 * crossed.sum(axis=1)))),
        ("planes_skewed", ConvexCombination(skew_weight=0.5), (crossed, ripples)),
        ("few_rows", LocalLinear(), (X[:12], y[:12])),
        ("amounts", GeneralizedRegressor(family="tweedie"), (X, y.clip(0) ** 2)),
        (
            "rates",
            GeneralizedRegressor(),
            (crossed, np.random.default_rng(4).poisson(np.exp(1 + 3 * ripples))),
        ),
        ("latent", GeneralizedRegressor(LocalLinear(correlation="auto")), (timed[:, :1], events)),
        ("rising", ConvexCombination(monotonic_cst=[1], smoothing=1.5), (X, y + 8 * X[:, 0])),
        (
            "rising_table",
            ConvexCombination(monotonic_cst=[1, 0, 0]),
            (crossed, ripples + 9 * crossed[:, 0] * (1 + crossed[:, 1])),
        ),
        ("additive", LocalLinear(interactions=False, smoothing=2), (wide, smooth)),
        ("line", VSBandwidthCC(smoothing=np.inf), (X, y)),
        ("one_gappy_column", LocalLinear(), (np.where(X < 0.15, np.nan, X), y)),
        ("calibrated", CalibratedRegressorCV(cv=3), (X, y)),
        ("two_classes", KernelClassifier(), (X, y > 0.5)),
        ("three_classes", KernelClassifier(), (wide, np.digitize(smooth, [-0.5, 0.5]))),
    ]:
        queries = rng.uniform(-0.1, 1.1, (12, data[0].shape[1]))
        if data[0] is coded or data[0] is shops:
            queries[:, 1] = np.arange(12) % 4
        if name == "planes":
            queries[-1, 2] = np.nan
        yield name, model.fit(*data), queries


def combined_models():
    """Yield the same for settings that meet, for frames, and for slopes and differences."""
    rng = np.random.default_rng(5)
    X, noise, groups = rng.random((300, 3)), rng.normal(size=300), np.arange(300) % 30
    X[:, 0].sort()
    line, own = X[:, :1], rng.normal(size=30)[groups]
    mean = np.sin(5 * X[:, 0]) + 4 * (X[:, 1] - 0.5) * (X[:, 2] - 0.5)
    y, drift = mean + 0.2 * noise, 0.2 * np.convolve(noise, np.ones(4), "same")
    crossed = np.column_stack([X[:, 0], groups % 3, groups % 4])
    between = np.column_stack([X[:, 0], own + 0.3 * noise])
    gappy = np.where(np.arange(900).reshape(-1, 3) % 151 == 1, np.nan, X)
    frame = np.rec.fromarrays(
        [X[:, 0], np.array(["east", "north", "west"])[groups % 3], groups.astype("M8[D]")],
        names="dose,site,day",
    )
    many = np.random.default_rng(6).random((5000, 3))
    rough = np.sin(7 * many).prod(axis=1) + 0.8 * rng.normal(size=5000)
    peak = 3 * np.exp(-(((X[:, 0] - 0.5) / 0.015) ** 2))
    rising, by_site = ConvexCombination(monotonic_cst=[1, 0, 0]), {"categorical_features": ["site"]}
    for name, model, data in [
        ("frame", ConvexCombination(**by_site), (frame, y + groups % 3)),
        ("frame_classes", KernelClassifier(LocalLinear(**by_site)), (frame, y + groups % 3 > 1)),
        (
            "crossed_levels",
            LocalLinear(categorical_features=[1, 2]),
            (crossed, y + np.sin(crossed[:, 1] * crossed[:, 2])),
        ),
        (
            "levels_levelled",
            VSBandwidthCC(bandwidth=0.2, categorical_features=[1, 2]),
            (crossed, y),
        ),
        ("domain", VSBandwidthCC(bandwidth=0.3, domain=(0.2, 0.8)), (X[:, :2], y)),
        ("bumps", ConvexCombination(), (X, y + peak)),
        ("leaves", ConvexCombination(), (many, rough)),
        ("few_gaps", LocalLinear(), (gappy, y)),
        ("few_rows_table", LocalLinear(), (X[::25], y[::25])),
        ("smoothed_table", ConvexCombination(smoothing=3), (X, y)),
        ("table_ceiling", VSBandwidthCC(stabilization="ceiling"), (X, y)),
        ("table_period", ConvexCombination(period=[1, None, None]), (X, y)),
        ("table_robust", ConvexCombination(robust=True), (X, np.where(groups, y, 99))),
        ("rising_levelled", VSBandwidthCC(monotonic_cst=[1]), (line, y + 6 * X[:, 0])),
        ("given_groups", LocalLinear(bandwidth=0.3), (X[:, :2], y + own, None, groups)),
        ("between_groups", LocalLinear(), (between, y + 2 * own, None, groups)),
        ("table_groups_levelled", VSBandwidthCC(), (X, y + own, None, groups)),
        (
            "table_serial_groups",
            LocalLinear(correlation="auto"),
            (X, mean + drift + own, None, np.arange(300) // 30),
        ),
        ("poisson_curve", GeneralizedRegressor(), (line, rng.poisson(np.exp(mean)))),
        ("rising_rates", GeneralizedRegressor(rising), (X, rng.poisson(np.exp(2 * X[:, 0])))),
        ("gamma", GeneralizedRegressor(family="gamma"), (X, np.exp(y))),
        ("tweedie", GeneralizedRegressor(family="tweedie"), (X, y.clip(0) ** 2)),
        ("binomial_groups", GeneralizedRegressor(family="binomial"), (X, y > own, None, groups)),
        ("classes_groups", KernelClassifier(), (X, y > own, None, groups)),
        (
            "calibrated_rates",
            CalibratedRegressorCV(GeneralizedRegressor(), cv=2),
            (X, rng.poisson(np.exp(mean))),
        ),
    ]:
        rows = data[0][rng.choice(300, 12, replace=False) % len(data[0])]
        yield name, model.fit(_as_rows(data[0]), *data[1:]), np.nan_to_num(rows)
    visits = np.column_stack([rng.random(30)[groups], X[:, 1]])
    coded = np.where(groups[:, None] % 7 == 0, [[-9, 0.5, 0.5]], X)
    for name, model, rows, response in [
        ("clusters", ConvexCombination(), visits, y + own * (1 + X[:, 1])),
        ("replicates", VSBandwidthCC(), visits[:, :1], own + 0.3 * noise),
        ("clustered_rates", GeneralizedRegressor(), visits, rng.poisson(np.exp(1 + own))),
        ("clustered_classes", KernelClassifier(), visits, own > 0),
        ("straight", VSBandwidthCC(smoothing={0: np.inf, 1: 2.0}), visits, y + own),
        ("codes", LocalLinear(), coded, y + (groups % 7 == 0)),
    ]:
        yield name, model.fit(rows, response), np.vstack([rows[:6], X[::50, : rows.shape[1]]])
    curve, table = ConvexCombination().fit(line, y), ConvexCombination().fit(X, y)
    yield "curve_slope", curve.derivative(order=2), line[::25]
    yield "table_slope", table.derivative(1), X[::25]
    yield "difference_curve", curve.difference({0: 0.5}), line[::25]
    yield "difference", table.difference({1: 0.5}), X[::25]


def searched_models():
    """Yield the same for what a fit finds by itself."""
    rng = np.random.default_rng(8)
    t, noise, X = np.arange(120.0)[:, None], rng.normal(size=120), rng.random((200, 3))
    season, doses = 5 * np.sin(t[:, 0] * np.pi / 6), 2.0 ** (t % 10)
    field = np.linalg.cholesky(np.exp(-5 * np.linalg.norm(X[:, None, :2] - X[:, :2], axis=2)))
    field = field @ rng.normal(size=200)
    days = np.rec.fromarrays([X[:120, 0], t[:, 0].astype(int).astype("M8[D]")], names="price,day")
    towns = np.rec.fromarrays([X[:120, 0], np.array(["Ely", "Rye"]).repeat(60)], names="x,town")
    timed, drift = np.column_stack([X[:120, 0], t]), np.convolve(noise, np.ones(5), "same")
    for name, model, rows, y in [
        ("warped", ConvexCombination(), doses, 9 * doses[:, 0] / (doses[:, 0] + 9) + noise),
        ("seasons", VSBandwidthCC(), t, season + t[:, 0] / 9 + noise),
        ("walk", ConvexCombination(), t, np.cumsum(noise)),
        ("table_seasons", ConvexCombination(), days, 5 * (t[:, 0] % 7 > 4) + noise),
        ("table_time", ConvexCombination(), timed, drift),
        ("counted_time", GeneralizedRegressor(), timed, np.exp(2 + drift / 4).round()),
        ("map", ConvexCombination(), X[:, :2], field),
        ("place", ConvexCombination(), X, field + X[:, 2]),
        ("text", LocalLinear(), towns, noise + (t[:, 0] < 60)),
        ("set_aside", LocalLinear(), t, np.where(t[:, 0] == 7, -9999, noise)),
    ]:
        queries = rows[::11] if rows.dtype.names else 1.2 * rows[::11]
        yield name, model.fit(_as_rows(rows), y), queries


def dask_models():
    """Yield the same for fits from Dask, which keep only a summary of their rows."""
    from dask import array

    rng = np.random.default_rng(7)
    X = rng.random((1500, 2))
    y = array.from_array(np.sin(6 * X).prod(axis=1) + 0.3 * rng.normal(size=1500), 500)
    for name, model, width in [
        ("dask", ConvexCombination(), 2),
        ("dask_curve", VSBandwidthCC(), 1),
        ("dask_cells", LocalLinear(bandwidth=0.3), 2),
    ]:
        yield name, model.fit(array.from_array(X[:, :width], (500, -1)), y), X[:12, :width]


if __name__ == "__main__":
    folder = FOLDER / f"format_{FORMAT}"
    folder.mkdir(exist_ok=True)
    if not (listing := folder / "records.json").exists():
        listing.write_text(json.dumps(record_fields(), indent=1) + "\n")
    for name, model, queries in chain(
        fitted_models(), combined_models(), searched_models(), dask_models()
    ):
        if (path := folder / f"{name}.pickle").exists():
            continue
        found = outputs(model, queries)
        # On cells, a model that keeps only a summary has no averages.
        with suppress(ValueError):
            found |= averages(model, queries)
        data = pickle.dumps(model, protocol=4)
        # A large model that an earlier format has adds little but weight to the repository.
        if len(data) < 140_000 or not any(key.endswith(f"-{name}") for key in SAVED):
            np.savez_compressed(path.with_suffix(".npz"), queries=queries, **found)
            path.write_bytes(data)
