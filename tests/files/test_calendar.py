"""Each row of counts or of a time table falls on its own days, however those are written."""

import datetime as dt
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import episweep as es
from episweep.analysis.fitting.alignment import running_totals
from episweep.analysis.fitting.data import Timing, as_table, read_counts
from episweep.running.schedules import as_series
from episweep_engine import language
from episweep_engine.formats import Hints, date_at, parse_table, read_times
from episweep_engine.formats.dates import week_start

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TEXT = """name = "m"
time_unit = "day"
horizon = 60
states.C = 0
equations.C = "k*a*b"
outputs.total = "final(C)"
[parameters]
k = 1
"""
PLAIN = es.parse_model(TEXT + "a = 1\nb = 1")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(header, times):
    return parse_table(f"{header};cases\n" + "".join(f"{each};10\n" for each in times), "t")


def covered(source, model=PLAIN, time=None, start=None, dates=None, period=None):
    counts, _ = read_counts(source, model, {"cases": True}, Timing(time, start, dates, period))
    return np.column_stack([counts.opens, counts.times]).tolist()


def with_tables(first, second=None, keys="", second_keys="", text=TEXT):
    for name, content, extra in (("a", first, keys), ("b", second, second_keys)):
        if content is None:
            text += f"{name} = 1\n"
        else:
            with open(f"{name}.csv", "w") as file:
                file.write(content)
            text += f'{name} = {{ table = "{name}.csv", interpolation = "step"{extra} }}\n'
    return es.parse_model(text)


@pytest.mark.parametrize("spell", [str, str.upper, str.lower])
@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-01", "2024-02-15"),
        ("2024/2/1 00:00", "2024/2/15 12:00 AM"),
        ("01/02/2024", "15/02/2024"),
        ("2/1/24", "2/15/24"),
        ("01.02.2024", "15.02.2024"),
        ("1-Feb-24", "15-Feb-24"),
        ("February 1, 2024", "Thu, 15th Feb 2024"),
        ("20240201", "20240215"),
        ("2024-W05-4", "2024-W07-4"),
        ("45323", "45337"),
        ("45323.0", "45337.0"),
        ("01feb2024", "15FEB2024:00:00:00"),
        ("2024-02-01 00:00 EST", "2024-02-15 00:00:00 CET"),
        ("2024-02-01T00:00:00.000Z", "2024-02-15 00:00:00+01:00 Europe/Paris"),
        ("Thu Feb 01 00:00:00 GMT 2024", "Feb 15, 2024 12 a.m."),
        ("2024-02-01 UTC", "2024-02-15Z"),
        ("1 févr. 2024", "15. Februar 2024"),
        ("2024年2月1日", "15 de febrero de 2024"),
    ],
)
def test_spellings_of_dates(dates, spell):
    times = read_times(table(spell("Date"), map(spell, dates)), Hints("day"), [1])
    assert list(map(date_at, times.marks)) == [dt.datetime(2024, 2, 1), dt.datetime(2024, 2, 15)]


def test_dates_that_read_both_ways_need_an_order():
    both = table("date", ["02/03/2024", "02/04/2024"])
    with pytest.raises(es.InputError, match=r"t:2: .* day or the month first"):
        covered(both)
    assert covered(both, dates="day-first", period=1)[1] == [31, 32]
    assert covered(both, dates="month-first") == [[0, 1], [1, 2]]
    short = table("date", ["20-03-14", "20-03-15", "20-03-16"])
    with pytest.raises(es.InputError, match="year-first"):
        covered(short)
    assert covered(short, dates="year-first", start="2020-03-13")[0] == [1, 2]


def test_weeks_against_the_standard_library_and_the_cdc():
    for year in range(1990, 2040):
        weeks = dt.date(year, 12, 28).isocalendar().week
        assert week_start(year, weeks, "iso-weeks") == dt.datetime.fromisocalendar(year, weeks, 1)
        assert week_start(year, weeks + 1, "iso-weeks") is None
    # The MMWR years with a week 53, and the Saturday on which the first week of 2015 ended.
    long = [year for year in range(2000, 2027) if week_start(year, 53, "mmwr-weeks")]
    assert long == [2003, 2008, 2014, 2020, 2025]
    assert week_start(2015, 1, "mmwr-weeks") + dt.timedelta(6) == dt.datetime(2015, 1, 10)


