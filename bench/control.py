"""Optimal control on one core: against its peers, and how often it converges."""

import contextlib
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import episweep as es

from .designs import along_case, one_by_one, varied
from .measuring import STEPS, Row, best_of, scaled, side_by_side
from .peers import equations, fatrop, lanes
from .peers.ipopt import Ipopt
from .simulation import our_rate

CONTROLLED = ["sveitr", "sveir_jakarta", "two_dose", "seijr"]
PROBLEMS = Path(__file__).parents[1] / "tests" / "data" / "problems"
# The textbook weight of one half oscillates on these cases, and 0.3 does on a few.
_MAX_SWEEPS, _JAX_WEIGHT = 200, 0.3
_SWEEP_MESHES = 100, 150, 200, 300, 400, 600, 800, 1200, 1600
_TIGHT = {"starts": 8, "rtol": 3e-6}
_MESHES = [100 << doublings for doublings in range(6)]
_WARM = {"warm_start_init_point": "yes"}
_TUNINGS = [_WARM | {"mu_init": 1e-4}, _WARM | {"mu_strategy": "adaptive"}]
# A bang-bang optimum is a poor warm start for an interior-point method.
_BANG_BANG_TUNINGS = [{}, {"mu_strategy": "adaptive"}]


def _ipopt_rate(model, steps, cases):
    """Solves a second once warm, and the answers by name, at the faster tuning that solves all."""
    runs = [
        _timed(Ipopt(model, steps, max_iter=1000, **tuning), cases)
        for tuning in (_BANG_BANG_TUNINGS if model.constraints else _TUNINGS)
    ]
    return max(runs, key=lambda run: (np.isfinite(run[1]["cost"]).all(), run[0]))


def _timed(oracle, cases):
    oracle.solve(cases[-1])
    seconds, answers = best_of(lambda: [oracle.solve(inputs) for inputs in cases], 1)
    return len(cases) / seconds, {
        name: np.array([each[name] for each in answers]) for name in answers[0]
    }


def _sweep(cases, count, steps, tolerance, weight):
    """A run of the batched numba sweep, which returns its results and passes by row and case."""
    starts, parameters, _, uppers = (
        lanes.in_lanes(each[:, :count]) for each in equations.columns(cases)
    )
    return partial(
        lanes.averaged_sweep, starts, parameters, uppers, steps, tolerance, _MAX_SWEEPS, weight
    )


def _jax_rate(cases, count, costs):
    """Timed only on the cases where it converges."""
    from .peers import batched

    passes = _sweep(cases, count, STEPS, 1e-4, _JAX_WEIGHT)()[3]
    # In order of passes, so that no batch waits long for its slowest case.
    chosen = np.argsort(passes)[: (passes < _MAX_SWEEPS).sum()]
    starts, parameters, _, uppers = (each[:, chosen] for each in equations.columns(cases))
    size = min(128, len(chosen))
    batches = [
        [each[:, at : at + size].copy() for each in (starts, parameters, uppers)]
        for at in range(0, len(chosen) - size + 1, size)
    ]
    settings = STEPS, 1e-4, _MAX_SWEEPS, _JAX_WEIGHT
    seconds, found = best_of(
        lambda: np.concatenate([batched.averaged_sweep(*each, *settings) for each in batches]), 2
    )
    np.testing.assert_allclose(found, costs[chosen[: len(found)]], rtol=1e-3)
    return len(found) / seconds


def _fastest_sweep(cases, count, wanted, meshes):
    """The tuning with the least work whose results are within 1e-4 of the rows of `wanted`."""
    for steps in meshes:
        fitting = []
        for tolerance, weight in product((1e-2, 3e-3, 1e-3, 3e-4, 1e-4), (0.15, 0.2, 0.25, 0.3)):
            run = _sweep(cases, count, steps, tolerance, weight)
            found = run()
            if np.abs(found[: len(wanted)] / wanted - 1).max() <= 1e-4:
                work = found[3].reshape(-1, lanes.LANES).max(axis=1).sum()
                fitting.append((work, run, f"{steps} steps, a weight of {weight}"))
        if fitting:
            return min(fitting, key=lambda each: each[0])[1:]
    raise AssertionError("No tuning of the sweep agrees with a close solve.")


