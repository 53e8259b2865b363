"""A table from a file serves the times that it covers, and beyond them only as it is told to."""

import warnings
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import episweep as es
from episweep.commands import main
from episweep.models import read_model
from episweep_engine.compiler.timeline import series_line
from runs.kit import SIR

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SEASON = [0.3, 0.28, 0.22, 0.15, 0.1, 0.08, 0.08, 0.1, 0.15, 0.22, 0.28, 0.35]
MONTH_STARTS = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334]
MONTHS = [f"2023-{month:02}" for month in range(1, 13)]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(header, times, values=None, keys="", kind="step", unit="day", top=""):
    """The shared model, with its `beta` from a table."""
    rows = zip(times, values or SEASON * 40, strict=False)
    Path("b.csv").write_text(f"{header},beta\n" + "".join(f"{t},{each}\n" for t, each in rows))
    table = f'beta = {{ table = "b.csv", interpolation = "{kind}"{keys} }}'
    text = SIR.replace('"days"', f'"{unit}"').replace("beta = 0.5", table)
    Path("m.toml").write_text(f"{top}\n{text}")
    return "m.toml"


def check(model, **inputs):
    """Plan a run, which compiles nothing."""
    es.simulate(model, inputs, compute=False)


@pytest.mark.parametrize(
    ("header", "times", "kind", "last"),
    [
        ("day", [0, 10, 20], "step", 30),
        ("day", [0, 10, 20], "linear", 20),
        ("day", [0, 40, 50], "step", 60),
        ("day", MONTH_STARTS, "step", 365),
        ("week", [0, 1, 2], "step", 21),
        ("month", MONTHS, "step", 365),
        ("month", MONTHS, "linear", 365),
        ("month", MONTHS[:2], "step", 59),
        ("date", [f"{each}-01" for each in MONTHS], "step", 365),
        ("date", ["2024-03-01", "2024-03-02"], "step", 2),
        ("date", ["2024-03-01", "2024-03-11"], "linear", 11),
        ("week", ["2024-W01", "2024-W02"], "step", 14),
        ("week_ending", ["2024-01-07", "2024-01-14"], "step", 14),
        ("year", [2023, 2024], "step", 731),
        ("from,to", ["0,10", "10,45"], "step", 45),
    ],
)
def test_a_run_must_stay_within_the_times_that_a_table_covers(header, times, kind, last):
    model = saved(header, times, kind=kind)
    check(model, horizon=last)
    for horizon in (last + 0.5, [1, last + 1]):
        with pytest.raises(es.InputError, match=rf'b.csv covers the times 0 to {last},.*"repeat"'):
            check(model, horizon=horizon)
    check(saved(header, times, kind=kind, keys=', beyond = "hold"'), horizon=10 * last)


def test_whole_months_and_years_cover_the_models_own():
    check(saved("month", MONTHS, unit="month"), horizon=12)
    check(saved("month", MONTHS, unit="year"), horizon=1)
    check(saved("year", range(2001, 2011), unit="year"), horizon=10)
    check(saved("time", np.round(np.arange(12) / 12, 3), unit="year"), horizon=1)
    with pytest.raises(es.InputError, match="covers the times"):
        check(saved("month", MONTHS, unit="month"), horizon=12.5)


def test_every_way_out_of_a_table_is_refused():
    with pytest.raises(es.InputError, match=r"covers the times 5 to 405.*`start`"):
        check(saved("day", [5, 205]))
    model = saved("day", [-10, 290], top="burn_in = 10")
    check(model)
    with pytest.raises(es.InputError, match="the run needs -11 to"):
        check(model, burn_in=[0, 11])
    model = saved("day", [0, 10])
    with pytest.raises(es.InputError, match="covers the times 0 to 20"):
        es.optimize(model, store="never.zarr")
    assert not Path("never.zarr").exists()
    counts = pd.DataFrame({"day": [10, 20, 30], "ill": 1})
    for estimator in (es.fit, es.posterior):
        with pytest.raises(es.InputError, match="the run needs 0 to 30"):
            estimator(model, counts, observe={"ill": "prevalence(I)"}, estimate={"gamma": (0, 1)})
    Path("study.toml").write_text('model = "m.toml"\ntask = "simulate"')
    with pytest.raises(es.InputError, match="beyond"):
        es.run("study.toml")
    with pytest.raises(es.InputError, match="`beyond` is 'cycle'"):
        es.load_model(saved("day", [0, 10], keys=', beyond = "cycle"'))


