"""The tasks, with one record for each. Whatever depends on the task reads it from here.

A task's part of the engine is imported when the task is made, since two of them need numba.
"""

from collections.abc import Callable
from dataclasses import dataclass

from episweep_engine import Model, Settings, Task

# The times in this file are rough judgements, for a model and a mesh of these sizes. They only size
# the blocks: a time that is too high makes needless files, and one too low leaves workers idle.
_TYPICAL_OPERATIONS = 100
_TYPICAL_STEPS = 200
# How many times longer a case takes with the endemic equilibrium, and with constraints.
_ENDEMIC_FACTOR = 10
_CONSTRAINT_FACTOR = 20
# The time that a burn-in adds, and that of a seasonal R0.
_BURN_IN_SECONDS = 1e-4


@dataclass(frozen=True)
class TaskKind:
    name: str
    """As in a study file and a result's attributes. It is also the public function's name."""
    title: str
    keywords: tuple[str, ...]
    """The fields of `Settings` that a user may give."""
    make: Callable[[Model, Settings], Task]
    typical_seconds: float
    """For one case of a model of typical size."""
    slowdown: Callable[[Model, Settings], float] = lambda model, settings: 1
    """How many times longer than that the model's features and the settings make a case."""
    chooses_controls: bool = False
    """If so, the controls' bounds must not cross, and there are optimality conditions to show."""

    @property
    def has_trajectories(self) -> bool:
        return "keep" in self.keywords

    def case_seconds(self, model: Model, settings: Settings) -> float:
        """A guess and never a measurement, so that every machine lays a store out alike."""
        size = max(model.operation_count / _TYPICAL_OPERATIONS, 1)
        # With fixed steps a case is solved once, and not on ever finer meshes.
        mesh = max(settings.steps / _TYPICAL_STEPS, 1) / 2 if settings.steps else 1
        runs_more = model.burn_in if self.has_trajectories else model.is_periodic
        extra = _BURN_IN_SECONDS * size if runs_more else 0
        return self.typical_seconds * size * self.slowdown(model, settings) * mesh + extra


def _simulation(model: Model, settings: Settings) -> Task:
    from episweep_engine.solving import Run

    return Run(model, settings, free=False)


def _optimization(model: Model, settings: Settings) -> Task:
    from episweep_engine.solving import Across, Learner

    return Across(model, settings) if settings.across else Learner(model, settings)


def _threshold(model: Model, settings: Settings) -> Task:
    from episweep_engine.threshold import Threshold

    return Threshold(model, settings)


_IN_TIME = ("keep", "times", "rtol", "steps", "gradients")

SIMULATE = TaskKind(
    name="simulate",
    title="Simulation",
    keywords=(*_IN_TIME, "schedule"),
    make=_simulation,
    typical_seconds=4e-6,
)
OPTIMIZE = TaskKind(
    name="optimize",
    title="Optimal control",
    keywords=(*_IN_TIME, "starts", "method", "guess", "across", "risk", "pilot"),
    make=_optimization,
    typical_seconds=5e-5,
    slowdown=lambda model, settings: _CONSTRAINT_FACTOR if model.is_constrained else 1,
    chooses_controls=True,
)
THRESHOLD = TaskKind(
    name="threshold",
    title="R0 and equilibria",
    keywords=("elasticities", "endemic"),
    make=_threshold,
    typical_seconds=1e-6,
    slowdown=lambda model, settings: _ENDEMIC_FACTOR if settings.endemic else 1,
)
TASKS = {kind.name: kind for kind in (SIMULATE, OPTIMIZE, THRESHOLD)}
KEYWORDS = tuple(dict.fromkeys(name for kind in TASKS.values() for name in kind.keywords))
