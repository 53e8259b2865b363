"""Simulation and optimal control: the two tasks that run a model through time."""

from .optimization import Optimization
from .run import Run
from .simulation import Simulation

__all__ = ["Optimization", "Run", "Simulation"]