@pytest.mark.parametrize("spell", [str, str.upper])
@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("week", ["2020-W52", "2020-W53", "2021-W01"]),
        ("iso_week", ["2020w52", "2020w53", "2021w1"]),
        ("isoweek", ["202052", "202053", "202101"]),
        ("ISO year-week", ["2020-52", "2020-53", "2021-01"]),
        ("ISO week", ["KW 52/2020", "KW 53/2020", "KW 01/2021"]),
        ("iso_year;week", ["2020;52", "2020;53", "2021;1"]),
        ("iso_year;week", ["2020.0;52.0", "2,020;53", "2021,0;1,0"]),
        ("Week;ISO Year", ["W52;2020", "W53;2020", "W01;2021"]),
        ("week_start", ["2020-12-21", "2020-12-28", "2021-01-04"]),
        ("Week commencing", ["44186", "44193", "44200"]),
        ("week_ending", ["2020-12-27", "2021-01-03", "2021-01-10"]),
        (";weekendingdate", ["0;12/27/2020", "1;01/03/2021", "2;01/10/2021"]),
        ("from;to", ["21.12.2020;27.12.2020", "28.12.2020;3.1.2021", "4.1.2021;10.1.2021"]),
        ("start;end", ["21.12.2020;28.12.2020", "28.12.2020;4.1.2021", "4.1.2021;11.1.2021"]),
        ("year;week;date", ["2020;52;2020-12-21", "2020;53;2020-12-28", "2021;1;2021-01-04"]),
        ("date", ["2020-12-27", "2021-01-03", "2021-01-10"]),
    ],
)
def test_weeks_cover_their_own_days(header, times, spell):
    source = table(spell(header), times)
    assert covered(source, start="2020-12-14") == [[7, 14], [14, 21], [21, 28]]
    assert covered(source) == [[0, 7], [7, 14], [14, 21]]


def test_the_calendar_of_weeks_is_shown_or_stated():
    mmwr = table("week", ["2014-W52", "2014-W53", "2015-W01"])
    assert covered(mmwr, start="2014-12-21") == [[0, 7], [7, 14], [14, 21]]
    assert covered(table("year;week", ["2015;51", "2015;52", "2016;1"]))[-1] == [14, 21]
    either = table("year;week", ["2015;2", "2015;3"])
    with pytest.raises(es.InputError, match=r"2015-01-05 if they are ISO.*2015-01-11 if MMWR"):
        covered(either, start="2015-01-01")
    assert covered(either, start="2014-12-29")[0] == [7, 14]
    assert covered(either, start="2015-01-01", dates="iso-weeks")[0] == [4, 11]
    assert covered(either, start="2015-01-01", dates="mmwr-weeks")[0] == [10, 17]
    assert (
        covered(table("MMWR year;MMWR week", ["2015;2", "2015;3"]), start="1 Jan 2015")[0][0] == 10
    )


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("month", ["2020-01", "2020-02", "2020-04"]),
        ("month", ["202001", "202002", "202004"]),
        ("date", ["Jan 2020", "February 2020", "Apr 2020"]),
        ("date", ["Jan-20", "Feb-20", "Apr-20"]),
        ("period", ["2020M01", "2020m2", "2020M04"]),
        ("month", ["2020-01-01", "2020-02-01", "2020-04-01"]),
        ("date", ["2020-01-01", "2020-02-01", "2020-04-01"]),
        ("date", ["2020-01-31", "2020-02-29", "2020-04-30"]),
        ("year;month", ["2020;January", "2020;February", "2020;April"]),
    ],
)
def test_months_cover_their_own_days(header, times):
    assert covered(table(header, times), start="2020-01-01") == [[0, 31], [31, 60], [91, 121]]


def test_quarters_years_and_days_in_parts():
    assert covered(table("q", ["2020Q1", "2020Q2"])) == [[0, 91], [91, 182]]
    assert covered(table("year", [2019, 2020])) == [[0, 365], [365, 731]]
    days = ["30;3;2020", "31;3;2020", "1;4;2020"]
    assert covered(table("day;month;year", days), start="2020-03-28") == [[2, 3], [3, 4], [4, 5]]
    beside = [f"{day};{day.replace(';', '.')}" for day in days[:2]]
    assert covered(table("day;month;year;dateRep", beside)) == [[0, 1], [1, 2]]


