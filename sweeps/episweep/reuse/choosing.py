"""Which earlier stores a study can draw on, and the reason for each that it cannot."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from episweep_engine import Array, InputError, warn

from .._version import __version__
from ..design.checked import Design
from ..running.plan import Plan
from ..running.resuming import with_stored_values
from ..store.differences import listed, model_differences, run_differences
from ..store.files import files_at
from ..store.layout import Layout
from ..store.protocol import Store
from ..store.provenance import fingerprint, other_releases, versions_in, with_versions
from .source import Source, Unfit

_NOT_NESTED = {"lhs": "A Latin hypercube", "random": "A random sample"}
_SAME_DRAWS = "Keep the sample's method and seed, and its ranges in their order."


def locations(reuse: object) -> tuple[str, ...]:
    """The keyword's value as a list of places, each once."""
    if reuse is None:
        return ()
    given = [reuse] if isinstance(reuse, str | os.PathLike) else reuse
    if not isinstance(given, list | tuple) or not all(
        isinstance(each, str | os.PathLike) and each != "" for each in given
    ):
        shown = "a Dataset" if hasattr(reuse, "data_vars") else f"{reuse!r:.60}"
        raise InputError(f"reuse is {shown}. Give the path or URL of a store, or a list of them.")
    return tuple(dict.fromkeys(files_at(each).location for each in given))


def earlier_stores(places: Iterable[str], own: str | None = None) -> list[Store]:
    try:
        return [Store.existing(each) for each in places if each != own]
    except (InputError, OSError) as error:
        raise InputError(f"reuse: {error}") from None


def with_earlier_draws(plan: Plan, stores: Sequence[Store]) -> Plan:
    for store in reversed(stores):
        plan = with_stored_values(plan, store, resuming=False)
    return plan


def sources_for(plan: Plan, stores: Sequence[Store]) -> tuple[Plan, list[Source]]:
    """Those that hold any of its cases, and the plan with their versions on record.

    The user is told of the others.
    """
    sources = []
    for store in stores:
        location = store.files.location
        try:
            source = Source(store, plan.task, plan.attrs, plan.schema.fields)
            if not any(held_counts([source], plan.design, plan.layout, range(plan.layout.blocks))):
                raise Unfit(*_other_inputs(source, plan))
        except (Unfit, InputError) as error:
            warn(f"Nothing is reused from {location}:\n{listed(list(error.args))}".rstrip())
            continue
        sources.append(source)
        plan = replace(plan, attrs=with_versions(plan.attrs, versions_in(store.catalogue.attrs)))
        if releases := other_releases(store.catalogue.attrs):
            warn(
                f"episweep {', '.join(releases)} solved cases of {location}, so the copies may "
                f"differ from what {__version__} would find."
            )
        if unsure := [name for name, followed in source.followers.items() if followed is None]:
            warn(
                f"Cases that leave {unsure[0]} to its formula are not reused from {location}: it "
                "does not record which did, and the derivatives depend on that."
            )
    return plan, sources


def held_counts(
    sources: Sequence[Source], design: Design, layout: Layout, blocks: Iterable[int]
) -> Iterator[int]:
    """For each block, how many of its cases the sources hold."""
    for block in blocks if sources else ():
        wanted, count = np.broadcast_to(True, layout.extent(block)), 0
        for source in sources:
            for _, cases, _ in source.held(design.cut(layout.region(block)), wanted):
                wanted = wanted if wanted.flags.writeable else wanted.copy()
                wanted.flat[cases], count = False, count + len(cases)
        yield count


def _other_inputs(source: Source, plan: Plan) -> list[str]:
    """Why a store of the same model and settings holds none of a design's cases."""
    reasons, design, stored = [], plan.design, source.store.catalogue.attrs
    for name in [*source.columns, *source.defaults]:
        new, old = design.values_of(name), _values_in(source, name)
        if new is None or old is None or np.isin(new, old).any():
            continue
        marks = source.columns[name].array.attrs if name in source.columns else {}
        if (method := str(marks.get("sampling"))) in _NOT_NESTED and old.size < new.size:
            return [
                f"{_NOT_NESTED[method]} of another size has other draws. To extend this one, give "
                f"its batches: n = [{old.size}, {new.size - old.size}]."
            ]
        if "sampling" in marks and any("sampling" in each.attrs for each in design.given.values()):
            reasons.append(f"{name}: has other draws. {_SAME_DRAWS}")
        else:
            reasons.append(f"{name}: was {fingerprint(old)}, is now {fingerprint(new)}")
    reasons = reasons or [
        f"{name}: {'followed its formula' if followed else 'was set'}, and derivatives depend on "
        f"that. {'Leave it out' if followed else 'Set it'} to reuse those cases."
        for name, followed in source.followers.items()
        if followed is not None and followed == (name in design.columns)
    ]
    return reasons or [
        "none of its finished cases has the inputs of one of these",
        *model_differences(stored, plan.attrs),
        *run_differences(stored, plan.attrs),
    ]


def _values_in(source: Source, name: str) -> Array | None:
    if name not in source.columns:
        default = source.defaults[name]
        return np.array(default.value) if default.op == "number" else None
    column = source.columns[name]
    return column.rows("", slice(None))[..., column.entries[name]].ravel()
