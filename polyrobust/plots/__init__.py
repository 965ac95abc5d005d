"""These functions plot designs, closed loops and fits with Matplotlib.

All but `overview` draw on `ax`, or on a new figure, and return the axes.
"""

from polyrobust.plots.figures import (
    d_partition,
    fit,
    overview,
    poles,
    polytope,
    sensitivity,
    step,
    value_sets,
)

__all__ = [
    "d_partition",
    "fit",
    "overview",
    "poles",
    "polytope",
    "sensitivity",
    "step",
    "value_sets",
]