def test_seasons_need_a_table_of_their_whole_period():
    def seasonal(keys=""):
        text = Path(saved("month", MONTHS, keys=keys)).read_text()
        return es.parse_model(text.replace("[epidemic]", "[epidemic]\nperiod = 365.25"))

    es.threshold(seasonal(), compute=False)
    es.threshold(seasonal(', beyond = "repeat"'), {"epidemic_period": 730}, compute=False)
    with pytest.raises(
        es.InputError, match="covers the times 0 to 365, and the run needs 0 to 730"
    ):
        es.threshold(seasonal(), {"epidemic_period": [365, 730]})
    with pytest.raises(es.InputError, match="covers the times"):
        es.critical_value(seasonal(), "gamma", {"epidemic_period": 730})
    with pytest.raises(es.InputError, match="repeats after 365"):
        es.threshold(seasonal(', beyond = "repeat"'), {"epidemic_period": 500})


def repeating(header, times, values=None, keys="", **options):
    return es.load_model(saved(header, times, values, f', beyond = "repeat"{keys}', **options))


@pytest.mark.parametrize("year", [2023, 2024])
@pytest.mark.parametrize("start", [None, "2031-06-15"])
def test_twelve_dated_months_repeat_by_the_calendar(year, start):
    keys = f", start = {start}" if start else ""
    first = pd.Timestamp(start or f"{year}")
    days = np.arange(-20_000, 20_000)
    wanted = np.array(SEASON)[(first + pd.to_timedelta(days, "D")).month - 1]
    for header, form in (("month", "{}-{:02}"), ("date", "{}-{:02}-01"), ("year,month", "{},{}")):
        series = repeating(header, [form.format(year, k + 1) for k in range(12)], keys=keys).series
        assert (series_line(series["beta"], days)[0] == wanted).all()


@pytest.mark.parametrize(
    ("header", "times", "kind", "keys", "cycle"),
    [
        ("day", range(7), "step", "", 7),
        ("day", range(1, 8), "step", ", start = 1", 7),
        ("day", MONTH_STARTS, "step", "", 365),
        ("day", MONTH_STARTS, "linear", "", 365),
        ("month", range(12), "linear", "", 365.25),
        ("month", range(1, 13), "step", ", start = 1", 365.25),
        ("day", range(0, 121, 10), "linear", "", 120),
        ("from,to", ["0,100", "100,120", "120,365"], "step", "", 365),
        ("date", pd.date_range("2024-01-01", periods=7).date, "step", "", 7),
        ("date", pd.date_range("2023-01-01", periods=365).date, "linear", "", 1461),
        ("date", pd.date_range("2023-01-01", periods=13, freq="MS").date, "linear", "", 1461),
    ],
)
def test_a_table_repeats_after_the_time_that_it_covers(header, times, kind, keys, cycle):
    series = repeating(header, times, kind=kind, keys=keys).series["beta"]
    assert (series.times[0], series.cycle) == (0, pytest.approx(cycle))
    assert series.values[-1] == series.values[0]


@pytest.mark.parametrize(
    ("times", "kind", "message"),
    [
        ([0, 100, 120], "step", '"from" and "to"'),
        ([0, 10, 20], "linear", "Add a last row with the first value"),
        ([1, 2, 3], "step", "start = 1"),
        ([0], "step", "cannot repeat"),
    ],
)
def test_a_table_with_no_one_cycle_is_refused(times, kind, message):
    with pytest.raises(es.InputError, match=message):
        repeating("day", times, kind=kind)


def susceptible(beta, edges):
    """The final `S`, from SciPy, which starts afresh at each corner of `beta`."""

    def rates(t, x, start, end):
        new = beta(np.clip(t, start + 1e-12, end - 1e-12)) * x[0] * x[1] / 1000
        return [-new, new - 0.1 * x[1]]

    state = [990, 10]
    for span in pairwise(edges):
        state = solve_ivp(rates, span, state, "DOP853", args=span, rtol=1e-13, atol=1e-13).y[:, -1]
    return state[0]


