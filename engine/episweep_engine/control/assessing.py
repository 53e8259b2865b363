"""The assessment of candidates on one mesh: their errors, their statuses, and which of them go
on."""

from dataclasses import replace

import numpy as np

from episweep_kernels.integrate import frame
from episweep_kernels.optimize.search_state import (
    ABANDONED,
    CONVERGED,
    DECREASE,
    FIRST_VALUE,
    STALLED,
)

from ..compiler.passes import FIRST_RESULT, NEGATIVITY
from ..inputs import Array
from ..runtime.doubling import (
    FLOOR,
    Judge,
    allowing_for_events,
    is_endless,
    is_finest,
    relative_change,
    results_in,
)
from ..status import Status
from .attempts import Attempts
from .candidates import Candidates, Verdict
from .plan import Plan
from .problem import Problem, slacks_in
from .ranking import Ranking
from .sensitivities import awaiting_sensitivities, compared_sensitivities
from .stopping import search_status

_OVERRULED_BY_A_FAILED_SEARCH = [Status.OK, Status.PENDING, Status.INACCURATE]
_NO_ROWS = np.empty(0, np.int64)


def assess(problem: Problem, plan: Plan, attempts: Attempts, found: Candidates) -> Verdict:
    """Trace each candidate. A case ends once its leader is settled, and no other could beat it."""
    traits, cases, is_rough = plan.traits, problem.cases, attempts.is_rough
    if attempts.coarser is None:
        found = best_of_starts(problem, plan, found, is_rough)
    else:
        found = with_history(plan, attempts.coarser, found)
    if traits.settings.steps:
        return _on_fixed_steps(problem, plan, found, is_rough)

    # Few predicted cases go on from their second mesh, so those are profiled apart.
    is_profiled = not (traits.care and attempts.coarser)
    summary, profile = problem.trace(found.group, found.policy, is_profiled)
    error = _error(problem, plan, found, summary)
    if not is_rough:
        is_misjudged = cases.in_singles[found.cases] & _is_mismatched(plan, found, summary)
        error[is_misjudged], cases.in_singles[found.cases[is_misjudged]] = np.inf, False
    status = _status(problem, plan, found, summary, error)
    if is_profiled:
        status[_is_stiff(problem, plan, found, profile) & (status != Status.OK)] = Status.STIFF

    ranking = _ranked(problem, plan, found, is_rough)
    rows = _ended_and_unfinished(problem, plan, found, ranking, status, is_rough)
    sensitivities, is_unsettled = compared_sensitivities(problem, plan, found)
    ended, unfinished = awaiting_sensitivities(problem, plan, found, status, is_unsettled, *rows)
    results = results_in(summary)[0][: problem.result_count]
    found = replace(found, results=results, sensitivities=sensitivities)
    answers = status[ended], error[ended], summary[:, ended], is_unsettled[:, ended]
    bends = profile[frame.BEND][unfinished] if is_profiled else _NO_ROWS
    if len(unfinished) and not is_profiled:
        bends = problem.trace(found.group[unfinished], found.policy[unfinished], True)[1][
            frame.BEND
        ]
    return Verdict(found, ended, *answers, unfinished, bends)


def _is_stiff(problem: Problem, plan: Plan, found: Candidates, profile: Array) -> Array:
    """The controls that were found may be far stiffer than any that chose the first mesh."""
    stability_limit = plan.traits.passes.integrator.stability_limit
    stable_steps = np.nansum(profile[frame.STIFFNESS], axis=1) / stability_limit
    return stable_steps > np.fmax(problem.cases.max_explicit_steps[found.cases], found.group.steps)


def best_of_starts(problem: Problem, plan: Plan, found: Candidates, is_rough: bool) -> Candidates:
    """Of the ends of each case's starts, the few that could yet be its answer."""
    ranking, data = _ranked(problem, plan, found, is_rough), problem.cases
    stalled = found.ended_as(STALLED) & ranking.is_feasible
    np.minimum.at(data.stalled_cost, found.cases[stalled], found.objective[stalled])
    rows = ranking.contenders(plan.first_cost_margin, plan.traits.same_cost)
    if len(true := _true_minima(problem, plan, found, ranking, is_rough)):
        rows = np.union1d(rows, true)
        rows = rows[np.argsort(found.cases[rows], kind="stable")]
    found = found.only(rows)
    found.history["cost_margin"] = plan.first_cost_margin / 2
    found.history["is_from_starts"] = True
    return found


def _true_minima(
    problem: Problem, plan: Plan, found: Candidates, ranking: Ranking, is_rough: bool
) -> Array:
    """Where a leader's cost is one that only the coarse mesh makes possible: the best other row.

    The leader goes on too, since a finer mesh may yet bear it out.
    """
    puts_out_others = ranking.total(np.ones(len(found))) > ranking.count(plan.first_cost_margin)
    rows = ranking.leaders[puts_out_others]
    if len(rows):
        cases = found.cases[rows[_is_mirage(problem, plan, found[rows])]]
        rows = np.flatnonzero(np.isin(found.cases, cases))
    if len(rows):
        rows = rows[~_is_mirage(problem, plan, found[rows])]
    return rows[Ranking(plan.traits, found[rows], is_rough).leaders] if len(rows) else rows


