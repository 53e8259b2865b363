"""No cell becomes a default, no row vanishes unnamed, and no entry of a matrix changes place."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import episweep as es
from episweep.design.checked import Design
from episweep_engine import language

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::DeprecationWarning")
SIR = es.parse_model('name="m"\nhorizon=1\nstates.S=1\nequations.S=0\nparameters={beta=7, gamma=8}')
HEADER = ["case", "beta", "gamma"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, merged=()):
    """Text as it is, or rows as a workbook."""
    if isinstance(content, str):
        with open("table", "w", encoding="utf-8") as file:
            file.write(content)
    else:
        book = openpyxl.Workbook()
        for row in content:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save("table")
    return "table"


def inputs(path):
    design = Design(SIR, es.read_cases(path))
    return np.column_stack(np.broadcast_arrays(*map(design.values_of, HEADER[1:]))).tolist()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([["a", 1, 2], ["b", 3, "#DIV/0!"]], "table:3: '#DIV/0!' .* spreadsheet's error"),
        ([["a", 1, "#REF!"], ["b", 3, "#REF!"]], "table:2: '#REF!' .* spreadsheet's error"),
        ([["a", "#REF!", "#REF!"], ["b", 3, 4]], "table:2: '#REF!' .* spreadsheet's error"),
        ([["a", 1, 2], ["b", 3, "#N/A"]], "table:3: 'gamma' is '#N/A'"),
        ([["a", 1, 2], ["b", 3, "=B3*2"]], r"table:3: '=B3\*2' .* formula with no stored value"),
        ([["a", 1, "=1/5"], ["b", 3, "=1/7"]], "table:2: '=1/5' .* formula with no stored value"),
        ([["a", 1, dt.date(2024, 1, 5)], ["b", 3, 4]], "table:2: .* is a date"),
    ],
)
def test_a_cell_with_no_value_never_becomes_the_default(rows, message):
    with pytest.raises(es.InputError, match=message):
        inputs(saved([HEADER, *rows]))


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in each for each in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))
    return path


def test_a_formula_counts_only_once_it_has_been_worked_out():
    rows = [HEADER, ["a", 1, "=B2*2"]]
    assert inputs(rewritten(saved(rows), b"<v />", b"<v>2</v>")) == [[1, 2]]
    with pytest.raises(es.InputError, match="no stored value"):
        inputs(rewritten(saved(rows), b"<v />", b"<v>0</v>"))


def ods(*rows):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    with zipfile.ZipFile("table", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces} xmlns:calcext="calcext"><office:body>'
            f'<office:spreadsheet><table:table table:name="s">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return "table"


def test_errors_and_merged_cells_in_open_document():
    def cell(attributes, text=""):
        return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"

    header = [cell('office:value-type="string"', name) for name in HEADER[1:]]
    one = cell('office:value-type="float" office:value="1"')
    tall = cell('office:value-type="float" office:value="2" table:number-rows-spanned="2"')
    error = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    assert inputs(ods(header, [one, tall], [one, "<table:covered-table-cell/>"])) == [[1, 2]] * 2
    with pytest.raises(es.InputError, match="table:3: '#DIV/0!'"):
        inputs(ods(header, [one, one], [one, cell(error, "#DIV/0!")]))


def test_a_merged_value_stands_in_each_of_its_cells():
    rows = [HEADER, ["a", 1, 2], ["b", 3], ["c", 4]]
    assert inputs(saved(rows, ["C2:C3", "B4:C4"])) == [[1, 2], [3, 2], [4, 4]]
    with pytest.raises(es.InputError, match="table:3: this row has 1 cells"):
        inputs(saved([HEADER, ["a", 1, 2], ["High"], ["b", 3, 4]], ["A3:C3"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Runs\n@,@a,1,2\nb,3,4\n", "line 1 as a title"),
        ("@,@unit,1/day,1/day\na,1,2\nb,3,4\n", "line 2 as units"),
        ("@,@-,per day,days\na,1,2\nb,3,4\n", "line 2 as units"),
        ("@,@Units,1,d-1\na,1,2\nb,3,4\n", "line 2 as units"),
        ("@,@a,1,2\n# 2,5,6\nb,3,4\n", "line 3 as a comment"),
        ("@,@a,1,2\nb,3,4\nSource: a survey,,\n", "line 4 as a footnote"),
        ("@,@a,1,2\nb,3,4\n,,\nAll of these are guesses,,\n", "line 5 as a footnote"),
    ],
)
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_row_that_is_skipped_is_reported(content, message, separator):
    path = saved(content.replace("@,@", "case,beta,gamma\n").replace(",", separator))
    with pytest.warns(UserWarning, match=f"skipped {message}"):
        assert inputs(path) == [[1, 2], [3, 4]]


def test_a_last_case_with_a_long_label_and_no_values_is_a_case():
    assert inputs(saved("case,beta,gamma\na,1,2\ncarry on as now,,\n")) == [[1, 2], [7, 8]]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Notes", ["survey", "2019", "2020"]),
        ("source", ["2018", "", "2019"]),
        ("comments", ["", "", ""]),
        ("study", ["Jakarta", "2019", "Niamey"]),
    ],
)
def test_notes_are_no_input(name, cells):
    rows = "".join(f"{k},{cell},{k}\n" for k, cell in enumerate(cells))
    assert inputs(saved(f"case,{name},beta\n{rows}")) == [[0, 8], [1, 8], [2, 8]]


def test_text_under_the_name_of_an_input_is_refused():
    with pytest.raises(es.InputError, match="'Gamma' sets gamma, and '1/5' in it is not a number"):
        inputs(saved("case,beta,Gamma\na,1,1/5\nb,2,1/7\n"))


def entries(content, key="c[age, age]", keys="", ages='"0-4", "5-9", "10-14", "15+"', merged=()):
    model = es.parse_model(f"""name = "m"
        horizon = 1
        strata = {{ age = [{ages}], sex = ["f", "m"] }}
        states.S = 1
        equations.S = 0
        parameters."{key}" = {{ table = "{saved(content, merged)}"{keys} }}""")
    assert language.parse_model(model.text, tables=model.tables).inputs == model.inputs
    return [each.value for name, each in model.inputs.items() if name.startswith("c[")]


MATRIX = np.arange(1, 17).reshape(4, 4)
AGES = ["0-4", "5-9", "10-14", "15+"]


def as_text(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("has_side", [True, False])
@pytest.mark.parametrize(
    "labels",
    [
        AGES,
        ['"[0,5)"', '"[5,10)"', '"[10,15)"', "15+"],
        ["[0,5)", "[5,10)", "[10,15)", "[15,Inf)"],
        ["Under 5", "05 to 09", "10_14 years", "15 and over"],
        ["X0_4", "Y5-9", "age 10-14", ">=15"],
        ["0", "5", "10", "15"],
        ["0.0", "5.0", "10.0", "15+"],
        ['"(-1, 4]"', '"(4, 9]"', '"[10.0, 15.0)"', '"[15.0, inf)"'],
        ["0-4", "9-May", "Oct-14", "15+"],
        ["0-4", "05-Sep", "14-Oct", "15+"],
        ["0-4", dt.date(2024, 5, 9), dt.date(2014, 10, 1), "15+"],
    ],
)
def test_a_matrix_goes_by_its_labels_in_any_order(labels, has_side):
    for seed in range(3):
        random = np.random.default_rng(seed)
        top = random.permutation(4)
        down = random.permutation(4) if has_side else top
        rows = [["age"] * has_side + [labels[j] for j in top]]
        rows += [[labels[i]] * has_side + MATRIX[i, top].tolist() for i in down]
        is_text = all(isinstance(label, str) for label in labels)
        assert entries(as_text(rows, ",;\t"[seed]) if is_text else rows) == list(MATRIX.flat)


def test_a_long_table_goes_by_the_names_of_its_columns():
    long = [(AGES[j], MATRIX[i, j], AGES[i]) for i, j in np.ndindex(4, 4)]
    for header in (("to", "rate", "from"), ("contact_age", "rate", "participant_age")):
        assert entries(as_text([header, *long])) == list(MATRIX.flat)
    assert entries(as_text([("b", "v", "a"), *long]), "c[a in age, b in age]") == list(MATRIX.flat)


def test_either_stratum_may_run_across_the_top():
    wanted = list(MATRIX[:, :2].flat)
    rows = [["", *AGES], ["m", *MATRIX[:, 1]], ["f", *MATRIX[:, 0]]]
    assert entries(as_text(rows), "c[age, sex]") == wanted
    long = [(k, "fm"[j], AGES[i], MATRIX[i, j], "x") for k, (i, j) in enumerate(np.ndindex(4, 2))]
    assert entries(as_text([("", "sex", "band", "n", "notes"), *long]), "c[age, sex]") == wanted


def test_bands_that_differ_are_refused():
    rows = [["", "0-4", "5-9", "10-14", '"[15,20)"'], *([AGES[i], *MATRIX[i]] for i in range(4))]
    with pytest.raises(es.InputError, match=r"Head one column with each of 0-4, 5-9, 10-14, 15\+"):
        entries(as_text(rows))


@pytest.mark.parametrize(
    "content", ["beta,gamma\n1/7,1\n1/5,2\n", "case,beta,gamma\na,1/3,1/7\nb,1,2\nc,3,4\n"]
)
def test_fractions_are_neither_labels_nor_units(content):
    with pytest.raises(es.InputError, match=r"'1/\d' in .* is not a number"):
        inputs(saved(content))


def test_values_that_are_no_numbers_do_not_yield_to_another_column():
    rows = "".join(f"{age},0.1 (0-0.2),12\n" for age in AGES)
    with pytest.raises(es.InputError, match=r"'0\.1 \(0-0\.2\)' in column 'ifr' is not a number"):
        entries(f"age,ifr,ref\n{rows}", "c[age]")
    with pytest.raises(es.InputError, match="pick the values"):
        entries(f"age,ifr,n\n{rows}", "c[age]")


@pytest.mark.parametrize(("prefix", "first"), [("V", 1), ("", 0)])
def test_numbered_rows_and_columns_are_a_bare_matrix(prefix, first):
    rows = [
        ["", *(f"{prefix}{j + first}" for j in range(4))],
        *([i + first, *MATRIX[i]] for i in range(4)),
    ]
    assert entries(as_text(rows)) == list(MATRIX.flat)


def test_a_column_that_is_left_out_is_reported():
    rows = [["", *AGES, "80+"], *([AGES[i], *MATRIX[i], 1] for i in range(4))]
    with pytest.warns(UserWarning, match=r"'80\+' is left out"):
        assert entries(as_text(rows)) == list(MATRIX.flat)


@pytest.mark.parametrize("form", ["{}", "{:.1f}", "{:.3f}", "{:.16f}", "{:.18e}"])
@pytest.mark.parametrize("header", ["", "age,population\n", ",0\n"])
@pytest.mark.parametrize(
    ("ages", "labels"),
    [
        ((0, 10, 20), '"0-9", "10-19", "20+"'),
        ((0, 1, 2), '"0", "1", "2"'),
        ((0, 1, 5), '"<1", "1-4", "5+"'),
        ((0, 0.5, 2.5), '"0", "0.5", "2.5"'),
    ],
)
def test_ages_may_be_first_ages_written_as_any_number(form, header, ages, labels):
    rows = [(form.format(age), form.format(n)) for age, n in zip(ages, (61, 60, 340), strict=True)]
    for ordered in (rows, rows[::-1]):
        assert entries(header + as_text(ordered), "c[age]", ages=labels) == [61, 60, 340]


@pytest.mark.parametrize(
    "content",
    [
        "0\n1\n2\n3\n4\n",
        ",0\n0,1\n1,2\n2,3\n3,4\n",
        "age_from,age_to,n\n0,4,1\n5,9,2\n10,14,3\n15,99,4\n",
        ",age,n\n0,0,1\n1,5,2\n2,10,3\n3,15,4\n",
        "0,5,10,15\n1,2,3,4\n",
    ],
)
def test_ordinary_tables_of_ages(content):
    assert entries(content, "c[age]") == [1, 2, 3, 4]


def test_first_ages_are_not_taken_for_the_values():
    with pytest.raises(es.InputError, match="no column of values"):
        entries("age\n0\n5\n10\n15\n", "c[age]")


def test_bands_serve_labels_that_are_first_ages():
    assert entries("age,n\n10+,2\n0-9,1\n", "c[age]", ages='"0", "10"') == [1, 2]


@pytest.mark.parametrize("ages", [range(16), (0, 5, 10, 20), ("0-3", 5, 10, 15)])
def test_ages_that_are_not_just_the_first_ages_are_refused(ages):
    for rows in ([("age", "n"), *((age, 7) for age in ages)], [ages, [7] * len(ages)]):
        with pytest.raises(es.InputError):
            entries(as_text(rows), "c[age]")


@pytest.mark.parametrize("index", [True, False])
def test_a_bare_matrix_from_pandas(index):
    assert entries(pd.DataFrame(MATRIX / 1).to_csv(index=index)) == list(MATRIX.flat)
    narrow = pd.DataFrame(MATRIX[:, :2]).to_csv(index=index)
    assert entries(narrow, "c[age, sex]") == list(MATRIX[:, :2].flat)


def test_a_number_merged_over_groups_could_be_their_total():
    rows = [["age", "n"], ["0-4", 1], ["5-9", 2], ["10-14"], ["15+", 4]]
    with pytest.raises(es.InputError, match=r"table:3: .* value of each or their total"):
        entries(rows, "c[age]", merged=["B3:B4"])


def test_a_row_is_a_total_only_if_it_adds_up_and_is_no_label():
    for rows in ("All ages,3\na,1\nb,2\n", "a,1\nb,2\nTotal,3\n"):
        with pytest.warns(UserWarning, match="as a total"):
            assert entries(f"age,n\n{rows}", "c[age]", ages='"a", "b"') == [1, 2]
    assert entries("age,n\na,1\nb,2\ntotal,3\n", "c[age]", ages='"a", "b", "total"') == [1, 2, 3]