@pytest.mark.extended
def test_a_table_that_repeats_keeps_the_order_of_the_solver():
    values = [0.6, 0.1, 0.35]
    model = repeating("day", [0.7, 3, 5.3], values)
    edges = [0, *np.arange(0.7, 40, 2.3), 40]
    wanted = susceptible(lambda t: values[int((t - 0.7) // 2.3) % 3], edges)
    design = {"gamma": [0.1, 0.2]}
    assert_allclose(es.simulate(model, design, rtol=1e-8)["left"][0], wanted, 1e-7)
    found = [es.simulate(model, design, steps=n, rtol=0.1)["left"][0] for n in (152, 304)]
    assert 12 < (found[0] - wanted) / (found[1] - wanted) < 20


@pytest.mark.extended
def test_straight_lines_repeat_through_a_burn_in():
    times, values = [0, 2, 7], [0.1, 0.5, 0.1]
    model = repeating("day", times, values, kind="linear", top="burn_in = 10")
    found = es.simulate(model, {"burn_in": [3, 15.5]}, rtol=1e-8)["left"]
    corners = np.sort(np.r_[np.arange(-70, 40, 7), np.arange(-68, 40, 7)])
    for length in found["burn_in"].values:
        edges = [-length, *corners[corners > -length], 40]
        wanted = susceptible(lambda t: np.interp(t % 7, times, values), edges)
        assert_allclose(found.sel(burn_in=length), wanted, 1e-6)


OLD_READINGS = [
    # A header, its rows, more keys, and the times of the rows as 0.2 read them.
    ("day", [0, 5], "", (0, 5)),
    ("year", [2005, 2006, 2007], ", start = 2005", (0, 1, 2)),
    ("week", [0, 3, 8], "", (0, 3, 8)),
    ("date,day", ["2024-03-01,3", "2024-03-06,8"], "", (0, 5)),
    ("week,day", ["0,0", "2,14"], "", (0, 2)),
    ("onset date,report date", ["2024-03-01,2024-03-02", "2024-03-06,2024-03-09"], "", (0, 5)),
    ("day", [0, 5, 5], "", (0, 5, 5)),
]


@pytest.mark.parametrize(("header", "times", "keys", "old"), OLD_READINGS)
def test_an_old_store_ends_as_it_began(header, times, keys, old):
    model, design = saved(header, times, keys=f'{keys}, column = "beta"'), {"gamma": [0.1, 0.2]}
    as_released = read_model(model, old_rules=True)
    assert as_released.series["beta"].times == old
    typed = f'beta = {{ times = {[*old]}, values = {SEASON[: len(old)]}, interpolation = "step" }}'
    wanted = es.simulate(es.parse_model(SIR.replace("beta = 0.5", typed)), design)["cost"]
    begun = es.simulate(as_released, design, store="old.zarr", compute=False)
    assert "model_rules" not in begun.attrs
    with pytest.warns(UserWarning, match="An older episweep began old.zarr"):
        assert (es.simulate(model, design, store="old.zarr")["cost"] == wanted).all()
    assert (es.open_store("old.zarr")["cost"] == wanted).all()
    with suppress(es.InputError):
        assert (es.simulate(model, design, store="new.zarr")["cost"] != wanted).all()


def test_an_old_store_resumes_from_a_study_file_or_a_model_in_memory():
    model = saved("day", [0, 5])
    Path("study.toml").write_text('model = "m.toml"\ntask = "simulate"\ngrid.gamma = [0.1, 0.2]')
    for store in ("a.zarr", "b.zarr", "c.zarr"):
        old = read_model(model, old_rules=True)
        es.simulate(old, {"gamma": [0.1, 0.2]}, store=store, compute=False)
    with warnings.catch_warnings(action="ignore"):
        assert not main(["run", "study.toml", "-o", "a.zarr"])
        es.run("study.toml", "b.zarr")
        es.simulate(es.load_model(model), {"gamma": [0.1, 0.2]}, store="c.zarr")
    for store in ("a.zarr", "b.zarr", "c.zarr"):
        assert (es.open_store(store)["status"] == es.Status.OK).all()


def test_cases_are_reused_only_if_their_tables_were_read_alike():
    design, hold = {"gamma": [0.1, 0.2]}, ', beyond = "hold"'
    for header, store in (("day", "same.zarr"), ("week", "other.zarr")):
        es.simulate(
            read_model(saved(header, [0, 5], keys=hold), old_rules=True), design, store=store
        )
    with pytest.warns(UserWarning, match="(?s)Nothing is reused.*by other rules"):
        assert es.simulate("m.toml", design, reuse="other.zarr").attrs["reused"] == 0
    again = es.simulate(saved("day", [0, 5], keys=hold), design, reuse="same.zarr")
    assert again.attrs["reused"] == 2
    with pytest.raises(es.InputError, match="different study"):
        es.simulate(saved("day", [0, 5], keys=', beyond = "repeat"'), design, store="same.zarr")


def test_an_old_store_keeps_its_own_rule_for_events_and_lends_no_case():
    pulse = 'events.campaign = { at = 0, every = 7, set = { S = "S/2" } }\n'
    trigger = 'events.alarm = { when = "I > 1", set = { I = 0 } }\n'
    for run, event, result in ((es.threshold, pulse, "R0"), (es.simulate, trigger, "cost")):
        model, store = es.parse_model(event + SIR), f"{result}.zarr"
        run(read_model(model, old_rules=True), store=store, compute=False)
        with pytest.warns(UserWarning) as told:
            old = run(model, store=store)[result]
            new = run(model, reuse=store)
        said = " ".join(str(each.message) for each in told)
        assert "An older episweep began" in said and "an older release solved it" in said
        assert_allclose(old, run(es.parse_model(SIR))[result], 1e-4)
        assert new.attrs["reused"] == 0 and not new[result] > 1e-6
