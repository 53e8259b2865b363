"""How time, memory and files grow with a sweep, and what scheduling a block costs."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import episweep as es
from episweep.design.checked import Design
from episweep.running.driver import run_into_store
from episweep.running.estimate import estimate
from episweep.running.plan import Plan, make_plan
from episweep.running.schedulers import Scheduler, scheduler_for
from episweep.running.trial import run_trial
from episweep.store.layout import Layout

from .measuring import STEPS, in_new_process, peak_bytes


def design(cases: int) -> Any:
    """A grid of sveitr on three inputs, of `cases` cases if that is a power of ten."""
    side = 10 ** (len(str(cases)) // 3)
    return es.grid(
        beta=np.linspace(0.3, 1.2, side),
        sigma=np.linspace(0.1, 0.5, side),
        rI=np.linspace(0.1, 0.2, max(cases // side**2, 1)),
    )


def plan_for(cases: int, task: str = "simulate") -> Plan:
    return make_plan(task, Design(es.load_model("sveitr"), design(cases)), {"steps": STEPS})


def _into_store(cases: int) -> dict[str, Any]:
    plan = plan_for(cases)
    plan.task.prepare()
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        run = run_into_store(plan, folder, scheduler_for(), progress=False)
        seconds = time.perf_counter() - started
        sizes = [path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()]
    if run.tally.firsts or run.tally.cases != plan.design.count:
        raise RuntimeError(run.summary())
    return {
        "cases": plan.design.count,
        "seconds": seconds,
        "microseconds_per_case": 1e6 * seconds / plan.design.count,
        "peak_bytes": peak_bytes(),
        "blocks": plan.layout.blocks,
        "files": len(sizes),
        "bytes": sum(sizes),
    }


def planning(cases: int) -> dict[str, Any]:
    """Checking and laying out a design, and then a whole dry run with its pilot."""
    plan_for(10).task.prepare()
    started = time.perf_counter()
    plan = plan_for(cases)
    planned = time.perf_counter()
    found = estimate(plan, None, None)
    run_trial(plan)
    return {
        "cases": plan.design.count,
        "plan_seconds": planned - started,
        "dry_run_seconds": time.perf_counter() - started,
        "blocks": found.blocks,
        "files": found.files,
    }


class _Idle:
    """A task that solves nothing, so that only the handling of its blocks takes time."""

    def __init__(self, plan: Plan) -> None:
        self._answers = plan.task.solve({}, 1)

    def prepare(self) -> None:
        pass

    def solve(self, inputs: Any, count: int) -> Any:
        return self._answers


def scheduling(blocks: int) -> dict[str, Any]:
    """What a block costs the process that hands it out, and so how many workers it can feed.

    Blocks of one case are run into a store. For threads the cost is the whole time, writing
    included, as all of that shares one interpreter. For dask.distributed it is the CPU time of
    the process that holds the driver and the scheduler; its worker is another process.
    """
    from distributed import Client, LocalCluster

    plan = plan_for(blocks)
    plan = replace(plan, layout=Layout(plan.layout.shape, (1,) * len(plan.layout.shape)))
    costs = {"threads": _block_cost(replace(plan, task=_Idle(plan)), scheduler_for(1))[0]}
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        _block_cost(plan_for(10), scheduler_for(client=client))
        costs["distributed"] = _block_cost(plan, scheduler_for(client=client))[1]
    lengths = {task: _block_seconds(task) for task in ("simulate", "optimize")}
    return {
        "blocks": plan.layout.blocks,
        "seconds_per_block": costs,
        "seconds_of_a_full_block": lengths,
        "limiting_workers": {
            way: {task: round(length / cost) for task, length in lengths.items()}
            for way, cost in costs.items()
        },
    }


def _block_cost(plan: Plan, scheduler: Scheduler) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        run = run_into_store(plan, folder, scheduler, progress=False)
        return run.seconds / plan.layout.blocks, (
            time.process_time() - started
        ) / plan.layout.blocks


def _block_seconds(task: str) -> float:
    """How long a block of a 10^8-case study takes."""
    plan = plan_for(10**8, task)
    return run_trial(plan).case_seconds * plan.layout.block_cases


def measure(cases: int = 10**8) -> dict[str, Any]:
    return {
        "into_store": [in_new_process(_into_store, each) for each in (cases // 10, cases)],
        "planning": planning(10 * cases),
        "scheduling": scheduling(min(cases // 100, 1000)),
    }
