"""Run the benchmarks, each section in a fresh process, and write the results into the docs."""

import argparse
import json
import os
import platform
import subprocess
import sys
from dataclasses import asdict
from importlib import import_module
from importlib.metadata import version
from importlib.util import find_spec

from . import tables

RESULTS = tables.ROOT / "bench" / "results.json"
# The function, its title, and whether it is held to one core.
SECTIONS = {
    "control.by_default": ("Optimal control with default settings", True),
    "control.constraints": ("Constraints", True),
    "learning.sweeps": ("Sweeps that learn", True),
    "plans.campaign": ("A plan by age and week", True),
    "simulation.by_default": ("Simulation with default settings", True),
    "stratified.by_groups": ("Models of many groups", True),
    "control.against_peers": ("Optimal control on a fixed mesh", True),
    "control.robustness": ("Convergence, starts and accuracy", False),
    "control.limits": ("The same under a cap on hospital beds", False),
    "published.boxes": ("Boxes against a far wider search", False),
    "published.problems": ("Published problems", True),
    "rules.table": ("What each rule buys", True),
    "stiffness.by_rate": ("Stiff cases", True),
    "simulation.against_peers": ("Simulation on a fixed mesh", True),
    "simulation.against_the_core": ("The simulation kernel", True),
    "overheads.stores": ("Stores", True),
    "overheads.workers": ("Threads", False),
    "overheads.starting": ("Compiling and starting", False),
    "overheads.demo": ("The demo", False),
    "overheads.growth": ("Growth with states and steps", True),
    "overheads.narrower": ("Narrower vectors", True),
    "large.stores": ("Large sweeps and queries", False),
    "growing.studies": ("Reuse, lazy results, compact stores and stopping", False),
    "large.thresholds": ("Thresholds", True),
    "decisions.posteriors": ("Posteriors", True),
    "decisions.shared_policies": ("One policy for many draws", True),
    "large.analyses": ("Analyses", False),
}
_LIBRARIES = "numba", "casadi", "jax", "diffrax", "heyoka"
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}


def _run_here(section, keywords):
    if SECTIONS[section][1] and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    module, function = section.split(".")
    rows = getattr(import_module(f"bench.{module}"), function)(**keywords)
    print(json.dumps([asdict(row) for row in rows], default=float))


def _run_apart(section, keywords):
    environment = dict(os.environ)
    if section == "overheads.narrower":
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return []
        environment |= _AVX2
    command = [sys.executable, "-m", "bench", "--here", json.dumps(keywords), section]
    done = subprocess.run(
        command, env=environment, cwd=tables.ROOT, stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def _machine():
    from episweep_kernels.simd import cpu

    versions = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES if find_spec(name))
    return (
        f"Measured on {os.cpu_count()} cores of `{cpu.target()[0]}`, with {cpu.register_width()} "
        f"doubles in a vector: Python {platform.python_version()}, {versions}."
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    parser.add_argument(
        "--scale", type=float, default=1.0, help="shrink every size, and write nothing"
    )
    parser.add_argument("--no-write", action="store_true", help="only print the tables")
    parser.add_argument("--here", type=json.loads, help=argparse.SUPPRESS)
    group = parser.add_argument_group("for published.problems alone; each writes nothing")
    group.add_argument("--only", nargs="+", metavar="PROBLEM", help="run these problems")
    group.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each problem")
    return parser


def _keywords(parser: argparse.ArgumentParser, options: argparse.Namespace) -> dict[str, object]:
    """The arguments of each section's function."""
    given = {"names": options.only, "time_limit": options.time_limit}
    keywords = {name: value for name, value in given.items() if value is not None}
    if keywords and options.sections != ["published.problems"]:
        parser.error("--only and --time-limit go after published.problems, with no other section")
    if options.only:
        from .published.catalogue import load_problems

        known = load_problems()
        if unknown := set(options.only) - set(known):
            parser.error(f"unknown problem {unknown.pop()!r}; choose from {', '.join(known)}")
    return keywords | {"scale": options.scale}


def main():
    parser = _parser()
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}; see --help")
    if options.here:
        return _run_here(options.sections[0], options.here)
    keywords = _keywords(parser, options)
    may_write = keywords == {"scale": 1} and not options.no_write
    recorded = json.loads(RESULTS.read_text("utf-8"))
    is_alike = may_write and recorded["machine"] == _machine()
    measured = recorded["sections"] if is_alike else {}
    # The tables name one machine, so another may replace them only as a whole.
    writes = is_alike or (may_write and not options.sections)
    for section in options.sections or SECTIONS:
        title = SECTIONS[section][0]
        measured[title] = _run_apart(section, keywords)
        print(f"\n{title}\n{tables.table(measured[title])}", flush=True)
        if writes:
            ordered = {
                title: measured[title] for title, _ in SECTIONS.values() if measured.get(title)
            }
            results = {"machine": _machine(), "sections": ordered}
            RESULTS.write_text(json.dumps(results, indent=1, ensure_ascii=False) + "\n", "utf-8")
            tables.write(results)


if __name__ == "__main__":
    main()
