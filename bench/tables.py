"""The tables in the docs, written from the results so that the two cannot differ."""

import re
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

ROOT = Path(__file__).parents[1]
_HEADLINES = (
    "Optimal control of sveitr, against a batched numba sweep that gets the cost and outputs right",
    "Optimal control of sveitr, against a batched numba sweep that gets the cost alone right",
    "Optimal control of sveitr, against CasADi with Fatrop",
    "Optimal control of sveitr, against CasADi with IPOPT",
    "10,000 values of `budget` in lockdown_budget, against IPOPT",
    "10,000 values of `beds` in flatten_the_curve, against IPOPT",
    "256 campaigns by age and week, against SciPy's SLSQP on compiled gradients",
    "Simulation of sveitr, against heyoka",
    "Simulation of ten years of seasonal measles, against heyoka",
    "Simulation of sveitr with `cos`, `exp`, `log` and a real power, against heyoka",
    "Simulation of 80 groups with a contact matrix, against heyoka",
    "Simulation of 80 groups with a contact matrix, against RK4 with matrix products",
)
# These stand beside the promise that they measure.
_ON_ACCURACY = (
    "Convergence, starts and accuracy",
    "The same under a cap on hospital beds",
    "Boxes against a far wider search",
)


def amount(value: float, unit: str = "") -> str:
    digits = f"{value:.2f}".rstrip("0").rstrip(".") if unit == "%" and value > 99 else None
    digits = digits or (f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}")
    return digits + ("%" if unit == "%" else f" {unit}".rstrip())


def _cells(row: dict, brief: bool) -> dict[str, str]:
    if "cells" in row:
        return row["cells"]
    cells = {"Job": row["job"], "Measured": amount(row["value"], row["unit"])}
    return cells | (
        {"Ours and theirs": row["note"].split(";")[0]} if brief else {"Notes": row["note"]}
    )


def table(rows: Iterable[dict], brief: bool = False) -> str:
    """The rows in Markdown. A new table starts wherever the headings change."""
    parts = []
    for headings, alike in groupby((_cells(row, brief) for row in rows), key=list):
        lines = [headings, ["---"] * len(headings), *(cells.values() for cells in alike)]
        parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    return "\n\n".join(parts)


def pages(results):
    """The text that belongs between the markers of each page."""
    sections = results["sections"]
    by_job = {row["job"]: row for rows in sections.values() for row in rows if "job" in row}
    shown = {title: f"### {title}\n\n{table(rows)}" for title, rows in sections.items()}
    accuracy = [shown.pop(title) for title in _ON_ACCURACY if title in shown]
    headlines = [by_job[job] for job in _HEADLINES if job in by_job]
    return {
        ROOT / "docs" / "benchmarks.md": "\n\n".join([results["machine"], *shown.values()]),
        ROOT / "docs" / "accuracy.md": "\n\n".join(accuracy),
        ROOT / "README.md": table(headlines, brief=True),
    }


def write(results):
    for path, text in pages(results).items():
        between = r"(?s)(?<=<!-- measured -->\n).*(?=<!-- end -->)"
        path.write_text(
            re.sub(between, lambda _, text=text: f"{text}\n", path.read_text("utf-8")), "utf-8"
        )
