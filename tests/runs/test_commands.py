"""Study files and the commands."""

import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.builtin import builtin_studies
from episweep.models import builtin_models
from episweep.running import progress, trial
from episweep.store.provenance import study_text_of
from episweep.study import load_study
from episweep_engine.halting import current_halt
from episweep_engine.solving import Simulation
from runs.kit import MODEL, finish, reference, start, write_study

HEAD = 'model = "sir.toml"\ntask = "simulate"\n'


def test_a_study_file_equals_the_same_call_in_python(tmp_path, store):
    text = HEAD + (
        'keep = ["I"]\ntimes = 3\ncases = "cases.csv"\nstrategies = [[], ["u"]]\n'
        "[set]\nhorizon = 30\n"
        '[grid]\nN = { from = 100, to = 10000, n = 3, scale = "log" }\n'
        '[sample]\nn = 4\nseed = 2\nranges.beta = { distribution = "normal", mean = 1, sd = 0.1 }\n'
        "[scenarios.short]\nhorizon = 10\n[scenarios.slow]\ngamma = 0.05\n"
    )
    (tmp_path / "cases.csv").write_text("i_0\n1\n2\n")
    ds = es.run(write_study(tmp_path, text), store)
    parts = [
        es.grid(N=[100, 1000, 10000]),
        es.sample({"beta": {"distribution": "normal", "mean": 1, "sd": 0.1}}, n=4, seed=2),
        es.read_cases(tmp_path / "cases.csv"),
        es.scenarios({"short": {"horizon": 10}, "slow": {"horizon": 30, "gamma": 0.05}}),
        es.strategies(MODEL),
    ]
    xr.testing.assert_equal(ds, es.simulate(MODEL, xr.merge(parts), keep="I", times=3))
    assert study_text_of(ds) == text


def test_a_schedule_from_a_table(tmp_path):
    (tmp_path / "u.csv").write_text("Day;U\n0;0\n40;0,4\n")
    ds = es.run(write_study(tmp_path, HEAD + 'schedule = "u.csv"\n'))
    np.testing.assert_allclose([ds["left"], ds["cost"]], reference(u=lambda t: t / 100), rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ('model = "sri.toml"\ntask = "simulate"', 1, "Did you mean 'sir.toml'"),
        ('model = "sir.toml"\ntask = "optimise"', 2, "Did you mean 'optimize'"),
        ('model = "sir.toml"\ntask = ["simulate"]', 2, "quotes"),
        ('model = "sir.toml"', 1, "no task"),
        ('task = "simulate"', 1, "no model"),
        (HEAD + "stpes = 3", 3, "Did you mean 'steps'"),
        (HEAD + 'steps = 3\nkeep = ["J"]', 4, "'J' is not a state"),
        (HEAD + "starts = 3", 3, "applies to optimize"),
        (HEAD + "rtol = 2020-01-01", 3, "rtol"),
        (HEAD + "grid = 3", 3, "must be a table"),
        (HEAD + 'cases = "absent.csv"', 3, "absent.csv"),
        (HEAD + 'strategies = [["w"]]', 3, "'w'"),
        (HEAD + "[set]\nbetta = 1", 4, "Did you mean 'beta'"),
        (HEAD + "[set]\nsteps = 1", 4, "above the first"),
        (HEAD + "[set]\nbeta = nan", 4, "NaN"),
        (HEAD + "[set]\nbeta = true", 4, "one number"),
        (HEAD + "[grid]\nbeta = [1, 1]", 4, "repeated"),
        (HEAD + "[grid]\nbeta = { from = 1, to = 2 }", 4, "n is None"),
        (HEAD + "[grid]\nbeta = { from = 1, to = 2, n = 10000000000 }", 4, "whole number"),
        (HEAD + '[grid]\nbeta = { from = 0, to = 2, n = 3, scale = "log" }', 4, "positive"),
        (HEAD + "[grid]\nbeta = [1, 2]\n[set]\nbeta = 1", 6, "both grid and set"),
        (HEAD + "[sample]\nn = 3\nranges = { beta = [2, 1] }", 5, "beta"),
        (HEAD + "[sample]\nn = 3", 3, "ranges"),
        (HEAD + "[scenarios]\nbeta = 1", 4, "must be a table"),
        (HEAD + "[scenarios.a]\nS = 1", 4, "'S_0'"),
    ],
)
def test_a_mistake_has_its_line_and_a_remedy(text, line, message, tmp_path, store, command):
    status, output = command("run", write_study(tmp_path, text), "-o", store)
    assert status == 2 and f"study.toml:{line}: " in output and message in output, output
    assert not store.exists()


def test_mistakes_come_together(tmp_path):
    with pytest.raises(es.InputError, match=r"(?s):3: .*:5: .*:7: "):
        es.run(write_study(tmp_path, HEAD + "kep = 1\n[set]\nx = 1\n[grid]\ny = [1]"))


def test_a_run_ends_with_counts_the_first_failure_and_advice(tmp_path, store, command):
    study = write_study(tmp_path, HEAD + "[grid]\nbeta = [0.1, 0.2]\nN = [100, 5]")
    expected = "2 ok, 2 negative_start (first: beta=0.1, N=5)\n  negative_start: An initial value"
    for arguments in (("run", study, "-o", store),) * 2 + (("status", store),):
        status, text = command(*arguments)
        assert status == 0 and expected in text


