"""Simulation on one core, against its peers and against the core's own limit."""

from collections import Counter
from functools import partial
from importlib.util import find_spec

import numba
import numpy as np
from scipy.integrate import odeint

import episweep as es
from episweep_engine.compiler.tracing import TracePass
from episweep_engine.expressions import TIME, dependents, walk
from episweep_engine.runtime.block import Block
from episweep_engine.simulation.task import Simulation
from episweep_engine.task import Settings
from episweep_kernels.simd.cpu import register_width
from episweep_kernels.simd.rows import allocate, load
from episweep_kernels.simd.vectors import Packing

from .designs import along_case, seasonal_measles, seasonal_sveitr, varied
from .measuring import STEPS, Row, best_of, scaled
from .peers import equations, lanes
from .rivals import PRECISIONS, TOLERANCES, Form, first_right, quickest, race

CHECKED = ["cost", "infections", "final_R"]


def our_rate(model, cases, run=es.simulate, repeats=3, **keywords):
    """Cases a second through the public function, on one thread, and the result."""
    design = along_case(cases)
    run(model, design.isel(case=[0, 1]), progress=False, **keywords)
    seconds, result = best_of(
        lambda: run(model, design, workers=1, progress=False, **keywords), repeats
    )
    return design.sizes["case"] / seconds, result


def _peer_rate(action, count, ours, tolerance=1e-10):
    action()
    seconds, answers = best_of(action, 10)
    for name, answer in zip(CHECKED, np.atleast_2d(answers), strict=False):
        np.testing.assert_allclose(answer[:count], ours[name][:count], rtol=tolerance)
    return count / seconds


def _numba_rate(cases, count, ours):
    arrays = [lanes.in_lanes(each[:, :count]) for each in equations.columns(cases)[:3]]
    return _peer_rate(lambda: lanes.simulate(*arrays, STEPS), count, ours)


def _jax_rate(function, cases, count, ours, tolerance):
    """At the best of several batch sizes, since small batches stay in the cache."""
    arrays, rates = equations.columns(cases)[:3], []
    for size in {min(size, count) for size in (256, 1024, 4096)}:
        batches = [
            [each[:, at : at + size].copy() for each in arrays]
            for at in range(0, count - size + 1, size)
        ]

        def action(batches=batches):
            return np.concatenate([function(*each) for each in batches], axis=-1)

        rates.append(_peer_rate(action, size * len(batches), ours, tolerance))
    return max(rates)


def _odeint_rate(cases, count, ours):
    arrays = [each[:, :count].T.tolist() for each in equations.columns(cases)[:3]]

    def costs():
        return [
            odeint(
                lambda x, t, u=u, q=q: equations.rates(x.tolist(), u, q),
                [*x, 0, 0],
                [0, 100],
                rtol=1e-6,
            )[1, 6]
            for x, q, u in zip(*arrays, strict=True)
        ]

    return _peer_rate(costs, count, ours, 1e-3)


def _kernel_rate(model, cases):
    few = {name: values[:16_384] for name, values in cases.items()}
    return len(few["beta"]) / kernel_seconds(model, few, STEPS)