def _is_mirage(problem: Problem, plan: Plan, found: Candidates) -> Array:
    """Whether each policy's cost rises far when its steps are halved."""
    group = found.group
    summary, _ = problem.trace(group.halved(), found.policy.halved(group.piece_count))
    allowed = plan.traits.tuning.restart_cost_change * found.cost_size
    return ~(summary[FIRST_RESULT] <= found.objective + allowed)


def with_history(plan: Plan, coarser: Candidates, found: Candidates) -> Candidates:
    """Candidates with the history of those that they were carried from.

    A rule may need that history before the assessment does, so a second call changes nothing.
    """
    if found.history["level"].any():
        return found
    size, history = found.cost_size + 1e-300, coarser.history.copy()
    history["level"] += 1
    history["is_from_starts"] = False
    # One halving of the steps cuts an error by at most this factor.
    max_gain = 2**plan.traits.passes.integrator.order
    moved = np.abs(found.objective - coarser.objective) / size
    history["cost_margin"] = np.fmax(moved, history["cost_margin"] / max_gain)
    # Carried to the finer mesh, the same control has another cost; the search then lowers it.
    carried = found.report[FIRST_VALUE]
    parts = np.abs(carried - coarser.objective) + np.abs(carried - found.objective)
    if plan.traits.needs_only_cost:  # that search stopped early, and this change is all there is
        parts, size = parts + found.report[DECREASE], np.abs(found.objective) + 1e-300
    history["cost_change"] = parts / size
    # A minimum that a search gave up for its incumbent still counts in the spread.
    np.fmax(found.report[ABANDONED], coarser.report[ABANDONED], out=found.report[ABANDONED])
    return replace(
        found, history=history, results=coarser.results, sensitivities=coarser.sensitivities
    )


def _ranked(problem: Problem, plan: Plan, found: Candidates, is_rough: bool) -> Ranking:
    """The ranking, whose spread is noted for each case."""
    ranking, known = Ranking(plan.traits, found, is_rough), problem.cases.start_spread
    spread, cases = ranking.spread, found.cases[ranking.leaders]
    # Rough searches end a little apart even in one basin.
    is_apart = spread > (plan.traits.same_cost if is_rough else 0.0)
    known[cases] = np.fmax(known[cases], np.where(is_apart, spread, 0.0))
    return ranking


def _judge(plan: Plan) -> Judge:
    return Judge(plan.traits.settings.rtol, plan.traits.passes.integrator.stability_limit, True)


def _on_fixed_steps(problem: Problem, plan: Plan, found: Candidates, is_rough: bool) -> Verdict:
    """No error is estimated. Rough candidates all go on, and otherwise each leader is an answer."""
    rows = np.arange(len(found))
    if is_rough:
        return Verdict(found, _NO_ROWS, _NO_ROWS, _NO_ROWS, _NO_ROWS, _NO_ROWS, rows)
    found = found.only(_ranked(problem, plan, found, is_rough).leaders)
    summary, _ = problem.trace(found.group, found.policy)
    status = _judge(plan).status_on_fixed_steps(
        lambda *mesh: problem.trace(*mesh)[0],
        found.group,
        found.policy,
        summary,
        problem.result_count,
    )
    status = np.where(status == Status.OK, search_status(plan.traits, found), status)
    error = np.full(len(found), np.nan)
    return Verdict(found, rows[: len(found)], status, error, summary, _NO_ROWS, _NO_ROWS)


def _is_mismatched(plan: Plan, found: Candidates, summary: Array) -> Array:
    """Whether rounding made a search misjudge the cost that the trace gives."""
    allowed = plan.traits.tuning.max_single_mismatch * plan.traits.settings.rtol * found.cost_size
    return found.ended_as(CONVERGED) & ~(np.abs(found.objective - summary[FIRST_RESULT]) <= allowed)