def test_a_dry_run_predicts_the_store_and_writes_nothing(study, store, clean, command):
    status, text = command("run", study, "-o", store, "--dry-run")
    assert status == 0 and not store.exists()
    assert "120,701" in text and f"in {len(clean)} files" in text
    megabytes = float(re.search(r"Store: +([\d.]+) MB", text)[1])
    assert megabytes == pytest.approx(sum(map(len, clean.values())) / 1e6, rel=0.02)


def test_a_dry_run_gives_up_on_a_slow_case_and_still_sizes_the_run(study, command, monkeypatch):
    def solve_until_halted(*_):
        while True:
            current_halt().check()

    monkeypatch.setattr(trial, "MAX_SECONDS", 0.01)
    monkeypatch.setattr(Simulation, "solve", solve_until_halted)
    status, text = command("run", study, "--dry-run")
    assert status == 0 and "120,701" in text and "for one case" in text and "Trial" not in text


def test_progress_shows_the_rate_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": [50, 10, 0].pop}))
    with progress.Progress(10_000, 0, shown=True) as bar:
        bar.advance(1000)
        bar.advance(4000)
    assert capsys.readouterr().err.splitlines() == [
        "1,000 of 10,000 cases after 10 s",
        "5,000 of 10,000 cases, 100 a second, 50 s left",
    ]


@pytest.mark.parametrize("name", [*builtin_studies(), *builtin_models()])
def test_each_builtin_is_listed_and_works_as_a_copy(name, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    assert f"  {name} " in command("list")[1]
    assert command("new", name)[0] == 0
    if name in builtin_models():
        assert es.load_model(f"{name}.toml").states == es.load_model(name).states
    else:
        assert load_study(f"{name}.toml").plan.attrs == load_study(name).plan.attrs
    (tmp_path / f"{name}.toml").write_text("edited")
    assert command("new", name)[0] == 2
    assert (tmp_path / f"{name}.toml").read_text() == "edited"


def test_the_demo_has_a_million_cases():
    assert load_study("demo").plan.design.count == 1_000_000


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "run demo",
        "run dmeo -o x",
        "run sveitr -o x",
        "run demo -o x --part 0/3",
        "run demo -o x --workers 0",
        "run demo -o x --scheduler nonsense://a:b",
        "run demo -o nonsense://x",
        "status absent",
        "report absent -o x.html",
        "export absent -o x.csv",
        "check absent.toml",
        "new absent",
        "reproduce absent -o x",
        "fit sveitr x.csv --observe a=b --estimate beta=1",
    ],
)
def test_bad_input_exits_with_2(arguments, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    status, text = command(*arguments.split())
    assert status == 2 and text and "Traceback" not in text
    assert not list(tmp_path.iterdir())


def test_check_report_and_export(tmp_path, store, command):
    study = write_study(tmp_path, HEAD + "[grid]\nbeta = [0.2, 0.3]")
    assert "R0" in command("check", tmp_path / "sir.toml")[1]
    assert "\\lambda" in command("check", tmp_path / "sir.toml", "--latex")[1]
    ds = es.run(study, store)
    assert command("export", store, "-o", tmp_path / "out.csv")[0] == 0
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True, encoding="utf-8-sig")
    np.testing.assert_allclose(table["cost"], ds["cost"])
    assert command("report", store, "-o", tmp_path / "out.html")[0] == 0
    assert "<html" in (tmp_path / "out.html").read_text(encoding="utf-8")
    assert callable(es.report)


def test_fit_recovers_a_rate(tmp_path, command):
    write_study(tmp_path)
    rows = [f"{day},{reference(beta=0.37, horizon=day)[0]}" for day in range(5, 45, 5)]
    (tmp_path / "data.csv").write_text("\n".join(["day,well", *rows]))
    flags = "--observe well=prevalence(S) --estimate beta=0.1:1 --loss least-squares --start 0"
    files = tmp_path / "sir.toml", tmp_path / "data.csv", "-o", tmp_path / "fit.svg"
    status, text = command("fit", *files, *flags.split())
    assert status == 0, text
    assert float(re.search(r"beta\D+([\d.]+)", text)[1]) == pytest.approx(0.37, rel=1e-3)
    assert "well" in (tmp_path / "fit.svg").read_text(encoding="utf-8")


def test_help_imports_nothing_slow():
    code = (
        "import sys; from episweep.commands import main; main(['--version']); main(['--help']);"
        "assert not {'numpy', 'numba', 'xarray', 'dask', 'rich'} & set(sys.modules)"
    )
    assert es.__version__ in subprocess.check_output([sys.executable, "-c", code], text=True)


def test_every_public_name_exists():
    assert all(callable(getattr(es, name)) for name in es.__all__ if name != "plot")
    assert es.plot.__name__ == "episweep.plot"


def test_a_plain_run_never_imports_xarray(study, store):
    report = "import atexit, sys; atexit.register(lambda: print('xarray' in sys.modules))"
    status, text = finish(start("run", study, "-o", store, prelude=report))
    assert status == 0 and text.endswith("False\n")
