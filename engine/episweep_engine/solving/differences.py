"""Derivatives by central differences, for the few things that no adjoint runs through."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..inputs import Array, Inputs, resolve_inputs
from ..model import Model

FINE = 1e-9
"""The accuracy to ask of what is differenced. Over `_NUDGE` it leaves an error of 1e-5 at most."""
# A judgement: truncation, which is its square, is small even where a run amplifies a hundredfold.
_NUDGE = 1e-4
# A judgement: the size that an input of zero counts as.
_SIZE_OF_ZERO = 1e-2


def differences(
    function: Callable[[Inputs], Array],
    here: Array,
    model: Model,
    given: Inputs,
    names: Sequence[str],
    influences: Collection[str],
) -> Array:
    """By case, result and name. `function` gives results by case and result, as `here` has them.

    Where it fails on one side, the other gives the derivative.
    """
    values, slopes = resolve_inputs(model, given), np.zeros((*here.shape, len(names)))
    for column, name in enumerate(names):
        if name in influences:
            nudge = _NUDGE * np.where(values[name] == 0, _SIZE_OF_ZERO, np.abs(values[name]))
            above, below = (function({**given, name: values[name] + by}) for by in (nudge, -nudge))
            if np.isnan(above + below).any():
                here = function(given)
            ahead, behind = above - here, here - below
            both = np.where(np.isnan(ahead + behind), 2 * np.fmin(ahead, behind), above - below)
            slopes[..., column] = both / (2 * np.reshape(nudge, (-1, 1)))
    return slopes
