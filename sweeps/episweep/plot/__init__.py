"""Figures of results. Each function takes a Dataset, and returns a Matplotlib Figure.

`ax` is one Axes to draw on, or one for each panel. `names` is a name or a list of them, and an
`output` may also be an array computed from the result.
"""

from .courses import adjoints, bands, controls, trajectories
from .curves import bifurcation, fit
from .diagram import flow_diagram
from .economics import acceptability, cost_effectiveness
from .groups import allocation
from .maps import best_strategy, surface
from .sensitivity import scatter, tornado
from .trade_offs import frontier

__all__ = [
    "acceptability",
    "adjoints",
    "allocation",
    "bands",
    "best_strategy",
    "bifurcation",
    "controls",
    "cost_effectiveness",
    "fit",
    "flow_diagram",
    "frontier",
    "scatter",
    "surface",
    "tornado",
    "trajectories",
]
