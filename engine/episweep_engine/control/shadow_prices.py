"""The shadow price of each constraint, from the multipliers at which a search ended.

A multiplier is the sensitivity of the least cost to its constraint (Nocedal and Wright 2006, 12.8).
Ours are of scaled constraints, and a path constraint has one at each node and middle of a step.
"""

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER

from ..compiler.objective import ObjectivePasses
from ..inputs import Array, Inputs
from ..runtime.policy import Group, Policy


def shadow_prices(
    passes: ObjectivePasses, group: Group, policy: Policy, values: Inputs
) -> dict[str, Array]:
    """A path constraint is priced as a whole: by the worth of raising it throughout.

    The `values` are those of the whole block.
    """
    terminal, path = passes.terminal, passes.path
    first_path = FIRST_MULTIPLIER + len(terminal)
    prices = list(policy.multipliers[:, FIRST_MULTIPLIER:first_path].T)

    shape = len(group), group.piece_count, group.steps_per_piece + 1
    multipliers = policy.multipliers[:, first_path:].reshape(*shape, 2, len(path))
    lengths = group.meshes.lengths[group.meshes.of_case[group.cases], : group.piece_count]
    shares = lengths / lengths.sum(axis=1, keepdims=True)
    steps = np.diff(policy.positions.reshape(-1, *shape[1:])) * shares[..., None]
    for row in range(len(path)):
        at_nodes, midway = multipliers[..., 0, row], multipliers[:, :, :-1, 1, row]
        means = (at_nodes[..., :-1] + at_nodes[..., 1:]) / 4 + midway / 2
        prices.append((steps * means).reshape(len(group), -1).sum(axis=1))

    found = dict(zip((each.name for each in terminal + path), prices, strict=True))
    constraints = passes.system.model.constraints
    for each, size in zip(constraints, passes.sizes(values), strict=True):
        found[each.name] = found[each.name] / (size[group.cases] if np.ndim(size) else size)
    # Of an equality's two multipliers, only the difference means anything.
    equalities = [each.name for each in constraints if each.is_equality]
    for above, below in zip(equalities[::2], equalities[1::2], strict=True):
        common = np.minimum(found[above], found[below])
        found[above], found[below] = found[above] - common, found[below] - common
    return found