def _against_sweep(model, cases, scale):
    count, design, rows = lanes.LANES * scaled(16, scale), along_case(cases), []

    def ours():
        return es.optimize(model, design, workers=1, progress=False)

    result = ours()
    close = es.optimize(model, design.head(case=count), pilot=False, rtol=3e-6, progress=False)
    found, wanted = (
        np.array([each[name][:count] for name in ("cost", "infections", "final_R")])
        for each in (result, close)
    )
    # Two minima may have the same cost to many digits, and yet other outputs.
    errors = np.abs(found / wanted - 1)
    assert errors[0].max() <= 1e-4 and (errors > 1e-4).any(axis=0).mean() <= 0.01
    for what, checked in ("the cost and outputs", wanted), ("the cost alone", wanted[:1]):
        run, tuning = _fastest_sweep(cases, count, checked, _SWEEP_MESHES)
        seconds, others = side_by_side(ours, run, rounds=3)
        rate, peer = int((result["status"] == 1).sum()) / seconds, count / others
        job = f"Optimal control of sveitr, against a batched numba sweep that gets {what} right"
        rows.append(
            Row(job, rate / peer, "times", f"{rate:,.0f} and {peer:,.0f} cases/s; {tuning}")
        )
    return rows


def _fatrop_run(cases, count, steps, compiled):
    """Solves a second once warm, and the costs."""
    starts, parameters, _, uppers = (each[:, :count].T for each in equations.columns(cases))
    chosen = list(zip(starts, parameters, uppers, strict=True))
    # CasADi compiles in the current folder.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solve = fatrop.make_solver(steps, compiled)
    solve(*chosen[-1])
    seconds, found = best_of(lambda: [solve(*each) for each in chosen], 1)
    return count / seconds, np.array(found)


def _against_fatrop(model, cases, scale):
    """On the coarsest even mesh on which its cost matches ours. It is spared the outputs."""
    rate, ours = our_rate(model, cases, es.optimize, repeats=1)
    count = scaled(20, scale)
    for steps in _MESHES:
        costs = _fatrop_run(cases, count, steps, compiled=False)[1]
        if (gap := np.abs(costs / ours["cost"].values[:count] - 1).max()) <= 1e-4:
            break
    assert gap <= 1e-4
    peer = _fatrop_run(cases, count, steps, compiled=scale >= 0.1)[0]
    note = f"{rate:,.0f} and {peer:.1f} cases/s; Fatrop on {steps} steps, within {gap:.0e}"
    return Row("Optimal control of sveitr, against CasADi with Fatrop", rate / peer, "times", note)


def against_peers(scale):
    model = es.load_model("sveitr")
    cases = varied(model, scaled(40_000, scale, 2 * lanes.LANES), factor=1.3)
    rate, ours = our_rate(model, cases, es.optimize, steps=STEPS, starts=1)
    assert (ours["status"] == 1).all()
    costs, few = ours["cost"].values, scaled(40, scale)
    peer, answers = _ipopt_rate(model, STEPS, one_by_one(cases, few))
    np.testing.assert_allclose(answers["cost"], costs[:few], rtol=1e-6)
    others = {"CasADi with IPOPT": peer}
    others["a batched JAX averaged sweep"] = _jax_rate(
        cases, lanes.LANES * scaled(64, scale), costs
    )
    return [Row("Optimal control on 200 steps, from one start", rate, "cases/s")] + [
        Row(f"The same against {name}", rate / peer, "times", note=f"{peer:,.1f} cases/s")
        for name, peer in others.items()
    ]


def _against_ipopt(job, model, cases, scale, meshes=_MESHES, tolerance=1e-4, repeats=1, **keywords):
    """Against IPOPT on the coarsest even mesh on which its answers match ours to `tolerance`."""
    rate, ours = our_rate(model, cases, es.optimize, repeats, **keywords)
    assert (ours["status"] == 1).all()
    chosen = np.linspace(0, ours.sizes["case"] - 1, scaled(5, scale)).astype(int)
    sample = one_by_one({name: values[chosen] for name, values in cases.items()}, len(chosen))
    for steps in meshes:
        peer, answers = _ipopt_rate(model, steps, sample)
        gap = np.max(
            [np.abs(values / ours[name].values[chosen] - 1) for name, values in answers.items()]
        )
        if gap <= tolerance:
            break
    note = f"{rate:,.0f} and {peer:.2f} cases/s; IPOPT on {steps} steps, within {gap:.0e}"
    assert gap <= tolerance, note
    return Row(job, rate / peer, "times", note=note)


