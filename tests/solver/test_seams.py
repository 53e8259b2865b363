"""What can be added to the optimiser without changing it: starts, methods, and its tuning."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy.optimize import minimize

from bench.tuned import optimize_with, rules_fired, without
from episweep_engine import Settings, Status
from episweep_engine.control.candidates import Candidates
from episweep_engine.control.methods.lbfgs import LBFGS
from episweep_engine.control.rules import RULES
from episweep_engine.control.starts.start import Start
from episweep_engine.runtime.policy import Policy
from episweep_engine.solving import Optimization, Tuning
from episweep_kernels.integrate.frame import FIRST_MULTIPLIER, OBJECTIVE
from episweep_kernels.optimize import search_state as state
from episweep_kernels.optimize.solver import ENDING
from solver.kit import approx, problem
from solver.test_newton import held_beds


def solve(model, inputs=None, settings=None, **changes):
    """One case, under a plan with these changes."""
    task = Optimization(model, settings or Settings())
    task.plan = replace(task.plan, **changes)
    return {name: values[0] for name, values in task.solve(inputs or {}, 1).items()}


@dataclass(frozen=True)
class Watched:
    """A method that notes each search of another."""

    inner: object
    searches: list = field(default_factory=list)

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def search(self, problem, attempts):
        self.searches.append((attempts, self.inner.search(problem, attempts)))
        return self.searches[-1][1]


def test_a_new_start_finds_a_basin_that_the_others_miss():
    model, elsewhere = problem("narrow_well"), {"u_baseline": 0.0}
    inside = Start("in the well", Tuning().cautious, lambda nodes: nodes.policy(0.8))
    unsearched = Settings(starts=3)
    assert solve(model, elsewhere, unsearched)["cost"] > 1.8
    # In the well u is 0.8 throughout, to within the well's width.
    best = 0.25 + (1 - np.exp(-0.8)) / 0.8
    assert solve(model, elsewhere, unsearched, later_starts=(inside,))["cost"] == approx(
        best, rel=1e-4
    )


def test_a_start_cannot_break_a_bound_or_a_period():
    def wild(nodes):
        return nodes.policy(np.random.default_rng(0).uniform(-1, 2, nodes.group.nodes))

    model = held_beds()
    watched = Watched(Optimization(model, Settings()).plan.start_method)
    solve(model, first_starts=(Start("wild", Tuning().bold, wild),), start_method=watched)
    by_period = watched.searches[0][0].policy.controls.reshape(30, -1)
    assert not np.ptp(by_period, axis=1).any() and (by_period.min(), by_period.max()) == (0, 0.8)


class BySciPy(LBFGS):
    """A method that shares no step with ours. It differences the objective."""

    def search(self, problem, attempts):
        found = Candidates.blank(attempts.group, attempts.policy)
        found.report[:], found.report[ENDING] = 0.0, state.CONVERGED
        found.policy.multipliers[:] = attempts.policy.multipliers
        for row in range(len(found)):
            start = attempts.policy[row : row + 1]
            moves = 1e-6 * np.vstack([np.zeros(start.controls.size), np.eye(start.controls.size)])
            group = attempts.group[np.full(len(moves), row)]

            def value_and_slope(u, start=start, moves=moves, group=group):
                multipliers = start.multipliers.repeat(len(moves), axis=0)
                moved = Policy(start.positions, (u + moves)[:, None], multipliers)
                values = problem.evaluate(group, moved)[OBJECTIVE]
                return values[0], (values[1:] - values[0]) / 1e-6

            first = start.controls.ravel()
            best = minimize(value_and_slope, first, jac=True, method="L-BFGS-B", tol=1e-12)
            found.policy.controls[row] = best.x
            found.report[[state.VALUE, state.BEST_COST_SIZE], row] = best.fun
            found.report[state.FIRST_VALUE, row] = value_and_slope(first)[0]
        return found


def test_a_new_method_gets_starts_meshes_and_statuses_from_the_loop():
    model = problem("transfer")
    method = BySciPy(Optimization(model, Settings()).plan.traits)
    found = solve(model, start_method=method, final_method=method, single_method=None, rules=())
    assert found["status"] == Status.OK and found["passes"] == 0
    assert found["cost"] == approx(np.tanh(2), rel=1e-4)
    assert found["moved"] == approx(1 - 1 / np.cosh(2), rel=1e-4)


def test_a_plan_prints_its_choices():
    capped, free = (
        str(Optimization(problem(name), Settings()).plan)
        for name in ("flatten_the_curve", "transfer")
    )
    assert "start_method: Newton steps" in capped and "single_method: None" in capped
    assert "first_starts: middle, lower bounds, upper bounds\n" in capped
    assert "rules: double_precision, newton_after_stall, later_starts" in free
    assert "\n    start_method: Newton steps" in free


def test_without_the_rules_nothing_is_searched_again():
    model, spoilt = problem("transfer"), {"common": [0, 1e9]}
    with rules_fired() as usual:
        optimize_with(Tuning(), model, spoilt)
    with rules_fired() as bare:
        optimize_with(without(*(rule.name for rule in RULES)), model, spoilt)
    assert usual["double_precision"] and usual["later_starts"] and set(bare) == {"loop"}


def test_a_rule_that_does_not_exist_cannot_be_turned_off():
    with pytest.raises(ValueError, match="no rule named more_start"):
        optimize_with(without("more_start"), problem("transfer"))


@pytest.mark.parametrize("wrong", ["positions", "controls", "multipliers"])
def test_a_start_of_the_wrong_shape_is_refused_by_name(wrong):
    def cut(nodes):
        policy = nodes.policy(0.2)
        return replace(policy, **{wrong: getattr(policy, wrong)[..., :-1]})

    with pytest.raises(ValueError, match="The start 'cut' must"):
        solve(held_beds(), first_starts=(Start("cut", Tuning().bold, cut),))


def test_a_search_leaves_the_arrays_of_a_start_as_they_were():
    kept = []
    start = Start("kept", Tuning().bold, lambda nodes: kept.append(nodes.policy(0.2)) or kept[-1])
    solve(problem("flatten_the_curve"), first_starts=(start,))
    assert (kept[0].multipliers[:, :FIRST_MULTIPLIER] == 1).all()


def test_starts_that_run_again_on_fixed_steps_end_on_even_ones():
    model, always = problem("transfer"), Tuning(restart_cost_change=-1)
    task = Optimization(model, Settings(steps=200), tuning=always)
    watched = Watched(task.plan.final_method)
    task.plan = replace(task.plan, final_method=watched)
    with rules_fired() as fired:
        task.solve({}, 1)
    assert fired["restart_on_finer_mesh"]
    for attempts, _ in watched.searches:
        np.testing.assert_allclose(np.diff(attempts.policy.positions), 1 / 200)
