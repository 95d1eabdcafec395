"""What the displays share."""

from .._arrays import Array


def new_axes(n_panels: int) -> Array:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    size = (7, 4.5) if n_panels == 1 else (4.2 * n_panels, 3.8)
    return pyplot.subplots(1, n_panels, figsize=size, layout="constrained", squeeze=False)[1][0]
