"""The one dask graph of every run, lazy or not: a task for each block that is to be solved."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence, Set
from typing import TYPE_CHECKING, cast

from dask.highlevelgraph import Layer, MaterializedLayer
from dask.task_spec import Task
from dask.typing import Key

from episweep_engine import Array

from ..design.checked import cut
from ..store.layout import Layout
from .blocks import Outcome
from .jobs import Job, runner_for
from .queries import halt_of_query

if TYPE_CHECKING:
    from episweep_engine.solving import Prior

Columns = Mapping[str, Array]


def run_block(
    job: Job, layout: Layout, block: int, columns: Columns, prior: "Prior | None"
) -> Outcome:
    runner = runner_for(job)
    return runner(layout, block, columns, halt_of_query() or runner.halt, prior)


def try_lesson(job: Job, layout: Layout, block: int, columns: Columns, lesson: "Prior") -> Outcome:
    runner = runner_for(job)
    return runner.try_lesson(layout, block, columns, runner.halt, lesson)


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
        columns: Columns,
        blocks: Sequence[int],
        prior: "Prior | Task | None" = None,
        function: Callable[..., Outcome] = run_block,
    ) -> None:
        """If the `prior` is a task, that is part of the graph, and every block waits for it."""
        super().__init__()
        self.name, self.job = name, job
        self._layout, self._columns, self._blocks = layout, columns, blocks
        self._function, self._first = (
            function,
            {prior.key: prior} if isinstance(prior, Task) else {},
        )
        self._prior = prior.ref() if isinstance(prior, Task) else prior

    def __len__(self) -> int:
        return len(self._first) + len(self._blocks)

    def __iter__(self) -> Iterator[Key]:
        yield from self._first
        for block in self._blocks:
            yield (self.name, *self._layout.position(block))

    def __contains__(self, key: object) -> bool:
        return key in self._first or (isinstance(key, tuple) and key[0] == self.name)

    def __getitem__(self, key: Key) -> Task:
        if key not in self:
            raise KeyError(key)
        if key in self._first:
            return self._first[key]
        block = self._layout.block_at(cast(tuple[int, ...], key)[1:])
        columns = cut(self._columns, self._layout.region(block))
        return Task(key, self._function, self.job, self._layout, block, columns, self._prior)

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Set[Key]:
        return set(self)

    def cull(
        self, keys: set[Key], all_hlg_keys: Collection[Key]
    ) -> tuple[Layer, Mapping[Key, set[Key]]]:
        tasks = {key: self[key] for key in keys if key in self}
        tasks |= self._first if tasks else {}
        needs = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, self.annotations), needs
