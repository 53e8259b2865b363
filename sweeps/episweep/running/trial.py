"""A few cases from all over a design, solved to time them."""

import math
import time
from typing import NamedTuple

import numpy as np

from episweep_engine import Halt, Halted, Status

from ..design.checked import drawn
from .plan import Plan

# Judgements: a longer trial gives a steadier estimate, and a slower dry run.
_ENOUGH_CASES = 16
_ENOUGH_SECONDS = 0.25
MAX_SECONDS = 3.0
"""A solve that takes longer is halted."""


class Trial(NamedTuple):
    case_seconds: float
    statuses: dict[str, int]
    """The count of its cases by status."""
    is_cut_short: bool = False
    """Whether a larger trial was wanted, and took too long."""


def run_trial(plan: Plan) -> Trial | None:
    """The largest trial that ended in time, or None if even one case did not."""
    plan.task.prepare()
    _solve_drawn(plan, 1)  # the first call loads code
    most = min(plan.layout.block_cases, plan.design.count)
    # Cases share lanes, so one alone overstates the time. A policy fills them with its draws.
    enough, count, last = 1 if plan.design.draws else min(_ENOUGH_CASES, most), 1, None
    while trial := _solve_drawn(plan, count):
        last, seconds = trial, count * trial.case_seconds
        if count == most or (seconds >= _ENOUGH_SECONDS and count >= enough):
            return trial
        wanted = math.ceil(count * min(1.5 * _ENOUGH_SECONDS / (seconds + 1e-6), 16))
        count = min(max(wanted, enough), most)
    return last._replace(is_cut_short=True) if last else None


def _solve_drawn(plan: Plan, count: int) -> Trial | None:
    inputs = drawn(plan.design.columns, plan.layout.shape, count)
    solve = plan.learner.solve_plainly if plan.has_pilot else plan.task.solve
    started = time.perf_counter()
    try:
        with Halt().heeded_for(MAX_SECONDS):
            status = solve(inputs, count)["status"]
    except Halted:
        return None
    seconds, found = time.perf_counter() - started, np.unique(status, return_counts=True)
    statuses = {Status(code).meaning: int(times) for code, times in zip(*found, strict=True)}
    return Trial(seconds / count, statuses)
