"""The optimiser's loop: propose, search, apply the rules, assess, and go on to a finer mesh."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..runtime.policy import Group
from .assessing import assess
from .attempts import Attempts, Method
from .candidates import Candidates
from .plan import Plan, Rule
from .problem import Problem
from .proposing import from_starts, on_finer_mesh

_log = logging.getLogger(__name__)


def solve(problem: Problem, plan: Plan, first: Attempts, found: Candidates | None = None) -> None:
    """Solve the cases of these attempts, and write their answers. Their searches may have been
    `found` already."""
    pending = [(plan, first)]
    while pending:
        plan, attempts = pending.pop()
        solver = Solver(problem, plan, plan.rules, pending)
        candidates, found = solver.search(attempts, found), None
        if len(candidates):
            verdict = assess(problem, plan, attempts, candidates)
            problem.write(verdict)
            pending += [(plan, each) for each in on_finer_mesh(problem, plan, verdict)]


@dataclass(frozen=True)
class Solver:
    """Searches, and then lets each rule in turn improve on what was found.

    A rule is handed a solver that has only the rules before it. So its own attempts get the help
    of those, and no rule can set itself off again.
    """

    problem: Problem
    plan: Plan
    rules: Sequence[Rule]
    pending: list[tuple[Plan, Attempts]]
    """What the loop has yet to search."""
    caller: str = "loop"

    def search(self, attempts: Attempts, found: Candidates | None = None) -> Candidates:
        found = self._search_once(attempts) if found is None else found
        for at, rule in enumerate(self.rules):
            if attempts.origin in rule.follows and len(found):
                earlier = replace(self, rules=self.rules[:at], caller=rule.name)
                found = rule.apply(earlier, attempts, found)
        return found

    def start_again(self, plan: Plan, group: Group) -> None:
        """Hand these cases back to the loop, to be solved under another plan."""
        _log.debug("%s: %d cases start again", self.caller, len(group))
        self.pending.append((plan, from_starts(self.problem, plan, group)))

    def _search_once(self, attempts: Attempts) -> Candidates:
        """One search for each attempt, in single precision if its case is still in that."""
        single, in_singles = self.plan.single_method, self.problem.cases.in_singles
        if single and not single.fits(attempts.group):
            in_singles[attempts.group.cases] = False
        is_single = in_singles[attempts.group.cases]
        if single is None or not is_single.any():
            return self.search_by(attempts.method, attempts)
        if is_single.all():
            return self.search_by(single, attempts)
        found = Candidates.blank(attempts.group, attempts.policy)
        for method, is_chosen in (single, is_single), (attempts.method, ~is_single):
            rows = np.flatnonzero(is_chosen)
            found.put(rows, self.search_by(method, attempts[rows]))
        return found

    def search_by(self, method: Method, attempts: Attempts) -> Candidates:
        """One search for each attempt, which no rule follows."""
        count, steps = len(attempts.group), attempts.group.steps
        _log.debug("%s: %d searches on %d steps by %s", self.caller, count, steps, method)
        return method.search(self.problem, attempts)
