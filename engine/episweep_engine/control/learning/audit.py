"""The comparison of cases that were solved a quick way with the same cases solved in full."""

from typing import NamedTuple

import numpy as np

from ...inputs import Array
from ...runtime.tuning import PilotTuning
from ..traits import Traits
from .optimum import Optima


class Findings(NamedTuple):
    """What the quick way did to those cases."""

    is_missed: Array
    """By case, whether it is dearer than in full."""
    is_better: Array
    share_in_worse_basins: float
    """That of the full solves which it has beaten by far."""
    more_care: float
    """The factor by which its errors are too large to be safe, or else 1."""
    share_of_work: float
    """Its work over that of the full solves. A case that fails counts as two of those."""


def compare(traits: Traits, quick: Optima, full: Optima) -> Findings:
    """At least one full solve must have an optimum."""
    tuning, rtol = traits.tuning.pilot, traits.settings.rtol
    excess, errors = _gaps(tuning, quick, full)
    is_missed, is_better = excess > tuning.same_cost * rtol, excess < -tuning.same_cost * rtol
    largest, usual = np.quantile(np.r_[0.0, errors[~(is_missed | is_better)] / rtol], [1.0, 0.99])
    pairs = [(one, other) for one, other in zip(quick, full, strict=True) if other]
    work = sum(one.work if one else 2 * other.work for one, other in pairs)
    return Findings(
        is_missed,
        is_better,
        float(np.mean(excess < -traits.same_cost)),
        float(max(largest / tuning.max_error, usual / tuning.max_usual_error, 1.0)),
        work / sum(other.work for _, other in pairs),
    )


def _gaps(tuning: PilotTuning, quick: Optima, full: Optima) -> Array:
    """By what share each case is dearer than its full solve, and its results' largest error.

    One that did not settle would have gone the full way.
    """
    floors = tuning.negligible_output * np.max([each.sizes for each in full if each], axis=0)
    floors[0], found = 0.0, np.zeros((2, len(full)))
    for case, (one, other) in enumerate(zip(quick, full, strict=True)):
        if one and other:
            gaps = (one.results - other.results) / np.maximum(other.sizes, floors)
            found[:, case] = gaps[0], np.abs(gaps).max()
        elif one:
            found[0, case] = -np.inf
    return found
