"""The same table, however it was saved, gives the same values or a message with the cause."""

import contextlib
import datetime as dt

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episweep import InputError, parse_model, read_cases
from episweep.design.cases import with_model_spelling
from episweep_engine.formats import Hints, date_at, parse_table, read_table, read_text, read_times

CLEAN = "case,beta,N\nZürich,0.25,1200\nhigh,1.125,45000\n"
SEMICOLONS = "case;beta;N\nZürich;0,25;1200\nhigh;1,125;45000\n"


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_the_clean_table(path):
    design = read_cases(path)
    assert list(design["case"].values) == ["Zürich", "high"]
    assert {name: list(each.values) for name, each in design.data_vars.items()} == {
        "beta": [0.25, 1.125],
        "N": [1200, 45000],
    }


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        ("\ufeff" + CLEAN).encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n,,,,\n"),
        CLEAN.replace("N\n", "N\n,per day,people\n"),
        CLEAN.replace("0.25", "25%").replace("1200", '"1,200"').replace("45000", "4.5E+04"),
        "Cases to run, by town\nExported,2024-01-31\n\n# a remark\n" + CLEAN,
        CLEAN + "\nSource: a survey\n",
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200").replace("45000", "45\u202f000"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*skipped line")
def test_variants_give_the_clean_table(tmp_path, content):
    assert_is_the_clean_table(saved(tmp_path, content))


