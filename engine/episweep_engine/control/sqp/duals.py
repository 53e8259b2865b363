"""The multipliers at which searches end, laid out as the objective's passes read them."""

import numpy as np

from episweep_kernels.optimize.quadratic import RELATIVE_GAP

from ...compiler.passes import PEAK
from ...expressions import evaluate
from ...inputs import Array
from ...numerics.arrays import GOLDEN_RATIO
from ..problem import Duals, Problem
from .iterates import Iterates
from .programs import Program, Solution
from .region import Region
from .runs import COST, NO_ROW, Shooter
from .subproblem import Linearisation, binding
from .unknowns import Unknowns

# A judgement: limits are tilted by up to this share, which is far above a program's error and far
# below any change that a user would try.
_TILT = 1e-7


class DualsWriter:
    """Fills in `duals` as the attempts end."""

    def __init__(
        self, problem: Problem, unknowns: Unknowns, region: Region, shooter: Shooter
    ) -> None:
        passes, draws, group = problem.passes, problem.draws, unknowns.group
        self._unknowns, self._region, self._shooter = unknowns, region, shooter
        self._terminal_count, self._path_count = len(passes.terminal), len(passes.path)
        rows = self._terminal_count + 2 * group.nodes * self._path_count
        self.duals = Duals(
            np.full((len(group), draws.count), 1 / draws.count),
            np.zeros((len(group), rows, draws.count)),
            np.zeros((len(group), 2, len(passes.system.u))),
        )
        self.peaks = np.zeros((len(group), draws.count))
        """By attempt and draw, how far a peak in the cost lies above its cap."""
        constraints = [*passes.terminal, *passes.path]
        names = [each.name for each in constraints]
        self._of_linear = np.array([names.index(x.name) for x in draws.linear.limits], np.int64)
        self._of_kind = np.array([0, *map(names.index, shooter.passes.constraints)])
        sizes = [each.size() for each in constraints if each.name == PEAK]
        self._peak_sizes = [x[draws.of(group.cases)] for x in evaluate(sizes, draws.cases.inputs)]

    def tilted(self, program: Program) -> Program:
        """The program with its limits eased by uneven amounts, which differ on the next mesh.

        At a corner of the least cost, as when a stock lasts a whole number of weeks, many sets of
        multipliers fit. The two meshes then get different sets, and so the prices fail to settle.
        """
        shares = np.sqrt(2 + np.arange(program.limits.shape[1])) / GOLDEN_RATIO % 1
        if self._unknowns.group.steps_per_piece.bit_length() % 2:
            shares = 1 - shares
        settings = program.settings.copy()
        settings[:, RELATIVE_GAP] = 0.0
        return program._replace(limits=program.limits + _TILT * shares, settings=settings)

    def write(self, now: Iterates, at: Linearisation, solution: Solution, decisions: Array) -> None:
        unknowns, region, shooter, duals = self._unknowns, self._region, self._shooter, self.duals
        attempts, own, linear, rows = now.attempts, now.attempts[:, None], region.linear, at.rows
        slopes = solution.slopes[:, : len(unknowns.numbering)]
        by_lower = np.where(decisions <= region.lower[attempts], slopes.clip(0), 0.0)
        by_upper = np.where(decisions >= region.upper[attempts], slopes.clip(None, 0), 0.0)
        by_control = map(unknowns.numbering.sums_by_control, (by_lower, by_upper))
        duals.bounds[attempts] = np.stack([*by_control], axis=1)

        of_linear, multipliers = np.split(binding(solution, at.size), [len(linear)], axis=1)
        constraints = self._of_linear[linear.owners]
        self._add(own, linear.tightest[attempts], constraints, 2.0 * linear.nodes, of_linear)
        multipliers = multipliers * at.per_unit
        duals.weights[attempts] = at.folded
        np.add.at(duals.weights, (own, rows.draws), multipliers * at.is_cost)
        if shooter.peak_kind != NO_ROW:
            # The objective's passes scale the peak like any other constraint.
            sizes = self._peak_sizes[0][attempts]
            heights = np.where(shooter.is_limit, -np.inf, now.points.values)
            places = np.take_along_axis(now.points.places, heights.argmax(axis=2)[..., None], 2)
            draws, peak = np.arange(sizes.shape[1]), self._of_kind[shooter.peak_kind]
            self._add(own, draws, peak, places[..., 0], at.folded * sizes)
            multipliers *= np.where(at.is_cost, np.take_along_axis(sizes, rows.draws, 1), 1.0)
            self.peaks[attempts] = heights.max(axis=2)
        multipliers *= rows.kinds > COST
        self._add(own, rows.draws, self._of_kind[rows.kinds], rows.places, multipliers)

    def _add(self, *rows: Array) -> None:
        """Add multipliers, which are given with their attempt, draw, constraint and place.

        The passes have those of a path constraint as a density over nodes and the middles of steps.
        A point between two of those is shared out.
        """
        arrays = np.broadcast_arrays(*rows)
        attempt, draw, constraint, place, mass = (each[arrays[-1] > 0] for each in arrays)
        unknowns, is_path = self._unknowns, constraint >= self._terminal_count
        start = 2 * (place // 2).astype(np.int64)
        halves = 2 * (place - start)
        before = start + (halves > 1)
        late = halves - (before - start)
        for point, share in (before, 1 - late), (before + 1, late):
            at = np.flatnonzero(share > 0)
            times = unknowns.time_shares(attempt[at], point[at])
            density = np.where(is_path[at], 2 / times, 1.0) * mass[at] * share[at]
            row = constraint[at] + is_path[at] * point[at] * self._path_count
            np.add.at(self.duals.constraints, (attempt[at], row, draw[at]), density)
