"""A result of dask arrays, whose cases are solved when a query needs them.

One layer of the graph runs the blocks, and each variable picks its own array from that. Selecting
from a variable lays new blocks over just the selection, so one point costs one case.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from episweep_engine import Array

from ..reuse.choosing import earlier_stores, held_counts, sources_for, with_earlier_draws
from ..store.chunked import EvenlyChunked
from ..store.files import Location
from ..store.layout import Layout, choose_layout
from ..store.provenance import REUSED
from ..store.schema import Field
from .blocks import BlockRunner
from .jobs import Job, runner_for
from .plan import Plan
from .preparing import prepare
from .queries import halt_of_query, watch_queries

# By trial: what dask takes to cull a block that a query does not need.
_GRAPH_SECONDS = 1e-4

Places = int | range | Array
"""Along one dimension. A single place drops it."""
Solved = tuple[int, Mapping[str, Array]]
"""A block's number, and its arrays unless they went into a store."""


def deferred(plan: Plan, location: Location | None, reuse: Sequence[str]) -> xr.Dataset:
    pending: Sequence[int]
    if location is None:
        earlier = earlier_stores(reuse)
        plan, sources = sources_for(with_earlier_draws(plan, earlier), earlier)
        store, attrs, pending = None, plan.attrs, range(plan.layout.blocks)
    else:
        plan, store, pending, _, sources = prepare(plan, location, reuse, fills=False)
        attrs = store.catalogue.attrs
    reused = sum(held_counts(sources, plan.design, plan.layout, pending))
    reused += store.reused() if store else 0
    runner = BlockRunner(plan.task, plan.schema.fields, plan.layout, store, sources)
    watch_queries()
    graph, variables = _Graph(plan, Job.of(plan, runner)), {}
    for each in plan.schema.fields:
        view = _View(graph, each, tuple(map(range, (*plan.layout.shape, *each.shape))))
        kind = EvenlyChunked if store else Deferred  # a store's blocks are fixed
        variables[each.name] = kind((*plan.schema.sizes, *each.dims), view.array(), each.attrs)
    return xr.Dataset(variables, plan.schema.coords, {**attrs, REUSED: reused})


class Deferred(EvenlyChunked):
    __slots__ = ()

    def isel(
        self, indexers: Mapping[Any, Any] | None = None, missing_dims: Any = "raise", **more: Any
    ) -> Self:
        keys = {**(indexers or {}), **more}
        name, view = getattr(self.data if self.chunks else None, "episweep_view", (None, None))
        # An assignment changes a dask array in place, and gives it a new name.
        if view and name == self.data.name and keys.keys() <= set(self.dims):
            narrower = view.narrowed([keys.get(dim, slice(None)) for dim in self.dims])
            if narrower is not None:
                dims = [dim for dim in self.dims if not _is_place(keys.get(dim))]
                return type(self)(dims, narrower.array(), self.attrs, self.encoding)
        return super().isel(indexers, missing_dims, **more)


def _is_place(key: object) -> bool:
    key = key[()] if isinstance(key, np.ndarray) else key
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


@dataclass(frozen=True)
class _Graph:
    plan: Plan
    job: Job
    _latest: dict[str, da.Array] = field(default_factory=dict)

    def solved(self, places: Sequence[Places]) -> da.Array:
        """An array with a `Solved` for each chunk. It has a first axis besides the design's, since
        a single case has none. The variables of one selection all get the same."""
        name = f"episweep-solve-{tokenize(self.job.token, list(places))}"
        if (known := self._latest.get(name)) is not None:
            return known
        plan, spans = self.plan, [range(at, at + 1) if isinstance(at, int) else at for at in places]
        sizes, layout = dict(zip(plan.schema.sizes, map(len, spans), strict=True)), self.job.layout
        if self.job.location is None:
            # A query on a derived array walks the whole graph and solves one block. These balance.
            most = math.sqrt(math.prod(sizes.values()) * plan.case_seconds / _GRAPH_SECONDS)
            layout = choose_layout(sizes, plan.case_seconds, plan.case_bytes, 1, most_chunks=most)
        arguments: list[object] = []
        for axis, (size, chunk) in enumerate(
            zip((1, *layout.shape), (1, *layout.chunks), strict=True)
        ):
            arguments += [da.arange(size, chunks=chunk), (axis,)]
        varying: dict[str, tuple[int, ...]] = {}
        draws = tuple(plan.design.draws.values())
        every, chunk_sizes = [*spans, *map(range, draws)], (*layout.chunks, *draws)
        for entry, column in plan.design.columns.items():
            axes = varying[entry] = tuple(at for at, size in enumerate(column.shape) if size > 1)
            for axis in axes:
                column = column[(*[slice(None)] * axis, _as_index(every[axis]))]
            column = column.reshape([len(every[axis]) for axis in axes])
            chunks = tuple(chunk_sizes[axis] for axis in axes)
            column = da.from_array(column, chunks, name=f"{name}-{len(varying)}")
            arguments += [column, tuple(axis + 1 for axis in axes)]
        axes = tuple(range(len(spans) + 1))
        solve, meta = partial(_solve, self.job, varying, draws), np.empty((0,) * len(axes), object)
        solved = da.blockwise(
            solve, axes, *arguments, name=name, meta=meta, align_arrays=False, concatenate=True
        )
        self._latest.clear()
        return self._latest.setdefault(name, solved)


