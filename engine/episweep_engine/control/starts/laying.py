"""Starts laid on a mesh: within their bounds, held for their periods, and made feasible."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...inputs import Array
from ...runtime.policy import Group, Policy
from ..problem import Problem, in_parts, slacks_in
from ..traits import Traits
from .shapes import constants
from .start import Nodes, Start


def lay(starts: Sequence[Start], nodes: Nodes) -> tuple[Group, Policy]:
    """A row for each start and case. All the cases of one start come before those of the next."""
    group, policies = nodes.group, []
    for start in starts:
        policy = start.propose(nodes)
        _check_shapes(start, nodes, policy)
        controls = np.maximum(policy.controls, nodes.bounds[0])
        np.minimum(controls, nodes.bounds[1], out=controls)
        if nodes.held_from is not None:
            controls = np.take_along_axis(controls, nodes.held_from, axis=2)
        controls = np.ascontiguousarray(controls)
        # Searches change these arrays, which the start may be keeping.
        policies.append(Policy(policy.positions.copy(), controls, policy.multipliers.copy()))
    return replace(group, cases=np.tile(group.cases, len(starts))), Policy.joined(policies)


def _check_shapes(start: Start, nodes: Nodes, policy: Policy) -> None:
    """The kernels would read past the end of an array that is too short."""
    runner, cases, count = nodes.problem.runner, len(nodes.group), nodes.group.nodes
    wanted = (cases, len(runner.system.u), count), (cases, runner.multiplier_rows(count))
    if policy.positions.shape not in ((1, count), (cases, count)):
        raise ValueError(f"The start {start.name!r} must give every case {count} nodes.")
    if (policy.controls.shape, policy.multipliers.shape) != wanted:
        raise ValueError(
            f"The start {start.name!r} must have controls and multipliers of shapes {wanted}."
        )


def trace_starts(problem: Problem, starts: Sequence[Start], group: Group) -> Array:
    """The summaries of these starts as they stand, on even steps: by row, case and start."""
    parts = []
    for rows in in_parts(problem, group, len(starts)):
        summary, _ = problem.trace(*lay(starts, Nodes(problem, group[rows], group.even_positions)))
        parts.append(summary.reshape(len(summary), len(starts), -1))
    return np.concatenate(parts, axis=2).swapaxes(1, 2)


def _violations(problem: Problem, group: Group, policy: Policy) -> Array:
    """For each row, the sum of the squares by which its controls break the constraints."""
    slacks, sizes = slacks_in(problem, problem.trace(group, policy)[0])
    return np.nan_to_num(((slacks / sizes).clip(None, 0) ** 2).sum(axis=0), nan=np.inf)


def make_feasible(traits: Traits, nodes: Nodes, policy: Policy, rows: Array) -> None:
    """Move these rows towards the constant control of least violation, until theirs is no more.

    Under a budget this scales a start to spend all of it; under a cap, to stay just beneath.
    """
    problem, count = nodes.problem, len(nodes.group)
    group, constant = lay(constants(traits), nodes)
    broken, owner = _violations(problem, group, constant).reshape(-1, count), rows % count
    anchor = constant.controls[count * broken.argmin(axis=0)[owner] + owner]
    group, trial, allowed = nodes.group[owner], policy[rows], broken.min(axis=0)[owner]
    way = trial.controls - anchor
    share = np.where(_violations(problem, group, trial) <= allowed, 1.0, 0.0)
    for halving in range(1, traits.tuning.feasibility_bisections + 1):
        tried = np.minimum(share + 0.5**halving, 1.0)
        trial.controls[:] = anchor + tried[:, None, None] * way
        share = np.where(_violations(problem, group, trial) <= allowed, tried, share)
    policy.controls[rows[share < 1]] = (anchor + share[:, None, None] * way)[share < 1]
