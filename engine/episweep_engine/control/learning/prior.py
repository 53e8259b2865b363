"""What a sweep knows before it solves a case: a policy and a mesh for each basin nearby.

A prediction follows from the prior and the case's own inputs alone, bit for bit.
"""

from typing import NamedTuple

import numpy as np

from episweep_kernels.integrate.frame import FIRST_MULTIPLIER

from ...inputs import Array, Inputs
from ...runtime.kernel_runner import product
from ...runtime.policy import Group, Policy
from ..remeshing import with_steps
from .polynomials import Polynomial

# A judgement: a case is unlike the pilot if a variable is beyond this. The pilot's are within 1.
_MAX_VARIABLE = 1.5
# A judgement: the distances from cases to the pilot are worked out this many at a time.
_MAX_DISTANCES = 1 << 16
# A judgement: no predicted step is shorter than this share of an even one.
_SHORTEST_STEP = 1e-3


class Scales(NamedTuple):
    """Turns inputs into variables from -1 to 1. A positive input goes by its logarithm."""

    names: Array
    is_positive: Array
    middles: Array
    radii: Array

    @classmethod
    def of(cls, inputs: Inputs) -> "Scales":
        """For the inputs that are arrays."""
        names = np.array(sorted(name for name, each in inputs.items() if np.ndim(each)), str)
        is_positive = np.array([(inputs[name] > 0).all() for name in names], bool)
        values = _values(inputs, names, is_positive)
        finite = np.where(np.isfinite(values), values, np.nan)
        low, high = (np.nan_to_num(end.reduce(finite, axis=1)) for end in (np.fmin, np.fmax))
        return cls(names, is_positive, (low + high) / 2, np.maximum((high - low) / 2, 1e-300))

    def __call__(self, inputs: Inputs) -> Array:
        """By variable and case. An input that is infinite, or far out of range, is 2 or -2."""
        values = _values(inputs, self.names, self.is_positive)
        with np.errstate(over="ignore"):
            return np.fmin(np.fmax((values - self.middles[:, None]) / self.radii[:, None], -2), 2)


def _values(inputs: Inputs, names: Array, is_positive: Array) -> Array:
    values = np.array([inputs[name] for name in names.tolist()], float)
    with np.errstate(divide="ignore", invalid="ignore"):
        values[is_positive] = np.log(values[is_positive])
    return values


class Basin(NamedTuple):
    """The optima of one basin, as polynomials of the variables."""

    is_implicit: bool
    piece_count: int
    control_count: int
    has_spread: bool
    """Whether any search in its cases ended in another basin."""
    low: Array
    high: Array
    """The range of each variable in which the basin was seen. It is not extrapolated."""
    log_steps: Polynomial
    positions: Polynomial
    trajectories: Polynomial
    """At those positions: the controls, and then the multipliers of the path constraints."""
    terminal_multipliers: Polynomial

    @property
    def kind(self) -> tuple[bool, int, int]:
        return self.is_implicit, self.piece_count, self.control_count

    def steps(self, variables: Array) -> Array:
        """By case, the steps to a piece on which to begin."""
        return np.exp(self.log_steps(self._within(variables))[:, 0])

    def policy(self, variables: Array, group: Group) -> Policy:
        """On the group's count of steps. The controls may pass their bounds."""
        variables, count = self._within(variables), len(group)
        own_nodes = self.positions.coefficients.shape[1]

        def predicted(polynomial: Polynomial) -> Array:
            rows = polynomial.coefficients.reshape(len(polynomial.coefficients), -1, own_nodes)
            coefficients = with_steps(group, rows).reshape(len(rows), -1)
            return polynomial._replace(coefficients=coefficients)(variables)

        positions = rising(predicted(self.positions), self.piece_count)
        trajectories = predicted(self.trajectories).reshape(count, -1, group.nodes)
        controls, path = np.split(trajectories, [self.control_count], axis=1)
        multipliers = (
            np.ones((count, FIRST_MULTIPLIER)),
            self.terminal_multipliers(variables),
            path.swapaxes(1, 2).reshape(count, -1),
        )
        return Policy(positions, controls, np.hstack(multipliers).clip(0))

    def _within(self, variables: Array) -> Array:
        return variables.clip(self.low[:, None], self.high[:, None])


def rising(positions: Array, piece_count: int) -> Array:
    """Predicted positions, mended so that in every piece they rise from 0 to 1."""
    by_piece = positions.reshape(len(positions), piece_count, -1).copy()
    by_piece[..., 0], by_piece[..., -1] = 0.0, 1.0
    steps, shortest = np.diff(by_piece), _SHORTEST_STEP / by_piece.shape[2]
    rows = np.flatnonzero(~(steps >= shortest).all(axis=(1, 2)))
    ends = np.fmax(steps[rows], shortest).cumsum(axis=2)
    by_piece[rows, :, 1:] = ends / ends[..., -1:]
    return by_piece.reshape(positions.shape)


class Prior(NamedTuple):
    """A case tries the basins that are listed for the pilot case nearest to it."""

    scales: Scales
    points: Array
    """The pilot's cases, by variable and case."""
    tries: Array
    """By pilot case and basin."""
    basins: list[Basin]
    care: float | None
    """Predicted cases have looser checks, and the audit has shown that their errors must be cut by
    this factor. With None, they have the usual checks."""
    is_wide: bool
    """Whether a case that goes the full way is searched as widely as one alone."""

    @classmethod
    def plain(cls, is_wide: bool) -> "Prior":
        """One that predicts nothing."""
        nothing = np.empty((0, 0))
        return cls(Scales(*[nothing] * 4), nothing, nothing, [], 1.0, is_wide)

    def basins_to_try(self, variables: Array) -> Array:
        """By case and basin. A case that is unlike the pilot has none."""
        count = variables.shape[1]
        reach = np.maximum(np.abs(self.points).max(axis=1, keepdims=True), _MAX_VARIABLE)
        is_alike = (np.abs(variables) <= reach).all(axis=0)
        nearest = np.zeros(count, int)
        if (self.tries != self.tries[0]).any():
            size = max(_MAX_DISTANCES // len(self.tries), 1)
            for first in range(0, count, size):
                part = variables[:, first : first + size]
                nearest[first : first + size] = farness(part, self.points).argmin(axis=1)
        return self.tries[nearest] & is_alike[:, None]


def spread_out(points: Array, count: int) -> Array:
    """Some of the points, each the farthest from those before it (Gonzalez 1985).

    So the corners of a design are among them, and so are its odd cases.
    """
    points = np.ascontiguousarray(points, np.float32)
    chosen, nearest = [0], np.full(points.shape[1], np.inf, np.float32)
    for _ in range(min(count, points.shape[1]) - 1):
        gaps = points - points[:, chosen[-1], None]
        np.minimum(nearest, np.einsum("ij,ij->j", gaps, gaps), out=nearest)
        nearest[chosen[-1]] = -1.0
        chosen.append(int(nearest.argmax()))
    return np.array(chosen)


def farness(points: Array, others: Array) -> Array:
    """By point and other: their squared distance, less the square of the point's own length."""
    left = np.vstack([points, np.ones(points.shape[1])])
    return product(left.T, np.vstack([-2 * others, np.square(others).sum(axis=0)]))
