"""A result of dask arrays, whose cases are solved when a query needs them.

The graph of blocks is one layer, and each variable picks its own array from that. Selecting from a
variable lays new blocks over just the selection, so one point costs one case.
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
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from episweep_engine import Array, Inputs

from ..design.checked import cut
from ..store.chunked import EvenlyChunked
from ..store.files import Location
from ..store.layout import choose_layout
from ..store.provenance import REUSED
from ..store.schema import Field
from .blocks import BlockRunner
from .graph import BlockGraph
from .jobs import Job, runner_for
from .learning import Course, pool_of
from .plan import Plan
from .preparing import prepare
from .queries import watch_queries
from .reusing import (
    MAX_LOOKED_UP,
    earlier_stores,
    held_count,
    sources_for,
    with_earlier_draws,
)

# By trial: what dask takes to cull a block that a query does not need.
_GRAPH_SECONDS = 1e-4

Places = int | range | Array
"""Along one dimension. A single place drops it."""


def deferred(plan: Plan, location: Location | None, reuse: Sequence[str]) -> xr.Dataset:
    pending: Sequence[int]
    if location is None:
        earlier = earlier_stores(reuse)
        plan, sources = sources_for(with_earlier_draws(plan, earlier), earlier, MAX_LOOKED_UP)
        store, attrs, pending = None, plan.attrs, range(plan.layout.blocks)
    else:
        plan, store, pending, _, sources = prepare(plan, location, reuse, is_lazy=True)
        attrs = store.catalogue.attrs
    attrs = {key: value for key, value in attrs.items() if key != REUSED}
    if (reused := held_count(sources, plan, pending, MAX_LOOKED_UP)) is not None:
        attrs[REUSED] = reused + (store.reused() if store else 0)
    # Nobody watches a query, so slices serve only a store's drafts.
    runner = BlockRunner(plan.task, plan.schema.fields, store, sources, paces=bool(store))
    watch_queries()
    graph, variables = _Selections(plan, Job.of(plan, runner), runner), {}
    for each in plan.schema.fields:
        view = _View(graph, each, tuple(map(range, (*plan.layout.shape, *each.shape))))
        kind = EvenlyChunked if store else Deferred  # a store's blocks are fixed
        variables[each.name] = kind((*plan.schema.sizes, *each.dims), view.array(), each.attrs)
    return xr.Dataset(variables, plan.schema.coords, attrs)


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
class _Selections:
    """The graphs of blocks for the selections from one lazy result."""

    plan: Plan
    job: Job
    runner: BlockRunner
    """The job's runner in this process, which lasts only as long as something holds it."""
    _latest: dict[str, da.Array] = field(default_factory=dict)

    def solved(self, places: Sequence[Places]) -> da.Array:
        """An array whose chunks stand for the blocks, though each is computed as an `Outcome`.
        The variables of one selection all get the same."""
        name = f"episweep-solve-{tokenize(self.job.token, list(places))}"
        if (known := self._latest.get(name)) is not None:
            return known
        plan, spans = self.plan, [range(at, at + 1) if isinstance(at, int) else at for at in places]
        sizes, layout = dict(zip(plan.schema.sizes, map(len, spans), strict=True)), plan.layout
        if self.job.store is None:
            # A query on a derived array walks the whole graph and solves one block. These balance.
            most = math.sqrt(math.prod(sizes.values()) * plan.case_seconds / _GRAPH_SECONDS)
            layout = choose_layout(sizes, plan.case_seconds, plan.case_bytes, 1, most_chunks=most)
        columns = cut(plan.design.columns, [*map(_as_index, spans)])
        # A selection learns from its own cases, when its first block is needed.
        prior = None
        if pool := pool_of(plan, columns, layout.shape):
            course, count = Course.of(plan, self.job), math.prod(layout.shape)
            prior = Task(f"{name}-pilot", _prior, course, pool, count)
        blocks = BlockGraph(name, self.job, layout, columns, range(layout.blocks), prior)
        graph = HighLevelGraph({name: blocks}, {name: set()})
        meta = np.empty((0,) * len(spans), object)
        solved = da.Array(graph, name, layout.chunks, meta=meta, shape=layout.shape)
        self._latest.clear()
        return self._latest.setdefault(name, solved)


@dataclass(frozen=True)
class _View:
    graph: _Selections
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
        left = {axis: len(at) for axis, at in enumerate(self.places) if not isinstance(at, int)}
        index: list[int | slice | Array]
        index = [0 if isinstance(at, int) else slice(None) for at in self.places[:cases]]
        index += [at if isinstance(at, int) else _as_index(at) for at in self.places[cases:]]
        array = da.blockwise(
            partial(_pick, self.graph.job, self.field.name, index),
            tuple(left),
            *(solved, tuple(range(solved.ndim))),
            name=f"episweep-pick-{tokenize(solved.name, self.field.name, list(self.places))}",
            align_arrays=False,
            new_axes={axis: size for axis, size in left.items() if axis >= cases},
            meta=np.empty((0,) * len(left), self.field.dtype),
        )
        array.episweep_view = array.name, self
        return array


def _prior(course: Course, pool: Inputs, count: int) -> object:
    return course.learnt(pool, count).prior


def _as_index(places: range | Array) -> slice | Array:
    if isinstance(places, range):
        return slice(places.start, places.stop if places.stop >= 0 else None, places.step)
    return places


def _pick(job: Job, name: str, index: Sequence[int | slice | Array], outcome: Any) -> Array:
    while isinstance(outcome, list):  # dask nests the chunk once for each axis that is dropped
        (outcome,) = outcome
    if outcome.arrays:
        values = outcome.arrays[name]
    else:
        store = runner_for(job).store
        assert store
        region = store.catalogue.variables[name].layout.region(outcome.block)
        values = store.lazy(name).values[region]
    for axis, key in reversed(list(enumerate(index))):
        values = values[(*[slice(None)] * axis, key, ...)]
    return np.array(values)