def _error(problem: Problem, plan: Plan, found: Candidates, summary: Array) -> Array:
    """The largest relative error of each candidate's results. Their changes go into its history."""
    if not len(found.results):
        return np.full(len(found), np.nan)
    traits, history, count = plan.traits, found.history, problem.result_count
    results, sizes = (half[:count] for half in results_in(summary))
    slacks, limits = slacks_in(problem, summary)
    floors = np.concatenate([FLOOR * sizes[: count - len(slacks)], limits])

    convergence = plan.convergence_on(found.group)

    def estimate(rows: slice, column: str, known_change: Array | float) -> Array:
        change = relative_change(results[rows], found.results[rows], floors[rows])
        change, earlier = np.maximum(change, known_change), history[column].copy()
        history[column] = change
        if plan.only_integrates_on(found.group):
            # Rough searches leave the other results loose, and no later mesh has more decisions.
            of_cost = relative_change(results[:1], found.results[:1], floors[:1])
            history[column] = np.where(history["level"] == 1, of_cost, change)
        return allowing_for_events(convergence.error(change, earlier), change, earlier, summary)

    error = estimate(slice(None), "change", history["cost_change"] if plan.is_plain else 0.0)
    if traits.has_outputs and found.group.steps <= traits.tuning.few_steps:
        # The pilot has measured how far a predicted case's first change can be trusted.
        error *= np.where(bool(traits.care) & (history["level"] == 1), 1, 2)
    if problem.firm_count < count:
        firm_error = estimate(slice(problem.firm_count), "firm_change", 0.0)
        has_held = firm_error <= traits.settings.rtol
        history["steady_levels"] = np.where(has_held, history["steady_levels"] + 1, 0)
        steady = np.flatnonzero(history["steady_levels"] >= plan.steady_levels)
        error[steady] = np.maximum(firm_error[steady], _loose_error(problem, found, steady))
    error = np.maximum(error, (-slacks / limits).max(axis=0, initial=0))
    size = np.maximum(np.abs(results[0]), floors[0] + 1e-300)
    if traits.is_kinked or plan.method_for(found.group, False).works_in_decisions:
        # The search rounded the kinks and kept clear of empty pools, which the trace does not.
        error = np.maximum(error, np.abs(found.objective - results[0]) / size)
    if traits.passes.path:
        # The search can exploit the gaps between nodes, alike on every mesh.
        worth = problem.prices(found.group, found.policy) * (-slacks).clip(0)
        error = np.maximum(error, worth.sum(axis=0) / size)
    return np.maximum(error, (results[0] - problem.cases.guess_cost[found.cases]) / size)


def _loose_error(problem: Problem, found: Candidates, rows: Array) -> Array | float:
    """The error of results that the cost does not fix, as results of the policy that was found."""
    loose = slice(problem.firm_count, problem.result_count - problem.slack_count)
    if loose.start == loose.stop or not len(rows):
        return 0.0
    group, policy = found.group[rows], found.policy[rows]
    own, _ = results_in(problem.trace(group, policy)[0])
    finer, sizes = results_in(problem.trace(group.halved(), policy.halved(group.piece_count))[0])
    return 2 * relative_change(finer[loose], own[loose], FLOOR * sizes[loose])


def _status(problem: Problem, plan: Plan, found: Candidates, summary: Array, error: Array) -> Array:
    """How each candidate ends, or PENDING if a finer mesh may yet put it right."""
    group, history, tuning = found.group, found.history, plan.traits.tuning
    # An estimate may take three meshes, however fine the first had to be.
    is_last = is_finest(group, group.steps, tuning.optimum_steps.finest, is_endless(summary, True))
    is_last = (is_last & (history["level"] >= 2)) | problem.cases.budget.has_spent(found.cases)
    is_last |= bool(plan.traits.care) & (history["level"] + 1 >= tuning.pilot.max_meshes)
    status = _judge(plan).status(summary, error, history["dip"], is_last)
    history["dip"] = summary[NEGATIVITY]

    ending = search_status(plan.traits, found)
    has_failed = ending != Status.OK
    if not has_failed.any():
        history["failures"] = 0
        return status
    counts = has_failed & (ending != Status.NON_FINITE) & (history["level"] > 0)
    history["failures"] = np.where(counts, history["failures"] + 1, 0)
    is_infeasible = ending == Status.INFEASIBLE
    limit = np.where(is_infeasible, tuning.max_infeasible_levels, tuning.max_failed_levels)
    is_hopeless = is_last | (history["failures"] >= limit)
    is_overruled = has_failed & np.isin(status, _OVERRULED_BY_A_FAILED_SEARCH)
    return np.where(is_overruled, np.where(is_hopeless, ending, Status.PENDING), status)


def _ended_and_unfinished(
    problem: Problem, plan: Plan, found: Candidates, ranking: Ranking, status: Array, is_rough: bool
) -> tuple[Array, Array]:
    """The leaders of the cases that end here, and the contenders of all the others."""
    traits, leaders, margins = plan.traits, ranking.leaders, found.history["cost_margin"]
    # To stay, a candidate must be able to win by enough to matter.
    negligible = traits.settings.rtol / 10
    may_win = status == Status.PENDING
    may_win &= ~problem.cases.budget.has_spent(found.cases, traits.tuning.work_for_candidates)
    margin = np.where(may_win, margins + margins[ranking.leader] - negligible, 0.0)
    kept = ranking.contenders(margin, traits.same_cost if is_rough else negligible)
    is_contested = np.bincount(ranking.leader[kept], minlength=len(found)) > 1
    goes_on = (status == Status.PENDING) | ((status == Status.OK) & is_contested)
    return leaders[~goes_on[leaders]], kept[goes_on[ranking.leader[kept]]]
