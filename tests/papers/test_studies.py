"""Each study's results against figures that were computed independently."""

import csv
from importlib import import_module

import pytest

import episweep as es
from episweep import papers
from episweep.papers.findings import Findings

pytestmark = pytest.mark.extended
ELASTICITIES = {
    "sveitr": {
        "Lambda": 0, "p": -0.0181, "alpha": 0.5811, "beta": 1, "cI": 0.7274, "cT": 0.2726,
        "sigma, fading run": 0.1136, "sigma, endemic run": 0.0894, "mu, fading run": -0.0618,
        "mu, endemic run": -0.0599, "rI": -0.4556, "rT": -0.2595, "v1, fading run": -0.6075,
        "v2": -0.0646, "v3": -0.1046, "v4": -0.2058,
    },
    "sveir_jakarta": {
        "A": 1, "beta": 1, "mu": -0.5958, "epsilon": 0.3429, "eta": 0.1030, "gamma": -0.9993,
        "u1": -3.5519, "u2": -0.2880, "u3": -0.1173, "u4": -0.1026,
    },
}  # fmt: skip
# Each is right to half of its last digit.
CHECKED = {
    "sveitr": {
        "R0, fading run": "0.153425", "R0, endemic run": "2.423840",
        "Disease-free S": "53.0733", "Disease-free V": "84.6078",
        "Endemic S": "21.8964", "Endemic V": "36.3463", "Endemic E": "0.5640",
        "Endemic I": "4.7753", "Endemic T": "1.6709", "Endemic R": "72.4283",
        "Cost saved against low, moderate (%)": "54.6", "Cost saved against low, high (%)": "60.6",
        "Days of v1 at its bound": "8", "Days of v2 at its bound": "25",
        "Days of v3 at its bound": "42", "Days of v4 at its bound": "21",
    },
    "sveir_jakarta": {
        "R0": "2.218171", "R0 with u1 = 0.8585": "2.139", "Endemic I": "1796.216",
        "Critical u1, alone": "1.021590", "beta, from simulated counts": "0.000003025136",
        "u4, from simulated counts": "0.312070", "I after 400 years": "1796",
    },
    "two_dose": {"R0, mu = 1/(65*365)": "0.0100619", "R0, mu = 1/65.365 as printed": "1.161696",
                 "Integral of J under u1+u2+u3": "71"},
    "seijr": {"R0, against the printed formula": "0.000947368"},
}  # fmt: skip
# Results of optimal control, right to 1e-4.
OPTIMA = {
    "sveitr": {"Optimal cost, low bounds": 44.2551, "Optimal cost, high bounds": 17.4523},
    "sveir_jakarta": {
        "Cost of A, 36 months": 169.549, "Cost of C, 60 months": 175.602,
        "Cost of F, 36 months": 2210.14, "Cost of F, 60 months": 3063.80,
        "Integral of I with no control, 36 months": 356075,
        "Integral of I with no control, 60 months": 420233,
        "Total recovered under F, 36 months": 3.22203e8,
        "Total recovered under F, 60 months": 5.29779e8,
        "Averted under F, 36 months": 356075 - 2050.66,
    },
    "two_dose": {"Cost of u1+u2+u3": 212850, "Cost of u1+u2+u4": 168380},
    "seijr": {"Cost of u1": 1772.01, "Cost of u2": 1250.63},
}  # fmt: skip
DISAGREEMENTS = {
    "sveitr": ("Elasticity of mu", "Elasticity of r", "Elasticity of v", "Cost saved", "Days of"),
    "sveir_jakarta": (*(f"Cost of {label}" for label in "ABCDEG"), "Averted", "First by ACER"),
    "two_dose": (),
    "seijr": ("Best single",),
}
FIGURES = {
    "sveitr": {"scenario_costs"},
    "sveir_jakarta": {"long_run", "constant_u1", "constant_u2", "iar_and_acer"},
}


@pytest.fixture(scope="module", params=papers.NAMES)
def study(request, tmp_path_factory):
    findings = Findings(request.param, tmp_path_factory.mktemp(request.param))
    import_module(f"episweep.papers.{request.param}").published(findings)
    return request.param, findings


def test_our_values_are_the_checked_ones(study):
    name, findings = study
    ours = {quantity: row.ours for quantity, row in findings.rows.items()}
    for quantity, checked in CHECKED[name].items():
        half_digit = 0.5 * 10.0 ** -len(checked.partition(".")[2])
        assert ours[quantity] == pytest.approx(float(checked), abs=half_digit), quantity
    for quantity, checked in ELASTICITIES.get(name, {}).items():
        assert ours[f"Elasticity of {quantity}"] == pytest.approx(checked, abs=5e-5), quantity
    for quantity, checked in OPTIMA[name].items():
        assert ours[quantity] == pytest.approx(checked, rel=1e-4), quantity


def test_the_verdicts_are_the_known_disagreements(study):
    name, findings = study
    for quantity, row in findings.rows.items():
        assert (row.verdict == "differs") == quantity.startswith(DISAGREEMENTS[name]), quantity
        assert bool(row.reason) == (row.verdict == "differs")
    figures = {path.stem for path in findings.folder.glob("*.png")}
    assert len(figures) >= 4 and figures >= FIGURES.get(name, set())
    if name == "sveir_jakarta":
        printed = [findings.rows[f"Averted under F, {n} months"].printed for n in (36, 60)]
        assert printed == ["1.61e5", "3.78e5"]


def test_the_endemic_sveitr_run_has_its_own_elasticity_to_therapy_and_a_forward_bifurcation():
    from episweep.papers.sveitr import ENDEMIC

    ds = es.threshold("sveitr", ENDEMIC, elasticities=True)
    assert float(ds["elasticity"].sel(input="v3_baseline")) == pytest.approx(-0.0823, abs=5e-5)
    diagram = es.bifurcation("sveitr", "beta", [0.2, 0.3], ENDEMIC)
    assert diagram["a"] < 0 < diagram["b"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(each, marks=[pytest.mark.slow] * (each != "seijr")) for each in papers.NAMES],
)
def test_a_whole_reproduction_writes_its_table_and_solves_its_sweeps(name, tmp_path):
    text = papers.reproduce(name, tmp_path)
    assert (tmp_path / name / "findings.txt").read_text() == text + "\n"
    with open(tmp_path / name / "findings.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["Verdict"] for row in rows} == {
        "agrees",
        "",
        *["differs"] * bool(DISAGREEMENTS[name]),
    }
    counts = [line.split() for line in text.splitlines() if line.startswith("That sweep")]
    assert counts and all(words[3] == words[6] for words in counts)
    assert list((tmp_path / name).glob("beyond_*.png"))


def test_an_unknown_study_or_an_unusable_folder_is_refused(tmp_path):
    with pytest.raises(es.InputError, match="Did you mean 'seijr'"):
        papers.reproduce("seir", tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(es.InputError, match="Choose another folder"):
        papers.reproduce(None, tmp_path / "file")
