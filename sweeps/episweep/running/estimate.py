"""What a run would take. Nothing is written."""

from collections.abc import Sequence
from dataclasses import dataclass

from episweep_engine import InputError

from ..quantities import cases, duration, size
from ..store.catalogue import catalogue_for
from ..store.files import Location, files_at
from ..store.protocol import Store
from .plan import Plan
from .preparing import refuse_if_no_room
from .resources import PROCESS_BYTES, default_workers, worker_bytes
from .resuming import resumed, without_notes
from .reusing import earlier_stores, held_count, sources_for, with_earlier_draws
from .trial import MAX_SECONDS, Trial


@dataclass(frozen=True)
class Estimate:
    plan: Plan
    """As it would run: a store that is resumed may change it."""
    pending: int
    """Those that are neither finished nor to be reused."""
    reused: int
    blocks: int
    workers: int
    memory: int
    bytes: int
    files: int
    obstacle: str

    def summary(self) -> str:
        count = self.plan.design.count
        left = f", {self.pending:,} of them left to run" if self.pending < count else ""
        left += f", {self.reused:,} to reuse" if self.reused else ""
        blocks = f"{self.blocks:,} block{'s' if self.blocks > 1 else ''}"
        return (
            f"Cases:   {count:,} in {blocks}{left}\n"
            f"Memory:  about {size(self.memory)}\n"
            f"Store:   {size(self.bytes)} in {self.files:,} files\n"
            f"{self.obstacle}"
        ).rstrip()

    def timing(self, trial: Trial | None) -> str:
        if trial is None:
            return f"Time:    over {duration(MAX_SECONDS)} for one case. Run a few to time them"
        seconds = self.pending * trial.case_seconds / self.workers
        threads = f"{self.workers} thread{'s' if self.workers > 1 else ''}"
        counts = ", ".join(f"{count:,} {meaning}" for meaning, count in trial.statuses.items())
        less = ", or a fraction of that if a pilot can predict" if self.plan.has_pilot else ""
        doubt = ". More took too long, so the time is a rough guide" if trial.is_cut_short else ""
        return (
            f"Time:    about {duration(seconds)} on {threads} like this machine's{less}\n"
            f"Trial:   {cases(sum(trial.statuses.values()))} drawn at random: {counts}{doubt}"
        )


def estimate(
    plan: Plan, location: Location | None, workers: int | None, reuse: Sequence[str] = ()
) -> Estimate:
    files = None if location is None else files_at(location)
    own = files.location if files else None
    if store := files and Store.find(files):
        plan, store = resumed(plan, store)
    else:
        plan = with_earlier_draws(without_notes(plan), earlier_stores(reuse, own))
    catalogue = catalogue_for(plan.schema, plan.layout, plan.attrs)
    blocks, pending, obstacle = set(range(plan.layout.blocks)), plan.design.count, ""
    for block, status in store.finished(sorted(blocks)) if store else ():
        blocks.remove(block)
        pending -= status.size
    earlier = earlier_stores(reuse, own) if blocks else []
    reused = held_count(sources_for(plan, earlier)[1], plan, sorted(blocks)) or 0
    if files:
        written = (plan.layout.blocks - len(blocks)) * catalogue.block_bytes
        try:
            refuse_if_no_room(files, catalogue, catalogue.total_bytes - written)
        except InputError as error:
            obstacle = f"A run would be refused. {error}"
    workers = min(workers or default_workers(plan), catalogue.layout.blocks)
    design_bytes = sum(column.nbytes for column in plan.design.columns.values())
    return Estimate(
        plan,
        pending - reused,
        reused,
        catalogue.layout.blocks,
        workers,
        PROCESS_BYTES + design_bytes + workers * worker_bytes(plan),
        catalogue.total_bytes,
        catalogue.file_count,
        obstacle,
    )
