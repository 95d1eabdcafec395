"""The table that `summary` returns."""

from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import Any, Final

import numpy as np

from .._model._findings import Finding, joint_p_value
from .._model._summary import Learned, learned_by, p_values_of
from .._utils._arrays import Array
from .._utils._criteria import STRICT_SIGNIFICANCE
from .._utils._messages import aligned
from ._base import FittedSmoother, on_own_threads
from ._setup import table_beside

# Each form says more than those before it.
_FORMS: Final = "ignored", "line", "levels", "curve"
_LEAST_SHOWN: Final = 1e-4
# A feature is not called ignored if it is plainly significant, or above this share of y's spread.
_USED_SHARE: Final = 0.1


@dataclass(frozen=True, repr=False)
class Summary:
    """Which features matter to a fit, and how. It prints as a table, also in a notebook.

    Attributes
    ----------
    title : str
        The estimator, the scale of its effects, and the key of any clusters.
    head : dict
        The number of rows and of any clusters, the noise, and the score on held-out rows.
    """

    __module__ = "skvs"
    title: str
    head: dict[str, float]
    _columns: dict[str, list[Any]]

    def to_dict(self) -> dict[str, list[Any]]:
        """Return one list a column, with one entry a feature, ready for `pandas.DataFrame`.

        Returns
        -------
        dict
            `feature` has the names, and `form` is as in `feature_effects_`, but never "ignored"
            beside a small p-value or a large importance. `importance` is the
            standard deviation of the fit as that feature varies and the others are held, in the
            units of y or on the scale of the link. `p_value` tests for no effect of any kind.
            `p_nonlinear` tests for at most a line, without interactions, and is NaN for levels
            and for a column of two values. `interacts_with` has a list of names for each.
        """
        columns = {name: list(values) for name, values in self._columns.items()}
        return columns | {"interacts_with": list(map(list, columns["interacts_with"]))}

    def __repr__(self) -> str:
        return "\n".join([self.title, self._head(), "", aligned(self._cells(), "<<>>><")])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        names, *rows = self._cells()
        lines = [*self.title.splitlines(), self._head()]
        caption = f"<caption>{'<br>'.join(map(escape, lines))}</caption>"
        body = "".join(row(cells, "td") for cells in rows)
        return f"<table>{caption}<thead>{row(names, 'th')}</thead><tbody>{body}</tbody></table>"

    def _head(self) -> str:
        formats = {name: "," if name in ("rows", "clusters") else ".3g" for name in self.head}
        return "; ".join(f"{name} {value:{formats[name]}}" for name, value in self.head.items())

    def _cells(self) -> list[list[str]]:
        rows = [
            [str(name), form, f"{size:.3g}", *map(_p_text, p_values), ", ".join(others)]
            for name, form, size, *p_values, others in zip(*self._columns.values(), strict=True)
        ]
        return [list(self._columns), *rows]


def _p_text(p_value: float) -> str:
    if np.isnan(p_value):
        return "-"
    return f"<{_LEAST_SHOWN:.4f}" if p_value < _LEAST_SHOWN else f"{p_value:.4f}"