def test_weeks_or_months_are_months_unless_stated():
    source = table("date", ["2021-05", "2021-06"])
    assert covered(source) == [[0, 31], [31, 61]]
    for stated in ({"period": "week"}, {"period": 7}, {"dates": "iso-weeks"}):
        assert covered(source, **stated) == [[0, 7], [7, 14]]
    assert covered(table("date", ["2020-12", "2021-01"])) == [[0, 31], [31, 62]]


def test_a_start_that_ends_a_period_is_the_close_of_that_day():
    source = table("week_ending", ["2021-05-08", "2021-05-15"])
    assert covered(source, start="2021-05-01") == covered(source, start="2021-05-02")
    assert covered(source, start="2021-05-01") == [[0, 7], [7, 14]]


def test_a_change_from_daily_to_weekly_reports_must_be_stated():
    source = table("day", [1, 2, 3, 5, 6, 10, 17, 24, 38, 45])
    with pytest.raises(es.InputError, match=r't:8: .* cover all 7 .*`period`.*"from" and "to"'):
        covered(source)
    assert {closed - opened for opened, closed in covered(source, period=1)} == {1}
    assert covered(table("from;to", ["0;1", "1;2", "2;9"])) == [[0, 1], [1, 2], [2, 9]]
    for filler in (0, np.nan):
        counts = [9] * 7 + [70 if day % 7 == 6 else filler for day in range(28)]
        frame = pd.DataFrame({"day": range(1, 36), "cases": counts})
        with pytest.raises(es.InputError, match="once a week"):
            covered(as_table(frame, None, None))


def test_counts_with_no_weekends_are_of_their_own_days_unless_they_catch_up():
    days = np.array([day for day in range(1, 27) if day % 7 not in (0, 6)])
    wanted = np.c_[days - 1, days].tolist()
    assert covered(table("day", days)) == wanted
    frame = pd.DataFrame({"day": days, "cases": np.where(days % 7 == 1, 30, 10)})
    with pytest.raises(es.InputError, match=r'larger after each gap.*period="day"'):
        covered(as_table(frame, None, None))
    assert covered(as_table(frame, None, None), period="day") == wanted


def test_period_states_the_length_outright():
    assert covered(table("day", [14, 28, 42]), period=7) == [[7, 14], [21, 28], [35, 42]]
    assert covered(table("week", [1, 2])) == [[0, 7], [7, 14]]
    assert covered(table("week", [11, 12]), start=9) == [[7, 14], [14, 21]]
    with pytest.raises(es.InputError, match="could count weeks, or be a time in the model's unit"):
        covered(table("week", [7, 14]))
    assert covered(table("week", [7, 14]), period=7) == [[0, 7], [7, 14]]
    assert covered(table("week", [1, 2]), period="week") == [[0, 7], [7, 14]]
    with pytest.raises(es.InputError, match="period is -1"):
        covered(table("day", [1, 2]), period=-1)