def by_default(scale):
    model = es.load_model("sveitr")
    cases = varied(model, scaled(20_000, scale, 2 * lanes.LANES), factor=1.3)
    rows = [*_against_sweep(model, cases, scale), _against_fatrop(model, cases, scale)]
    for name in CONTROLLED if scale >= 0.1 else CONTROLLED[-1:]:
        model = es.load_model(name)
        cases = varied(model, scaled(20_000, scale), factor=1.3)
        job = f"Optimal control of {name}, against CasADi with IPOPT"
        rows.append(_against_ipopt(job, model, cases, scale, repeats=3))
    return rows


def constraints(scale):
    count, rows = scaled(10_000, scale), []
    sweeps = ("lockdown_budget", "budget", (5, 15)), ("flatten_the_curve", "beds", (0.06, 0.14))
    for name, swept, ends in sweeps:
        model, cases = es.load_model(PROBLEMS / f"{name}.toml"), {swept: np.linspace(*ends, count)}
        job = f"{count:,} values of `{swept}` in {name}"
        fixed = {"meshes": [STEPS], "tolerance": 3e-3, "steps": STEPS, "starts": 1}
        rows += [
            # The first run may compile the Newton steps that rescue a few cases.
            _against_ipopt(f"{job}, against IPOPT", model, cases, scale, repeats=2),
            _against_ipopt("The same on 200 steps, from one start", model, cases, scale, **fixed),
        ]
    return rows


def robustness(scale):
    """Every parameter varied by a factor of two either way, with random bounds."""
    rows = []
    for name in CONTROLLED:
        model = es.load_model(name)
        design = along_case(varied(model, scaled(10_000, scale, 8), seed=1))
        usual, eight, textbook = (
            es.optimize(model, design, progress=False, **keywords)
            for keywords in ({}, _TIGHT, {"method": "fbs", "starts": 1, "steps": 400})
        )
        note = f"the averaged sweep: {_share_ok(textbook):.1f}%"
        rows.append(Row(f"{name}: cases `ok`", _share_ok(usual), "%", note=note))
        rows += _against_tighter(model, usual, eight)
    return rows


def limits(scale):
    model = es.load_model(PROBLEMS / "hospital_beds.toml")
    ranges = {"beds": (0.002, 0.008), "beta": (0.35, 0.5)}
    design = es.sample(ranges, n=scaled(1000, scale), seed=1)
    usual, eight = (es.optimize(model, design, progress=False, **each) for each in ({}, _TIGHT))
    solved = (eight["status"] == 1).values
    note = f"the next rows have the {_share_ok(eight):.1f}% that are `ok` at 3e-6"
    return [
        Row(f"{model.name}: cases `ok`", _share_ok(usual), "%", note=note),
        *_against_tighter(model, usual.isel(sample=solved), eight.isel(sample=solved)),
    ]


def _share_ok(result):
    return 100 * float((result["status"] == 1).mean())


def _against_tighter(model, usual, eight):
    name, outputs = model.name, [output.name for output in model.outputs]
    best = 100 * float((usual["cost"] <= eight["cost"] * (1 + 1e-4)).mean())
    same = np.isclose(usual["cost"], eight["cost"], rtol=1e-4, atol=0)
    gap = np.max([abs(usual[each] / eight[each] - 1).values[same] for each in outputs], axis=0)
    note = f"starts disagreed in {100 * float((usual['start_spread'] > 1e-4).mean()):.1f}%"
    return [
        Row(f"{name}: within 1e-4 of the best of eight starts", best, "%", note=note),
        Row(
            f"{name}: of those, every output within 1e-4 of a solve at 3e-6",
            100 * np.mean(gap <= 1e-4),
            "%",
            note=f"worst {gap.max():.1e}",
        ),
    ]
