"""A few cases from all over a design, solved to time them."""

import math
import time
from typing import NamedTuple

import numpy as np

from episweep_engine import Halt, Halted, Status

from .plan import Plan

# Judgements: a longer pilot gives a steadier estimate, and a slower dry run.
_ENOUGH_CASES = 16
_ENOUGH_SECONDS = 0.25
MAX_SECONDS = 3.0
"""A solve that takes longer is halted."""


class Pilot(NamedTuple):
    case_seconds: float
    statuses: dict[str, int]
    """The count of its cases by status."""
    is_cut_short: bool = False
    """Whether a larger pilot was wanted, and took too long."""


def run_pilot(plan: Plan) -> Pilot | None:
    """The largest pilot that ended in time, or None if even one case did not."""
    plan.task.prepare()
    _solve_drawn(plan, 1)  # the first call loads code
    most = min(plan.layout.block_cases, plan.design.count)
    # Cases share lanes, so one alone overstates the time. A policy fills them with its draws.
    enough, count, last = 1 if plan.design.draws else min(_ENOUGH_CASES, most), 1, None
    while pilot := _solve_drawn(plan, count):
        last, seconds = pilot, count * pilot.case_seconds
        if count == most or (seconds >= _ENOUGH_SECONDS and count >= enough):
            return pilot
        wanted = math.ceil(count * min(1.5 * _ENOUGH_SECONDS / (seconds + 1e-6), 16))
        count = min(max(wanted, enough), most)
    return last._replace(is_cut_short=True) if last else None


def _solve_drawn(plan: Plan, count: int) -> Pilot | None:
    generator = np.random.default_rng(0)
    places = [generator.integers(length, size=count) for length in plan.layout.shape]
    first = np.zeros(count, int)  # a lone policy has draws, and no other axis
    inputs = {
        name: column[None][(first, *(p % n for p, n in zip(places, column.shape, strict=False)))]
        if column.ndim
        else column
        for name, column in plan.design.columns.items()
    }
    started = time.perf_counter()
    try:
        with Halt().heeded_for(MAX_SECONDS):
            status = plan.task.solve(inputs, count)["status"]
    except Halted:
        return None
    seconds, found = time.perf_counter() - started, np.unique(status, return_counts=True)
    statuses = {Status(code).meaning: int(times) for code, times in zip(*found, strict=True)}
    return Pilot(seconds / count, statuses)
