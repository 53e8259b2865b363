"""Whether the default starts find the best basin: each box against a far wider search."""

import time

import numpy as np

import episweep as es

from ..measuring import Cells, scaled
from ..tables import amount
from .catalogue import Problem, load_problems

_WIDE_STARTS = 64
# Ten times the default rtol: a cost that is dearer by more is in another basin.
_SAME_BASIN = 1e-3
# Batches are added until there are this many cases, or a problem has had this long.
_BATCH, _MAX_CASES, _SECONDS = 32, 1024, 40.0
_QUICK = ("epirecipes_vaccine",)


def boxes(scale: float) -> list[Cells]:
    """The problems with constraints, and those that have points because they have two basins."""
    problems = load_problems()
    names = [name for name, each in problems.items() if each.constraint_sizes or each.points]
    return [_row(problems[name], scale) for name in (names if scale >= 0.1 else _QUICK)]


def _row(problem: Problem, scale: float) -> Cells:
    model, most = es.load_model(problem.path), scaled(_MAX_CASES, scale, 4)
    sample = es.sample(problem.box, _MAX_CASES, "sobol", seed=1)
    es.optimize(model, progress=False)
    batches, started = [], time.perf_counter()
    for first in range(0, most, _BATCH):
        cases = sample.isel(sample=slice(first, min(first + _BATCH, most)))
        pair = [es.optimize(model, cases, progress=False, starts=n) for n in (None, _WIDE_STARTS)]
        batches.append([[each[name].values for each in pair] for name in ("status", "cost")])
        if time.perf_counter() - started > _SECONDS:
            break
    statuses, (usual, wide) = np.concatenate(batches, axis=2)
    return Cells({"Problem": f"`{problem.name}`"} | compared(statuses, usual, wide))


def compared(statuses: np.ndarray, usual: np.ndarray, wide: np.ndarray) -> dict[str, str]:
    """`statuses` has a row for each search. A case counts as feasible unless both say it is not."""
    feasible = (statuses != es.Status.INFEASIBLE).any(axis=0)
    ok = statuses[0] == es.Status.OK
    checked = ok & (statuses[1] == es.Status.OK)
    excess = ((usual - wide) / np.maximum(np.abs(wide), 1e-300))[checked]
    cells = {
        "Feasible cases": f"{feasible.sum():,}",
        "`ok`": amount(100 * ok[feasible].mean(), "%"),
    }
    if not len(excess):
        return cells | {"Within 1e-3": "", "Worst": ""}
    within = amount(100 * np.mean(excess <= _SAME_BASIN), "%")
    worst = excess.max(initial=0)
    return cells | {"Within 1e-3": f"{within} of {len(excess):,}", "Worst": f"{worst:.0e}"}
