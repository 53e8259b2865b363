"""Simulation and optimal control: the two tasks that run a model through time."""

from ..compiler.timeline import series_line
from ..control.learning.optimum import Optima
from ..control.learning.packing import packed, unpacked
from ..control.learning.pilot import Learnt, Request
from ..control.learning.prior import Prior
from ..control.task import Optimization
from ..runtime.tuning import Tuning
from ..simulation.task import Simulation
from .across import Across
from .learner import Learner
from .run import Run

__all__ = [
    "Across",
    "Learner",
    "Learnt",
    "Optima",
    "Optimization",
    "Prior",
    "Request",
    "Run",
    "Simulation",
    "Tuning",
    "packed",
    "series_line",
    "unpacked",
]
