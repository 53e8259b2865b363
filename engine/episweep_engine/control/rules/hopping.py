"""Rules that look for a better basin by changing a stretch of the best policy so far."""

from collections.abc import Sequence

import numpy as np

from ..attempts import Attempts
from ..candidates import Candidates
from ..loop import Solver
from ..proposing import begin
from ..ranking import Ranking
from ..starts import shapes
from ..starts.hops import hop, splice
from ..starts.start import Start


def basin_hopping(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """A case with many minima near its best, which few starts have reached, hops from its leader
    until that stops gaining."""
    traits, budget = solver.plan.traits, solver.problem.cases.budget
    tuning, ranking = traits.tuning.hops, Ranking(traits, found, attempts.is_rough)
    is_wanted = ranking.basins(tuning.near_basins, traits.same_cost) >= tuning.many_basins
    is_wanted &= ranking.count(traits.same_cost) < tuning.enough_agreeing_starts
    cases, fruitless = found.cases[ranking.leaders], np.zeros(len(is_wanted), int)
    for numbers in np.arange(tuning.max_rounds * tuning.in_a_round).reshape(-1, tuning.in_a_round):
        is_wanted &= fruitless < tuning.max_fruitless_rounds
        is_wanted &= ~budget.has_spent(cases, traits.tuning.work_for_starts)
        if not is_wanted.any():
            break
        leaders, last = found[ranking.leaders[is_wanted]], ranking.least
        starts = [hop(traits.tuning, leaders.policy, number) for number in numbers]
        found = found.extended(_searched(solver, attempts, leaders, starts))
        ranking = Ranking(traits, found, attempts.is_rough)
        gain_needed = tuning.min_gain * traits.same_cost * np.abs(ranking.least)
        fruitless = np.where(ranking.least < last - gain_needed, 0, fruitless + 1)
    return found


def spliced_starts(solver: Solver, attempts: Attempts, found: Candidates) -> Candidates:
    """Starts that follow the leader for a while and then keep to a bound are added while they gain.

    Where the controls must hold a system in balance, no fixed start finds that balance, and a
    search that loses it once cannot undo that.
    """
    problem, plan, tuning = solver.problem, solver.plan, solver.plan.traits.tuning
    rows = Ranking(plan.traits, found, attempts.is_rough).leaders
    while True:
        leaders = found[
            rows[~problem.cases.budget.has_spent(found.cases[rows], tuning.work_for_splices)]
        ]
        if not len(leaders):
            return found
        starts = [
            splice(tuning, leaders.policy, bound, share)
            for bound in shapes.constants(plan.traits)[1:]
            for share in tuning.splice_times
        ]
        found = found.extended(_searched(solver, attempts, leaders, starts))
        rows = Ranking(plan.traits, found, attempts.is_rough).leaders
        rows = rows[np.isin(found.cases[rows], leaders.cases)]
        gains = leaders.objective - found.objective[rows]
        rows = rows[gains > tuning.min_splice_gain * leaders.cost_size]


def _searched(
    solver: Solver, attempts: Attempts, leaders: Candidates, starts: Sequence[Start]
) -> Candidates:
    """These starts are laid on the leaders' own meshes."""
    mesh = leaders.group, attempts.is_rough, leaders.policy.positions
    return solver.search(begin(solver.problem, solver.plan, starts, *mesh))
