"""What a run costs beyond its kernels: stores, threads, compiling and starting up."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import episweep as es
from episweep_engine.runtime import kernel_runner
from episweep_engine.simulation import runner

from .designs import age_model, varied
from .measuring import STEPS, Row, best_of, scaled
from .simulation import kernel_seconds, our_rate

_TASKS = [
    ("simulation", es.simulate, 4_000_000, {}),
    ("optimal control", es.optimize, 160_000, {"starts": 1}),
]


def _into_store(run, count, workers, **keywords):
    side = max(round(count**0.5), 2)
    design = es.grid(beta=np.linspace(0.5, 0.9, side), sigma=np.linspace(0.2, 0.35, side))
    with tempfile.TemporaryDirectory() as folder:
        options = {"store": folder, "steps": STEPS, "workers": workers, "progress": False}
        seconds, _ = best_of(lambda: run("sveitr", design, **options, **keywords), 1)
        return seconds, sum(path.stat().st_size for path in Path(folder).rglob("c.*"))


def stores(scale):
    """The share of a run on one thread that is spent inside compiled code."""
    inside = []

    def timed(driver):
        def call(*args):
            started = time.perf_counter()
            driver(*args)
            inside.append(time.perf_counter() - started)

        return call

    load = kernel_runner.lane_driver
    runner.lane_driver = kernel_runner.lane_driver = lambda driver, packing: timed(
        load(driver, packing)
    )
    rows = []
    for job, run, count, keywords in _TASKS:
        _into_store(run, count * scale / 20, 1, **keywords)
        inside.clear()
        seconds, _ = _into_store(run, count * scale, 1, **keywords)
        rows.append(
            Row(
                f"A whole run of {job} into a store, against its kernels alone",
                100 * sum(inside) / seconds,
                "%",
            )
        )
    seconds, size = _into_store(es.simulate, 100_000 * scale, 1, keep="all")
    return [
        *rows,
        Row(
            "Simulation into a store with every trajectory kept at 201 times",
            size / seconds / 1e6,
            "MB/s",
        ),
    ]


def workers(scale):
    """The note tells threads that wait for each other from cores that slow each other down."""

    def wall_and_cpu(*arguments, **keywords):
        started = time.process_time()
        return _into_store(*arguments, **keywords)[0], time.process_time() - started

    rows = []
    for job, run, count, keywords in _TASKS:
        _into_store(run, count * scale / 20, 2, **keywords)
        (one, cpu_one), (two, cpu_two) = (
            min(wall_and_cpu(run, count * scale, each, **keywords) for _ in range(2))
            for each in (1, 2)
        )
        note = f"cores {cpu_two / two / 2:.0%} busy; {cpu_two / cpu_one:.2f} times the CPU time"
        rows.append(Row(f"Two workers against one, {job}", one / two, "times", note=note))
    return rows


def in_a_command(*arguments, cache=None):
    environment = os.environ | ({"EPISWEEP_CACHE": cache} if cache else {})
    action = [sys.executable, *arguments]
    return best_of(
        lambda: subprocess.run(action, env=environment, check=True, capture_output=True), 1
    )


_COMPILE = """
import sys, time
import episweep as es
from episweep_engine.control.task import Optimization
from episweep_engine.task import Settings
model = es.load_model(sys.argv[1])
started = time.perf_counter()
Optimization(model, Settings()).prepare()
print(time.perf_counter() - started)
"""


def starting(scale):
    full = scale >= 0.1
    with tempfile.TemporaryDirectory() as folder:
        cache, study, large = (
            folder if full else None,
            Path(folder, "one.toml"),
            Path(folder, "ages.toml"),
        )
        study.write_text('model = "sveitr"\ntask = "optimize"\n')

        first = "import episweep as es; assert es.optimize('sveitr')['status'] == 1"
        seconds, _ = in_a_command("-c", first, cache=f"{folder}/first" if full else None)

        def compiling(model):
            return float(in_a_command("-c", _COMPILE, model, cache=cache)[1].stdout)

        rows = [
            Row(
                "From starting Python to a first optimum of sveitr, with an empty cache",
                seconds,
                "s",
            ),
            Row(
                "First compile of sveitr's optimal control, with an empty cache",
                compiling("sveitr"),
                "s",
            ),
            Row("First compile of the next model, two_dose", compiling("two_dose"), "s"),
        ]
        for groups in (16, 64) if full else ():
            large.write_text(age_model(groups))
            job = f"First compile of {4 * groups} states and {groups} controls"
            rows.append(Row(job, compiling(str(large)), "s"))
        runs = [
            in_a_command("-m", "episweep", "run", study, "-o", f"{folder}/{k}.zarr", cache=cache)[0]
            for k in range(3)
        ]
    rows.append(Row("`episweep run` of one optimal-control case, warm", min(runs), "s"))
    helps = [in_a_command("-m", "episweep", "--help")[0] for _ in range(3)]
    return [*rows, Row("`episweep --help`", min(helps), "s")]


def demo(scale):
    """What `make demo` does after installing, with nothing compiled."""
    if scale < 1:  # it has one size
        return []
    with tempfile.TemporaryDirectory() as folder:
        store, query = (
            f"{folder}/demo.zarr",
            Path(__file__).parents[1] / "scripts" / "demo_query.py",
        )
        times = [
            in_a_command(*each, cache=f"{folder}/cache")[0]
            for each in (
                ("-m", "episweep", "run", "demo", "-o", store),
                (query, store),
                ("-m", "episweep", "report", store, "-o", f"{folder}/report.html"),
            )
        ]
    note = "run {:.0f} s, query {:.0f} s, report {:.0f} s".format(*times)
    return [Row("`make demo` on every core, with an empty cache", sum(times), "s", note)]


def growth(scale):
    count, rows = scaled(2048, scale, 16), []
    for states in (6, 12, 24, 48, 96) if scale >= 0.1 else (6,):
        stages = range(states - 1)
        lines = ["name = 'chain'", "horizon = 100", "parameters.beta = 0.5", "states.S = 0.99"]
        lines += [f"states.I{k} = {0.01 * (k == 0)}" for k in stages]
        lines.append(f"definitions.new = 'beta*S*({'+'.join(f'I{k}' for k in stages)})'")
        lines += [
            "equations.S = '-new'",
            *(f"equations.I{k} = '{f'I{k - 1}' if k else 'new'} - I{k}'" for k in stages),
        ]
        seconds = kernel_seconds(
            es.parse_model("\n".join(lines)), {"beta": np.linspace(0.01, 0.1, count)}, STEPS
        )
        rows.append(
            Row(
                f"A simulation step of a chain of {states} states",
                1e9 * seconds / count / STEPS,
                "ns",
            )
        )
    model = es.load_model("sveitr")
    for steps in 100, 400, 1600, 6400:
        cases = varied(model, scaled(400_000 // steps, scale), factor=1.3)
        rate, _ = our_rate(model, cases, es.optimize, steps=steps, starts=1)
        rows.append(Row(f"Optimal control on {steps:,} steps", 1e6 / rate, "µs a case"))
    return rows


def narrower(scale):
    """Run with numba told to compile for a processor that has AVX2 and no more."""
    model, rows = es.load_model("sveitr"), []
    for job, run, count, keywords in _TASKS if scale >= 0.1 else _TASKS[:1]:
        cases = varied(model, scaled(count // 8, scale), factor=1.3)
        rows.append(
            Row(
                f"Limited to AVX2: {job}",
                our_rate(model, cases, run, steps=STEPS, **keywords)[0],
                "cases/s",
            )
        )
    return rows
