"""Prints results as Markdown tables, ready for the docs."""

import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any

from skvs import ConvexCombination, LocalLinear, VSBandwidthCC, VSWeightingCC

STABILIZERS = (VSBandwidthCC, VSWeightingCC)
REGRESSORS = (LocalLinear, ConvexCombination, *STABILIZERS)
NAMES = [regressor.__name__ for regressor in REGRESSORS]

# Defaults were developed on seeds below this one.
FIRST_SEED = 600_000


def table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 2
) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        cells = [f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row]
        print(f"| {' | '.join(cells)} |", flush=True)


def machine() -> str:
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "scikit-learn"))
    return (
        f"{os.cpu_count()} cores ({platform.machine()}), "
        f"Python {platform.python_version()}, {packages}"
    )
