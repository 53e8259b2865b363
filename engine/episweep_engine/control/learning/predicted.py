"""Cases that begin from a prior. They go through the usual loop, but from predicted starts."""

from dataclasses import replace
from functools import partial

import numpy as np

from episweep_kernels.optimize.search_state import PASSES

from ...inputs import Array
from ...runtime.integration import shared_level
from ...runtime.policy import Group, Policy
from ...status import Status
from .. import loop
from ..assessing import best_of_starts
from ..attempts import Attempts, Origin
from ..candidates import Candidates
from ..first_mesh import first_levels
from ..plan import Plan
from ..planning import make_plan
from ..problem import in_parts
from ..proposing import begin, resume
from ..ranking import Ranking
from ..remeshing import with_steps_of
from ..scaling import cost_of_guess, feasible_cost, scale_constraints
from ..separate_cases import SeparateCases
from ..starts.given import baseline
from ..starts.laying import lay
from ..starts.start import Nodes, Start
from ..stopping import search_status
from .prior import Basin, Prior

# A judgement: an optimum is compared with its prediction by each control's sum over so many spans.
_SPANS = 8


def solve_predicted(problem: SeparateCases, plan: Plan, prior: Prior) -> None:
    """Solve the cases of a block for which the prior has a basin. The others stay pending."""
    block, traits = problem.block, plan.traits
    variables = prior.scales(block.values)
    steps = _first_steps(problem, prior, variables)
    tries = _fitting_basins(problem, prior, steps)
    levels = problem.cases.final_steps
    if not traits.settings.steps:
        most = steps.max(axis=1, where=tries, initial=2)
        levels = shared_level(np.ceil(most / traits.tuning.pilot.rounding_down))
    if not traits.is_regular:
        # The predicted multipliers are those of constraints that were scaled on the usual mesh.
        usual = first_levels(problem, traits)
        for group in block.groups(block.pending, usual[block.pending]):
            scale_constraints(problem, traits, group)
        levels = levels if traits.settings.steps else np.maximum(levels, usual)
    cases = block.pending[tries[block.pending].any(axis=1)]
    for group in block.groups(cases, levels[cases]):
        for rows in in_parts(problem, group):
            part = group[rows]
            if traits.settings.guess and not traits.settings.steps:
                problem.cases.guess_cost[part.cases] = cost_of_guess(problem, traits, part)
            each = [
                _attempts(problem, plan, basin, variables, part[is_tried])
                for basin, is_tried in zip(prior.basins, tries[part.cases].T, strict=True)
                if is_tried.any()
            ]
            _polish(problem, plan, Attempts.joined(each))


def _polish(problem: SeparateCases, plan: Plan, attempts: Attempts) -> None:
    """A case is left if any of its searches fails, or its baselines are cheaper than them all."""
    solver = loop.Solver(problem, plan, (), [], "prediction")
    found = _across_folds(solver, attempts, solver.search(attempts))
    margin = plan.traits.settings.rtol * found.cost_size
    is_sound = problem.cases.baseline_cost[found.cases] > found.objective - margin
    is_kept = np.zeros(problem.block.count, bool)
    is_kept[found.cases[is_sound]] = True
    if not attempts.is_rough:
        is_kept[found.cases[search_status(plan.traits, found) != Status.OK]] = False
    if not is_kept[found.cases].all():
        found = found[np.flatnonzero(is_kept[found.cases])]
    if not len(found):
        return
    if plan.traits.needs_only_cost:
        _confirm(problem, plan, found)
    else:
        loop.solve(problem, plan, resume(plan, found, attempts.is_rough), found)


