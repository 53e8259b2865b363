"""Shadow prices and gradients are reported only if they have settled from one mesh to the next."""

import numpy as np

from ..inputs import Array
from ..status import Status
from .candidates import Candidates
from .plan import Plan
from .problem import Problem

# A price or a gradient is NaN if its estimated error is more than this share.
_TOLERANCE = 0.01
# A judgement: one near zero may be further out, if doubling its input would then move the cost by
# no more than this share of `rtol`.
_NEGLIGIBLE_ELASTICITY = 0.1


def compared_sensitivities(problem: Problem, plan: Plan, found: Candidates) -> tuple[Array, Array]:
    """The prices and gradients, and which of them differ too much from those of the last mesh."""
    values, scales = problem.sensitivities(found.group, found.policy)
    if not len(found.sensitivities):
        return values, np.ones(values.shape, bool)
    negligible = _NEGLIGIBLE_ELASTICITY * plan.traits.settings.rtol * found.cost_size / scales
    error = max(plan.convergence_on(found.group).last, 1.0) * np.abs(values - found.sensitivities)
    return values, ~(error <= _TOLERANCE * np.abs(values) + negligible)


def awaiting_sensitivities(
    problem: Problem,
    plan: Plan,
    found: Candidates,
    status: Array,
    is_unsettled: Array,
    ended: Array,
    unfinished: Array,
) -> tuple[Array, Array]:
    """An answer whose prices or gradients have not settled is written, and also goes on to a finer
    mesh. What is found there replaces it only if that is `ok` too."""
    tuning, group = plan.traits.tuning, found.group
    # Where no finer mesh has more decisions, a price that has not settled is at a corner.
    # But a predicted case's first mesh may have been too coarse to compare with.
    is_second = plan.traits.is_predicted and (found.history["level"] == 1).all()
    if (
        plan.only_integrates_on(group) and not is_second
    ) or group.steps > tuning.max_steps_for_prices:
        is_unsettled = is_unsettled[len(plan.traits.passes.system.constraints) :]
    if not len(is_unsettled):
        return ended, unfinished
    waits = found.history["waits"]
    ended = ended[(waits[ended] == 0) | (status[ended] == Status.OK)]
    may_wait = (status == Status.OK) & (waits < tuning.max_meshes_for_prices)
    may_wait &= is_unsettled.any(axis=0)
    may_wait &= ~problem.cases.budget.has_spent(found.cases)
    going = np.r_[unfinished[waits[unfinished] == 0], ended[may_wait[ended]]]
    waits[ended] += 1
    return ended, going[np.argsort(found.cases[going], kind="stable")]
