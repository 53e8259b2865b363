"""What the optimiser asks of a problem. `SeparateCases` and `SharedPolicy` each provide it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..compiler.linear import LinearLimits
from ..compiler.objective import ObjectivePasses
from ..inputs import Array, Inputs
from ..runtime.doubling import results_in
from ..runtime.kernel_runner import KernelRunner
from ..runtime.policy import Group, Policy
from .candidates import Verdict

# By trial: with more controls in hand, time goes in memory traffic; with fewer, in Python.
_MAX_CONTROL_BYTES = 6 << 20


class Budget:
    """The work that each case has had. Its unit is one step of one pass, forward and back."""

    def __init__(self, count: int, max_work: float) -> None:
        self.passes, self.work = np.zeros((2, count))
        self._max_work = max_work

    def charge(self, cases: Array, passes: Array, work: Array) -> None:
        self.passes += np.bincount(cases, passes, len(self.passes))
        self.work += np.bincount(cases, work, len(self.passes))

    def restore(self, cases: Array, earlier: "Budget") -> None:
        self.passes[cases], self.work[cases] = earlier.passes[cases], earlier.work[cases]

    def has_spent(self, cases: Array, share: float = 1.0) -> Array:
        return self.work[cases] >= share * self._max_work


@dataclass
class CaseData:
    """What is known of each case of a problem. A group's `cases` index these arrays."""

    inputs: Inputs
    table: Array
    """The constants of the objective's passes, by row and case."""
    baselines: Array
    """By control and case."""
    budget: Budget
    max_explicit_steps: Array
    final_steps: Array
    """With fixed `steps`, the steps to a piece of the mesh on which the case must end."""
    densities: Array | None = None
    """If any first mesh is graded: by case, its share of the steps in even spans, or zeros."""

    def __post_init__(self) -> None:
        count = self.table.shape[1]
        self.baseline_cost = np.full(count, np.inf)
        self.guess_cost = np.full(count, np.inf)
        """The cost of the user's guess, if that is feasible."""
        self.cost_scale = np.ones(count)
        """A cost that the bounds allow, by which penalties and barriers are measured."""
        self.in_singles = np.zeros(count, bool)
        """Whether the case is still searched in single precision."""
        self.stalled_cost = np.full(count, np.inf)
        """The least cost at which a feasible start stalled, as it does where the cost jumps."""
        self.is_wide = True
        """Whether cases get a global search though their starts agree."""
        self.has_gained = np.zeros(count, bool)
        """Whether that has lowered the cost."""
        self.start_spread = np.full(count, np.nan)
        """How far above the case's best cost the dearest of its minima lies, as a share."""


@dataclass(frozen=True)
class Draws:
    """The runs by which a policy is judged: one for each draw, or just that of its own case."""

    cases: CaseData
    """Those of the runs."""
    runner: KernelRunner
    count: int
    risk: float | None
    linear: LinearLimits
    """The linear limits whose coefficients are the same in all of a policy's draws."""

    @property
    def has_only_linear_limits(self) -> bool:
        return len(self.linear.limits) == len(self.runner.system.constraints)

    def of(self, cases: Array) -> Array:
        """By case of the problem and draw, the index of the run."""
        return cases[:, None] + np.arange(self.count)


class Duals(NamedTuple):
    """The objective's derivatives at some optima."""

    weights: Array
    """By policy and draw: the derivative by that draw's cost."""
    constraints: Array
    """By policy, row of the kernels' multipliers, and draw."""
    bounds: Array
    """By policy, then for the lower bounds and the upper, by control."""


class Problem(Protocol):
    """Some cases, each of which wants one policy."""

    cases: CaseData
    draws: Draws
    passes: ObjectivePasses
    result_count: int
    """The results that a trace gives: the cost, then the outputs, and last the slacks."""
    firm_count: int
    """The first of those, which must settle. The least cost may leave the others loose."""
    slack_count: int

    @property
    def runner(self) -> KernelRunner:
        """Runs the objective's passes, and searches."""

    def trace(self, group: Group, policy: Policy, profiled: bool = False) -> tuple[Array, Array]:
        """The summary of each policy's run, and its profile."""

    def evaluate(self, group: Group, policy: Policy) -> Array:
        """One forward pass, which is not charged to the budget. A case may be listed many times.

        It returns the frame's rows `OBJECTIVE`, `COST_SIZE` and `COMPLEMENTARITY`, by policy. The
        objective is the cost plus the constraints' terms, at the policy's multipliers and penalty.
        """

    def evolve(self, group: Group, policy: Policy, populations: Array, *moves: Array) -> None:
        """A global search, which is not charged to the budget. It changes the `populations`."""

    def multipliers_of(self, duals: Duals) -> Array:
        """As a `Policy` has them."""

    def prices(self, group: Group, policy: Policy) -> Array:
        """What each slack is worth at an optimum, by slack and case."""

    def sensitivities(self, group: Group, policy: Policy) -> tuple[Array, Array]:
        """The objective's derivatives by the limits and by the inputs that were asked for, and the
        scale of each of those. Both are by derivative and policy."""

    def write(self, verdict: Verdict) -> None:
        """Record the answers of the cases that have ended."""


def slacks_in(problem: Problem, summary: Array) -> tuple[Array, Array]:
    """From a trace's summary: the constraints' slacks, and the sizes that they are judged by."""
    rows = slice(problem.result_count - problem.slack_count, problem.result_count)
    results, sizes = results_in(summary)
    return results[rows], sizes[rows]


def in_parts(problem: Problem, group: Group, copies: int = 1) -> list[Array]:
    """The rows of a group, in parts of bounded memory. A case's rows must be adjacent, and stay
    together."""
    numbers = copies * group.nodes * (len(problem.runner.system.u) + problem.runner.path_count)
    size = max(_MAX_CONTROL_BYTES // (8 * numbers), 1)
    edges = np.unique(np.searchsorted(group.cases, group.cases[::size]))
    return np.split(np.arange(len(group)), edges[1:])
