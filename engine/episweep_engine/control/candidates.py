"""The optimiser's state: one table, with a row for each policy that may yet be a case's answer."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from episweep_kernels.optimize import search_state as state
from episweep_kernels.optimize.solver import ENDING

from ..inputs import Array
from ..runtime.policy import Group, Policy

_NO_HISTORY = {
    # How many meshes came before this one.
    "level": 0,
    # The relative change of the results from the mesh before.
    "change": np.nan,
    # The same for the results that must settle. The least cost may leave the others loose.
    "firm_change": np.nan,
    # On how many meshes in a row those have held to `rtol`.
    "steady_levels": 0,
    # The last change of the cost, with the parts due to the mesh and the search added in size.
    "cost_change": 0.0,
    # By how much the cost may yet change on finer meshes.
    "cost_margin": 0.0,
    # How far the states went below zero.
    "dip": np.nan,
    # On how many meshes in a row the search has failed.
    "failures": 0,
    # For how many meshes it has gone on only so that its gradients may settle.
    "waits": 0,
    # Whether the case's starts were searched on this mesh.
    "is_from_starts": False,
}
_HISTORY = np.dtype([(name, type(value)) for name, value in _NO_HISTORY.items()], align=True)
_BLANK = np.array([tuple(_NO_HISTORY.values())], _HISTORY)


@dataclass(frozen=True)
class Candidates:
    """Where searches on meshes of one shape have ended. A case may have several rows."""

    group: Group
    policy: Policy
    report: Array
    """By row of the kernels' report, and candidate."""
    history: Array
    """By candidate, a record of how it has fared on the meshes so far."""
    results: Array
    """By result and candidate, from the last mesh that was assessed."""
    sensitivities: Array
    """Likewise, the prices and then the gradients."""

    @classmethod
    def new(cls, group: Group, policy: Policy, report: Array) -> "Candidates":
        unknown = np.empty((0, len(group)))
        return cls(group, policy, report, _BLANK.repeat(len(group)), unknown, unknown)

    @classmethod
    def blank(cls, group: Group, like: Policy) -> "Candidates":
        """A table on the nodes of a policy, to be filled in by `put`."""
        policy = Policy(
            like.positions, np.empty_like(like.controls), np.empty_like(like.multipliers)
        )
        return cls.new(group, policy, np.empty((state.LANE_ROWS, len(group))))

    def extended(self, other: "Candidates") -> "Candidates":
        return Candidates(
            replace(self.group, cases=np.concatenate([self.cases, other.cases])),
            Policy.joined([self.policy, other.policy]),
            np.hstack([self.report, other.report]),
            np.concatenate([self.history, other.history]),
            np.hstack([self.results, other.results]),
            np.hstack([self.sensitivities, other.sensitivities]),
        )

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, rows: Array) -> "Candidates":
        columns = self.report[:, rows], self.history[rows], self.results[:, rows]
        return Candidates(
            self.group[rows], self.policy[rows], *columns, self.sensitivities[:, rows]
        )

    def only(self, rows: Array) -> "Candidates":
        """The same as indexing, but with no copy if every row is chosen, in order."""
        return self if np.array_equal(rows, np.arange(len(self))) else self[rows]

    def put(self, rows: Array, other: "Candidates") -> None:
        """Replace the searches of some rows. Positions that all rows share must stay the same."""
        policy = self.policy
        if len(policy.positions) == len(self):
            policy.positions[rows] = other.policy.positions
        policy.controls[rows] = other.policy.controls
        policy.multipliers[rows] = other.policy.multipliers
        self.report[:, rows] = other.report

    @property
    def cases(self) -> Array:
        return self.group.cases

    @property
    def objective(self) -> Array:
        """The cost, with what the constraints add to it."""
        return self.report[state.VALUE]

    @property
    def cost_size(self) -> Array:
        """The integral of the cost's magnitude, against which its changes are measured."""
        return self.report[state.BEST_COST_SIZE]

    def ended_as(self, ending: int) -> Array:
        return self.report[ENDING] == ending


class Verdict(NamedTuple):
    """What an assessment makes of a table."""

    candidates: Candidates
    ended: Array
    """The rows that are their cases' answers. The next four go with these."""
    status: Array
    error: Array
    summary: Array
    """Their traces, by row of the summary."""
    is_unsettled: Array
    """By price and then gradient: whether it cannot be trusted."""
    unfinished: Array
    """The rows that go on to a finer mesh, in order of case."""
    bends: Array = np.empty(0)
    """By unfinished row and node: how much the controls and states bend in the next step."""
