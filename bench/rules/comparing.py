"""Each switch against the default tuning, on the sweeps in which it acts."""

import sys
import time
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import geometric_mean

import numpy as np
import xarray as xr
from numba.core import event

from episweep_engine import Status, split_entry
from episweep_engine.control.rules import RULES

from ..measuring import Cells
from ..published.verdicts import TOLERANCE
from ..tuned import optimize_with, rules_fired
from .workloads import Workload, workloads

# Devices that search nothing again, and so are no rules; and the fields that turn each off.
DEVICES = {
    "Single precision": {"min_single_rtol": np.inf},
    "Dropping starts that join": {"joining_distance": 0},
    "Starts with one control alone": {"max_solo_starts": 0},
    "Several candidates": {"max_candidates": 1},
    "A first mesh graded by the rates": {"min_steps_to_grade": np.inf},
    "Short first and last steps": {"min_steps_for_opening": np.inf},
    "Graded pieces for implicit steps": {"ungraded_decays": np.inf},
    "Easing the penalty": {"penalty_easing": 1},
    "Stiffness at the bounds": {"stiff_at_bounds": False},
}
# A sweep that takes less than this is timed up to three times, since it may have been disturbed.
_QUICK_SECONDS = 0.3
_RTOL = 1e-4
_TIGHT_RTOL = 3e-6
_WORSE = "flagged", "dearer", "inexact"
_BETTER = "newly `ok`", "cheaper", "newly exact"


@dataclass(frozen=True)
class Trial:
    result: xr.Dataset
    seconds: float
    rules: Counter[str]


@dataclass(frozen=True)
class Baseline:
    """A sweep as it is usually solved, and far more closely if it has outputs to check."""

    workload: Workload
    trial: Trial
    tight: xr.Dataset | None


def _solve(workload: Workload, changes: Mapping[str, object], **keywords: object) -> xr.Dataset:
    tuning, keywords = workload.tuning._replace(**changes), workload.keywords | keywords
    return optimize_with(tuning, workload.model, workload.design, keep=[], **keywords)


def run(workload: Workload, changes: Mapping[str, object]) -> Trial:
    """The time is the least of the runs that compiled nothing."""
    times: list[float] = []
    while not times or (len(times) < 3 and sum(times) < _QUICK_SECONDS):
        started = time.process_time()
        with rules_fired() as rules, event.install_recorder("numba:compiler_lock") as compiling:
            result = _solve(workload, changes)
        if not compiling.buffer:
            times.append(time.process_time() - started)
    return Trial(result, min(times), rules)


def baseline(workload: Workload) -> Baseline:
    has_check = workload.model.outputs and not workload.keywords
    tight = _solve(workload, {}, rtol=_TIGHT_RTOL) if has_check else None
    return Baseline(workload, run(workload, {}), tight)


def _excess(workload: Workload, result: xr.Dataset, reference: xr.Dataset) -> xr.DataArray:
    """By how much each cost is worse than the reference's, for its size."""
    cost = "objective" if "objective" in reference else "cost"
    size = abs(reference[cost]) + TOLERANCE * abs(reference[cost]).max()
    return (result[cost] - reference[cost]) / size * (-1 if workload.model.maximize else 1)


def _is_inexact(usual: Baseline, result: xr.Dataset) -> xr.DataArray:
    """Whether a case is in the basin of the close solve, but has an output that is out by
    `rtol`."""
    is_out, tight = xr.zeros_like(result["status"], bool), usual.tight
    if tight is None:
        return is_out
    for name in {split_entry(each.name)[0] for each in usual.workload.model.outputs}:
        size = abs(tight[name]) + _RTOL * abs(tight[name]).max()
        is_far = abs(result[name] - tight[name]) > _RTOL * size
        is_out |= is_far.any(set(is_far.dims) - set(is_out.dims))
    return is_out & (abs(_excess(usual.workload, result, tight)) <= _RTOL)


def differences(usual: Baseline, other: xr.Dataset) -> Counter[str]:
    """How many cases are worse or better in the other result, and in what way."""
    own = usual.trial.result
    was_ok, is_ok = (each["status"] == Status.OK for each in (own, other))
    was_inexact, is_inexact = (_is_inexact(usual, each) for each in (own, other))
    excess = _excess(usual.workload, other, own)
    worse = was_ok & ~is_ok, excess > TOLERANCE, is_inexact & ~was_inexact
    better = is_ok & ~was_ok, excess < -TOLERANCE, was_inexact & ~is_inexact & is_ok
    counts = (int(cases.sum()) for cases in (*worse, *better))
    return +Counter(dict(zip((*_WORSE, *_BETTER), counts, strict=True)))


def row(name: str, changes: Mapping[str, object], baselines: Sequence[Baseline]) -> Cells:
    """What these changes to the tuning do, over the sweeps whose results they change at all."""
    counts, ratios = {}, {}
    for usual in baselines:
        other = run(usual.workload, changes)
        if not other.result.equals(usual.trial.result):
            # The machine's speed drifts, so a quick sweep is timed again beside the other.
            beside = run(usual.workload, {}) if usual.trial.seconds < 1 else usual.trial
            counts[usual.workload.name] = differences(usual, other.result)
            ratios[usual.workload.name] = other.seconds / beside.seconds
    total = sum(counts.values(), Counter[str]())

    def listed(kinds: Iterable[str]) -> str:
        return ", ".join(f"{total[kind]:,} {kind}" for kind in kinds if total[kind])

    def harm(sweep: str) -> tuple[int, float]:
        return sum(counts[sweep][kind] for kind in _WORSE), ratios[sweep]

    return Cells(
        {
            "Without": name,
            "Sweeps changed": str(len(counts)),
            "Cases worse": listed(_WORSE),
            "Cases better": listed(_BETTER),
            "Time": f"{geometric_mean(ratios.values()):.2f}" if ratios else "",
            "At most": f"{max(ratios.values()):.2f}" if ratios else "",
            "Most harmed": max(counts, key=harm, default=""),
        }
    )


def table(scale: float) -> list[Cells]:
    baselines = [baseline(each) for each in workloads(scale)]
    switches = [(name, changes, baselines) for name, changes in DEVICES.items()]
    for rule in reversed(RULES):
        fired_in = [each for each in baselines if each.trial.rules[rule.name]]
        switches.insert(0, (f"`{rule.name}`", {"rules_off": frozenset([rule.name])}, fired_in))
    rows = []
    for switch in switches:
        rows.append(row(*switch))
        # The table is many minutes away.
        print(*rows[-1].cells.values(), sep=" | ", file=sys.stderr)
    return rows
