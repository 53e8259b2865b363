"""A run from start to end: refuse what cannot fit, find what is left, run it, and count."""

import json
import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from episweep_engine import Array, InputError

from .._version import __version__
from ..order.check import Order, check_order
from ..order.sweep import Sweep
from ..store.catalogue import Catalogue, catalogue_for
from ..store.files import Files, Location, files_at
from ..store.protocol import Store
from .blocks import BlockRunner, Outcome
from .plan import Plan
from .progress import Progress, cases, duration, size
from .resources import allowed_memory, worker_bytes
from .tally import Tally


class Executor(Protocol):
    def run(
        self,
        plan: Plan,
        runner: BlockRunner,
        blocks: Sequence[int],
        collect: Callable[[Outcome], None],
    ) -> None:
        """Run every block, and call `collect` on this thread as each ends."""


@dataclass
class Run:
    plan: Plan
    tally: Tally = field(default_factory=Tally)
    arrays: dict[str, Array] = field(default_factory=dict)
    """The whole result, if there is no store."""
    resumed: int = 0
    """Cases that the store already held."""
    seconds: float = 0.0
    order: Order | None = None
    """Checked only if the run is to be told of, and is not one part of several."""

    @property
    def needs_attention(self) -> bool:
        return bool(self.tally.firsts or (self.order and self.order.breaks))

    def summary(self) -> str:
        counts = self.tally.summary(tuple(self.plan.schema.sizes), self.plan.schema.coords)
        earlier = f" ({self.resumed:,} from earlier runs)" if self.resumed else ""
        order = f"\n{self.order.summary()}" if self.order else ""
        return f"{cases(self.tally.cases)}{earlier} in {duration(self.seconds)}: {counts}{order}"


def run_in_memory(plan: Plan, executor: Executor, progress: bool) -> Run:
    needed = plan.design.count * plan.schema.case_bytes
    if needed > worker_bytes(plan) and needed + worker_bytes(plan) > (free := allowed_memory()):
        raise InputError(
            f"The result of {cases(plan.design.count)} needs {size(needed)} of memory, and "
            f"{size(free)} is free. Give a store, such as store='out.zarr', or keep less."
        )
    run = Run(
        plan, arrays={each.name: each.blank(plan.layout.shape) for each in plan.schema.fields}
    )
    runner = BlockRunner(plan.task, plan.schema.fields, plan.layout, None)
    _execute(run, executor, runner, range(plan.layout.blocks), progress)
    if progress:
        sweep = Sweep.of_arrays(plan.schema, run.arrays, plan.attrs)
        run.order = check_order(sweep, plan.design.model)
    return run


def run_into_store(
    plan: Plan,
    location: Location,
    executor: Executor,
    progress: bool,
    part: tuple[int, int] = (1, 1),
) -> Run:
    """Run what the store lacks; part K of N takes every Nth block, from the Kth."""
    files, run = files_at(location), Run(plan)
    try:
        store, pending = _prepare(run, files, part)
    except OSError as error:
        raise InputError(
            f"Cannot write the store {files.location}: {error.strerror or error}. "
            "Choose another place, or mend its permissions or space."
        ) from None
    if pending:
        _warn_of_other_version(store)
        runner = BlockRunner(plan.task, plan.schema.fields, store.catalogue.layout, store)
        _execute(run, executor, runner, pending, progress)
    store.tidy()
    if progress and part[1] == 1:
        run.order = check_order(Sweep.of_store(store), plan.design.model)
    return run


def _prepare(run: Run, files: Files, part: tuple[int, int]) -> tuple[Store, list[int]]:
    plan = run.plan
    wanted = catalogue_for(plan.schema, plan.layout, plan.attrs)
    store = Store.find(files, wanted)
    if store is None:
        refuse_if_no_room(files, wanted, wanted.total_bytes)
        store = Store.claim(files, wanted)
    store = store.furnished(plan.schema.coords)
    layout = store.catalogue.layout
    pending = dict.fromkeys(range(part[0] - 1, layout.blocks, part[1]))
    for block, status in store.finished(list(pending)):
        run.tally.add(Tally.of(layout, block, status))
        del pending[block]
    run.resumed = run.tally.cases
    if pending:
        refuse_if_no_room(files, store.catalogue, len(pending) * store.catalogue.block_bytes)
        files.check_writable()
    return store, list(pending)


def refuse_if_no_room(files: Files, catalogue: Catalogue, needed: int) -> None:
    free = files.free_bytes()
    if free is not None and needed > free:
        raise InputError(
            f"The store for {cases(math.prod(catalogue.layout.shape))} needs {size(needed)} more, "
            f"and the disk of {files.location} has {size(free)} free. Make room, choose another "
            "disk, or keep fewer trajectories, times or cases."
        )


def _warn_of_other_version(store: Store) -> None:
    begun = json.loads(str(store.catalogue.attrs["versions"])).get("episweep")
    if begun != __version__:
        warnings.warn(
            f"episweep {begun} began this store and {__version__} is finishing it, so last "
            "digits may differ from those of one run.",
            stacklevel=2,
        )


def _execute(
    run: Run, executor: Executor, runner: BlockRunner, blocks: Sequence[int], progress: bool
) -> None:
    def collect(outcome: Outcome) -> None:
        for name, values in outcome.arrays.items():
            run.arrays[name][runner.layout.region(outcome.block)] = values
        run.tally.add(outcome.tally)
        bar.advance(outcome.tally.cases)

    started = time.perf_counter()
    total = run.resumed + sum(math.prod(runner.layout.extent(block)) for block in blocks)
    with Progress(total, run.resumed, progress and len(blocks) > 1) as bar:
        executor.run(run.plan, runner, blocks, collect)
    run.seconds = time.perf_counter() - started