def test_numbers_keep_their_meaning_beside_dates_and_years():
    assert covered(table("day;report_date", ["3;2020-03-14", "4;2020-03-15"]))[0] == [2, 3]
    assert covered(table("year;day", ["2020;10", "2020;11"]), start=9) == [[0, 1], [1, 2]]
    assert covered(table("year;day", ["2020;1", "2021;2", "2021;4"]))[-1] == [3, 4]
    assert covered(table("t;year;day", ["2;2020;30", "3;2020;31"])) == [[1, 2], [2, 3]]
    assert covered(table("T;day", ["11.5;1", "12.8;2"])) == [[0, 1], [1, 2]]
    assert covered(table("start_day;end_day", ["0;7", "7;14", "21;24"]))[-1] == [21, 24]
    assert covered(table("t", [44200, 44201]), start=44199) == [[0, 1], [1, 2]]
    assert covered(table("time", [2020.25, 2020.5]), start=2020) == [[0, 0.25], [0.25, 0.5]]
    assert covered(table("id;fips;Time (days)", ["1;36;2", "2;36;4"])) == [[0, 2], [2, 4]]


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("week", [51, 52, 1, 2], "t:4: '1' in column 'week' is out of order"),
        ("month;day", ["3;30", "3;31", "4;1", "4;2"], "t:4: .* if the count begins again"),
        ("week", ["2019-W52", "2019-W53"], "no week of 2019 in the ISO or MMWR calendar"),
        ("period", [202005, 202006], "could be a week or a month"),
        ("date", ["14-Mar", "15-Mar"], "has no year"),
        ("date", ["Mar-14", "Mar-15"], "has no year"),
        ("date", ["2020-11-03", "2020-12-03", "13/03/2020"], "t:4: .* a spreadsheet swapped"),
        ("date;region", ["2020-03-01;n", "2020-03-01;s"], "more than once.*another 'region'"),
        ("date", [200329, 200330], "could be a date, a week or a month"),
        ("period", ["2005-06", "2006-07"], "financial year"),
        ("region code", [36, 37], "no column of times"),
        ("", [0, 1], "no column of times"),
        ("time", [2020.25, 2020.5], "long after time 0.*`start`"),
        ("week", [*range(40, 53), *range(1, 40)], "t:15: .* out of order"),
        ("year;week", ["2019;51", "2019;52", "2019;1", "2020;2"], "t:4: .* out of order"),
        ("day", [7, 14, 21, 27, 35, 105, 112], "t:7: .* cover all 70 units"),
        ("week", ["2020-W02", "2020-W04", "2020-W06"], "no two periods meet.*period=14"),
        ("date;week", ["2020-03-12;2020-W10", "2020-03-19;2020-W11"], "Name one with `time`"),
    ],
)
def test_times_with_no_one_reading_are_refused(header, times, message):
    with pytest.raises(es.InputError, match=message):
        covered(table(header, times))


def test_numbers_far_from_time_zero():
    with pytest.warns(UserWarning, match="long after"):
        assert covered(table("day", [40, 41])) == [[39, 40], [40, 41]]
    assert covered(table("t", [44200, 44201])) == [[0, 1], [1, 2]]
    assert covered(table("year;day", ["2020;5", "2020;6"])) == [[0, 1], [1, 2]]


def test_rows_in_no_order_are_sorted():
    random = np.random.default_rng(0)
    for days in ([1, 2, 4, 3, 5], *(random.permutation(30) + 1 for _ in range(20))):
        assert covered(table("day", days)) == [[day, day + 1] for day in range(len(days))]


@pytest.mark.parametrize("cell", ["<5", "≤ 10", "1-4", "X", "*", "..", "Suppressed", "-99", "-999"])
def test_a_withheld_count_is_named(cell):
    with pytest.raises(es.InputError, match=r"t:3: .* withheld .* empty cell"):
        covered(parse_table(f"day,cases\n1,7\n2,{cell}\n3,9\n", "t"))


def test_an_index_of_periods_is_the_time():
    frame = pd.DataFrame({"cases": [1, 2]}, pd.period_range("2020-01", periods=2, freq="M"))
    assert covered(as_table(frame, None, None), period="month") == [[0, 31], [31, 60]]


@pytest.mark.parametrize(
    "content",
    [
        "week_start,doses\n44200,100\n44207,200\n44214,300\n",
        "year,week,doses\n2021,1,100\n2021,2,200\n2021,3,300\n",
        ",week_ending,doses,notes\n0,2021-01-10,100,\n1,2021-01-17,200,late\n2,2021-01-24,300,\n",
        "doses,week\n300,2021-W03\n200,2021-W02\n100,2021-W01\n",
        "day,date,doses\n4,2021-01-04,100\n11,2021-01-11,200\n18,2021-01-18,300\n",
    ],
)
def test_a_time_table_holds_each_value_over_its_own_period(content):
    for keys, first in (("", 0), (', start = 2021-01-01, dates = "iso-weeks"', 3)):
        model = with_tables(content, keys=keys)
        series = model.series["a"]
        assert (series.times, series.values) == ((first, first + 7, first + 14), (100, 200, 300))
        assert language.parse_model(model.text, tables=model.tables).series == model.series


def test_a_time_table_may_have_a_row_for_each_label():
    text = TEXT.replace("a*b", "sum(a)").replace("[param", 'strata.age = ["0-4", "5+"]\n[param')
    with open("a.csv", "w") as file:
        file.write('day,age,v\n0,5+,2\n0,"[0,5)",1\n7,5+,4\n7,"[0,5)",3\n')
    model = es.parse_model(text + '"a[age]" = { table = "a.csv", interpolation = "step" }')
    assert [each.values for each in model.series.values()] == [(1, 3), (2, 4)]