@pytest.mark.filterwarnings("ignore:.*skipped line")
def test_a_workbook_gives_the_clean_table_and_asks_which_sheet(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "cases.xlsx"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Runs")
    for row in (
        ["Title"],
        [],
        ["case", "beta", "N"],
        ["Zürich", "0,25", 1200],
        ["high", 1.125, 45e3],
    ):
        sheet.append([None, *row])
    book.save(path)
    assert_is_the_clean_table(path)
    other = book.create_sheet("Counts")
    for row in (["date", "n"], [dt.date(2024, 1, 2), 1], [dt.datetime(2024, 1, 3, 12), 2]):
        other.append(row)
    book.save(path)
    with pytest.raises(InputError, match="sheets Runs, Counts"):
        read_cases(path)
    marks = read_times(read_table(path, sheet="counts"), Hints("day"), [1]).marks
    assert list(map(date_at, marks)) == [dt.datetime(2024, 1, 2), dt.datetime(2024, 1, 3, 12)]
    other.sheet_state = "veryHidden"
    book.save(path)
    assert "n" not in read_table(path).header and "n" in read_table(path, sheet="Counts").header


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;5\n", r"table.csv:2: '1.234' in column 'a' could have a decimal mark"),
        ("a,b\n0,5,7\n1,2\n1,2\n", "table.csv:2: this row has 3 cells"),
        ("a,b\n1,2\n3\n4,5\n", "table.csv:3: this row has 1 cells"),
        ("a,b\n1,2\n3,#DIV/0!\n", "table.csv:3: '#DIV/0!' in column 'b' is not a number"),
        ("a,b\n1,2\n3,NA\n", "table.csv:3: 'b' is 'NA'"),
        ("a,a\n1,2\n", "two columns"),
        ("case,a\nx,1\nx,2\n", "table.csv:3: the label 'x' is repeated"),
        ("1,2\n3,4\n", "no header"),
        (CLEAN + "Total,1.375,46200\n", "table.csv:4: 'Total' could be a case, or the total"),
        ("a,b\n1,2\n3,-99\n", "table.csv:3: '-99' .* code .* write it as -99e0"),
        ("a\tb\n1.204\t1\n998\t1\n870\t1\n", "table.csv:2: .* decimal = "),
        ("", "no rows"),
        (b"PK\x03\x04broken", "cannot be read as a workbook"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read_cases(saved(tmp_path, content))


def test_an_option_settles_an_ambiguous_number(tmp_path):
    path = saved(tmp_path, "a;b\n1.234;5\n")
    assert [read_cases(path, decimal=mark)["a"].item() for mark in ".,"] == [1.234, 1234]


def test_one_column_may_have_decimal_commas(tmp_path):
    assert list(read_cases(saved(tmp_path, "beta\n0,5\n2\n"))["beta"].values) == [0.5, 2]


def test_no_case_is_dropped_for_being_empty_or_called_total(tmp_path):
    design = read_cases(saved(tmp_path, "case,a,b\nbase,,\nmild,1,2\nnone,0,1\ntotal,9,9\n"))
    np.testing.assert_equal(design["a"].values, [np.nan, 1, 0, 9])


@pytest.mark.parametrize("label", ["total", "Total", "sum", "all"])
@pytest.mark.parametrize("place", range(3))
def test_a_case_is_never_taken_for_a_total(tmp_path, label, place):
    labels = ["none", "partial"]
    labels.insert(place, label)
    for header, cells in (("beta,tracing", ["0.5,0", "0.4,1", "0.2,1"]), ("tracing", "011")):
        rows = "".join(f"{name},{each}\n" for name, each in zip(labels, cells, strict=True))
        design = read_cases(saved(tmp_path, f"case,{header}\n{rows}"))
        assert list(design["case"].values) == labels
        assert list(design["tracing"].values) == [0, 1, 1]


def test_a_number_that_looks_like_a_code_can_be_meant(tmp_path):
    assert list(read_cases(saved(tmp_path, "a,b\n1,2\n3,-99e0\n"))["b"].values) == [2, -99]


def test_headers_match_the_models_inputs_in_any_case(tmp_path):
    text = 'name="m"\nhorizon=1\nstates.S=1\nequations.S=0\nparameters={beta=1, ab=1, AB=1}'
    model = parse_model(text)
    design = read_cases(saved(tmp_path, "BETA,s_0,AB\n1,2,3\n"))
    assert list(with_model_spelling(model, design)) == ["beta", "S_0", "AB"]
    with pytest.raises(InputError, match="could be AB or ab"):
        with_model_spelling(model, read_cases(saved(tmp_path, "Ab\n1\n")))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_short_texts_with_a_few_letters_outside_ascii_come_through(tmp_path, encoding):
    # In cp1252, a letter such as É with a sign such as ° after it is sound UTF-8 too.
    letters = "éèüñœµ°±²·–“”€\xa0" + ("" if encoding == "cp1252" else "ßÉ×βγλμΛ₀₁−≤𝛽北")
    model = 'name = "m"\nhorizon = 1\nstates.S = 1\nequations.S = "-b*S"\nparameters.b = 1\n'
    random = np.random.default_rng(0)
    for plain in ("", "a;b\n1;2\n", model, "t,v\n" + "1,2\n" * 2000):
        for count in (0, 1, 1, 1, 2, 2, 3, 6, 15) * 3:
            text = plain
            for letter in random.choice(list(letters), count):
                at = random.integers(len(text) + 1)
                text = text[:at] + letter + text[at:]
            assert read_text(saved(tmp_path, text.encode(encoding))) == text


@pytest.mark.parametrize("content", [CLEAN.encode("utf-16-be"), bytes(range(256))])
def test_bytes_in_no_known_encoding_are_refused(tmp_path, content):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read_text(saved(tmp_path, content))


def test_files_that_cannot_be_read_are_refused(tmp_path):
    for path, message in ((tmp_path, "not a file"), (tmp_path / "x", "no such file")):
        with pytest.raises(InputError, match=message):
            read_text(path)
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(saved(tmp_path, "x" * 11), limit=10)


def test_one_far_cell_does_not_make_a_vast_table(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "a", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="limit of 20,000,000 cells"):
        read_table(tmp_path / "far.xlsx")


@settings(max_examples=500, deadline=None, derandomize=True, database=None)
@given(st.text(alphabet='ab01.,,;;\t\n\n\n "-e%/#²', max_size=40))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_text_gives_a_table_or_a_refusal(text):
    with contextlib.suppress(InputError):
        table = parse_table(text, "t")
        assert all(len(row.cells) == len(table.header) for row in table.rows)
        for column in range(len(table.header)):
            with contextlib.suppress(InputError):
                assert len(table.numbers(column)) == len(table)
            with contextlib.suppress(InputError):
                assert len(read_times(table, Hints("day"), [column]).marks) == len(table)
