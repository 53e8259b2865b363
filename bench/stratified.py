"""An SEIR of many groups with a full contact matrix: its simulation, and its compiling."""

import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import episweep as es

from .designs import age_contacts, age_model
from .measuring import Row, scaled
from .overheads import in_a_command
from .rivals import PRECISIONS, TOLERANCES, Form, first_right, quickest, race

# A batch of the rivals' arrays has one of these counts of cases.
_BATCH_SIZES = 64, 256, 1024


def _by_matrix_products(contact, cases, exact):
    from .peers import matrices

    for real in PRECISIONS:
        make = partial(matrices.make_batched, contact, cases, real=real)
        steps = first_right(partial(make, matrices.by_numpy, size=1024), range(8, 200, 2), exact)
        runs = {
            make(solve, steps, size): name
            for solve, name in ((matrices.by_jax, "JAX"), (matrices.by_numpy, "NumPy"))
            for size in _BATCH_SIZES
        }
        best = quickest(runs)
        yield Form(best, real, f"by {runs[best]} on {steps} steps")


def _by_heyoka(contact, cases, exact):
    """Its compact mode compiles at once, and so serves to find the tolerance. Wider batches than
    these take minutes to compile, and are no quicker."""
    from .peers import taylor

    for real, lanes in zip(PRECISIONS, (16, 8), strict=True):
        make = partial(taylor.make_age_simulator, contact, cases, lanes=lanes, real=real)
        tolerance = first_right(partial(make, compact=True), TOLERANCES, exact)
        best = quickest(make(tolerance, compact=each) for each in (True, False))
        yield Form(best, real, f"at its `tol` of {tolerance:.0e}")


def _races(groups, count):
    from .peers import matrices

    model, contact = es.parse_model(age_model(groups)), age_contacts(groups)
    factors = 1.3 ** np.random.default_rng(0).uniform(-1, 1, (3, count))
    cases = {"beta": 0.5 * factors[0], "sigma": 0.25 * factors[1], "gamma": 0.2 * factors[2]}
    exact = matrices.make_batched(contact, cases, matrices.by_jax, 600, 256, np.float64)()
    rivals = {"RK4 with matrix products": _by_matrix_products}
    if find_spec("heyoka"):  # the bench extra installs it on x86-64 Linux alone
        rivals = {"heyoka": _by_heyoka} | rivals
    for name, forms in rivals.items():
        job = f"Simulation of {groups} groups with a contact matrix, against {name}"
        yield race(job, model, cases, [*forms(contact, cases, exact)], exact)


def _first_simulation(groups):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ages.toml")
        path.write_text(age_model(groups))
        script = "import episweep as es, sys; assert es.simulate(sys.argv[1])['status'] == 1"
        cold, warm = (in_a_command("-c", script, path, cache=f"{folder}/c")[0] for _ in range(2))
        note = f"{path.stat().st_size / 1e3:,.0f} kB of text; {warm:.1f} s once compiled"
    job = f"From starting Python to a first simulation of {groups} groups, with an empty cache"
    return Row(job, cold, "s", note)


def by_groups(scale):
    if scale < 0.1:
        return [*_races(4, 1024)]
    rows = [*_races(16, 1024 * scaled(32, scale)), *_races(80, 1024 * scaled(8, scale))]
    return rows + [_first_simulation(groups) for groups in (20, 80, 160, 320)]
