"""Optima on meshes of any size, held so that one operation on arrays serves them all."""

from collections.abc import Sequence

import numpy as np

from ...inputs import Array
from ..remeshing import values_at
from .optimum import Optimum

# A judgement: policies are compared by each control's integral up to this many times.
_SIGNATURE_TIMES = 16


class Line:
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
