"""Equilibria, R0 and stability for blocks of cases, in NumPy: nothing here is compiled."""

from .branches import Arc, diagram
from .centre_manifold import coefficients
from .critical import critical_values
from .elasticities import with_leaders
from .endemic import Endemic
from .reproduction import Reproduction
from .system import System
from .task import Threshold

__all__ = [
    "Arc",
    "Endemic",
    "Reproduction",
    "System",
    "Threshold",
    "coefficients",
    "critical_values",
    "diagram",
    "with_leaders",
]