@dataclass(frozen=True)
class _View:
    graph: _Graph
    field: Field
    places: tuple[Places, ...]
    """Along every dimension that the whole variable has."""

    def narrowed(self, keys: Sequence[object]) -> "_View | None":
        """With a key for each dimension that is left; None unless all are plain and select some."""
        places, remaining = list(self.places), iter(keys)
        for axis, own in enumerate(self.places):
            if isinstance(own, int):
                continue
            key: Any = next(remaining)
            if _is_place(key):
                places[axis] = int(own[key])
                continue
            is_listed = isinstance(key, list | np.ndarray) and np.ndim(key) == 1
            if not (isinstance(key, slice) or (is_listed and len(key))):
                return None
            places[axis] = narrower = np.asarray(own)[key] if is_listed else own[key]
            if not len(narrower):
                return None
        return replace(self, places=tuple(places))

    def array(self) -> da.Array:
        cases = len(self.places) - len(self.field.shape)
        solved = self.graph.solved(self.places[:cases])
        left = {axis + 1: len(at) for axis, at in enumerate(self.places) if not isinstance(at, int)}
        index: list[int | slice | Array]
        index = [0 if isinstance(at, int) else slice(None) for at in self.places[:cases]]
        index += [at if isinstance(at, int) else _as_index(at) for at in self.places[cases:]]
        array = da.blockwise(
            partial(_pick, self.graph.job, self.field.name, index),
            tuple(left),
            *(solved, tuple(range(solved.ndim))),
            name=f"episweep-pick-{tokenize(solved.name, self.field.name, list(self.places))}",
            align_arrays=False,
            new_axes={axis: size for axis, size in left.items() if axis > cases},
            meta=np.empty((0,) * len(left), self.field.dtype),
        )
        array.episweep_view = array.name, self
        return array


def _as_index(places: range | Array) -> slice | Array:
    if isinstance(places, range):
        return slice(places.start, places.stop if places.stop >= 0 else None, places.step)
    return places


def _solve(
    job: Job,
    varying: Mapping[str, tuple[int, ...]],
    draws: tuple[int, ...],
    _: Array,
    *arrays: Array,
) -> Solved:
    """`arrays` are the block's places along each dimension, and then its columns."""
    runner, count = runner_for(job), len(job.layout.shape)
    extent, block = tuple(map(len, arrays[:count])), 0
    if runner.store:
        block = job.layout.block_at([int(places[0]) for places in arrays[:count]])
    layout = job.layout if runner.store else Layout(extent, extent)
    columns = {
        entry: np.reshape(
            column, [n if at in axes else 1 for at, n in enumerate(extent + draws)] if axes else ()
        )
        for (entry, axes), column in zip(varying.items(), arrays[count:], strict=True)
    }
    outcome = runner.for_query(layout, halt_of_query())(block, columns)
    assert outcome, "no other thread has this block"
    return block, outcome.arrays


def _pick(job: Job, name: str, index: Sequence[int | slice | Array], solved: Any) -> Array:
    while isinstance(solved, list):  # dask nests the chunk once for each axis that is dropped
        (solved,) = solved
    block, arrays = solved
    if arrays:
        values = arrays[name]
    else:
        store = runner_for(job).store
        assert store
        values = store.lazy(name).values[store.catalogue.variables[name].layout.region(block)]
    for axis, key in reversed(list(enumerate(index))):
        values = values[(*[slice(None)] * axis, key, ...)]
    return np.array(values)
