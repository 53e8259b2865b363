"""A campaign by age and week, against SciPy's SLSQP."""

import shutil
from functools import partial
from itertools import product

import numpy as np

import episweep as es

from .control import PROBLEMS
from .measuring import Row, best_of, in_new_process, peak_bytes, scaled, side_by_side
from .peers.slsqp import Slsqp

_CAMPAIGN = PROBLEMS / "campaign_ten_ages.toml"
_BOX = {"q": (6, 9), "doses": (5000, 15000), "capacity": (1500, 3500)}
_STEPS = (1, 2, 3, 4)
_COST_SIZES = (30, 100, 300, 1000)
_RELATIVE_TOLERANCES = (1e-5, 1e-6, 1e-7)
_TUNING_CASES = 24


def _ours(model, design, **keywords):
    return es.optimize(model, design, workers=1, progress=False, **keywords)


def _fastest_rival(model, cases, costs, compiled):
    """Of the tunings on the fewest steps that get the first costs to 1e-4, the quickest."""
    few = {name: values[:_TUNING_CASES] for name, values in cases.items()}
    for steps in _STEPS:
        rival, fitting = Slsqp(model, list(_BOX), steps), []
        if np.abs(rival.solve(few, 100, 1e-6) / costs[:_TUNING_CASES] - 1).max() > 1e-4:
            continue
        rival = Slsqp(model, list(_BOX), steps, compiled)
        for size, tolerance in product(_COST_SIZES, _RELATIVE_TOLERANCES):
            seconds, found = best_of(partial(rival.solve, few, size, size * tolerance), 1)
            if np.abs(found / costs[:_TUNING_CASES] - 1).max() <= 1e-4:
                fitting.append((seconds, size, size * tolerance))
        if fitting:
            return partial(rival.solve, cases, *min(fitting)[1:]), steps
    raise AssertionError("No tuning of SLSQP agrees with our answers.")


def _shared(count):
    model, draws = es.load_model(_CAMPAIGN), es.sample(_BOX, count, "sobol", seed=0)
    _ours(model, draws.isel(sample=[0, 1]), across="sample")
    before = peak_bytes()
    seconds, found = best_of(lambda: _ours(model, draws, across="sample"), 2)
    assert found["status"] == es.Status.OK
    return seconds, peak_bytes() - before


def campaign(scale):
    model, count = es.load_model(_CAMPAIGN), scaled(256, scale)
    design = es.sample(_BOX, count, "sobol", seed=0)
    ours, cases = _ours(model, design), {name: design[name].values for name in _BOX}
    assert (ours["status"] == es.Status.OK).all()
    costs, rows, solves = ours["cost"].values, [], []
    jobs = {
        f"{count} campaigns by age and week, against SciPy's SLSQP on compiled gradients": True,
        "The same, with the gradients left to CasADi's interpreter": False,
    }
    for job, compiled in jobs.items():
        can_compile = scale >= 0.1 and bool(shutil.which("gcc"))
        rival, steps = _fastest_rival(model, cases, costs, compiled and can_compile)
        gaps = costs / rival() - 1
        assert gaps.max() <= 2e-4
        own, other = side_by_side(partial(_ours, model, design), rival, rounds=3 if compiled else 1)
        note = (
            f"{count / own:,.0f} and {count / other:,.0f} cases/s; {steps} steps a week; our costs "
            f"are {gaps.min():+.0e} to {gaps.max():+.0e} from its"
        )
        rows.append(Row(job, other / own, "times", note))
        solves.append(other / count)

    def worth(seconds):
        return "as long as {:,.1f} and {:,.1f} of those solves".format(*seconds / np.array(solves))

    seconds = best_of(partial(_ours, model, {}), 10)[0]
    rows.append(Row("One campaign alone", 1000 * seconds, "ms", worth(seconds)))
    for draws in sorted({scaled(each, scale, 8) for each in (1000, 4000)}):
        seconds, added = in_new_process(_shared, draws)
        note = f"{worth(seconds)}; {added / 1e9:.2f} GB more memory"
        rows.append(Row(f"One campaign across {draws:,} draws", seconds, "s", note))
    return rows