def summarize(title: str, smoothers: list[Any], head: dict[str, float]) -> Summary:
    """Return the summary of one fitted regressor, or of those of all classes together."""
    names, found = list(smoothers[0].feature_effects_), list(map(_learned, smoothers))
    forms = zip(*map(_forms, smoothers, found), strict=True)
    importance, p_value, p_nonlinear, partners, _ = zip(*found, strict=True)
    columns: dict[str, list[Any]] = {
        "feature": list(map(str, names)),
        "form": [max(own, key=_FORMS.index) for own in forms],
        "importance": np.sqrt(np.mean(np.square(importance), axis=0)).tolist(),
        "p_value": _joined(p_value),
        "p_nonlinear": _joined(p_nonlinear),
        "interacts_with": [
            [str(names[other]) for other in sorted(set().union(*own))]
            for own in zip(*partners, strict=True)
        ],
    }
    fit = smoothers[0]._full_fit()
    counts = {"rows": len(fit.sample.order) or fit.sample.n_rows}
    if clusters := smoothers[0]._fitted.clusters:
        key = (names[j] for j in clusters.key if j < len(names))
        title += f"\nRows that repeat {', '.join(key)} form clusters. Effects are for new clusters."
        counts["clusters"], dependence = clusters.count, fit.noise_model.dependence
        if dependence and dependence.correlation and not dependence.offsets:
            title += "\nClusters that are near in time share their noise."
    if near := next(filter(None, (one._fitted.neighbours for one in smoothers)), None):
        columns_and_series = near.shared.columns, near.shared.series
        nearness, series = (" and ".join(names[j] for j in own) for own in columns_and_series)
        shared = "their noise" if near.mean is None else "a surface"
        within = f", within each {series}" * bool(series)
        title += f"\nRows that are near in {nearness} share {shared}{within}."
    for name, periods in zip(names, smoothers[0].seasons_, strict=True):
        listed = ", ".join(f"{period:.10g}" for period in periods)
        title += f"\n{name} has seasons of period {listed}." * bool(listed)
    return Summary(title, {**counts, **head}, columns)


def _forms(smoother: Any, learned: Learned) -> list[str]:
    """Return `feature_effects_`, made consistent with the rest of the summary.

    That attribute judges each term by its partial contribution. But collinear features have none,
    and an effect can be significant while it is too small for that rule.
    """
    forms = np.array(list(smoother.feature_effects_.values()), object)
    sample = smoother._full_fit().sample
    is_large = learned.importance > _USED_SHARE * learned.unit
    found = np.where(learned.p_nonlinear < STRICT_SIGNIFICANCE, "curve", "line").astype(object)
    found[sample.n_levels[: len(forms)] > 0] = "levels"
    is_used = is_large | (learned.p_value < STRICT_SIGNIFICANCE)
    forms = np.where((forms == "ignored") & is_used, found, forms)
    return np.where((forms == "curve") & np.isnan(learned.p_nonlinear), found, forms).tolist()


def held_out_scores(
    smoothers: list[Any], name: str, of_new: float, of_known: float | None
) -> dict[str, float]:
    """Return the score on held-out rows, and also that without what they share with known ones."""
    if of_known is None:
        return {f"held-out {name}": of_new}
    others = "in new clusters" if smoothers[0]._fitted.clusters else "without neighbours"
    return {f"held-out {name}": of_known, f"held-out {name} {others}": of_new}


def p_values(smoothers: list[FittedSmoother]) -> list[float]:
    """Return the summary's `p_value` alone, which takes less time."""
    return _joined(p_values_of(_findings(one), one._features.missing) for one in smoothers)


def _joined(of_classes: Iterable[Array]) -> list[float]:
    return [joint_p_value([(p, 1.0) for p in own]) for own in zip(*of_classes, strict=True)]


@on_own_threads
def _learned(smoother: FittedSmoother) -> Learned:
    found = learned_by(fit := smoother._full_fit(), _findings(smoother), smoother._features.missing)
    if (clusters := smoother._fitted.clusters) and (own := clusters.effect_of_lone_key):
        found.importance[own[0]] = np.hypot(found.importance[own[0]], own[2])
    scale = fit.sample.y_scale
    return found._replace(importance=found.importance * scale, unit=found.unit * scale)


@on_own_threads
def _findings(smoother: FittedSmoother) -> list[Finding]:
    findings = (fit := smoother._fitted.fit.value).findings() or table_beside(fit).findings()
    assert findings is not None
    if (clusters := smoother._fitted.clusters) and (own := clusters.effect_of_lone_key):
        findings, one = list(findings), findings[own[0]]
        findings[own[0]] = one._replace(of_curve=[*one.of_curve, (own[1], 1.0)])
    return findings
