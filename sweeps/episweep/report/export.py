"""Scalar results as CSV, Parquet or netCDF, for R, spreadsheets and other programs."""

import csv
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import xarray as xr

from episweep_engine import DRAW_STATUS, Array, InputError, Status
from episweep_engine.formats import FilePath

from ..analysis.reading import by_draw, check_dataset
from ..store.provenance import model_of
from .output import is_stream, replacing
from .rows import describing_names, row_blocks, scalar_names

# A judgement: text takes far more memory than numbers, but a longer run repeats more values.
_ROWS_AT_ONCE = 20_000

Columns = dict[str, Array]


def export(ds: xr.Dataset, path: FilePath) -> None:
    """Write each case's inputs, status and scalar results, in the format that the suffix names.

    CSV and Parquet have a row for each case or draw, and netCDF keeps the design's dimensions.
    Trajectories are left out.
    """
    check_dataset(ds, "export")
    if 0 in ds.sizes.values():
        raise InputError("export: the Dataset is empty. Select some cases.")
    target = Path(path)
    write = _write_csv if is_stream(target) else _WRITERS.get(target.suffix.lower())
    if write is None:
        raise InputError(
            f"{path} is not the name of a file in a known format. End it in .csv, .parquet or .nc."
        )
    with replacing(path) as draft:
        write(ds, draft)


def _tables(ds: xr.Dataset) -> Iterator[Columns]:
    ds = by_draw(ds)
    return row_blocks(ds, [*describing_names(ds), *scalar_names(ds)])


def _write_csv(ds: xr.Dataset, path: Path) -> None:
    labels = (each.values.ravel() for each in ds.coords.values() if each.dtype.kind in "OUT")
    is_ascii = all(str(text).isascii() for texts in (ds.variables, *labels) for text in texts)
    # Without the mark, Excel for Windows reads a file in its own code page.
    encoding = "utf-8" if is_ascii else "utf-8-sig"
    with path.open("w", encoding=encoding, errors="replace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for block, columns in enumerate(_tables(ds)):
            if not block:
                writer.writerow(map(_inert, columns))
            for start in range(0, max(map(len, columns.values()), default=0), _ROWS_AT_ONCE):
                part = {name: each[start : start + _ROWS_AT_ONCE] for name, each in columns.items()}
                writer.writerows(zip(*(_cells(name, part) for name in part), strict=True))


def _write_parquet(ds: xr.Dataset, path: Path) -> None:
    import pyarrow
    import pyarrow.parquet

    def typed(name: str, columns: Columns) -> pyarrow.Array:
        values = columns[name]
        if _is_status(name, values):
            return pyarrow.array(_meanings(values), pyarrow.string())
        if values.dtype.kind == "b":
            return pyarrow.array(values, mask=~_has_answer(columns, len(values)))
        if values.dtype.kind in "fiuM":
            return pyarrow.array(values, from_pandas=True)  # which makes NaN a null
        return pyarrow.array([*map(str, values.tolist())], pyarrow.string())

    with ExitStack() as opened:
        for block, columns in enumerate(_tables(ds)):
            table = pyarrow.table({name: typed(name, columns) for name in columns})
            if not block:
                writer = opened.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
            writer.write_table(table)


def _write_netcdf(ds: xr.Dataset, path: Path) -> None:
    scalars = ds[scalar_names(ds)]
    if "model_tables" in ds.attrs:  # an older store holds columns that the model never read
        scalars = scalars.assign_attrs(model_tables=json.dumps(dict(model_of(ds).tables)))
    # netCDF allows no slash in a name, such as that of the input `w[HIV/TB]`.
    scalars = scalars.rename(
        {n: str(n).replace("/", "-") for n in scalars.variables if "/" in str(n)}
    )
    scalars.to_netcdf(path, engine="netcdf4")


_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".nc": _write_netcdf,
}


def _is_status(name: str, values: Array) -> bool:
    return name == "status" or (name == DRAW_STATUS.name and values.dtype.kind == "u")


def _meanings(codes: Array) -> list[str]:
    words = {int(each): each.meaning for each in Status}
    return [words.get(code) or str(code) for code in codes.tolist()]


def _has_answer(columns: Columns, count: int) -> Array:
    """False is also what a failed case holds in a column of truths, and that is no answer."""
    return columns["status"] == Status.OK if "status" in columns else np.ones(count, bool)


def _cells(name: str, columns: Columns) -> list[str]:
    values = columns[name]
    if _is_status(name, values):
        return _meanings(values)
    if values.dtype.kind == "b":
        cells = np.where(values, "TRUE", "FALSE")
        return np.where(_has_answer(columns, len(values)), cells, "").tolist()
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
