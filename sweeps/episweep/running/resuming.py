"""A study as a store has it, where the two mean the same.

The store's own model text and values are then the ones that run, so that it ends as one run would.
"""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from episweep_engine import EXACT_POLICY, Array, InputError, Model, Settings

from ..design.axes import as_typed
from ..design.draws import is_same_stream, marked, recipe_of
from ..design.labelled import Arrays, Labelled
from ..design.notes import is_note
from ..store import differences
from ..store.catalogue import catalogue_for
from ..store.protocol import Store
from ..store.provenance import MODEL_RULES, settings_from
from .plan import Plan

# Judgements, of how far two CPUs can differ: after a few calls of exp and log, and in a quantile.
_ROUNDING, _ROUNDING_OF_DRAWS = 1e-14, 1e-12
# A judgement: ample for the run that claimed a store to write its coordinates.
_CREATION_SECONDS = 20


def resumed(plan: Plan, store: Store) -> tuple[Plan, Store]:
    """The plan that finishes a store. If that holds another study, raises with the difference."""
    plan = without_notes(plan, store.catalogue.coords)
    if plan.carries_policy and EXACT_POLICY.name not in store.catalogue.variables:
        # Stores of 0.2 and before have no place for it.
        plan = plan.redone(plan.design.model, plan.design.given, plan.settings, False)
    if store.catalogue.attrs.get("design") != plan.attrs["design"]:
        store = _once_created(store, plan)
        plan = with_stored_values(plan, store, resuming=True)
    stored = store.catalogue.attrs
    model = differences.stored_model(stored, plan.design.model)
    settings = _settings_like(plan.settings, settings_from(stored))
    if MODEL_RULES not in stored:  # it is finished as it was begun, with each case alone
        settings = replace(settings, pilot=settings_from(stored).pilot)
    is_alike = _is_alike(model, plan)
    if is_alike and (model is not plan.design.model or settings != plan.settings):
        with suppress(InputError):  # the design sets an input that is new, as is said below
            plan = plan.redone(model, plan.design.given, settings)
    changes = differences.run_differences(stored, plan.attrs)
    if not is_alike:
        in_model = differences.model_differences(stored, plan.attrs)
        changes = (in_model or [differences.reordered(model, plan.design.model)]) + changes
    wanted = catalogue_for(plan.schema, plan.layout, plan.attrs)
    if changes := changes or differences.array_differences(store.catalogue, wanted):
        may_serve = not differences.obstacles_to_reuse(
            store.catalogue, model, plan.attrs, plan.design.model, wanted.is_compact
        )
        reuse = ", and give this one as `reuse` (--reuse) to copy the cases that the two share"
        raise InputError(
            f"{store.files.location} holds a different study:\n{differences.listed(changes)}"
            f"Undo the change to resume it. Or choose a new store{reuse * may_serve}."
        )
    return replace(plan, layout=store.catalogue.layout), store


def without_notes(plan: Plan, stored: Collection[str] = ()) -> Plan:
    """The plan for a store. It keeps only those notes that are `stored` already."""
    notes = {
        label
        for label, each in plan.design.labels.items()
        if is_note(label, each.dims, each.attrs) and plan.schema.name_of(label) not in stored
    }
    given = {label: each for label, each in plan.design.given.items() if label not in notes}
    return plan.redone(plan.design.model, given, plan.settings) if notes else plan


def _once_created(store: Store, plan: Plan) -> Store:
    """Parts that start together on unlike CPUs must wait to see the values of the first."""
    wanted, until = catalogue_for(plan.schema, plan.layout, plan.attrs), time.monotonic()
    if not differences.array_differences(store.catalogue, wanted):
        until += _CREATION_SECONDS
    while not store.catalogue.is_ready and time.monotonic() < until:
        time.sleep(0.1)
        store = store.afresh()
    return store


def _is_alike(old: Model, plan: Plan) -> bool:
    new, columns = plan.design.model, plan.design.columns
    return differences.same_dynamics(old, new, plan.settings.keep, in_order=False) and all(
        old.inputs[name] is new.inputs[name]
        or (name in columns and not np.isnan(columns[name]).any())
        for name in old.inputs.keys() & new.inputs.keys()
    )


def _settings_like(own: Settings, stored: Settings) -> Settings:
    if sorted(own.keep) == sorted(stored.keep):
        own = replace(own, keep=stored.keep)
    if _are_close(np.array(own.times), np.array(stored.times), _ROUNDING):
        own = replace(own, times=stored.times)
    return own


def with_stored_values(plan: Plan, store: Store, resuming: bool) -> Plan:
    """The plan with a store's values, where only the machine that computed its own has made them
    differ. Unless it is `resuming`, that goes for the draws of a sample alone."""
    taken: Arrays = {}
    for label, own in plan.design.given.items():
        may_differ = own.values.dtype.kind == "f" and (resuming or "draws" in own.attrs)
        if may_differ and (name := plan.schema.name_of(label)) in store.catalogue.coords:
            dims, values, attrs = store.lazy(name, forgives=True)
            if values.dtype.kind == "f" and dims == tuple(map(plan.schema.name_of, own.dims)):
                stored = Labelled(dims, values[(slice(None),) * len(dims)], attrs)
                if (better := _as_stored(own, stored, resuming)) is not None:
                    taken[label] = better
    if not taken:
        return plan
    return plan.redone(plan.design.model, plan.design.given | taken, plan.settings)


def _as_stored(own: Labelled, stored: Labelled, resuming: bool) -> Labelled | None:
    if own.values.ndim == 1 and is_same_stream(own, stored):
        count = min(own.values.size, stored.values.size)
        first, theirs = own.values[:count], stored.values[:count]
        if np.array_equal(first, theirs):
            return None
        recipe, size = recipe_of(own), float(np.median(np.abs(first)))
        # Another SciPy may draw quite other numbers from one recipe.
        if recipe and (
            recipe == recipe_of(stored) or _are_close(first, theirs, _ROUNDING_OF_DRAWS, size)
        ):
            values = np.concatenate([theirs, own.values[count:]])
            return own._replace(values=values, attrs={**own.attrs, **marked(recipe, values)})
    if resuming and own.values.shape == stored.values.shape:
        values = np.where(np.isnan(own.values), np.nan, stored.values)
        is_same = np.array_equal(own.values, values, equal_nan=True)
        if not is_same and (
            _are_close(own.values, values, _ROUNDING)
            or (values.ndim == 1 and np.array_equal(own.values, as_typed(values)))
        ):
            return own._replace(values=values)
    return None


def _are_close(own: Array, other: Array, share: float, size: float = 0.0) -> bool:
    is_alike = own.shape == other.shape
    return is_alike and np.allclose(own, other, rtol=share, atol=share * size, equal_nan=True)
