"""Keeps labels as they were written.

matplotlib would set text between dollar signs as mathematics, and leave a label that starts with an
underscore out of a legend.
"""

from typing import Any
from weakref import WeakSet

# A later display on the same axes must still find the artists that an earlier one has named.
_named: WeakSet[Any] = WeakSet()


def keep_text(ax: Any) -> None:
    """Show the names of the axes and of their levels literally."""
    from matplotlib.category import StrCategoryLocator
    from matplotlib.ticker import FixedLocator

    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_parse_math(False)
        if isinstance(axis.get_major_locator(), FixedLocator | StrCategoryLocator):
            for tick in axis.get_major_ticks():
                tick.label1.set_parse_math(False)


def draw_legend(ax: Any, named: list[Any], **style: Any) -> None:
    """Draw the legend of all that is on the axes. The labels of the `named` artists are literal."""
    _named.update(named)
    usual = ax.get_legend_handles_labels()[0]
    handles = [one for one in ax.get_children() if one in _named or one in usual]
    handles += [one for one in usual if one not in handles]
    legend = ax.legend(handles, ["-"] * len(handles), **style)
    for handle, text in zip(handles, legend.get_texts(), strict=True):
        text.set(text=handle.get_label(), parse_math=handle not in _named)
