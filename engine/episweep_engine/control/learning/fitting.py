"""From the optima of some cases to a prior: their basins told apart, and each fitted by itself."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...inputs import Array
from ...runtime.tuning import PilotTuning
from ..plan import Plan
from ..remeshing import values_at
from ..traits import Traits
from .optimum import Optimum
from .polynomials import Polynomial, fit_polynomial
from .prior import Basin, farness, rising

# A judgement: policies are compared by each control's integral up to this many times.
_SIGNATURE_TIMES = 16
# A judgement: a basin is fitted on at most this many nodes, unless its pieces need more.
_MAX_NODES = 256


class _Line:
    """Optima of one kind, with all their pieces laid end to end, and a gap after each."""

    def __init__(self, optima: Sequence[Optimum]) -> None:
        self.optima, self.piece_count = optima, optima[0].piece_count
        nodes = [len(each.positions) // self.piece_count for each in optima]
        self._nodes = np.repeat(nodes, self.piece_count)
        self._starts = 2.0 * np.arange(len(self._nodes))
        self._times = self.joined("positions") + self._starts.repeat(self._nodes)

    def joined(self, field: str) -> Array:
        return np.concatenate([getattr(each, field) for each in self.optima], axis=-1)

    def at_positions(self, values: Array, positions: Array) -> Array:
        """By optimum, row and node, from `values` by row and node of the line."""
        times = positions.reshape(len(self._starts), -1) + self._starts[:, None]
        return self._at(values, np.interp(times, self._times, np.arange(len(self._times))))

    def by_node(self, values: Array) -> Array:
        """From a value for each optimum."""
        return values.repeat(self.piece_count).repeat(self._nodes)

    def running_sums(self, values: Array) -> Array:
        """By row and node, the sum over the earlier nodes of its piece."""
        sums = values.cumsum(axis=1) - values
        return sums - sums[:, self._nodes.cumsum() - self._nodes].repeat(self._nodes, axis=1)

    def spread_by(self, counts: Array, steps: int) -> Array:
        """By optimum, the positions of steps over each of which `counts` rises alike."""
        shares = counts / counts[self._nodes.cumsum() - 1].repeat(self._nodes)
        wanted = self._starts[:, None] + np.arange(steps + 1) / steps
        times = np.interp(wanted, shares + self._starts.repeat(self._nodes), self._times)
        return (times - self._starts[:, None]).reshape(len(self.optima), -1)

    def _at(self, values: Array, places: Array) -> Array:
        found = values_at(places.reshape(1, -1), values[None])
        shape = len(values), len(self.optima), places.size // len(self.optima)
        return found.reshape(shape).swapaxes(0, 1)

    def signatures(self) -> Array:
        """By optimum, each control's running integral, as a share of that control's usual size.

        These hardly differ between two policies that chatter differently, or switch a little apart.
        """
        controls, steps = self.joined("controls"), np.diff(self._times)
        steps[self._nodes.cumsum()[:-1] - 1] = 0.0
        size = np.sqrt((np.square(controls[:, 1:]) * steps).sum(axis=1) / steps.sum())
        integrals = np.zeros(controls.shape)
        np.cumsum((controls[:, 1:] + controls[:, :-1]) * steps, axis=1, out=integrals[:, 1:])
        integrals /= 2 * self.piece_count * size[:, None] + 1e-300
        times = np.linspace(0, self.piece_count, _SIGNATURE_TIMES + 1)
        pieces = np.minimum(times // 1, self.piece_count - 1)
        times = self._starts[:: self.piece_count, None] + times + pieces
        found = self._at(integrals, np.interp(times, self._times, np.arange(len(self._times))))
        return (found[..., 1:] - found[..., :1]).reshape(len(found), -1)


def fit_basins(
    plan: Plan, points: Array, optima: Sequence[Optimum | None], apart: Array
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
        signatures, parts = _Line(own).signatures(), [np.arange(len(own))]
        if any(each.has_rival for each in own):
            parts = _separated(signatures, plan.traits.tuning.pilot)
        for part in parts:
            chosen = np.take(cases, part)
            labels[chosen] = len(basins)
            line = _Line([own[each] for each in part])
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


def _fit_mesh(points: Array, line: _Line, traits: Traits) -> tuple[Polynomial, Polynomial]:
    """The logarithm of the steps to a piece on which to begin, and their positions.

    They are stable, and halving them should change the results by about `rtol`.
    """
    tuning, optima = traits.tuning.pilot, line.optima
    own_steps = np.array([len(each.positions) // line.piece_count - 1 for each in optima])
    errors = np.array([each.error for each in optima])
    excess = errors / (traits.choose(tuning.first_error) * traits.settings.rtol)
    order = tuning.output_order if traits.has_outputs else tuning.cost_order
    accurate = own_steps * np.fmax(excess ** (1 / order) / 2, 1 / tuning.max_coarsening)
    # An estimate of an error is erratic, and its fit is a better guide.
    accurate = np.exp(
        fit_polynomial(points, np.log(accurate)[:, None], tuning.max_mesh_terms)(points)[:, 0]
    )
    stable = tuning.stability_margin * line.joined("stiffness")
    wanted = np.fmax(stable, line.by_node(accurate / own_steps))
    counts = line.running_sums(np.array([wanted, stable]))
    totals = line.at_positions(counts[:1], np.ones((len(optima), line.piece_count))).max(
        axis=(1, 2)
    )

    steps = min(tuning.fitted_steps * np.median(totals), _MAX_NODES / line.piece_count)
    steps = int(np.ceil(max(steps, tuning.min_steps / line.piece_count)))
    positions = fit_polynomial(points, line.spread_by(counts[0], steps), tuning.max_mesh_terms)
    # The fitted mesh is not quite any case's own, so it may take more steps to be stable.
    fitted = line.at_positions(counts[1:], rising(positions(points), line.piece_count))
    needed = (
        np.diff(fitted).max(axis=(1, 2))
        * steps
        * tuning.least_stability_margin
        / tuning.stability_margin
    )
    log_steps = fit_polynomial(points, np.log(totals)[:, None], tuning.max_mesh_terms)
    shortfall = np.log(needed + 1e-300) - log_steps(points)[:, 0]
    log_steps.coefficients[0] += max(np.quantile(shortfall, tuning.stable_share), 0.0)
    return log_steps, positions


def _even_mesh(points: Array, line: _Line, traits: Traits) -> tuple[Polynomial, Polynomial]:
    """The same for even steps, whose count each case finds for itself."""
    steps = np.ceil((traits.settings.steps or _MAX_NODES / 4) / line.piece_count)
    positions = np.tile(np.arange(steps + 1) / steps, (1, line.piece_count))
    return Polynomial.constant(np.zeros((1, 1))), Polynomial.constant(positions)


def _fit_basin(points: Array, line: _Line, signatures: Array, plan: Plan) -> Basin:
    traits = plan.traits
    tuning, optima, count = traits.tuning.pilot, line.optima, len(line.optima)
    fitted_steps, mesh = (_fit_mesh if plan.predicts_meshes else _even_mesh)(points, line, traits)
    positions = rising(mesh(points), line.piece_count)
    values = np.vstack([line.joined("controls"), line.joined("path_multipliers")])
    values = line.at_positions(values, positions).reshape(count, -1)
    trajectories = fit_polynomial(points, values, tuning.max_terms, signatures)
    terminal = np.array([each.terminal_multipliers for each in optima])
    return Basin(
        *optima[0].kind,
        any(each.has_rival for each in optima),
        points.min(axis=1) - tuning.max_extrapolation,
        points.max(axis=1) + tuning.max_extrapolation,
        fitted_steps,
        mesh,
        trajectories,
        fit_polynomial(points, terminal, tuning.max_mesh_terms),
    )


def basins_near(points: Array, labels: Array, neighbours: int) -> Array:
    """By case and basin: whether the case or one of its nearest neighbours is in that basin."""
    is_in = labels[:, None] == np.arange(labels.max() + 1)
    if (labels == labels[0]).all():
        return is_in
    nearest = np.argsort(farness(points, points), axis=1, kind="stable")[:, : neighbours + 1]
    return is_in | is_in[nearest].any(axis=1)
