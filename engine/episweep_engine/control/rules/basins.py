"""Rules that look for a better basin: each adds starts to the cases that seem to need them."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from episweep_kernels.optimize.search_state import CONVERGED, NONLINEARITY, STALLED

from ...inputs import Array
from ..assessing import best_of_starts, with_history
from ..attempts import Attempts, Origin
from ..candidates import Candidates
from ..loop import Solver
from ..problem import in_parts
from ..proposing import begin, from_starts, resume
from ..ranking import Ranking
from ..remeshing import on_even_steps
from ..starts import given, shapes
from ..starts.evolved import evolved
from ..starts.start import Start


def later_starts(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """A regular problem searches its first start alone, so that the others can be compared with
    it."""
    if not attempts.is_rough:
        return found
    traits, cases = solver.plan.traits, found.cases
    if not traits.is_regular:
        ranking = Ranking(traits, found, is_rough=True)
        cases = cases[ranking.leaders[~_is_nearly_linear(solver, found, ranking)]]
    return _with_starts(solver, attempts, found, solver.plan.later_starts, cases)


def _is_nearly_linear(solver: Solver, found: Candidates, ranking: Ranking) -> Array:
    """By case: whether it is a plan whose gradient hardly changed on the way to its one optimum."""
    traits = solver.plan.traits
    if traits.is_regular or not solver.plan.later_starts:
        return np.zeros(len(ranking.leaders), bool)
    bends = np.where(found.ended_as(CONVERGED), found.report[NONLINEARITY], np.inf)
    is_straight = ranking.largest(bends) <= traits.tuning.sqp.nearly_linear
    return is_straight & (ranking.spread <= traits.same_cost)


def baseline_start(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """Baselines that are about as cheap as the end of some start are a start too."""
    traits, data = solver.plan.traits, solver.problem.cases
    dearest = np.full(len(data.baseline_cost), -np.inf)
    np.maximum.at(
        dearest, found.cases, found.objective + traits.tuning.baseline_margin * found.cost_size
    )
    cases = np.unique(found.cases[~(data.baseline_cost > dearest)[found.cases]])
    lower, upper = traits.passes.system.bounds_in(data.table[:, cases])
    baselines = data.baselines[:, cases]
    is_new = ((lower <= baselines) & (baselines <= upper)).all(axis=0)
    if any(start.name == shapes.LOWER_BOUNDS for start in solver.plan.starts):
        is_new &= (baselines > lower).any(axis=0)
    return _with_starts(solver, attempts, found, [given.baseline(traits)], cases[is_new])


def global_search(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """A case that shows any sign of a second basin gets the starts of a global search."""
    traits = solver.plan.traits
    ranking = Ranking(traits, found, attempts.is_rough)
    cases = found.cases[ranking.leaders]
    is_wanted = (ranking.spread > traits.same_cost) | traits.passes.system.has_triggers
    if traits.is_constrained:
        is_wanted |= ranking.largest(~found.ended_as(CONVERGED))
    is_wanted &= ~solver.problem.cases.budget.has_spent(cases, traits.tuning.work_for_starts)
    if not is_wanted.any():
        return found
    starts = evolved(traits, range(traits.tuning.evolution.islands))
    return _with_starts(solver, attempts, found, starts, cases[is_wanted])


def wide_search(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """Starts can all agree, and all be wrong. So a case gets more of a global search with no sign,
    unless its sweep has shown that to be needless and its best start has not stalled.

    If that gains nothing, the case goes on just as if it had not had it.
    """
    traits, data = solver.plan.traits, solver.problem.cases
    if not (data.is_wide or found.ended_as(STALLED).any()):
        return found
    ranking, tuning = Ranking(traits, found, attempts.is_rough), traits.tuning.evolution
    cases, least = found.cases[ranking.leaders], ranking.least
    is_wanted = data.is_wide | (found.ended_as(STALLED) & ranking.is_feasible)[ranking.leaders]
    is_wanted &= ~_is_nearly_linear(solver, found, ranking)
    is_wanted &= ~data.budget.has_spent(cases, traits.tuning.work_for_starts)
    if not is_wanted.any():
        return found
    count, budget, in_singles = len(found), deepcopy(data.budget), data.in_singles.copy()
    starts = evolved(traits, range(tuning.islands, tuning.islands + tuning.wide_islands))
    found = _with_starts(solver, attempts, found, starts, cases[is_wanted])
    ranking = Ranking(traits, found, attempts.is_rough)
    gains = (least - ranking.least) / found.cost_size[ranking.leaders]
    data.has_gained[cases[gains > traits.same_cost]] = True
    unchanged = cases[~(gains > traits.same_cost)]
    data.budget.restore(unchanged, budget)
    data.in_singles[unchanged] = in_singles[unchanged]
    is_kept = (np.arange(len(found)) < count) | ~np.isin(found.cases, unchanged)
    return found.only(np.flatnonzero(is_kept))


def _with_starts(
    solver: Solver, attempts: Attempts, found: Candidates, starts: Sequence[Start], cases: Array
) -> Candidates:
    """The table with searches from these starts too, in these cases."""
    if not len(cases):
        return found
    plan, is_rough = solver.plan, attempts.is_rough
    added = begin(solver.problem, plan, starts, replace(found.group, cases=cases), is_rough)
    if not (plan.later_starts and plan.traits.is_regular and is_rough):
        return found.extended(solver.search(added))
    others = solver.search(added.stopping_at(plan.traits.tuning.joining_residual))
    first = found.only(np.searchsorted(attempts.group.cases, cases))
    others = others[np.flatnonzero(~_have_joined(solver, first, others))]
    rows = np.flatnonzero(others.ended_as(CONVERGED))
    if len(rows):
        others.put(rows, solver.search(resume(plan, others[rows], is_rough=True)))
    return found.extended(others) if len(others) else found


def _have_joined(solver: Solver, first: Candidates, others: Candidates) -> Array:
    """By start and case: whether a search has come so near the first that it will end there."""
    traits, controls = solver.plan.traits, first.policy.controls
    gaps = others.policy.controls.reshape(-1, *controls.shape) - controls
    distance, size = (np.einsum("...i,...i", each, each) for each in (gaps, controls))
    is_near = (distance <= traits.tuning.joining_distance**2 * size).all(axis=2)
    if not np.array_equal(first.policy.positions, others.policy.positions):
        # Controls can be compared node by node only on one mesh.
        positions = others.policy.own_positions.reshape(-1, *first.policy.own_positions.shape)
        is_near &= (positions == first.policy.positions).all(axis=2)
    least = first.objective - traits.same_cost * first.cost_size
    return is_near & (others.objective.reshape(-1, len(first)) >= least) & first.ended_as(CONVERGED)


def restart_on_finer_mesh(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """The starts run again where the last mesh could not have ranked them: if the leader's cost
    has moved far, or is worse than the user's guess."""
    assert attempts.coarser is not None
    problem, plan, coarser = solver.problem, solver.plan, attempts.coarser
    traits = plan.traits
    found, size = with_history(plan, coarser, found), found.cost_size + 1e-300
    has_pulses = traits.passes.constrains_states and any(traits.passes.linear_controls)
    limit = traits.tuning.restart_cost_change
    if has_pulses and not traits.settings.steps:
        limit = traits.tuning.restart_cost_change_for_pulses
    moved = np.abs(found.objective - coarser.objective) / size
    least = found.objective - (found.history["cost_margin"] + traits.settings.rtol) * size
    is_misled = np.isnan(moved) | (coarser.history["is_from_starts"] & (moved > limit))
    is_misled |= least > problem.cases.guess_cost[found.cases]
    if not is_misled.any():
        return found
    leaders = Ranking(traits, found, is_rough=False).leaders
    leaders = leaders[is_misled[leaders] & ~problem.cases.budget.has_spent(found.cases[leaders])]
    group, copies = found.group[leaders], len(plan.starts)
    for part in in_parts(problem, group, copies) if len(group) else ():
        again = from_starts(problem, plan, group[part], Origin.RESTARTS)
        fresh = best_of_starts(problem, plan, solver.search(again), is_rough=True)
        # A newcomer is compared with its leader's last results. Only in that basin will they agree.
        newcomers = found[leaders[np.searchsorted(group.cases, fresh.cases)]]
        newcomers.history["cost_margin"] = fresh.history["cost_margin"]
        if traits.settings.steps:
            fresh = replace(fresh, policy=on_even_steps(problem, fresh.group, fresh.policy))
        final = solver.search(resume(plan, fresh))
        found = found.extended(replace(newcomers, policy=final.policy, report=final.report))
    found.history["is_from_starts"] = np.isin(found.cases, group.cases)
    return found
