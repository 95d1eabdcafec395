"""Runs the benchmarks: all of them, or those named."""

import argparse

from . import (
    ablation,
    accuracy,
    ceiling,
    centiles,
    classes,
    coverage,
    derivative,
    drawn,
    effects,
    generalized,
    large_tables,
    later_times,
    maps,
    monotone,
    new_groups,
    noise,
    paper,
    roughness,
    scale,
    scatterplots,
    series,
    shapes,
    speed,
    stabilization,
    table_coverage,
    tables,
)
from .report import machine

SUITES = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        drawn,
        speed,
        scale,
        accuracy,
        scatterplots,
        series,
        maps,
        tables,
        large_tables,
        roughness,
        shapes,
        stabilization,
        ceiling,
        coverage,
        table_coverage,
        centiles,
        derivative,
        noise,
        new_groups,
        later_times,
        monotone,
        generalized,
        classes,
        effects,
        paper,
        ablation,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of: {', '.join(SUITES)}")
    names = parser.parse_args().suites or list(SUITES)
    if unknown := set(names) - set(SUITES):
        parser.error(f"no such suite: {', '.join(sorted(unknown))}")
    print(machine())
    for name in names:
        print("\n##", name.capitalize().replace("_", " "))
        SUITES[name].main()
