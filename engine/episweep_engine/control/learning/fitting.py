"""From the optima of some cases to a prior: their basins told apart, and each fitted by itself."""

from collections import defaultdict

import numpy as np

from ...inputs import Array
from ...runtime.tuning import PilotTuning
from ..plan import Plan
from .line import Line
from .meshes import even_mesh, fit_mesh
from .optimum import Optima
from .polynomials import fit_polynomial
from .prior import Basin, farness, rising


def fit_basins(
    plan: Plan, points: Array, optima: Optima, apart: Array
) -> tuple[list[Basin], Array]:
    """The basins, and the number of each case's own, or -1.

    Cases with different numbers in `apart` never share one.
    """
    alike, basins, labels = defaultdict(list), list[Basin](), np.full(len(optima), -1)
    for case, optimum in enumerate(optima):
        if optimum:
            alike[*optimum.kind, apart[case]].append((case, optimum))
    for pairs in alike.values():
        cases, own = (list(each) for each in zip(*pairs, strict=True))
        signatures, parts = Line(own).signatures(), [np.arange(len(own))]
        if any(each.spread for each in own):
            parts = _separated(signatures, plan.traits.tuning.pilot)
        for part in parts:
            chosen = np.take(cases, part)
            labels[chosen] = len(basins)
            line = Line([own[each] for each in part])
            basins.append(_fit_basin(points[:, chosen], line, signatures[part], plan))
    return basins, labels


def _separated(signatures: Array, tuning: PilotTuning) -> list[Array]:
    """Single linkage: the rows in the order of Prim's spanning tree, cut at each wide gap."""
    squares = farness(signatures.T, signatures.T) + np.square(signatures).sum(axis=1)[:, None]
    order, gaps, nearest = [0], [], np.full(len(squares), np.inf)
    for _ in range(len(squares) - 1):
        np.minimum(nearest, squares[order[-1]], out=nearest)
        nearest[order[-1]] = squares[:, order[-1]] = np.inf
        order.append(int(nearest.argmin()))
        gaps.append(nearest[order[-1]])
    widths = np.sqrt(np.abs(gaps) / signatures.shape[1])
    usual = np.median(widths) if len(widths) >= tuning.enough_gaps else 0.0
    is_wide = widths > max(tuning.min_basin_gap, tuning.basin_gap_factor * usual)
    return np.split(np.array(order), np.flatnonzero(is_wide) + 1)


def _fit_basin(points: Array, line: Line, signatures: Array, plan: Plan) -> Basin:
    traits = plan.traits
    tuning, optima, count = traits.tuning.pilot, line.optima, len(line.optima)
    is_even = not plan.predicts_meshes
    mesh = even_mesh(line.piece_count, traits) if is_even else fit_mesh(points, line, traits)
    positions = rising(mesh.positions(points), line.piece_count)
    values = np.vstack([line.joined("controls"), line.joined("path_multipliers")])
    values = line.at_positions(values, positions).reshape(count, -1)
    trajectories = fit_polynomial(points, values, tuning.max_terms, signatures)
    terminal = np.array([each.terminal_multipliers for each in optima])
    return Basin(
        *optima[0].kind,
        any(each.spread for each in optima),
        points.min(axis=1) - tuning.max_extrapolation,
        points.max(axis=1) + tuning.max_extrapolation,
        mesh.log_steps,
        mesh.positions,
        trajectories,
        fit_polynomial(points, terminal, tuning.max_mesh_terms),
    )


def basins_to_try(points: Array, labels: Array, neighbours: int, opposite: float) -> Array:
    """By case and basin: whether the case or one of its nearest neighbours is in that basin.

    Beside a case that failed, others are likely to fail too, and would do so twice.
    """
    is_in = labels[:, None] == np.arange(labels.max() + 1)
    if (labels == labels[0]).all():
        return is_in
    nearest = np.argsort(farness(points, points), axis=1, kind="stable")
    tries = is_in | is_in[nearest[:, : neighbours + 1]].any(axis=1)
    for is_tried, is_member in zip(tries.T, is_in.T, strict=True):
        low, high = (end(points[:, is_member], axis=1, keepdims=True) for end in (np.min, np.max))
        is_tried &= (np.abs(points - points.clip(low, high)) < opposite).all(axis=0)
    return tries & (labels >= 0)[:, None]
