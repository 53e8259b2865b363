"""A design with one case for each row of a table."""

import re

import numpy as np
import xarray as xr

from episweep_engine import Array, InputError, Model, split_entry
from episweep_engine.formats import (
    TOTAL_TOLERANCE,
    FilePath,
    Table,
    folded,
    heading,
    is_total,
    read_table,
)
from episweep_engine.language import canonical_name, spelt_out

from .axes import input_label
from .notes import HEADER


def read_cases(
    path: FilePath, *, sheet: str | None = None, decimal: str | None = None
) -> xr.Dataset:
    """A design along `case`, from a CSV file or a workbook with one input in each column.

    A column headed `case`, or a first column of text, labels the cases; other text is kept as
    coordinates, which no store or report gets. An empty cell leaves its input at the model's value.
    Give `sheet` or `decimal` ("." or ",") only if the file is ambiguous.
    """
    table = read_table(path, sheet=sheet, decimal=decimal, of_cases=True)
    if not table.has_header:
        raise InputError(f"{table.origin} has no header. Put the inputs' names in its first row.")
    texts = [column for column in range(len(table.header)) if table.is_text(column)]
    labels = _label_column(table, texts)
    coords: dict[str, object] = {} if labels is None else {"case": _labels(table, labels)}
    if labels is not None and labels in texts and _keeps_heading(table, labels):
        coords["case"] = ("case", coords["case"], {HEADER: table.header[labels]})
    variables = {}
    for column, text in enumerate(table.header):
        name = input_label(canonical_name(text))
        if column == labels:
            continue
        if not name or name in variables or name in coords:
            fault = f"two columns headed {text!r}" if name else f"no name for column {column + 1}"
            raise InputError(f"{table.origin} has {fault}. Give each column one input's name.")
        if column in texts:
            coords[name] = ("case", np.array(table.texts(column), object), {HEADER: text})
        else:
            variables[name] = ("case", _values(table, column), {"unset": "model", HEADER: text})
    if not variables:
        raise InputError(f"{table.origin} has no inputs. Add a column of numbers for each.")
    _refuse_sums(table, labels or 0, np.array([values for _, values, _ in variables.values()]))
    return xr.Dataset(variables, coords)


def with_model_spelling(model: Model, design: xr.Dataset) -> xr.Dataset:
    """A design whose table headers, such as `Beta` or `β`, are spelt as the model's inputs."""
    headed = [str(name) for name, each in design.variables.items() if HEADER in each.attrs]
    if not headed:
        return design
    known = {*model.inputs, *(split_entry(name)[0] for name in model.inputs)}
    alike: dict[str, list[str]] = {}
    for name in sorted(known):
        alike.setdefault(folded(spelt_out(name)), []).append(name)
    for name in headed:
        text = canonical_name(design[name].attrs[HEADER]) if name == "case" else name
        meant = [text] if text in known else alike.get(folded(spelt_out(text)), [])
        if design[name].dtype == object:
            _refuse_text_for_input(design[name], meant)
            continue
        if not meant and heading(name).is_notes:
            design = design.set_coords(name)
        if len(meant) > 1:
            raise InputError(f"The column {name!r} could be {' or '.join(meant)}. Spell it as one.")
        if meant and name not in known and (label := input_label(meant[0])) != name:
            if label in design.variables:
                raise InputError(f"The design sets {label} twice, once as {name!r}. Remove one.")
            design = design.rename_vars({name: label})
    return design


def _values(table: Table, column: int) -> Array:
    values = table.numbers(column, missing=True, merged=True)
    for row in np.flatnonzero(np.isnan(values)).tolist():
        if cell := table.rows[row].cells[column]:
            raise InputError(
                f"{table.place(row)}: {table.header[column]!r} is {cell!r}. Give a number, or "
                "leave the cell empty for the model's own value."
            )
        if table.hides_errors:
            fault = "is empty, and in this format an error such as #DIV/0! looks the same"
            raise table.bad(row, column, fault, "Save the workbook as xlsx.")
    table.refuse_codes(column, values)
    return values


def _refuse_sums(table: Table, labels: int, inputs: Array) -> None:
    """A last row called `total` is a case, unless every input in it is the sum of those above."""
    label, given = table.rows[-1].cells[labels], inputs[~np.isnan(inputs[:, -1])]
    parts, wholes = np.nan_to_num(given[:, :-1]), given[:, -1]
    has_sums = (np.count_nonzero(parts, axis=1) > 1).any()
    if is_total(label) and has_sums and np.allclose(parts.sum(axis=1), wholes, TOTAL_TOLERANCE, 0):
        raise InputError(
            f"{table.place(len(table) - 1)}: {label!r} could be a case, or the total of the rows "
            "above it. Remove the row, or give the case another label."
        )


def _refuse_text_for_input(column: xr.DataArray, meant: list[str]) -> None:
    """A column that is named for an input must not pass for notes, and leave it at its default."""
    cells = [str(cell) for cell in column.values.ravel() if cell]
    if meant and (column.name in meant or any(re.search(r"\d|^[#=]", cell) for cell in cells)):
        word = next((cell for cell in cells if not cell[0].isdecimal()), "".join(cells[:1]))
        raise InputError(
            f"The column {column.attrs[HEADER]!r} sets {meant[0]}, and {word[:60]!r} in it is not "
            "a number. Give a plain number, or leave the cell empty for the model's own value."
        )


def _keeps_heading(table: Table, column: int) -> bool:
    """Whether the heading of the labels is needed later. Labels such as 1/7 may be an input's
    values, which only the model can tell; and labels that are notes must stay out of a store."""
    return not table.is_remarks(column) or heading(table.header[column]).is_notes


def _label_column(table: Table, texts: list[int]) -> int | None:
    headers = [text.casefold() for text in table.header]
    for column, text in enumerate(headers):
        if text in ("case", "scenario"):
            return column
    is_distinct = 0 in texts and len({*table.texts(0)} - {""}) == len(table)
    return 0 if is_distinct or headers[0] in ("", "id", "name", "label") else None


def _labels(table: Table, column: int) -> Array:
    labels, seen = table.texts(column), set()
    for row, label in enumerate(labels):
        if not label or label in seen:
            fault = f"the label {label!r} is repeated" if label else "the case has no label"
            raise InputError(f"{table.place(row)}: {fault}. Give each case its own.")
        seen.add(label)
    if all(label.isdecimal() and len(label) < 18 and str(int(label)) == label for label in labels):
        return np.array([*map(int, labels)])
    return np.array(labels, object)
