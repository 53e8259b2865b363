"""What every benchmark shares: the rows it reports, and how it times."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

STEPS = 200


@dataclass(frozen=True)
class Row:
    job: str
    value: float
    unit: str
    note: str = ""


@dataclass(frozen=True)
class Cells:
    """A row of a table that has columns of its own: the text under each heading."""

    cells: dict[str, str]


def best_of(action: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The least seconds that `action` takes, and what it returns. Call it once first to compile."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - started)
    return min(times), result


def side_by_side(*actions: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The least seconds of each, timed in turn so that all meet the machine's moods."""
    times = [[best_of(each, 1)[0] for each in actions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def scaled(count: int, scale: float, least: int = 2) -> int:
    return max(round(count * scale), least)


def in_new_process(action: Callable[..., Any], *arguments: object) -> Any:
    """So that the peak of memory that it reports is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(action, *arguments).result()


def peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # getrusage would count the parent's peak too
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
