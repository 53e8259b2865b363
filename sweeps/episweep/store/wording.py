"""Labels and units as the attributes of a result, where xarray and the plots look for them."""

import json
from collections.abc import Hashable, Iterable, Mapping

from episweep_engine import Label, Model, label

from .arrays import plain_units

KEY = "labels"
"""The attribute that holds words as JSON: those of a coordinate of names, such as `input`, or of
the entries of a variable that have their own."""


def attrs_of(words: Label) -> dict[str, str]:
    return {"long_name": words.text} | ({"units": plain_units(words.unit)} if words.unit else {})


def name_attrs(model: Model, name: str) -> dict[str, str]:
    return attrs_of(label(model, name))


def key_attrs(texts: Mapping[str, str]) -> dict[str, str]:
    worded = {name: text for name, text in texts.items() if text != name}
    return {KEY: json.dumps(worded)} if worded else {}


def model_key_attrs(model: Model, names: Iterable[str]) -> dict[str, str]:
    return key_attrs({name: label(model, name).text for name in names})


def key_in(attrs: Mapping[Hashable, object]) -> dict[str, str]:
    try:
        return {str(name): str(text) for name, text in json.loads(str(attrs[KEY])).items()}
    except (AttributeError, KeyError, ValueError):  # a user's own attribute may have this name
        return {}
