"""Draws one effect: as a curve, as points, or for two features as a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate

from .._utils._arrays import Array
from ._text import draw_legend, keep_text

# Longer labels, with so many letters in all, are slanted.
_UPRIGHT_LETTERS = 32
# A band that says next to nothing is drawn up to this logarithm of a ratio.
_FARTHEST = 20.0
# A map is drawn on so many steps for each value, and where this share of the nodes near has rows.
_FINER, _NEAR_ROWS = 12, 0.3


@dataclass(frozen=True)
class EffectPanel:
    """With several classes, `effect` and `interval` have a second axis for their `names`."""

    label: str
    values: Array
    effect: Array
    interval: Array
    # These are some sorted values of the rows. Levels have none.
    rug: Array | None
    names: list[str]
    # This is the mean square of the effect over the rows.
    size: float
    # If the feature tells the clusters, these are their values, and the effects with own parts.
    clusters: tuple[Array, Array] | None = None

    def draw(self, ax: Any, unit: str, is_ratio: bool) -> None:
        size, shown = len(self.values), _ratios if is_ratio else np.asarray
        effects = shown(self.effect.reshape(size, -1))
        ends = shown(self.interval.reshape(size, -1, 2))
        lines = []
        for index, name in enumerate(self.names):
            effect, (low, high) = effects[:, index], ends[:, index].T
            if self.rug is None:
                x = np.arange(size) + 0.6 * ((index + 0.5) / len(self.names) - 0.5)
                line = ax.errorbar(x, effect, [effect - low, high - effect], fmt="o", ms=4)[0]
            else:
                (line,) = ax.plot(self.values, effect)
                ax.fill_between(self.values, low, high, color=line.get_color(), alpha=0.25, lw=0)
            line.set_label(name)
            lines.append(line)
        if self.rug is None:
            _name_levels(ax.xaxis, self.values)
            ax.set_xlim(-0.6, size - 0.4)
        else:
            rug = self.rug[(self.rug >= self.values[0]) & (self.rug <= self.values[-1])]
            style = {"color": "0.3", "alpha": 0.4, "ms": 8, "transform": ax.get_xaxis_transform()}
            ax.plot(rug, np.full(len(rug), 0.015), "|", **style)
            _tick_numbers(ax.xaxis, self.values)
        if self.clusters:
            x, effect = self.clusters
            style = {"s": 8, "color": "0.4", "alpha": 0.5, "linewidths": 0, "label": "clusters"}
            ax.scatter(x, shown(effect), zorder=1, **style)
        ax.axhline(float(is_ratio), color="0.6", lw=0.8, zorder=0)
        ax.set(xlabel=self.label, ylabel=unit)
        if is_ratio:
            ax.set_yscale("log")
            _tick_ratios(ax.yaxis, *ax.get_ylim())
        keep_text(ax)
        if len(self.names) > 1:
            draw_legend(ax, lines, fontsize="small")


@dataclass(frozen=True)
class MapPanel:
    """Two features, each with its label and its values. `effect` is NaN where X has no row.

    The map is hatched where the `interval` holds 0. It is interpolated from the whole `surface`.
    """

    label: list[str]
    values: list[Array]
    effect: Array
    has_levels: list[bool]
    interval: Array | None = None
    surface: Array | None = None

    def draw(self, ax: Any, unit: str, is_ratio: bool) -> None:
        from matplotlib import colors

        sides = list(zip((ax.xaxis, ax.yaxis), self.values, self.has_levels, strict=True))
        (x, across), (y, up) = (_refinement(values, has_levels) for _, values, has_levels in sides)
        surface = np.nan_to_num(self.effect) if self.surface is None else self.surface
        is_blank = (up @ np.isfinite(self.effect).T @ across.T) < _NEAR_ROWS
        effect = np.ma.masked_array(up @ surface.T @ across.T, is_blank)
        reach = np.nanmax(np.abs(self.effect)) + 1e-12
        norm = colors.Normalize(-reach, reach)
        norm = colors.LogNorm(*np.exp([-reach, reach])) if is_ratio else norm
        style = {"norm": norm, "cmap": "coolwarm", "shading": "nearest", "rasterized": True}
        mesh = ax.pcolormesh(x, y, _ratios(effect) if is_ratio else effect, **style)
        if self.interval is not None and min(effect.shape) > 1:
            low, high = up @ self.interval.T @ across.T
            margin = np.ma.masked_array(np.maximum(low, -high), is_blank)
            if margin.min() < 0:
                style = {"colors": "none", "hatches": ["..."]}
                hatched = ax.contourf(x, y, margin, [2 * margin.min(), 0], **style)
                hatched.set(edgecolor="0.45", linewidth=0)
                ax.set_title("dotted: not sure to differ from average", fontsize="x-small")
        bar = ax.figure.colorbar(mesh, ax=ax, label=unit)
        if is_ratio:
            _tick_ratios(bar.ax.yaxis, *np.exp([-reach, reach]))
        for axis, values, has_levels in sides:
            (_name_levels if has_levels else _tick_numbers)(axis, values)
        ax.set(xlabel=self.label[0], ylabel=self.label[1])
        keep_text(ax)
        keep_text(bar.ax)


def _refinement(values: Array, has_levels: bool) -> tuple[Array, Array]:
    """Return fine steps along one side of a map, and the matrix that interpolates to them."""
    size = len(values)
    if has_levels or size < 3:
        steps = (np.arange(size * _FINER) + 0.5) / _FINER - 0.5
        return (steps, np.eye(size).repeat(_FINER, 0)) if has_levels else (values, np.eye(size))
    places = (values - values[0]) / (values[-1] - values[0])
    steps = np.interp(np.arange(_FINER * (size - 1) + 1) / _FINER, np.arange(size), places)
    matrix = interpolate.CubicSpline(np.arange(size), np.eye(size), bc_type="natural")
    places = np.linspace(0, size - 1, len(steps))
    return values[0] + steps * (values[-1] - values[0]), matrix(places)


def _ratios(logarithms: Array) -> Array:
    return np.exp(logarithms.clip(-_FARTHEST, _FARTHEST))


def _name_levels(axis: Any, levels: Array) -> None:
    names = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    is_long = axis.axis_name == "x" and max(map(len, names)) * len(names) > _UPRIGHT_LETTERS
    axis.set_ticks(range(len(names)), names, **{"rotation": 45, "ha": "right"} if is_long else {})


def _tick_numbers(axis: Any, values: Array) -> None:
    """Use few ticks, since a panel is narrow."""
    from matplotlib import dates, ticker

    if values.dtype.kind == "M":
        axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
    else:
        is_whole = bool(np.all(values == values.round()))
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], integer=is_whole))


def _tick_ratios(axis: Any, low: float, high: float) -> None:
    """Label a log axis with plain numbers, however narrow it is."""
    from matplotlib import ticker

    if high < 6 * low:
        axis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
