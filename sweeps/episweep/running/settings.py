"""A user's keywords as the engine's Settings."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np

from episweep_engine import InputError, Settings, split_entry, suggestion
from episweep_engine.language import canonical_name

from ..design.axes import numbers, spaced
from ..design.checked import Design
from ..tasks import TASKS, TaskKind

# Judgements: 200 intervals draw a smooth curve, and a million take 8 MB a trajectory and case.
_DEFAULT_TIMES = 201
_MAX_TIMES = 1_000_000
_OF_EVERY_TASK = ("store", "reuse", "compact", "compute", "workers", "client", "progress")


def refuse_keyword(kind: TaskKind, name: str, others: Iterable[str] = ()) -> InputError:
    users = [each.name for each in TASKS.values() if name in each.keywords]
    if users:
        return InputError(
            f"{name} applies to {' and '.join(users)}, not {kind.name}. Leave it out."
        )
    return InputError(f"Unknown keyword {name!r}. {suggestion(name, [*kind.keywords, *others])}")


def make_settings(kind: TaskKind, design: Design, keywords: Mapping[str, object]) -> Settings:
    """A keyword that is None takes its default. The task itself checks ranges and names."""
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in keywords:
        if name not in kind.keywords:
            raise refuse_keyword(kind, name, _OF_EVERY_TASK)
    values = {name: read_keyword(design, name, value) for name, value in given.items()}
    if "risk" in values and "across" not in values:
        raise InputError('risk needs the draws that share a policy. Add across="sample".')
    if kind.has_trajectories:
        policy = [split_entry(each.name)[0] for each in design.model.controls if design.draws]
        usual = ("all",) if design.count == 1 else tuple(dict.fromkeys(policy))
        if "keep" not in values and not usual and "times" in values:
            raise InputError(
                "times is given, but a sweep keeps no trajectories. Name some in keep."
            )
        values.setdefault("keep", usual)
        if not values["keep"]:
            values["times"] = ()
        elif "times" not in values:
            values["times"] = _times(design, _DEFAULT_TIMES)
    return Settings(**values)


def read_keyword(design: Design, name: str, value: object) -> Any:
    if name in ("keep", "gradients"):
        return _names(name, value)
    if name in ("schedule", "guess"):
        from .schedules import as_series

        return as_series(design.model, name, value)
    if name == "times":
        return _times(design, value)
    if name in ("elasticities", "endemic", "pilot"):
        return read_switch(name, value)
    return value.item() if isinstance(value, np.generic) else value


def read_switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r:.60}. Give true or false.")
    return bool(value)


def is_count(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _names(what: str, value: object) -> tuple[str, ...]:
    given = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    names = [name for name in given if isinstance(name, str)]
    if len(names) < len(given):
        raise InputError(f"{what} is {value!r:.60}. Give a name or a list of names.")
    if isinstance(value, set | frozenset):
        names.sort()
    return tuple(dict.fromkeys(canonical_name(name) for name in names))


def _times(design: Design, value: object) -> tuple[float, ...]:
    horizons = design.values_of("horizon")
    last = math.inf
    if horizons is not None:
        last = float(np.max(horizons, where=np.isfinite(horizons), initial=0.0)) or math.inf
    if isinstance(value, Real):
        if not (is_count(value) and 2 <= value <= _MAX_TIMES):
            raise InputError(
                f"times is {value!r}. Give a count from 2 to {_MAX_TIMES:,}, or a list of times."
            )
        if last == math.inf:
            raise InputError("The largest horizon is not known in advance. Give times as a list.")
        return tuple(spaced(0.0, last, int(value)).tolist())
    times = numbers("times", value)
    if times.ndim != 1 or not 1 <= times.size <= _MAX_TIMES:
        raise InputError(f"times must be a count, or a list of 1 to {_MAX_TIMES:,} times.")
    if times.max() > last * (1 + 1e-12):
        raise InputError(
            f"times reaches {times.max():g}, past the horizon, {last:g}. Drop the later times, "
            "or raise the horizon."
        )
    return tuple(np.minimum(times, last).tolist())
