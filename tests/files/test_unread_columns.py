"""Columns that the model never reads reach no new store and no report."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.report.export import export
from episweep.running import preparing
from episweep_engine import language
from episweep_engine.formats import Table
from runs.kit import MODEL, SIR, assert_same_bits, contents

SECRET = "Patient Zero"
OUTLINE = """
name = "m"
time_unit = "day"
horizon = 10
strata.age = ["young", "old"]
states.S = 1
equations.S = 0
[parameters]
"""
STEP = ', interpolation = "step"'
# A key, more options, the columns that are read, and the last value.
TABLES = [
    ("a", STEP, "day,v|0,1|5,2", 2),
    ("a", STEP + ', column = "v"', "date,v|2024-01-01,1|2024-01-08,2", 2),
    ("a", STEP + ', column = "v"', "time,date,v|3,2024-01-01,1|10,2024-01-08,2", 2),
    ("a", STEP + ', column = "v"', "year,week,v|2019,52,1|2020,1,2", 2),
    ("a", STEP + ', column = "v"', "from,to,v|0,4,1|5,9,2", 2),
    ("a[age]", STEP, "day,young,old|0,1,2|5,3,4", 4),
    ("a[age]", STEP, "day,age,v|0,young,1|0,old,2|5,young,3|5,old,4", 4),
    ("a[age]", "", "age,v|young,1|old,2", 2),
    ("a[age]", ', column = "2020"', "age,2020|young,1|old,2", 2),
    ("a[age, age]", "", "age,young,old|young,1,2|old,3,4", 4),
    ("a[age, age]", "", "from,to,v|young,young,1|young,old,2|old,young,3|old,old,4", 4),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(key, options, rows, separator=","):
    Path("a.csv").write_text("".join(separator.join(row) + "\n" for row in rows))
    model = es.parse_model(f'{OUTLINE}"{key}" = {{ table = "a.csv"{options} }}')
    stored = language.parse_model(model.text, tables=model.tables)
    for part in ("inputs", "series", "time_zero", "tables"):
        assert getattr(stored, part) == getattr(model, part)
    return model


@pytest.mark.parametrize(("key", "options", "table", "last"), TABLES)
def test_a_model_keeps_just_the_columns_that_it_reads(key, options, table, last):
    rows = [line.split(",") for line in table.split("|")]
    clean = read(key, options, rows)
    assert clean.tables == {"a.csv": table.replace("|", "\n") + "\n"}
    values = [each.values[-1] for each in clean.series.values()]
    assert (values or [each.value for n, each in clean.inputs.items() if "a[" in n])[-1] == last
    for name in ("notes", "contact"):
        for place in range(len(rows[0]) + 1):
            cells = [name, *(f"{SECRET} {at}" for at in range(1, len(rows)))]
            wider = [[*row[:place], c, *row[place:]] for row, c in zip(rows, cells, strict=True)]
            model = read(key, options, wider)
            for part in ("inputs", "series", "time_zero", "tables"):
                assert getattr(model, part) == getattr(clean, part)


@pytest.mark.parametrize(("weight", "value"), [("70,5", 1.234), ("70.5", 1234)])
def test_a_number_keeps_the_meaning_that_an_unread_column_gave_it(weight, value):
    rows = [["day", "v", "weight"], ["0", "1,234", weight], ["5", "2", weight]]
    model = read("a", STEP + ', column = "v"', rows, ";")
    assert model.series["a"].values == (value, 2) and "70" not in model.tables["a.csv"]


def test_a_year_still_heads_its_column_when_the_others_are_gone():
    rows = [["id", "age", "2020", "2021"], ["1", "young", "5", "6"], ["2", "old", "7", "8"]]
    assert read("a[age]", ', column = "2020"', rows).inputs["a[old]"].value == 7


def test_two_parameters_share_a_table():
    Path("a.csv").write_text(f"age,x,y,z,notes\nyoung,1,2,3,{SECRET}\nold,4,5,6,\n")
    lines = (f'"{name}[age]" = {{ table = "a.csv", column = "{name}" }}' for name in "xz")
    assert es.parse_model(OUTLINE + "\n".join(lines)).tables == {
        "a.csv": "age,x,z\nyoung,1,3\nold,4,6\n"
    }


def study():
    Path("ward.csv").write_text(f"day,beta,notes\n0,0.5,{SECRET}\n20,0.3,\n")
    Path("cases.csv").write_text(f"case,gamma,contact\nmild,0.2,{SECRET}\nbad,0.1,nobody\n")
    table = '{ table = "ward.csv", column = "beta", interpolation = "step" }'
    return es.parse_model(SIR.replace("beta = 0.5", f"beta = {table}")), es.read_cases("cases.csv")


def holds_secret(path):
    files = contents(Path(path)).values() if Path(path).is_dir() else [Path(path).read_bytes()]
    return any(SECRET.encode() in each for each in files)


def test_no_new_store_or_report_has_them():
    in_memory, stored = es.simulate(*study()), es.simulate(*study(), store="new.zarr")
    assert in_memory["contact"][0] == SECRET
    assert_same_bits(stored.compute(), in_memory.drop_vars("contact"))
    es.report(in_memory, "page.html")
    assert not holds_secret("new.zarr") and not holds_secret("page.html")
    assert "mild" in Path("page.html").read_text("utf-8")


def test_notes_that_come_first_label_no_stored_case():
    Path("cases.csv").write_text(f"notes,gamma\n{SECRET},0.2\nanother,0.1\n")
    es.simulate(MODEL, es.read_cases("cases.csv"), store="new.zarr")
    assert not holds_secret("new.zarr")


def test_a_store_that_has_them_resumes_whole_and_passes_them_on_to_nothing(monkeypatch):
    with monkeypatch.context() as as_in_0_2:
        as_in_0_2.setattr(Table, "cut_to", lambda self, used: self)
        as_in_0_2.setattr(preparing, "without_notes", lambda plan: plan)
        es.simulate(*study(), store="old.zarr", compute=False)
    old = es.simulate(*study(), store="old.zarr")
    assert old["contact"][0] == SECRET and SECRET in old.attrs["model_tables"]
    np.testing.assert_array_equal(old["cost"], es.simulate(*study())["cost"])
    es.report(old, "page.html")
    assert es.simulate(*study(), store="new.zarr", reuse="old.zarr").attrs["reused"] == 2
    assert not holds_secret("new.zarr") and not holds_secret("page.html")
    export(old, "out.nc")
    tables = json.loads(xr.load_dataset("out.nc").attrs["model_tables"])
    assert tables == {"ward.csv": "day,beta\n0,0.5\n20,0.3\n"}