def test_a_time_may_be_merged_over_the_rows_of_its_labels():
    text = TEXT.replace("a*b", "sum(a)").replace("[param", 'strata.age = ["x", "y"]\n[param')
    book = openpyxl.Workbook()
    for row in (["day", "age", "v"], [0, "x", 1], [None, "y", 2], [7, "x", 3], [None, "y", 4]):
        book.active.append(row)
    for cells in ("A2:A3", "A4:A5"):
        book.active.merge_cells(cells)
    book.save("a.xlsx")
    model = es.parse_model(text + '"a[age]" = { table = "a.xlsx", interpolation = "step" }')
    assert [(s.times, s.values) for s in model.series.values()] == [
        ((0, 7), (1, 3)),
        ((0, 7), (2, 4)),
    ]


def test_a_time_repeats_only_to_draw_a_jump():
    regions = "date,region,v\n2021-03-01,n,2\n2021-03-01,s,1\n2021-03-08,n,4\n2021-03-08,s,3\n"
    with pytest.raises(es.InputError, match=r"more than once \(line 2\), with another 'region'"):
        with_tables(regions)
    with pytest.raises(es.InputError, match=r"a.csv:4: the time '5' is there more than once"):
        with_tables("day,v\n0,1\n5,2\n5,3\n")
    model = with_tables("day,v\n0,1\n5,1\n5,3\n")
    assert model.series["a"].values == (1, 1, 3)
    # A store that holds such a table still opens.
    assert language.parse_model(model.text, tables={"a.csv": regions}).series["a"].values[-1] == 3


EARLY, LATE = "date,v\n2020-02-15,1\n2020-03-16,2\n", "date,v\n2020-03-01,3\n2020-03-17,5\n"


def test_tables_share_one_time_zero():
    model = with_tables(LATE, EARLY)
    assert [each.times for each in model.series.values()] == [(15, 31), (0, 30)]
    model = with_tables(LATE, EARLY, ", start = 2020-03-01")
    assert [each.times for each in model.series.values()] == [(0, 16), (-15, 15)]
    model = with_tables(LATE, EARLY, ", start = 2020-03-01", ", start = 2020-02-15")
    assert [each.times for each in model.series.values()] == [(0, 16), (0, 30)]


def test_counts_and_tables_share_one_time_zero():
    days = pd.date_range("2020-03-14", periods=4)
    data = pd.DataFrame({"period_start": days, "cases": [50, 50, 100, 100]})
    call = {"observe": {"cases": "incidence(k*a)"}, "estimate": {"k": (1, 500)}}
    fits = [es.fit(with_tables(EARLY, keys=", start = 2020-03-10"), data, **call)]
    fits.append(es.fit(with_tables(EARLY), data, **call))
    with pytest.warns(UserWarning, match="give it start = 2020-03-12"):
        fits.append(es.fit(with_tables(EARLY), data, start="2020-03-12", **call))
    assert_allclose([fit["k"] for fit in fits], 50)
    assert [fit["time"].values[0] for fit in fits] == [5, 29, 3]


def test_counts_that_begin_with_a_table_begin_at_time_zero():
    source, model = table("date", ["2020-02-15", "2020-02-16"]), with_tables(EARLY)
    assert covered(source, model) == [[0, 1], [1, 2]]
    with pytest.raises(es.InputError, match=r"before the start, 2020-03-01 in a\.csv"):
        covered(source, with_tables(LATE, keys=", start = 2020-03-01"))


def test_a_schedule_is_on_the_models_calendar():
    text = TEXT.replace("k*a*b", "u").replace("[param", "controls.u = { max = 9 }\n[param")
    with open("u.csv", "w") as file:
        file.write(",u,date,notes\n0,0,2020-03-06,off\n1,4,2020-03-16,on\n")
    total = es.simulate(with_tables(EARLY, text=text), schedule="u.csv", progress=False)["total"]
    assert total == pytest.approx(4 * 5 + 4 * 30)


def test_periods_that_are_named_are_never_stretched():
    weeks = [f"2020-W{week:02}" for week in (1, 2, 4, 6, 8, 9)]
    assert np.diff(covered(table("week", weeks))).ravel().tolist() == [7] * 6


