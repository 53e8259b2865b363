"""Simulation and optimal control: the two tasks that run a model through time."""

from ..compiler.timeline import series_line
from .across import Across
from .optimization import Optimization
from .run import Run
from .simulation import Simulation

__all__ = ["Across", "Optimization", "Run", "Simulation", "series_line"]
