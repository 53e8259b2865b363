"""The CPUs and memory that this process is really allowed."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from .plan import Plan

# Both sizes are judgements: too high starts fewer threads than fit, and too low runs out of memory.
PROCESS_BYTES = 400 << 20
"""Python, the libraries and the compiler."""

_ENGINE_BYTES = 128 << 20
_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def allowed_cpus() -> int:
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    granted = _from_environment("SLURM_CPUS_PER_TASK") or _from_environment("SLURM_CPUS_ON_NODE")
    return min(own, granted or own, *_cgroup_quotas())


def allowed_memory() -> int:
    """The bytes that this process may still take."""
    limits = list(_cgroup_limits())
    per_cpu = _from_environment("SLURM_MEM_PER_CPU") * _from_environment("SLURM_CPUS_ON_NODE")
    if megabytes := _from_environment("SLURM_MEM_PER_NODE") or per_cpu:
        limits.append(megabytes << 20)
    used = psutil.Process().memory_info().rss
    return max(min([psutil.virtual_memory().available, *(each - used for each in limits)]), 0)


def worker_bytes(plan: Plan) -> int:
    """What one busy thread needs: a block's answers, their copy on the way out, and workspace."""
    return _ENGINE_BYTES + 3 * plan.layout.block_cases * plan.schema.case_bytes


def default_workers(plan: Plan) -> int:
    return max(min(allowed_cpus(), allowed_memory() // worker_bytes(plan)), 1)


def _from_environment(name: str) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _cgroup_limits() -> Iterator[int]:
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((folder / name).read_text())


def _cgroup_quotas() -> Iterator[int]:
    """In whole CPUs, rounded up."""
    for folder in _cgroups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = [word for name in names for word in (folder / name).read_text().split()]
                quota, period = map(int, words)
                if quota > 0:
                    yield -(-quota // period)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folder of this process's group and of each above it, in either version of cgroups.
    The kernel enforces the limits of all."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            # Version 1 mounts a controller under its own name, or with those that share its tree.
            for mount in {controllers, controllers and controller}:
                yield from (_CGROUPS / mount / each for each in (own, *own.parents))
