"""Scalar results as CSV, for R and spreadsheets."""

import csv

import numpy as np
import xarray as xr

from episweep_engine import DRAW_STATUS, Array, InputError, Status
from episweep_engine.formats import FilePath

from ..analysis.reading import by_draw, check_dataset
from .output import replacing
from .rows import describing_names, row_blocks, scalar_names

# A judgement: text takes far more memory than numbers, but a longer run repeats more values.
_ROWS_AT_ONCE = 20_000


def export(ds: xr.Dataset, path: FilePath) -> None:
    """Write a row for each case or draw: its inputs, its status as a word, its scalar results.

    Trajectories are left out, and a value that a case does not have is an empty cell.
    """
    check_dataset(ds, "export")
    if 0 in ds.sizes.values():
        raise InputError("export: the Dataset is empty. Select some cases.")
    ds = by_draw(ds)
    results = scalar_names(ds)
    with replacing(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        for block, columns in enumerate(row_blocks(ds, [*describing_names(ds), *results])):
            if not block:
                writer.writerow(map(_inert, columns))
            for start in range(0, max(map(len, columns.values()), default=0), _ROWS_AT_ONCE):
                part = {name: each[start : start + _ROWS_AT_ONCE] for name, each in columns.items()}
                writer.writerows(zip(*(_cells(name, part) for name in part), strict=True))


def _cells(name: str, columns: dict[str, Array]) -> list[str | int]:
    values, status = columns[name], columns.get("status")
    if name == "status" or (name == DRAW_STATUS.name and values.dtype.kind == "u"):
        words = {int(each): each.meaning for each in Status}
        return [words.get(code, code) for code in values.tolist()]
    if values.dtype.kind == "b":
        # False is also what a failed case holds, and that is no answer.
        cells = np.where(values, "TRUE", "FALSE")
        return (cells if status is None else np.where(status == Status.OK, cells, "")).tolist()
    if values.dtype.kind in "iu":
        return values.tolist()
    if values.dtype.kind != "f":
        return [_inert(str(value)) for value in values.tolist()]
    # Inputs repeat, and turning floats into text is most of the work.
    distinct, places = np.unique(values, return_inverse=True)
    texts = np.array([*map(str, distinct)], object)
    texts[np.isnan(distinct)] = ""
    texts[np.isinf(distinct)] = [text.title() for text in texts[np.isinf(distinct)]]
    return texts[places].tolist()


def _inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" * is_formula + text.replace("\r", " ")