def test_a_start_is_spelt_as_the_table_is():
    assert covered(table("mmwr_week", [202010, 202011]), start="2020-W09")[0] == [7, 14]
    assert covered(table("year_week", ["2020-10", "2020-11"]), start="2020-09", dates="iso-weeks")[
        0
    ] == [7, 14]
    assert covered(table("date", [20200330, 20200331]), start=20200328)[0] == [2, 3]


def test_numbers_with_dates_beside_them_are_on_the_calendar():
    model = with_tables("day,date,v\n1,2020-03-02,1\n10,2020-03-11,2\n")
    assert model.series["a"].times == (1, 10)
    assert covered(table("date", ["2020-03-11", "2020-03-12"]), model)[0] == [10, 11]


def test_a_table_of_another_year_needs_a_start_of_its_own():
    with pytest.raises(es.InputError, match=r"b.csv has no `start`.* begins after the run"):
        with_tables(EARLY.replace("2020", "2019"), LATE)
    model = with_tables(EARLY.replace("2020", "2019"), LATE, "", ", start = 2020-03-01")
    assert model.series["b"].times == (0, 16)


def test_plain_dates_that_end_months_are_instants_in_a_table():
    model = with_tables("date,v\n2020-01-31,1\n2020-02-29,2\n", keys=", start = 2020-01-01")
    assert model.series["a"].times == (30, 59)


def test_a_schedule_from_one_date_to_another_is_held():
    text = TEXT.replace("k*a*b", "u").replace("[param", "controls.u = { max = 9 }\n[param")
    with open("u.csv", "w") as file:
        file.write("from,to,u\n2020-01-01,2020-01-30,1\n2020-01-31,2020-04-30,0\n")
    total = es.simulate(
        with_tables(EARLY, text=text, keys=', start = 2020-01-01, beyond = "hold"'),
        schedule="u.csv",
    )["total"]
    assert total == pytest.approx(30)
    with open("u.csv", "w") as file:
        file.write("from,to,u\n0,10,0\n10,20,1\n")
    with pytest.raises(
        es.InputError, match="covers the times 0 to 20, and the run is from 0 to 60"
    ):
        es.simulate(with_tables(None, text=text), schedule="u.csv")


@pytest.mark.parametrize("first", range(4))
def test_a_daily_count_is_of_its_own_date_whatever_row_comes_first(first):
    days = pd.date_range("2020-02-15", periods=9)[first:]
    wanted = [[day, day + 1] for day in range(first, 9)]
    frame = pd.DataFrame({"date": days, "cases": 10})
    frame.to_excel("counts.xlsx", index=False)
    dated = [with_tables(EARLY), with_tables(EARLY, keys=", start = 2020-02-15")]
    for data in (frame, frame[::-1], frame.set_index("date").to_xarray(), "counts.xlsx"):
        source = as_table(data, None, None)
        assert covered(source, start="2020-02-15") == wanted
        assert covered(source, start=np.datetime64("2020-02-15"), period="day") == wanted
        assert [covered(source, model) for model in dated] == [wanted] * 2
    for header in ("period_start", "period_end", "onset_date"):
        assert covered(table(header, days), start="2020-02-15") == wanted


@pytest.mark.parametrize("first", range(2))
def test_weekly_counts_beside_a_dated_table_must_say_which_days_they_cover(first):
    weeks, model = pd.date_range("2020-02-15", periods=4, freq="7D")[first:], with_tables(EARLY)
    wanted = [[7 * week, 7 * week + 7] for week in range(first, 4)]
    if first:
        with pytest.raises(es.InputError, match=r'"period_start" .* "period_end"'):
            covered(table("date", weeks), model)
    else:
        assert covered(table("date", weeks), model) == wanted
    assert covered(table("period_start", weeks), model) == wanted
    assert covered(table("period_end", weeks + pd.Timedelta(days=6)), model) == wanted


def test_weekly_counts_under_plain_dates_end_on_them():
    source = table("date", ["2021-05-08", "2021-05-15"])
    for start in (None, "2021-05-01", "2021-05-02"):
        assert covered(source, start=start) == [[0, 7], [7, 14]]
    with pytest.raises(es.InputError, match=r'before the start.*"period_start"'):
        covered(source, start="2021-05-08")


