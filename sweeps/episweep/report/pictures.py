"""Figures as images for the page, and the test of whether there is anything to draw."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import NamedTuple

from markupsafe import Markup
from matplotlib.figure import Figure

from episweep_engine import InputError

_DOTS_PER_INCH = 170
_PIXELS_PER_INCH = 96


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
