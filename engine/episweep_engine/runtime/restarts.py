"""Cases that are solved again from the beginning, with another integrator or more decisions.

A case is first solved explicitly, and ends early as stiff if stability and not accuracy would set
its steps. Each case decides by its own numbers. The implicit method is compiled when one first
needs it.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from episweep_kernels.integrate.integrator import Integrator
from episweep_kernels.integrate.rk4 import RK4
from episweep_kernels.integrate.sdirk import SDIRK4

from ..compiler.passes import MAX_EXPLICIT_STEPS
from ..inputs import Array, Inputs, select
from ..status import Status
from ..task import put_answers
from .integration import Integration

IMPLICIT = SDIRK4
FAILURES = [Status.NON_FINITE, Status.NEGATIVE, Status.UNCONVERGED, Status.INACCURATE]
"""The ways in which one integrator may fail where the other would not."""

Answers = dict[str, Array]
_log = logging.getLogger(__name__)


class Variant(NamedTuple):
    """The choices under which cases are solved from beginning to end."""

    integrator: Integrator
    max_explicit_steps: float
    """A case that needs more steps than this for stability ends as stiff."""
    slots: int
    """The firings of a trigger that have decisions of their own."""
    held_off: frozenset[str] = frozenset()
    """The triggers that are kept from firing, by constraints."""


Restart = Callable[["Restarter", Variant, Inputs, Answers], None]
"""A rule that solves some cases again, and replaces their answers."""


@dataclass(frozen=True)
class Restarter:
    """Solves cases, and then applies each rule. A rule is handed the rules that come before it."""

    solve_once: Callable[[Variant, Inputs, int], Answers]
    task: Integration
    """The task of the first variant."""
    rules: Sequence[Restart]
    caller: str = ""

    def solve(self, inputs: Inputs, count: int) -> Answers:
        task = self.task
        limit = np.inf if task.settings.steps else task.limits.explicit
        return self._solve(
            Variant(task.integrator, limit, task.tuning.decision_slots[0]), inputs, count
        )

    def again(self, variant: Variant, inputs: Inputs, cases: Array) -> Answers:
        _log.debug("%s: %d cases are solved again", self.caller, len(cases))
        return self._solve(variant, select(inputs, cases), len(cases))

    def _solve(self, variant: Variant, inputs: Inputs, count: int) -> Answers:
        limit = {MAX_EXPLICIT_STEPS.name: variant.max_explicit_steps}
        answers = self.solve_once(variant, {**inputs, **limit}, count)
        for at, rule in enumerate(self.rules):
            if rule.__name__ not in self.task.tuning.rules_off:
                earlier = replace(self, rules=self.rules[:at], caller=rule.__name__)
                rule(earlier, variant, inputs, answers)
        return answers


def implicit_method(solver: Restarter, variant: Variant, inputs: Inputs, answers: Answers) -> None:
    """Solve a stiff case implicitly. A model that is too large for that takes more steps."""
    stiff = np.flatnonzero(answers["status"] == Status.STIFF)
    if len(stiff) and not solver.task.settings.steps:
        integrator = IMPLICIT if solver.task.can_be_implicit else solver.task.integrator
        unlimited = variant._replace(integrator=integrator, max_explicit_steps=np.inf)
        put_answers(answers, stiff, solver.again(unlimited, inputs, stiff))


def explicit_again(solver: Restarter, variant: Variant, inputs: Inputs, answers: Answers) -> None:
    """Where an implicit simulation fails, allow far more explicit steps, and keep any success."""
    if not variant.integrator.is_implicit:
        return
    failed = np.flatnonzero(np.isin(answers["status"], FAILURES))
    if len(failed):
        limit = solver.task.tuning.explicit_steps_after_failure
        explicit = variant._replace(integrator=solver.task.integrator, max_explicit_steps=limit)
        found = solver.again(explicit, inputs, failed)
        is_solved = found["status"] == Status.OK
        put_answers(answers, failed[is_solved], select(found, is_solved))


def careful_steps(solver: Restarter, variant: Variant, inputs: Inputs, answers: Answers) -> None:
    """Simulate by RK4, in doubles throughout, a case that a level in singles has lost."""
    lost = np.flatnonzero(answers["status"] == Status.PENDING)
    if len(lost):
        put_answers(answers, lost, solver.again(variant._replace(integrator=RK4), inputs, lost))