def against_peers(scale):
    from .peers import batched

    model = es.load_model("sveitr")
    cases = varied(model, scaled(1_000_000, scale, 300), factor=1.3)
    whole, ours = our_rate(model, cases, steps=STEPS)
    rate = _kernel_rate(model, cases)
    few = lanes.LANES * scaled(1024, scale, 4)
    peers = {
        "batched numba": _numba_rate(cases, few, ours),
        "JAX, batched by hand": _jax_rate(
            lambda *a: batched.simulate(*a, STEPS), cases, few, ours, 1e-10
        ),
        "diffrax, Tsit5 at 1e-6": _jax_rate(batched.adaptive, cases, few // 4, ours, 1e-3),
        "SciPy `odeint` at 1e-6": _odeint_rate(cases, scaled(300, scale), ours),
    }
    rows = [
        Row("Simulation on 200 steps", whole, "cases/s"),
        Row("The kernel alone", rate, "cases/s"),
    ]
    rows += [
        Row(f"The kernel against {name}", rate / peer, "times", note=f"{peer:,.0f} cases/s")
        for name, peer in peers.items()
    ]
    return rows


def _against_heyoka(job, model, cases):
    """In each precision, at the loosest tolerance that is right, and the fastest count of lanes."""
    from .peers import taylor

    exact, forms = taylor.make_simulator(model, cases, 1e-13, 8)(), []
    for real in PRECISIONS:
        make = partial(taylor.make_simulator, model, cases, real=real)
        if tolerance := first_right(partial(make, lanes=16), TOLERANCES, exact):
            best = quickest(make(tolerance, lanes) for lanes in (8, 16, 32, 64))
            forms.append(Form(best, real, f"at its `tol` of {tolerance:.0e}"))
    return race(f"Simulation of {job}, against heyoka", model, cases, forms, exact)


def by_default(scale):
    if not find_spec("heyoka"):  # the bench extra installs it on x86-64 Linux alone
        return []
    sveitr, count = es.load_model("sveitr"), 64 * scaled(2048, scale)
    measles, rich = seasonal_measles(), seasonal_sveitr()
    jobs = [
        ("sveitr", sveitr, varied(sveitr, count, factor=1.3)),
        ("sveitr over `beta` alone", sveitr, {"beta": np.linspace(0.21, 1.2, count)}),
        (
            "ten years of seasonal measles",
            measles,
            varied(measles, 64 * scaled(256, scale), factor=1.1),
        ),
        ("sveitr with `cos`, `exp`, `log` and a real power", rich, varied(rich, count, factor=1.3)),
    ]
    return [_against_heyoka(*each) for each in (jobs if scale >= 0.1 else jobs[:1])]


def kernel_seconds(model, cases, steps):
    """The time in the compiled driver and kernel alone, for these cases."""
    task, count = Simulation(model, Settings(steps=steps)), len(next(iter(cases.values())))
    block = Block(task.system, cases, {"status": np.zeros(count, np.uint8)})
    table = block.tabulated(task.derived.trace_rows)
    (group,) = block.groups(block.pending, block.steps_per_piece(steps))
    return best_of(lambda: task.runner.run(table, group), 10)[0]


@numba.njit
def _spin(rows, rounds, with_adds):
    products, sums, factor = load(rows, 12, 1), load(rows + 12, 12, 1), rows[24]
    if with_adds:
        for _ in range(rounds):
            products, sums = products * factor + factor, sums + factor
    else:
        for _ in range(rounds):
            products = products * factor + factor
    rows[0], rows[12] = products, sums


def _peak_operations(rounds):
    """Lane operations a second, at best: fused multiply-adds, alone or beside plain adds."""
    (rows,) = allocate([25], Packing(register_width()))
    rows.array[:] = 0.5
    rates = [
        12 * (1 + adds) / best_of(lambda adds=adds: _spin(rows, rounds, adds), 5)[0]
        for adds in (False, True)
    ]
    return max(rates) * rounds * rows.packing.width


def _operations_in_a_step(tracing: TracePass):
    """The arithmetic that RK4 needs, with a product fused into its only sum, and no checks."""
    system = tracing.system
    states, integrands = tracing.formulas["rates"].results
    changing = dependents([*states, *integrands], [*system.x, TIME])
    nodes = [node for node in walk([*states, *integrands]) if node in changing and node.args]
    uses = Counter([*states, *integrands, *(arg for node in nodes for arg in node.args)])
    fused = sum(
        any(arg.op == "mul" and uses[arg] == 1 for arg in node.args)
        for node in nodes
        if node.op in ("add", "sub")
    )
    return 4 * (len(nodes) - fused) + 7 * len(states) + 4 * len(integrands)


def against_the_core(scale):
    model, count = es.load_model("sveitr"), scaled(8192, scale, 64)
    step = kernel_seconds(model, varied(model, count, factor=1.3), STEPS) / (count * STEPS)
    operations = _operations_in_a_step(Simulation(model, Settings(steps=STEPS)).tracing)
    peak = _peak_operations(scaled(5_000_000, scale))
    note = f"{operations} operations in {step * 1e9:.2f} ns a step; peak {peak / 1e9:.1f} a ns"
    job = "The simulation kernel against the core's peak of vector operations"

    # Over this horizon the infected fall through the subnormal numbers to zero.
    cases = {"horizon": np.full(count // 8, 10_000.0)}
    dying, lasting = (
        kernel_seconds(model, cases | {"beta": beta}, 10_000) for beta in (0.01, 0.678)
    )
    return [
        Row(job, 100 * operations / step / peak, "%", note=note),
        Row(
            "A step of an epidemic that dies out, against one that does not",
            dying / lasting,
            "times",
        ),
    ]
