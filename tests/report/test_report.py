"""The page and the CSV, against the numbers in the result."""

import csv
import html
import os
import re
import runpy
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.models import builtin_models
from episweep.report import rows
from episweep.report.export import export
from episweep.report.survey import Survey

HOSTILE = "<img src=x onerror=alert(1)>$^$"
BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")


@pytest.fixture(scope="module")
def result():
    text = builtin_models()["sveitr"].read_text().replace("Measles", "<script>alert(1)</script>")
    scenarios = es.scenarios({"=1+1": {"p": 0.1}, HOSTILE: {"p": 0.9}})
    design = xr.merge([es.grid(beta=[0.3, 0.6, 0.9], S_0=[-1, 40, 50]), scenarios])
    return es.simulate(es.parse_model(text), design, keep=["I"], times=11, progress=False)


@pytest.fixture(scope="module")
def page(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "page.html"
    es.report(result.chunk(beta=1), path)
    return path


def words(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def test_the_page_tells_the_counts_the_results_and_where_failures_lie(result, page):
    text = words(page.read_text("utf-8"))
    assert "18 cases 12 ok 6 failed" in text
    assert "negative_start S_0 = -1 beta = 0.3" in text
    quantiles = result["cost"].quantile([0, 0.05, 0.5, 0.95, 1]).values
    assert "cost " + " ".join(f"{each:.5g}" for each in quantiles) in text
    assert "Not drawn" not in text


def test_the_script_on_the_page_gives_the_same_result(result, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, key in (("again.py", "script"), ("model.toml", "model-file")):
        found = re.search(rf'<pre id="{key}">(.*?)</pre>', page.read_text("utf-8"), re.DOTALL)
        (tmp_path / name).write_text(html.unescape(found[1]), "utf-8")
    with pytest.warns(UserWarning, match="6 negative_start"):
        again = runpy.run_path("again.py")["ds"]
    for name in ("cost", "I", "status"):
        np.testing.assert_array_equal(again[name].transpose(*result[name].dims), result[name])


def test_a_browser_draws_the_page_and_users_text_stays_text(page, tmp_path):
    browser = next(filter(None, map(shutil.which, BROWSERS)), None)
    if browser is None:
        pytest.skip("no Chromium on PATH")
    # A copy that may run one script of ours, which measures what the browser made of the page.
    probe = """<script>onload = () => { document.title = JSON.stringify([
        document.scripts.length,
        [...document.images].every(i => i.naturalWidth > 0 && i.src.startsWith("data:")),
        [...document.querySelectorAll("mfrac")].every(f =>
            f.children[0].getBoundingClientRect().top < f.children[1].getBoundingClientRect().top),
        document.documentElement.scrollWidth <= innerWidth]) }</script>"""
    copy = tmp_path / "probe.html"
    text = page.read_text("utf-8").replace("img-src", "script-src 'unsafe-inline'; img-src")
    copy.write_text(text + probe, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom window-size=1200,900"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'p'}",
    ]
    dom = subprocess.run(
        [*command, copy.as_uri()], capture_output=True, timeout=120
    ).stdout.decode()
    assert "<title>[1,true,true,true]</title>" in dom
    assert dom.count("<mfrac>") >= 6
    assert dom.count('<img src="data:') >= 4
    assert HOSTILE in words(dom)


def test_an_unfinished_run_is_marked(result, tmp_path):
    es.report(result.assign(status=result["status"] * 0), tmp_path / "page.html")
    text = words((tmp_path / "page.html").read_text("utf-8"))
    assert "18 pending This run is unfinished" in text
    assert "No case is ok" in text


def test_a_sample_gets_its_sensitivity(tmp_path):
    design = es.sample({"beta": (0.3, 1), "rI": (0.1, 0.3)}, 40)
    es.report(es.simulate("sveitr", design, progress=False), tmp_path / "page.html")
    text = words((tmp_path / "page.html").read_text("utf-8"))
    assert "PRCC with cost" in text
    assert "Not drawn" not in text


def test_small_blocks_give_the_same_survey(result, monkeypatch):
    monkeypatch.setattr(rows, "_BLOCK_CELLS", 50)
    survey = Survey(result, "cost")
    for dim, profile in survey.profiles.items():
        others = [other for other in result["cost"].dims if other != dim]
        np.testing.assert_allclose(profile.mean, result["cost"].mean(others))
        np.testing.assert_equal(profile.failed, (result["status"] > 1).sum(others).values)


def test_export_has_every_case_exactly_and_no_formula(result, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "_BLOCK_CELLS", 50)
    export(result.chunk(beta=1), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        table = list(csv.DictReader(file))
    assert len({(row["beta"], row["S_0"], row["scenario"]) for row in table}) == len(table) == 18
    assert {row["scenario"] for row in table} == {"'=1+1", HOSTILE}
    assert "I" not in table[0]
    for row in table:
        at = {"beta": float(row["beta"]), "S_0": float(row["S_0"])}
        case = result.sel(**at, scenario=row["scenario"].lstrip("'"))
        expected = ("ok", repr(case["cost"].item())) if at["S_0"] > 0 else ("negative_start", "")
        assert (row["status"], row["cost"]) == expected


def test_export_gives_each_stratum_a_column(tmp_path):
    ds = xr.Dataset(
        {
            "status": ("sample", np.array([1, 2], "uint8")),
            "cases": (("sample", "age"), [[1.5, np.inf], [np.nan, np.nan]]),
            "stable": ("sample", [True, False]),
        },
        {"age": ["young", "old"]},
    )
    export(ds, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines() == [
        "sample,status,cases[young],cases[old],stable",
        "0,ok,1.5,Inf,TRUE",
        "1,non_finite,,,",
    ]


def test_a_refusal_leaves_the_old_file(result, tmp_path):
    path = tmp_path / "page.html"
    path.write_text("old")
    with pytest.raises(es.InputError, match="how it was made"):
        es.report(result.drop_attrs(), path)
    with pytest.raises(es.InputError, match="is a folder"):
        export(result, tmp_path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("page.html", "old")]
