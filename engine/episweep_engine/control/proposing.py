"""The attempts that are made from starts, and from the candidates of earlier searches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from episweep_kernels.integrate.frame import MULTIPLIER_SCALE, PENALTY
from episweep_kernels.optimize.search_state import HELD_BACK

from ..inputs import Array
from ..runtime.policy import Group
from ..runtime.tuning import Tuning
from . import remeshing
from .attempts import Attempts, InitialState, Origin
from .candidates import Candidates, Verdict
from .plan import Plan
from .problem import Problem, in_parts
from .starts.laying import lay, make_feasible
from .starts.start import Nodes, Start


def from_starts(
    problem: Problem, plan: Plan, group: Group, origin: Origin = Origin.FIRST_STARTS
) -> Attempts:
    """The first starts of these cases. They are rough, unless the cases must end with them."""
    final_steps = problem.cases.final_steps[group.cases[0]]
    is_rough = origin is Origin.RESTARTS or group.steps_per_piece != final_steps
    starts = plan.first_starts if is_rough else plan.starts
    return replace(begin(problem, plan, starts, group, is_rough), origin=origin)


def begin(
    problem: Problem,
    plan: Plan,
    starts: Sequence[Start],
    group: Group,
    is_rough: bool,
    positions: Array | None = None,
) -> Attempts:
    """Each of these starts, for each case of a group."""
    traits, count = plan.traits, len(group)
    if positions is None:
        positions = group.even_positions
        if is_rough:
            positions = remeshing.first_positions(problem, traits, group)
    nodes, method = Nodes(problem, group, positions), plan.method_for(group, is_rough)
    group, policy = lay(starts, nodes)
    fields = ("damping", "barrier", "caution", "max_violation")
    approaches = [start.approach for start in starts]
    initial = InitialState(
        **{name: np.repeat([getattr(x, name) for x in approaches], count) for name in fields}
    )
    if traits.is_constrained:
        rows = np.flatnonzero(np.repeat([start.is_made_feasible for start in starts], count))
        if len(rows) and not (method.works_in_decisions and problem.draws.has_only_linear_limits):
            make_feasible(traits, nodes, policy, rows)
        penalty = np.repeat([method.first_penalty(start.approach) for start in starts], count)
        scale = problem.cases.cost_scale[group.cases]
        policy.multipliers[:, PENALTY] = penalty
        policy.multipliers[:, MULTIPLIER_SCALE] = scale
        initial = initial._replace(cost_size=scale)
    return Attempts(group, policy, initial, method, is_rough)


def warm(tuning: Tuning) -> InitialState:
    """How a search begins from controls that are near a minimum."""
    own = {"caution": tuning.sqp.resumed_caution, "max_violation": tuning.sqp.resumed_violation}
    return InitialState(tuning.resumed_damping, tuning.resumed_barrier, is_convex=True, **own)


def resume(plan: Plan, earlier: Candidates, is_rough: bool = False) -> Attempts:
    """Searches that go on from where these ended."""
    tuning, method = plan.traits.tuning, plan.method_for(earlier.group, is_rough)
    policy = replace(earlier.policy, multipliers=earlier.policy.multipliers.copy())
    method.adjust_multipliers(policy.multipliers, earlier)
    return Attempts(earlier.group, policy, warm(tuning), method, is_rough)


def on_finer_mesh(problem: Problem, plan: Plan, verdict: Verdict) -> Iterator[Attempts]:
    """The unfinished candidates carried to their next mesh, in parts of bounded memory."""
    group = verdict.candidates.group[verdict.unfinished]
    if not len(group):
        return
    final_steps = int(problem.cases.final_steps[group.cases[0]])
    finer = group.with_steps(final_steps) if final_steps else group.halved()
    for part in in_parts(problem, finer):
        rows = verdict.unfinished[part]
        coarser = verdict.candidates.only(rows)
        if final_steps:
            policy = remeshing.on_even_steps(problem, finer, coarser.policy)
        elif plan.only_integrates_on(finer):
            policy = remeshing.on_halved_steps(finer, coarser.policy, coarser.report[HELD_BACK] > 0)
        else:
            mesh = coarser.group, coarser.policy, verdict.bends[part]
            policy = remeshing.on_twice_the_steps(problem, plan.traits, *mesh)
        attempts = resume(plan, replace(coarser, group=finer[part], policy=policy))
        yield replace(attempts, origin=Origin.COARSER_MESH, coarser=coarser)