def _across_folds(solver: loop.Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """Where a basin folds over itself, its fit lies between two optima, and a search slides to
    either. So a case that has gone far from its prediction is searched from the other side too."""
    traits, tuning = solver.plan.traits, solver.plan.traits.tuning
    rows = Ranking(traits, found, attempts.is_rough).leaders
    spans = np.unique(np.arange(_SPANS) * found.group.nodes // _SPANS)
    start, end = (
        np.add.reduceat(x.policy.controls, spans, axis=2)[rows] for x in (attempts, found)
    )
    # Running sums hardly differ between two policies that only chatter differently.
    gaps = np.abs((end - start).cumsum(axis=2)).max(axis=2).sum(axis=1)
    rows = rows[gaps > tuning.pilot.max_stray * np.fmax(abs(start), abs(end)).sum(axis=(1, 2))]
    if not len(rows):
        return found
    policy = attempts.policy[rows]
    move = found.policy.controls[rows] - policy.controls
    opposites = (policy.controls - times * move for times in tuning.pilot.overshoots)
    starts = [Start("opposite", tuning.predicted, partial(_with, policy, x)) for x in opposites]
    mesh = found.group[rows], attempts.is_rough, policy.positions
    more = solver.search(begin(solver.problem, solver.plan, starts, *mesh))
    return found.extended(more[np.flatnonzero(search_status(traits, more) == Status.OK)])


def _with(policy: Policy, controls: Array, _: Nodes) -> Policy:
    return replace(policy, controls=controls)


def _confirm(problem: SeparateCases, plan: Plan, found: Candidates) -> None:
    """The search has given the cost, so its mesh needs no trace. On halved steps, one pass shows
    the error of that cost, and how far it could still fall.

    A slow search is a sign that the cost is flat, and that more is left than one pass can show.
    """
    found, traits = best_of_starts(problem, plan, found, is_rough=False), plan.traits
    is_slow = found.report[PASSES] > traits.tuning.pilot.quick_passes
    is_slow = np.isin(found.cases, found.cases[is_slow])
    if is_slow.any():
        usual = make_plan(replace(traits, is_predicted=False, care=None), problem.runner)
        loop.solve(problem, usual, resume(usual, found[np.flatnonzero(is_slow)]))
        found = found[np.flatnonzero(~is_slow)]
    if len(found):
        found, finer = replace(found, results=found.objective[None]), found.group.halved()
        halved = replace(found, group=finer, policy=with_steps_of(problem, finer, found.policy))
        attempts = replace(resume(plan, halved), origin=Origin.COARSER_MESH, coarser=found)
        loop.solve(problem, plan, attempts)


def _first_steps(problem: SeparateCases, prior: Prior, variables: Array) -> Array:
    """By case and basin, the steps to a piece. They are infinite if it is not to be tried."""
    task, tries = problem.task, prior.basins_to_try(variables)
    steps = np.full(tries.shape, np.inf)
    for basin, own, is_tried in zip(prior.basins, steps.T, tries.T, strict=True):
        wanted = basin.steps(variables[:, is_tried]) * (prior.care or 1.0) ** 0.5
        own[is_tried] = np.fmin(wanted, task.limits.finest / 4)
    return np.maximum(steps, problem.block.steps_per_piece(task.tuning.pilot.min_steps)[:, None])


def _fitting_basins(problem: SeparateCases, prior: Prior, steps: Array) -> Array:
    """Those whose meshes and controls are the case's own. If the cheapest is implicit, so is it."""
    block, task, tries = problem.block, problem.task, steps < np.inf
    kinds = np.reshape([each.kind for each in prior.basins], (-1, 3))
    is_implicit, piece_counts, control_counts = kinds.T
    if not task.integrator.is_implicit:
        work = steps * np.where(is_implicit, task.tuning.pilot.implicit_work, 1)
        is_stiff = tries.any(axis=1) & (is_implicit[work.argmin(axis=1)] == 1)
        block.status[is_stiff & (block.status == Status.PENDING)] = Status.STIFF
    fits = (is_implicit == task.integrator.is_implicit) & (control_counts == len(task.system.u))
    return tries & fits & (piece_counts == block.piece_counts[:, None])


def _attempts(
    problem: SeparateCases, plan: Plan, basin: Basin, variables: Array, group: Group
) -> Attempts:
    traits, tuning = plan.traits, plan.traits.tuning
    # The optimum of a lone case may be far from this one's, and must not lose its basin on the way.
    approach = tuning.predicted if len(basin.trajectories.factors) else tuning.tethered
    start = Start("prediction", approach, partial(_predicted, basin, variables))
    is_rough = not (plan.predicts_meshes or traits.settings.steps)
    attempts = begin(problem, plan, [start], group, is_rough)
    if basin.has_spread or not traits.is_regular:
        baselines = lay([baseline(traits)], Nodes(problem, group, attempts.policy.positions))
        summary = problem.trace(*baselines)[0]
        problem.cases.baseline_cost[group.cases] = feasible_cost(problem, traits, summary)
    return attempts


def _predicted(basin: Basin, variables: Array, nodes: Nodes) -> Policy:
    policy = basin.policy(variables[:, nodes.group.cases], nodes.group)
    if nodes.problem.cases.final_steps[0]:  # fixed steps are even
        return replace(policy, positions=nodes.positions)
    return policy
