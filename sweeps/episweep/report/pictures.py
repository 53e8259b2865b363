"""Figures as images for the page, and the test of whether there is anything to draw."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from episweep_engine import Array, InputError

_DOTS_PER_INCH = 170
_PIXELS_PER_INCH = 96
# Twice the default accuracy: a smaller change may be nothing but error.
_LEAST_CHANGE = 2e-4


class Picture(NamedTuple):
    caption: str
    data: Markup
    """A PNG image in base 64."""
    width: int


def picture(caption: str, draw: Callable[[], Figure]) -> Picture | str:
    """Or a remark on why there is none."""
    image = io.BytesIO()
    try:
        # The figures carry their own notes on failed cases.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            figure = draw()
            figure.savefig(image, format="png", dpi=_DOTS_PER_INCH)
    except InputError as error:
        return f"Not drawn: {caption} {error}"
    if any("missing from font" in str(each.message) for each in caught):
        caption += " Boxes stand for letters that no installed font has."
    width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
    return Picture(caption, Markup(base64.b64encode(image.getvalue()).decode()), width)


def varies(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.size and np.ptp(known) > _LEAST_CHANGE * np.abs(known).max())
