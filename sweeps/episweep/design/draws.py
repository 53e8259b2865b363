"""The marks by which a sample is known again, though another machine drew it."""

import zlib

import numpy as np

from episweep_engine import Array

from .labelled import Labelled

_STREAM = ("sampled", "distribution", "sampling", "seed")


def marked(recipe: str, values: Array) -> dict[str, str]:
    """The attribute that ties some draws to a digest of the arguments that gave them."""
    return {"draws": f"{recipe}-{zlib.crc32(np.ascontiguousarray(values, '<f8').data):08x}"}


def recipe_of(array: Labelled) -> str | None:
    """None unless its values are still as they were drawn."""
    recipe = str(array.attrs.get("draws")).partition("-")[0]
    return recipe if marked(recipe, array.values)["draws"] == array.attrs.get("draws") else None


def is_same_stream(one: Labelled, other: Labelled) -> bool:
    return all(key in one.attrs and one.attrs[key] == other.attrs.get(key) for key in _STREAM)
