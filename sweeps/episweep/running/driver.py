"""A run from start to end: refuse what cannot fit, find what is left, run it, and count."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from episweep_engine import Array, InputError, Inputs

from ..order.check import Order, check_order
from ..order.sweep import Sweep
from ..quantities import cases, duration, size
from ..store.files import Location
from ..store.protocol import Store
from ..store.provenance import PILOT, REUSED, versions_in
from .blocks import BlockRunner, Outcome
from .learning import learnt_in, pool_of
from .mending import Result, mend
from .plan import Plan
from .preparing import prepare
from .progress import Progress
from .record import record_of, told
from .resources import allowed_memory, worker_bytes
from .reusing import MAX_LOOKED_UP, earlier_stores, held_count, sources_for, with_earlier_draws
from .schedulers import Local, Scheduler
from .session import Session
from .tally import Tally

if TYPE_CHECKING:
    from episweep_engine.solving import Learnt

_OTHER_WORDS = (
    "\nThe store keeps the labels and units that it began with. For the new ones, run into a new "
    "store with this one as `reuse` (--reuse), which solves nothing again."
)


@dataclass
class Run:
    plan: Plan
    tally: Tally = field(default_factory=Tally)
    arrays: dict[str, Array] = field(default_factory=dict)
    """The whole result, if there is no store."""
    store: Store | None = None
    resumed: int = 0
    """Cases that the store already held."""
    reused: int = 0
    """Cases that this run copied from other stores."""
    seconds: float = 0.0
    was_shown: bool = False
    """Whether it ran long enough for its progress to be told."""
    order: Order | None = None
    """Checked once the result is whole, if the sweep learns or the run is to be told of."""
    learnt: "Learnt | None" = None
    out_of_order: int = 0
    """The cases that were out of order before any was mended."""
    has_other_words: bool = False
    """Whether the store's labels or units are not those of the model that was given."""

    @property
    def needs_attention(self) -> bool:
        return bool(self.tally.firsts or (self.order and self.order.breaks))

    @property
    def record(self) -> dict[str, str]:
        """The result's attribute `pilot`, if it learnt anything."""
        has_learnt = self.learnt or self.out_of_order
        return {PILOT: record_of(self.learnt, self.out_of_order)} if has_learnt else {}

    def summary(self) -> str:
        schema = self.plan.schema
        counts = self.tally.summary(
            tuple(schema.sizes), schema.coords, has_draws=bool(schema.draws)
        )
        parts = {"from earlier runs": self.resumed, "reused": self.reused}
        earlier = ", ".join(f"{count:,} {what}" for what, count in parts.items() if count)
        earlier = earlier and f" ({earlier})"
        order = f"\n{self.order.summary()}" if self.order else ""
        notes = (
            "".join(f"\n{line}" for line in told(self.record))
            + order
            + (_OTHER_WORDS if self.has_other_words else "")
        )
        return f"{cases(self.tally.cases)}{earlier} in {duration(self.seconds)}: {counts}{notes}"


def run_in_memory(
    plan: Plan, scheduler: Scheduler, progress: bool, reuse: Sequence[str] = ()
) -> Run:
    needed = plan.design.count * sum(each.case_bytes for each in plan.schema.fields)
    if needed > worker_bytes(plan) and needed + worker_bytes(plan) > (free := allowed_memory()):
        raise InputError(
            f"The result of {cases(plan.design.count)} needs {size(needed)} of memory, and "
            f"{size(free)} is free. Give a store, such as store='out.zarr', keep less, or pass "
            "compute=False to solve only the cases that you look at."
        )
    earlier = earlier_stores(reuse)
    plan = with_earlier_draws(plan, earlier)
    is_alone = isinstance(scheduler, Local) and scheduler.workers_for(plan) == 1
    plan = plan.for_one_worker() if is_alone and plan.layout.blocks > 1 else plan
    plan, sources = sources_for(plan, earlier)
    fields = plan.schema.fields
    run = Run(plan, arrays={each.name: each.blank(plan.layout.shape) for each in fields})
    runner = BlockRunner(plan.task, fields, None, sources, progress or not is_alone)

    def read(block: int) -> dict[str, Array]:
        return {name: each[plan.layout.region(block)] for name, each in run.arrays.items()}

    def check() -> Order | None:
        return check_order(Sweep.of_arrays(plan.schema, run.arrays, plan.attrs), plan.design.model)

    blocks = range(plan.layout.blocks)
    with Session(plan, scheduler, runner, len(blocks)) as session:
        _execute(run, session, runner, blocks, progress)
        # What is read is a view, so there is nothing more to write.
        _check(
            run, session, Result(None, check, read, lambda block, arrays: None), blocks, progress
        )
    run.plan = replace(plan, attrs={**plan.attrs, REUSED: run.reused, **run.record})
    return run


