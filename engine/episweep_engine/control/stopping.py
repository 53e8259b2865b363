"""When a search stops, and what its ending means."""

import numpy as np

from episweep_kernels.optimize import search_state as state
from episweep_kernels.optimize.solver import MIN_STEP
from episweep_kernels.simd.lanes import HUGE

from ..inputs import Array
from ..status import Status
from .candidates import Candidates
from .traits import Traits


def tolerances(traits: Traits, is_rough: bool) -> tuple[float, float]:
    """The residual and the violation at which a search stops."""
    rtol, tuning = traits.settings.rtol, traits.tuning
    is_close = traits.checks_outputs and not traits.is_regular
    residual = rtol / tuning.residual_divisor if is_close else rtol
    if is_rough:
        return max(tuning.rough_tolerance, residual), max(tuning.rough_tolerance, residual)
    return residual, rtol / tuning.violation_divisor


def residual_for_cost(traits: Traits) -> float:
    """The cost is flat at an optimum, so without outputs a rougher control serves."""
    return traits.settings.rtol**0.5 / traits.tuning.residual_divisor


def stopping_rule(
    traits: Traits, is_rough: bool, max_passes: int, can_hold_closer: bool
) -> state.StoppingRule:
    """The rule for a method, which may be one that `can_hold_closer` to the constraints."""
    rtol, tuning = traits.settings.rtol, traits.tuning
    residual, violation = tolerances(traits, is_rough)
    if can_hold_closer and traits.has_outputs and not is_rough:
        violation *= tuning.violation_for_outputs
    checks_drift = traits.checks_outputs and not is_rough
    stiff_residual = tuning.stiff_residual * rtol**0.5
    ease, decrease = 1.0, -1.0
    if traits.care and traits.is_regular and not (is_rough or traits.settings.steps):
        ease = max(tuning.pilot.easing / traits.care, 1.0)
        decrease = tuning.pilot.decrease * rtol / traits.care if traits.needs_only_cost else -1.0
    return state.StoppingRule(
        max_passes=max_passes,
        tolerance=ease * residual,
        drift=ease * rtol / tuning.residual_divisor if checks_drift else np.inf,
        stiff_tolerance=stiff_residual if traits.passes.constrains_states else 0.0,
        feasibility=violation,
        multipliers=np.inf if is_rough else tuning.multiplier_error**2,
        same_cost=violation if is_rough else rtol / 2,
        decrease=decrease,
        noise=rtol**2 if traits.is_regular else 0.0,
        max_move=tuning.max_regular_move if traits.is_regular and is_rough else HUGE,
    )


def search_status(traits: Traits, found: Candidates) -> Array:
    """How each search ended, as a status."""
    report, rtol, system = found.report, traits.settings.rtol, traits.passes.system
    has_stalled_inside = found.ended_as(state.STALLED) & (report[state.VIOLATION] <= rtol / 2)
    is_close = has_stalled_inside & (report[state.RESIDUAL] <= max(residual_for_cost(traits), rtol))
    status = np.where(is_close, Status.OK, Status.UNCONVERGED)
    if traits.has_outputs:
        short = Status.UNCONVERGED if traits.settings.steps else Status.INACCURATE
        status[is_close & (report[state.RESIDUAL] > rtol)] = short
    status[found.ended_as(state.CONVERGED)] = Status.OK
    if system.has_triggers and system.period_rows == [0]:
        # As a firing comes or goes, the cost has a kink. Where there is only one decision, a line
        # search that shrinks to nothing there has found a minimum.
        is_one = np.ptp(found.policy.controls, axis=(1, 2)) == 0
        status[is_one & has_stalled_inside & (report[state.STEP] < MIN_STEP)] = Status.OK
    status[found.ended_as(state.INFEASIBLE)] = Status.INFEASIBLE
    status[found.ended_as(state.UNDEFINED)] = Status.NON_FINITE
    return status
