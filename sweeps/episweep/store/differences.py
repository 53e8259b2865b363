"""How two studies differ in what they mean. Comments, descriptions and spacing mean nothing."""

import hashlib
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, fields

import numpy as np

from episweep_engine import Model, Settings, split_entry
from episweep_engine.formats import TomlDocument

from ..tasks import THRESHOLD
from .catalogue import Catalogue
from .provenance import MODEL_RULES, fingerprint, mapping_in, model_from, settings_from

Attrs = Mapping[str, object]

_MAX_SHOWN = 8
_WORDS = ("name", "description", "source", "time_unit", "labels", "units")
# The rest of a model's fields are its meaning. Definitions and tables count through the formulas
# and series that they went into, and inputs by their values.
_NOT_MEANING = {*_WORDS, "text", "renderer", "time_zero", "tables", "inputs"}
_NOT_MEANING |= {"definitions", "definition_shapes", "shapes", "spans", "has_old_rules"}
_UNORDERED = ("controls", "outputs", "constraints", "infected")


def stored_model(attrs: Attrs, like: Model) -> Model:
    """The model in a result's attributes. Whatever there is to say of it was said when it ran."""
    is_read_alike = like.has_old_rules == (MODEL_RULES not in attrs)
    has_its_text = attrs.get("model_text") == like.text
    if is_read_alike and has_its_text and mapping_in(attrs, "model_tables") == like.tables:
        return like
    return _quietly_parsed(attrs)


def _quietly_parsed(attrs: Attrs) -> Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model_from(attrs)


def same_dynamics(old: Model, new: Model, kept: Collection[str], in_order: bool) -> bool:
    """Whether two models are one, but for the defaults of their inputs. The order of the states
    and of the like moves last digits."""

    def meaning(model: Model) -> dict[str, object]:
        found = {
            f.name: getattr(model, f.name) for f in fields(Model) if f.name not in _NOT_MEANING
        }
        found["kept"] = {
            name: formula
            for name, formula in model.definitions.items()
            if name in kept or split_entry(name)[0] in kept
        }
        if in_order:
            return found | {"states": model.states}
        return found | {name: frozenset(found[name]) for name in _UNORDERED}

    return old is new or meaning(old) == meaning(new)


def reordered(old: Model, new: Model) -> str:
    """For two models that differ in no line."""
    parts = [p for p in ("states", "events", *_UNORDERED) if getattr(old, p) != getattr(new, p)]
    if not parts and old.series != new.series:
        return "model: an older release read its tables by other rules"
    return f"model: its {' and '.join(parts) or 'lines'} are in another order"


def model_differences(stored: Attrs, wanted: Attrs) -> list[str]:
    """As the user wrote them. Whether they matter is for `same_dynamics` to say."""

    def facts(attrs: Attrs) -> dict[str, object]:
        data = TomlDocument(str(attrs.get("model_text")), "<model>").data
        found = dict(_flattened("model", {key: data[key] for key in data if key not in _WORDS}))
        for name, text in _quietly_parsed(attrs).tables.items():
            found[f"table {name}"] = "digest " + hashlib.sha256(str(text).encode()).hexdigest()[:16]
        return found

    old, new = facts(stored), facts(wanted)
    respaced = [k for k in old if "".join(str(old[k]).split()) == "".join(str(new.get(k)).split())]
    return _changes(old | {key: new[key] for key in respaced}, new)


def setting_differences(stored: Attrs, wanted: Attrs) -> list[str]:
    def facts(attrs: Attrs) -> dict[str, object]:
        settings: Settings = settings_from(attrs)
        times = fingerprint(np.array(settings.times)) or "none"
        found = {"task": attrs.get("task"), **asdict(settings)}
        return found | {"times": times, "keep": sorted(settings.keep)}

    old, new = facts(stored), facts(wanted)
    # The rest would follow from these.
    for key, rest in (("task", list(old)), ("keep", ["times"])):
        if old[key] != new[key]:
            old |= {name: new[name] for name in rest if name != key}
    return _changes(old, new)


def run_differences(stored: Attrs, wanted: Attrs) -> list[str]:
    """In the design and the settings."""
    designs = (mapping_in(attrs, "design") for attrs in (stored, wanted))
    return _changes(*designs) + setting_differences(stored, wanted)


def obstacles_to_reuse(
    found: Catalogue, old: Model, wanted: Attrs, new: Model, is_compact: bool
) -> list[str]:
    """Why no case of a store, whose model is `old`, could serve a study, whatever its design."""
    reasons = setting_differences(found.attrs, wanted)
    if settings_from(wanted).pilot:  # a case that was solved alone serves any sweep
        reasons = [each for each in reasons if not each.startswith("pilot:")]
    if not same_dynamics(old, new, settings_from(wanted).keep, in_order=True):
        return (model_differences(found.attrs, wanted) or [reordered(old, new)]) + reasons
    if old.has_old_rules != new.has_old_rules and (change := changed_rule(new, wanted["task"])):
        return [f"an older release solved it. {change}", *reasons]
    if not reasons and found.is_compact and not is_compact:
        return ["compact: was True, is now False, and float32 has too few digits"]
    return reasons


def changed_rule(model: Model, task: object) -> str:
    """What a model's events mean to a task today that they did not to episweep 0.2, if anything."""
    if task == THRESHOLD.name:
        repeats = any(event.every and event.changes for event in model.events)
        return "Today R0 counts pulses that repeat." if repeats and not model.is_periodic else ""
    if any(event.when for event in model.events):
        return "Today a trigger fires at time 0 if its condition holds then."
    return ""


def array_differences(found: Catalogue, wanted: Catalogue) -> list[str]:
    def facts(catalogue: Catalogue) -> dict[str, object]:
        arrays = catalogue.arrays.items()
        return {f"variable {name}": (a.dtype, a.dims, a.layout.shape) for name, a in arrays}

    compact = _changes(*({"compact": each.is_compact} for each in (found, wanted)))
    return compact or _changes(facts(found), facts(wanted))


def listed(lines: list[str]) -> str:
    return "".join(f"  {line}\n" for line in lines[:_MAX_SHOWN])


def _changes(old: Attrs, new: Attrs) -> list[str]:
    return [
        f"{key}: was {old.get(key, 'not set')!s:.150}, is now {new.get(key, 'not set')!s:.150}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def _flattened(path: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _flattened(f"{path}.{key}", each)
    else:
        yield path, value
