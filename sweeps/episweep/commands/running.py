"""`episweep run`."""

import shlex
from argparse import Namespace

from episweep_engine import InputError

from ..running import clusters
from ..running.driver import run_into_store
from ..running.estimate import estimate
from ..running.reusing import locations
from ..running.schedulers import scheduler_for
from ..running.trial import run_trial
from ..study import load_study


def run(arguments: Namespace) -> None:
    study = load_study(arguments.study, arguments.compact, arguments.output or None)
    reuse = locations([*arguments.reuse, *study.reuse])
    store, workers = arguments.output or study.store, arguments.workers or study.workers
    scheduler = scheduler_for(workers)
    if arguments.cluster:
        scheduler = clusters.read_cluster(arguments.cluster)
    elif arguments.scheduler:
        scheduler = clusters.Address(arguments.scheduler)
    part, parts = arguments.part
    if arguments.dry_run:
        threads = scheduler.threads if isinstance(scheduler, clusters.Queue) else workers
        found = estimate(study.plan, store, threads, reuse)
        print(found.summary(), flush=True)
        print(found.timing(run_trial(found.plan)))
        if parts > 1:
            print(f"These figures are for all {parts} parts together.")
        return
    if not study.compute:
        raise InputError(
            f"{arguments.study} has compute = false, so only a query solves its cases. Pass it to "
            "episweep.run in Python, or remove that line to solve them all."
        )
    if store is None:
        raise InputError("Say where the results go, such as: -o out.zarr")
    done = run_into_store(study.plan, store, scheduler, True, arguments.part, reuse)
    if parts > 1:
        blocks = done.plan.layout.blocks
        idle = f"nothing to do, as the study's blocks are all in the first {blocks}"
        print(f"Part {part}/{parts}: {done.summary() if part <= blocks else idle}")
        print(f"For all the parts, see: episweep status {shlex.quote(store)}")
    else:
        print(done.summary())
        print(
            f"Open with episweep.open_store({store!r}), "
            f"or see: episweep report {shlex.quote(store)} -o report.html"
        )
