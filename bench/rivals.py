"""A default simulation against a rival, in whichever of its forms is quickest and still right."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

import episweep as es

from .designs import along_case
from .measuring import Row, best_of, side_by_side

RTOL = 1e-4
PRECISIONS = np.float32, np.float64
TOLERANCES = 10.0 ** -np.arange(2, 13)

Results = Mapping[str, np.ndarray]
Run = Callable[[], Results]


class Form(NamedTuple):
    """A rival in one precision, on its best settings."""

    run: Run
    real: type
    setting: str


def gap(found: Results, exact: Results) -> float:
    """The largest relative error, or NaN if some result is."""
    return np.max(
        [np.abs(np.asarray(found[name]) / each - 1).max() for name, each in exact.items()]
    )


def first_right(make: Callable[[float], Run], settings: Iterable[float], exact: Results):
    """The first of the settings on which a rival is right, or None."""
    with np.errstate(all="ignore"):
        return next((each for each in settings if gap(make(each)(), exact) <= RTOL), None)


def quickest(runs: Iterable[Run]) -> Run:
    return min(runs, key=lambda run: best_of(run)[0])


def race(job: str, model, cases: Results, forms: list[Form], exact: Results) -> Row:
    """The value is against the quickest form. The note also has the one in doubles."""
    design, count = along_case(cases), len(next(iter(cases.values())))

    def ours():
        return es.simulate(model, design, workers=1, progress=False)

    own_gap, *gaps = (gap(run(), exact) for run in (ours, *(each.run for each in forms)))
    assert np.max([own_gap, *gaps]) <= RTOL
    seconds, *others = side_by_side(ours, *(each.run for each in forms))
    best = int(np.argmin(others))
    in_doubles = min(t for t, each in zip(others, forms, strict=True) if each.real is np.float64)
    note = (
        f"{count / seconds:,.0f} and {count / others[best]:,.0f} cases/s, "
        f"in {forms[best].real.__name__}; {in_doubles / seconds:.2f} times its rate in doubles; "
        f"worst errors {own_gap:.0e} and {gaps[best]:.0e}, {forms[best].setting}"
    )
    return Row(job, others[best] / seconds, "times", note)
