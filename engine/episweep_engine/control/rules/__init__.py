"""Every reason for which a case is searched or solved again, in the order in which they apply.

`python -m bench rules.table` turns each off in turn, and measures what it buys.
"""

from ...runtime.restarts import implicit_method
from ..attempts import Origin
from ..plan import Plan, Rule
from . import basins, failures, hopping, jumps, triggers


def _may_be_ill_conditioned(plan: Plan) -> bool:
    return plan.newton_plan is not None


def _adds_starts(plan: Plan) -> bool:
    return not plan.traits.settings.starts


def _searches_widely(plan: Plan) -> bool:
    """Across draws, every start costs as much as a sweep."""
    return _adds_starts(plan) and not plan.traits.settings.across


def _adds_splices(plan: Plan) -> bool:
    return _adds_starts(plan) and plan.is_ill_conditioned


def _moves_nodes(plan: Plan) -> bool:
    """In an ill-conditioned case, a moved jump loses the balance that the search had found."""
    return not (plan.traits.settings.steps or plan.is_ill_conditioned or plan.traits.is_held)


RULES = (
    Rule(failures.double_precision, Origin.ANY, lambda plan: plan.single_method),
    Rule(failures.newton_after_stall, Origin.ANY, lambda plan: plan.newton_fallback),
    Rule(basins.later_starts, Origin.STARTS, lambda plan: plan.later_starts),
    Rule(basins.baseline_start, Origin.STARTS, lambda plan: len(plan.starts) > 1),
    Rule(basins.global_search, Origin.STARTS, _adds_starts),
    Rule(basins.wide_search, Origin.STARTS, _searches_widely),
    Rule(hopping.basin_hopping, Origin.STARTS, _adds_starts),
    Rule(hopping.spliced_starts, Origin.STARTS, _adds_splices),
    Rule(failures.newton_if_ill_conditioned, Origin.FIRST_STARTS, _may_be_ill_conditioned),
    Rule(jumps.follow_drift, Origin.COARSER_MESH, _moves_nodes),
    Rule(jumps.slide_jumps, Origin.COARSER_MESH, _moves_nodes),
    Rule(basins.restart_on_finer_mesh, Origin.COARSER_MESH),
    Rule(implicit_method, Origin.WHOLE_CASE),
    Rule(failures.more_decisions, Origin.WHOLE_CASE),
    Rule(triggers.held_off_triggers, Origin.WHOLE_CASE),
)