def run_into_store(
    plan: Plan,
    location: Location,
    scheduler: Scheduler,
    progress: bool,
    part: tuple[int, int] = (1, 1),
    reuse: Sequence[str] = (),
) -> Run:
    """Run what the store lacks; part K of N takes every Nth block, from the Kth."""
    ready = prepare(plan, location, reuse, part)
    given, used = plan.design.model, ready.plan.design.model
    plan, store = ready.plan, ready.store
    run = Run(plan, ready.tally, resumed=ready.tally.cases)
    run.has_other_words = (given.labels, given.units) != (used.labels, used.units)
    runner = BlockRunner(plan.task, plan.schema.fields, store, ready.sources)

    def check() -> Order | None:
        return check_order(Sweep.of_store(store), plan.design.model)

    with Session(plan, scheduler, runner, len(ready.pending), (part[0] - 1) / part[1]) as session:
        if ready.pending:
            _execute(run, session, runner, ready.pending, progress)
            # Another version that signed at the same moment may have written over this one.
            store = store.signed(versions_in(plan.attrs))
        if store.unfinished(own := range(part[0] - 1, plan.layout.blocks, part[1])):
            raise InputError(
                f"{store.files.location} has lost blocks that were finished, as when a store is "
                "deleted and begun again during a run. Run again to finish it."
            )
        # Of several parts, whichever finds the store whole checks it.
        if part[1] == 1 or not store.unfinished(range(plan.layout.blocks)):
            run.learnt = run.learnt or learnt_in(store)
            result = Result(store, check, store.read_block, store.write_block)
            _check(run, session, result, own, progress)
            store = store.signed([], **run.record)
            if part[1] > 1 and not (run.order and run.order.breaks):
                run.order = None  # a part's count is not that of the whole
    store.tidy()
    run.store = store.afresh()
    return run


def _execute(
    run: Run, session: Session, runner: BlockRunner, blocks: Sequence[int], progress: bool
) -> None:
    started, plan = time.perf_counter(), run.plan
    finished: set[int] = set()
    begun: dict[int, int] = {}
    """The cases done in each slow block, as it last said."""

    def collect(outcome: Outcome) -> None:
        finished.add(outcome.block)
        # dask holds on to every outcome until the end, so its arrays are taken out of it.
        while outcome.arrays:
            name, values = outcome.arrays.popitem()
            run.arrays[name][plan.layout.region(outcome.block) or ...] = values
        run.tally.add(outcome.tally)
        run.reused += outcome.reused

    def cases_done() -> int:
        return run.tally.cases + sum(n for at, n in begun.copy().items() if at not in finished)

    runner.on_slice = begun.__setitem__
    total = run.resumed + sum(math.prod(plan.layout.extent(block)) for block in blocks)
    with Progress(total, run.resumed, progress and total > 1) as bar, bar.following(cases_done):
        run.learnt = session.learnt(_pool(plan, runner))
        session.solve(blocks, run.learnt.prior if run.learnt else None, collect)
    run.seconds, run.was_shown = time.perf_counter() - started, bar.has_spoken


def _pool(plan: Plan, runner: BlockRunner) -> Inputs | None:
    """There is none if so many cases are reused that the rest are too few for a pilot."""
    pool = pool_of(plan, plan.design.columns, plan.layout.shape)
    if pool and runner.sources:
        reused = held_count(runner.sources, plan, range(plan.layout.blocks), MAX_LOOKED_UP) or 0
        return pool if plan.learner.pool_size(plan.design.count - reused) else None
    return pool


def _check(run: Run, session: Session, result: Result, blocks: range, progress: bool) -> None:
    """The order check. A sweep that learns mends what that finds, and so always makes it.

    The run's count is of these `blocks`.
    """
    plan, started = run.plan, time.perf_counter()
    if not plan.learns:
        run.order = result.check() if progress else None
        return
    prior = run.learnt.prior if run.learnt else None
    run.order, run.out_of_order = mend(plan, result, session, prior)
    if run.out_of_order:
        run.seconds += time.perf_counter() - started
        run.tally = Tally()
        for block in blocks:
            run.tally.add(Tally.of(plan.layout, block, result.read(block)["status"]))
