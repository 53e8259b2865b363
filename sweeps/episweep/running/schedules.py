"""Controls in time, from a result, a mapping, a table or a store, as the engine's Series."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from episweep_engine import (
    InputError,
    Model,
    Series,
    Status,
    resolve_inputs,
    split_entry,
    suggestion,
)
from episweep_engine.language import canonical_name

from ..design import strata
from ..design.axes import numbers
from ..store.opening import open_store
from ..store.provenance import across_in


def as_series(model: Model, what: str, given: object) -> dict[str, Series]:
    """A Series for each control entry that `given` covers. `what` is the keyword's name."""
    if isinstance(given, str | os.PathLike):
        is_store = "://" in os.fspath(given) or Path(given).is_dir()
        given = open_store(given) if is_store else _from_table(model, Path(given))
    known = [name for each in model.controls for name in (split_entry(each.name)[0], each.name)]
    if isinstance(given, xr.Dataset):
        if what == "schedule" and across_in(given.attrs) and model.triggered_controls:
            raise InputError(
                f"schedule: this policy decides {model.triggered_controls[0].name} by the count of "
                "a trigger's firings, whose times differ among draws, and a schedule goes by time. "
                "Give that control a `period` and optimise again, to get a policy that replays."
            )
        given = _from_result(what, given, known)
    if not isinstance(given, Mapping):
        raise InputError(
            f"{what} must be a result of one case, or map each control to a number or to a "
            "DataArray over time."
        )
    found = {}
    for key in sorted(given, key=lambda key: "[" in str(key)):
        name = canonical_name(str(key))
        if name not in known:
            hint = suggestion(name, dict.fromkeys(known))
            raise InputError(f"{what}: {key!r} is not a control of the model. {hint}")
        value = given[key]
        if not isinstance(value, xr.DataArray):
            value = xr.DataArray(numbers(f"{what} for {name}", value))
        for entry, variable in strata.by_entry(model, name, value):
            found[entry] = _series(f"{what} for {entry}", variable, value.coords.get("time"))
    return found


def _from_result(what: str, result: xr.Dataset, known: list[str]) -> dict[str, xr.DataArray]:
    if "status" in result:
        if result["status"].size != 1:
            raise InputError(f"{what} holds {result['status'].size:,} cases. Pick one with .sel.")
        result = result.squeeze(result["status"].dims)
        if (status := Status(int(result["status"]))) != Status.OK:
            raise InputError(f"{what} is a case whose status is {status.meaning}. {status.advice}")
    # A control whose name was taken has an underscore after it in a result.
    controls = {
        name: result[label]
        for name in known
        for label in (f"{name}_", name)
        if label in result.data_vars and "time" in result[label].dims
    }
    if not controls:
        raise InputError(f"{what} holds no control over time. Make it with keep='all'.")
    if "horizon" in result.coords:
        inside = result["time"].values <= float(result["horizon"].max())
        return {name: each.isel(time=inside) for name, each in controls.items()}
    return controls


def _from_table(model: Model, path: Path) -> dict[str, xr.DataArray]:
    """A column of times, and one for each control. Dates count from the model's time zero."""
    from episweep_engine.formats import (
        Hints,
        course,
        holds_values,
        outside_the_run,
        read_table,
        read_times,
    )

    table = read_table(path)
    controls = {name for each in model.controls for name in (split_entry(each.name)[0], each.name)}
    columns = {at: name for name in sorted(controls) if (at := table.find(name)) is not None}
    if len(table.header) < 2 or not table.has_header:
        raise InputError(f"{path} needs a column of times, and one named for each control.")
    hints = Hints(model.time_unit, horizon=float(resolve_inputs(model, {})["horizon"]))
    times = read_times(table, hints, columns, leftmost=True)
    others = [at for at in range(len(table.header)) if at not in (*columns, *times.columns)]
    rows, marks = course(
        table, times, hints, range(len(table)), steps=times.is_bounded, groups=others
    )
    if times.is_bounded:
        # A value from one date to another is held, and not joined to the next.
        rows, marks = np.repeat(rows, 2)[:-1], np.repeat(marks, 2)[1:]
    if times.dated and hints.seconds:
        zero = model.time_zero.moment if model.time_zero else marks[0]
        marks = (marks - zero) / hints.seconds
    if fault := outside_the_run(table.origin, marks, hints.horizon):
        table.tell(f"{fault} Count its times from the model's time 0.")
    # Any other column of numbers is a control that was misspelt, and is refused as one.
    for at in others:
        if holds_values(table, at):
            columns[at] = table.header[at]
    if not columns:
        raise InputError(f"{path} has no column named for a control. Add one.")
    return {
        name: xr.DataArray(table.numbers(at)[rows], {"time": marks}, "time")
        for at, name in columns.items()
    }


def _series(what: str, variable: xr.Variable, time: xr.DataArray | None) -> Series:
    if variable.dims not in ((), ("time",)) or (variable.dims and time is None):
        raise InputError(
            f"{what} must be a number, or a DataArray with the one dimension and coordinate 'time'."
        )
    values = np.atleast_1d(numbers(what, variable.values))
    times = numbers(what, time.values) if variable.dims and time is not None else np.zeros(1)
    if not (values.size and np.isfinite(values).all() and np.isfinite(times).all()):
        raise InputError(f"{what} has missing or infinite values. Give a number at every time.")
    if (np.diff(times) < 0).any():
        raise InputError(f"The times of {what} go backwards. Sort them.")
    return Series(tuple(times.tolist()), tuple(values.tolist()), "linear")
