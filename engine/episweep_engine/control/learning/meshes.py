"""The mesh on which a predicted case begins, fitted to the final meshes of a basin's optima."""

from typing import NamedTuple

import numpy as np

from ...inputs import Array
from ..traits import Traits
from .line import Line
from .polynomials import Polynomial, fit_polynomial
from .prior import rising

# A judgement: a basin is fitted on at most this many nodes, unless its pieces need more.
_MAX_NODES = 256
# A judgement: this many even steps hold enough of a policy for a rough search to begin from.
_ROUGH_STEPS = 64


class FittedMesh(NamedTuple):
    log_steps: Polynomial
    """The logarithm of the steps to a piece."""
    positions: Polynomial


def fit_mesh(points: Array, line: Line, traits: Traits) -> FittedMesh:
    """It is stable, and halving its steps should change the results by about `rtol`."""
    tuning, count, pieces = traits.tuning.pilot, len(line.optima), line.piece_count
    # By node of the final meshes: how many first steps its own step would take up.
    stable = tuning.stability_margin * line.joined("stiffness")
    wanted = np.fmax(stable, line.by_node(_accurate_shares(points, line, traits)))
    wanted, stable = line.running_sums(np.array([wanted, stable]))
    totals = line.at_positions(wanted[None], np.ones((count, pieces))).max(axis=(1, 2))
    log_steps = fit_polynomial(points, np.log(totals)[:, None], tuning.max_mesh_terms)

    steps = min(tuning.fitted_steps * np.median(totals), _MAX_NODES / pieces)
    steps = int(np.ceil(max(steps, tuning.min_steps / pieces)))
    positions = fit_polynomial(points, line.spread_by(wanted, steps), tuning.max_mesh_terms)

    # The fitted mesh is not quite any case's own, so it may take more steps to be stable.
    stable = line.at_positions(stable[None], rising(positions(points), pieces))
    needed = steps * np.diff(stable).max(axis=(1, 2))
    needed *= tuning.least_stability_margin / tuning.stability_margin
    shortfall = np.log(needed + 1e-300) - log_steps(points)[:, 0]
    log_steps.coefficients[0] += max(np.quantile(shortfall, tuning.stable_share), 0.0)
    return FittedMesh(log_steps, positions)


def _accurate_shares(points: Array, line: Line, traits: Traits) -> Array:
    """By optimum, the share of its final steps that a first mesh needs for accuracy."""
    tuning = traits.tuning.pilot
    steps = np.array([len(each.positions) // line.piece_count - 1 for each in line.optima])
    errors = np.array([each.error for each in line.optima])
    excess = errors / (traits.choose(tuning.first_error) * traits.settings.rtol)
    order = tuning.output_order if traits.has_outputs else tuning.cost_order
    accurate = steps * np.fmax(excess ** (1 / order) / 2, 1 / tuning.max_coarsening)
    # An estimate of an error is erratic, and its fit is a better guide.
    fitted = fit_polynomial(points, np.log(accurate)[:, None], tuning.max_mesh_terms)
    return np.exp(fitted(points)[:, 0]) / steps


def even_mesh(piece_count: int, traits: Traits) -> FittedMesh:
    """For cases that find their own count of steps, or are given it."""
    steps = -(-min(traits.settings.steps or _ROUGH_STEPS, _MAX_NODES) // piece_count)
    positions = np.tile(np.arange(steps + 1) / steps, (1, piece_count))
    return FittedMesh(Polynomial.constant(np.zeros((1, 1))), Polynomial.constant(positions))
