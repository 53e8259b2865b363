"""The one dask graph of every run, lazy or not: a task for each block that is to be solved."""

from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from typing import cast

from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import Task
from dask.typing import Key

from episweep_engine import Array

from ..design.checked import cut
from ..store.layout import Layout
from .blocks import Outcome
from .jobs import Job, runner_for
from .queries import halt_of_query


def run_block(job: Job, layout: Layout, block: int, columns: Mapping[str, Array]) -> Outcome:
    runner = runner_for(job)
    return runner(layout, block, columns, halt_of_query() or runner.halt)


class BlockGraph(Layer):
    """A block's key is the graph's name and the block's position, as for a chunk of a dask array.

    A task is made only when dask asks for it, so a query pays for the blocks that it needs.
    """

    has_legacy_tasks = False

    def __init__(
        self,
        name: str,
        job: Job,
        layout: Layout,
        columns: Mapping[str, Array],
        blocks: Sequence[int],
    ) -> None:
        super().__init__()
        self.name, self.job = name, job
        self._layout, self._columns, self._blocks = layout, columns, blocks

    def __len__(self) -> int:
        return len(self._blocks)

    def __iter__(self) -> Iterator[Key]:
        return ((self.name, *self._layout.position(block)) for block in self._blocks)

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and key[0] == self.name

    def __getitem__(self, key: Key) -> Task:
        if key not in self:
            raise KeyError(key)
        block = self._layout.block_at(cast(tuple[int, ...], key)[1:])
        columns = cut(self._columns, self._layout.region(block))
        return Task(key, run_block, self.job, self._layout, block, columns)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Set[Key]:
        return set(self)

    def cull(
        self, keys: set[Key], all_hlg_keys: Collection[Key]
    ) -> tuple[Layer, Mapping[Key, set[Key]]]:
        tasks = {key: self[key] for key in keys if key in self}
        return MaterializedLayer(tasks, self.annotations), {key: set() for key in tasks}
