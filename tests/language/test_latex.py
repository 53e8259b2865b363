"""LaTeX is compiled by pdfLaTeX, and indexed formulas are compared with ones derived by hand."""

import random
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import sympy

from episweep import InputError, load_model, parse_model
from episweep.models import builtin_models
from episweep_engine.display import describe, indexed_derivation, optimality, statement
from episweep_engine.display.indices import Indices
from episweep_engine.display.latex import _Breaker
from episweep_engine.display.symbolic import Name
from episweep_engine.display.typesetting import typeset
from language.test_display import HOSTILE, SIR, random_formula

ROOT = Path(__file__).parents[2]
EVERY_INDEX = load_model(ROOT / "tests" / "data" / "every_index.toml")
AGEING = parse_model("""
name = "ageing"
horizon = 1
strata.age = 40
states."I[age]" = 1
parameters = { "C[age, age]" = 1, "r[age]" = 1 }
controls."u[age]" = { max = 1 }
definitions."force[age]" = "sum(C[age, b]*I[b] for b in age)"
equations."I[age]" = "force[age] + r[age - 1]*I[age - 1] - u[age]*I[age]"
cost.running = "sum(u[age]^2)"
""")


def compiled(text, folder):
    """How far each line that is too long sticks out."""
    if not shutil.which("pdflatex"):
        pytest.skip("no pdflatex on PATH")
    (folder / "model.tex").write_text(text, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "-draftmode", "model"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    return re.findall(r"Overfull \\hbox \((.*?)pt", done.stdout)


def lines(model):
    indices, sections = Indices(model), [*statement(model), *optimality(model)]
    items = [item for section in sections for item in typeset(model, section, indices)]
    return {(each.form, each.name.name): each.right for each in items if not isinstance(each, str)}


@pytest.mark.extended
def test_every_model_compiles_within_the_page_alone_or_in_another_document(tmp_path):
    paths = [*builtin_models().values(), *(ROOT / "bench" / "published" / "models").iterdir()]
    models = [*map(load_model, paths), EVERY_INDEX, AGEING, parse_model(HOSTILE)]
    texts = [describe(model, latex=True) for model in models]
    assert compiled(texts[-3], tmp_path) == []
    opening = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    body = "\n".join(text for text in texts if text is not texts[-3])
    assert compiled(f"{opening}\n{body}\n\\end{{document}}", tmp_path) == []
    assert compiled(f"{opening}\\[{'x+' * 60}x\\]\\end{{document}}", tmp_path), "one would be seen"


@pytest.mark.extended
def test_long_random_formulas_stay_within_the_page(tmp_path):
    generator, texts = random.Random(1), []
    for _ in range(25):
        parts = (random_formula(generator, 6) for _ in range(4))
        cost = "exp({})/sqrt(1 + abs({})) + ({})^2*({})".format(*parts)
        text = SIR.replace("COST", cost).replace("beta", "Transmission_WM")
        try:
            texts.append(describe(parse_model(text), latex=True))
        except InputError:
            continue
    assert len(texts) > 15
    opening = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    assert compiled("\n".join([opening, *texts, r"\end{document}"]), tmp_path) == []


def test_a_broken_formula_means_what_the_whole_did():
    a, b, c, d = map(Name, "abcd")
    formula = -3 * a * (a + b - c) ** 2 / ((a - d) * sympy.exp(b + c + d)) - (a + b) * (c - d) / 2
    values = dict(zip("abcd", (1.3, 0.4, 0.7, 0.2), strict=True))
    for room in (25, 45, 70):
        text = " ".join(f"{piece.lead} {piece.text}" for piece in _Breaker(room).pieces(formula))
        text = (
            re.sub(r"\\(left|right|Bigl|Bigr|big)", "", text)
            .replace(r"\times", "*")
            .replace(r"\,", "*")
        )
        text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", text)
        text = re.sub(r"\\operatorname\{exp\}|e\^", "exp", text).replace("^", "**")
        read = sympy.parse_expr(text.replace("{", "(").replace("}", ")"), values)
        assert read == pytest.approx(formula.subs({Name(k): x for k, x in values.items()}))


def test_adjoints_and_laws_have_the_indices_of_a_derivation_by_hand():
    found, total = lines(AGEING), sympy.Function("sum")
    own, up = Name("adjoint_I[i]"), Name("adjoint_I[i+1]")
    transposed = total(Name("C[j,i]") * Name("adjoint_I[j]"), Name("j"))
    assert found["rate", "adjoint_I[i]"] == own * Name("u[i]") - up * Name("r[i]") - transposed
    assert found["optimum", "u[i]"].args[0] == Name("I[i]") * own / 2
    assert found["definition", "force[i]"] == total(Name("C[i,j]") * Name("I[j]"), Name("j"))
    text = re.sub("(?m)^%.*", "", describe(AGEING, latex=True))
    assert "over age: 1, 2, ..., 40" in text and "left out" not in text and len(text) < 2500
    assert "<mo>∑</mo>" in AGEING._repr_html_()


def test_only_what_the_file_gives_for_one_group_is_written_for_one_group():
    named = {name for _, name in lines(EVERY_INDEX) if re.search("child|north|south|5-9", name)}
    assert named == {"I[child,north]", "force[child,j]"}


def test_a_wrong_line_with_indices_gives_way_to_the_entries(monkeypatch):
    real = indexed_derivation.Proposals._slope
    monkeypatch.setattr(indexed_derivation.Proposals, "_slope", lambda *given: 1.001 * real(*given))
    found = lines(AGEING)
    assert ("rate", "I[i]") in found and ("rate", "adjoint_I[i]") not in found
    assert ("rate", "adjoint_I[1]") in found


def test_numbers_that_arithmetic_left_are_written_as_a_person_would():
    text = describe(parse_model(SIR.replace("COST", "0.35*I + S^2/0.04 + I^2/0.6")), latex=True)
    running = next(line for line in text.splitlines() if r"\text{running}" in line)
    assert all(each in running for each in (r"0.35\,I", r"25\,S^{2}", r"\frac{5}{3}"))