def test_an_empty_count_at_time_zero_moves_no_other():
    frame = pd.DataFrame({"day": range(3), "cases": [np.nan, 4, 5]})
    assert covered(as_table(frame, None, None)) == [[0, 0], [0, 1], [1, 2]]


def test_two_starts_that_put_one_date_at_two_times_are_refused():
    model = with_tables(EARLY, keys=", start = 2020-02-15")
    with pytest.raises(es.InputError, match="do not line up"):
        covered(table("date", ["2020-03-01", "2020-03-02"]), model, start="2020-03-01")
    next_year = table("date", ["2021-02-15", "2021-02-16"])
    assert covered(next_year, model, start="2021-02-15") == [[0, 1], [1, 2]]


GROWTH = es.parse_model("""name = "growth"
time_unit = "day"
horizon = 10
states = { S = 1e6, I = 100, C = 0 }
parameters = { r = 0.1, N = 1e6 }
equations = { S = "-r*I*S/N", I = "r*I*S/N - I/9", C = "r*I*S/N" }""")


def seen_at(header, times, what, name="n", first=5, **timing):
    rows = "".join(f"{each};{first + k}\n" for k, each in enumerate(times))
    totals = running_totals(GROWTH, {name: language.parse_expression(GROWTH, what, what="")}, {})
    source = parse_table(f"{header};{name}\n{rows}", "t")
    return read_counts(source, GROWTH, {name: False}, Timing(**timing), totals)[0].times.tolist()


@pytest.mark.parametrize(
    ("header", "times", "opens", "closes"),
    [
        ("week", ["2024-W01", "2024-W02"], [0, 7], [7, 14]),
        ("year;week", ["2024;1", "2024;2"], [0, 7], [7, 14]),
        ("week_start", ["2024-01-01", "2024-01-08"], [0, 7], [7, 14]),
        ("week_ending", ["2024-01-07", "2024-01-14"], [6, 13], [7, 14]),
        ("month", ["2024-01", "2024-02"], [0, 31], [31, 60]),
        ("year", [2024, 2025], [0, 366], [366, 731]),
        ("date", ["2024-01-01", "2024-01-02"], [0, 1], [1, 2]),
    ],
)
def test_a_running_total_belongs_to_the_close_of_its_period(header, times, opens, closes):
    for start in ("2024-01-01", 2024, None):
        for what in ("C", "C/N/2", "N - S"):
            assert seen_at(header, times, what, start=start) == closes
        assert seen_at(header, times, "I + C", "cumulative_cases", start=start) == closes
    for what in ("I", "S", "I/(S + I + C)"):
        assert seen_at(header, times, what, start="2024-01-01") == opens


def test_totals_that_begin_with_the_initial_value_begin_at_time_zero():
    days = ["2024-01-01", "2024-01-02"]
    assert seen_at("date", days, "C", first=0) == [0, 1]
    assert seen_at("date", days, "C", first=0, start="2024-01-01") == [1, 2]
    assert seen_at("day", [3, 4], "C") == [3, 4]


def test_a_running_total_is_not_fitted_as_new_cases():
    source = parse_table("day,total_cases\n1,3\n2,8\n", "t")
    with pytest.raises(es.InputError, match="running total"):
        read_counts(source, PLAIN, {"total_cases": True}, Timing())


def test_fit_and_posterior_find_the_rate_behind_weekly_totals():
    rows = "".join(f"2021-W{week:02},{3 * 7 * week + week % 2 / 100}\n" for week in range(1, 7))
    with open("counts.csv", "w") as file:
        file.write(f"week,n\n{rows}")
    call = {"observe": {"n": "prevalence(C)"}, "estimate": {"k": (1, 9)}, "start": "2021-01-04"}
    with warnings.catch_warnings(action="ignore"):
        assert es.fit(PLAIN, "counts.csv", **call)["k"] == pytest.approx(3, 1e-3)
        draws = es.posterior(PLAIN, "counts.csv", **call, loss="least-squares", n=200)
    assert draws["k"].mean() == pytest.approx(3, 1e-3)


def in_unit(unit):
    return TEXT.replace('"day"', f'"{unit}"')


