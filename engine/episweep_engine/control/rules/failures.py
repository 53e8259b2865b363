"""Rules for searches that fail: each tries again with something stronger."""

from dataclasses import replace

import numpy as np

from episweep_kernels.optimize import search_state as state

from ...inputs import Array, Inputs
from ...runtime.restarts import Answers, Restarter, Variant
from ...runtime.tuning import ByKind
from ...runtime.variables import FIRINGS
from ...status import Status
from ...task import put_answers
from ..attempts import Attempts
from ..candidates import Candidates
from ..loop import Solver
from ..methods.lbfgs import LBFGS
from ..proposing import warm
from ..ranking import Ranking
from ..stopping import search_status


def double_precision(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """A case goes over to doubles for good if rounding spoils a search, or a final one fails."""
    in_singles, traits = solver.problem.cases.in_singles, solver.plan.traits
    were_single, (smallest, largest) = in_singles[found.cases], traits.tuning.single_sizes
    is_sharp = found.report[state.NOISE] <= traits.tuning.max_single_noise * traits.settings.rtol
    is_sharp &= (smallest < found.cost_size) & (found.cost_size < largest)
    is_spoilt = np.where(found.ended_as(state.CONVERGED), ~is_sharp, not attempts.is_rough)
    in_singles[found.cases[is_spoilt]] = False
    rows = np.flatnonzero(were_single & ~in_singles[found.cases])
    if len(rows):
        found.put(rows, solver.search(attempts[rows]))
    return found


def newton_after_stall(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """Where another method's final search stalls short of its tolerance, Newton steps finish."""
    traits, newton = solver.plan.traits, solver.plan.newton_fallback
    if not newton or attempts.method.is_second_order or not newton.fits(found.group):
        return found
    # A search that fails at a jump in the equations is flagged whatever the method.
    if attempts.is_rough or traits.passes.system.jumps or not found.ended_as(state.STALLED).any():
        return found
    has_failed = found.ended_as(state.STALLED) & (search_status(traits, found) != Status.OK)
    rows = np.flatnonzero(has_failed & ~solver.problem.cases.budget.has_spent(found.cases))
    if len(rows):
        again = Attempts(found.group[rows], found.policy[rows], warm(traits.tuning), newton, False)
        if attempts.method.works_in_decisions:
            newton.adjust_multipliers(again.policy.multipliers, found[rows])
        found.put(rows, solver.search(again))
    return found


def newton_if_ill_conditioned(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """A regular case goes to Newton steps if a long search leaves its best start far from a
    minimum."""
    traits, tuning = solver.plan.traits, solver.plan.traits.tuning

    def is_far(ends: Candidates) -> Array:
        return ends.ended_as(state.STALLED) & (ends.report[state.RESIDUAL] > tuning.far_residual)

    if not is_far(found).any():
        return found
    leaders = Ranking(traits, found, is_rough=True).leaders
    rows = leaders[is_far(found)[leaders]]
    if len(rows):
        longer = tuning._replace(max_rough_passes=ByKind(tuning.long_search, tuning.long_search))
        method = LBFGS(replace(traits, tuning=longer))
        trial = Attempts(found.group[rows], found.policy[rows], warm(tuning), method, True)
        rows = rows[is_far(solver.search_by(method, trial))]
    if not len(rows) or solver.plan.newton_plan is None:
        return found
    solver.start_again(solver.plan.newton_plan, found.group[rows])
    return found[np.flatnonzero(~np.isin(found.cases, found.cases[rows]))]


def more_decisions(solver: Restarter, variant: Variant, inputs: Inputs, answers: Answers) -> None:
    """A trigger that fires more often than it has decisions is given more of them."""
    task, slots = solver.task, variant.slots
    for more in task.tuning.decision_slots[1:] if FIRINGS.name in answers else ():
        cases = np.flatnonzero(answers[FIRINGS.name] > slots)
        if len(cases):
            cases = np.arange(len(answers["status"])) if task.settings.across else cases
            put_answers(answers, cases, solver.again(variant._replace(slots=more), inputs, cases))
        slots = more
