"""The call into the kernels' solver, which L-BFGS, Newton steps and the sweep share."""

from dataclasses import replace

import numpy as np

from episweep_kernels.optimize import search_state as state

from ...compiler.objective import ObjectivePasses
from ..attempts import Attempts
from ..candidates import Candidates
from ..problem import Problem
from ..traits import Traits


def run_solver(
    traits: Traits,
    problem: Problem,
    attempts: Attempts,
    rule: state.StoppingRule,
    *,
    passes: ObjectivePasses | None = None,
    memory: int = 1,
    newton: bool = False,
    averages: bool = False,
) -> Candidates:
    """Search within the budget, by L-BFGS unless it takes `newton` steps or `averages`.

    `passes` may be the problem's own in another precision.
    """
    group, tuning, runner = attempts.group, traits.tuning, problem.runner
    if passes:
        runner = replace(runner, packing=passes.packing)
    # A Newton step costs about a pass for each of its variables.
    work = group.steps * (runner.layout.size if newton else 1)
    if not traits.settings.steps:
        affordable = int(tuning.work_for_one_search * tuning.max_work / work)
        rule = rule._replace(max_passes=min(rule.max_passes, max(affordable, tuning.min_passes)))
    step, backward, rollout = runner.newton_addresses(traits.passes) if newton else (0, 0, 0)
    addresses = *runner.search_addresses(passes or traits.passes), step, backward, rollout
    options = state.Options(*addresses, averages, rule, _smoothing(traits))
    initial = {
        state.DAMPING: attempts.initial.damping,
        state.BARRIER: attempts.initial.barrier,
        state.BEST_COST_SIZE: attempts.initial.cost_size,
        state.EARLY_RESIDUAL: attempts.initial.early_residual,
        state.CONVEX: attempts.initial.is_convex,
    }
    table = problem.cases.table
    policy, report = runner.solve(options, memory, table, group, attempts.policy, initial)
    report[state.NONLINEARITY] = np.inf  # these methods do not measure it
    problem.cases.budget.charge(group.cases, report[state.PASSES], work * report[state.PASSES])
    return Candidates.new(group, policy, report)


def _smoothing(traits: Traits) -> np.ndarray:
    """By control. A held control has no neighbouring nodes to be linked to."""
    passes, tuning = traits.passes, traits.tuning
    curved = tuning.curved_smoothing
    if passes.constrains_states:
        curved = tuning.state_constraint_smoothing
    rows = np.array(
        [tuning.linear_smoothing if each else curved for each in passes.linear_controls]
    )
    rows[[each.held for each in passes.system.free_controls]] = 0.0
    return rows