@pytest.mark.parametrize("start", [2000, 2000.0, "2000", "2000-01-01"])
@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7), ("year", 365.25)])
@pytest.mark.parametrize(
    ("header", "times", "edges"),
    [
        ("year", [2012, 2013], ["2012", "2013", "2014"]),
        ("year;month", ["2012;12", "2013;1"], ["2012-12", "2013-01", "2013-02"]),
        ("year;month", ["2012;1", "2012;2"], ["2012-01", "2012-02", "2012-03"]),
        ("year;quarter", ["2012;1", "2012;2"], ["2012-01", "2012-04", "2012-07"]),
        ("week", ["2012-W01", "2012-W02"], ["2012-01-02", "2012-01-09", "2012-01-16"]),
        ("date", ["2012-03-01", "2012-03-02"], ["2012-03-01", "2012-03-02", "2012-03-03"]),
    ],
)
def test_a_bare_year_as_start_is_its_new_year(start, unit, days, header, times, edges):
    wanted = (np.array(edges, "datetime64[D]") - np.datetime64("2000")).astype(float)
    # In a model that runs in years, whole years are whole numbers.
    slack = 0.75 if unit == "year" and header == "year" else 1e-9
    found = covered(table(header, times), with_tables(None, text=in_unit(unit)), start=start)
    assert_allclose(np.unique(found) * days, wanted, 0, slack)
    rows = "".join(f"{each};1\n" for each in times)
    model = with_tables(f"{header};v\n{rows}", keys=f", start = {start!r}", text=in_unit(unit))
    assert_allclose(np.array(model.series["a"].times) * days, wanted[:2], 0, slack)
    assert_allclose(np.unique(covered(table(header, times), model)) * days, wanted, 0, slack)


def test_years_are_whole_in_a_model_that_runs_in_years():
    for text in (in_unit("year"), TEXT.replace('time_unit = "day"', "")):
        model = with_tables("year,v\n2004,1\n2005,2\n2006,3\n", keys=", start = 2005", text=text)
        assert model.series["a"].times == (-1, 0, 1)
        plain = with_tables(None, text=text)
        assert covered(table("year", [2012, 2013]), plain, start=2000) == [[12, 13], [13, 14]]
    model = with_tables("year,v\n2005,2\n2006,3\n", keys=", start = 2005", text=in_unit("year"))
    assert covered(table("year", [2007, 2008]), model) == [[2, 3], [3, 4]]


def test_years_may_be_written_as_any_number():
    years = ["2.012e+03", "2013.000000"]
    assert_allclose(covered(table("year", years), start=2012), [[0, 366], [366, 731]], 0, 0.75)


def test_the_order_of_columns_never_chooses_the_time():
    for content in (
        "day,date,v\n3,2020-03-04,1\n9,2020-03-10,2",
        "date,day,v\n2020-03-04,3,1\n2020-03-10,9,2",
    ):
        assert with_tables(content).series["a"].times == (3, 9)
    for content in (
        "t,date,v\n0,2020-03-04,1\n1,2020-03-11,2",
        "date,t,v\n2020-03-04,0,1\n2020-03-11,1,2",
    ):
        with pytest.raises(es.InputError, match=r"has times in date, t\. Name one"):
            with_tables(content)


def test_a_start_among_plain_numbers_is_no_year():
    assert covered(table("day", [2001, 2002]), start=2000) == [[0, 1], [1, 2]]
    beside = table("t;date", ["2001;2020-03-01", "2002;2020-03-02"])
    assert covered(beside, start=2000) == [[0, 1], [1, 2]]


def test_numbers_count_the_unit_that_heads_them():
    assert with_tables("week,v\n0,1\n2,2\n3,1\n").series["a"].times == (0, 14, 21)
    assert with_tables("day,v\n0,1\n14,2\n", text=in_unit("week")).series["a"].times == (0, 2)
    with pytest.raises(es.InputError, match="start = 1 if this row begins at time 0"):
        with_tables("week,v\n1,1\n2,2\n")
    assert with_tables("week,v\n1,1\n2,2\n", keys=", start = 1").series["a"].times == (0, 7)
    with open("u.csv", "w") as file:
        file.write("week,u\n0,0\n2,1\n")
    model = with_tables(None, text=TEXT.replace("[param", "controls.u = { max = 9 }\n[param"))
    assert as_series(model, "schedule", "u.csv")["u"].times == (0, 14)
