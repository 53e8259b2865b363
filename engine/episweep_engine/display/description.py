"""What `episweep check` prints, as plain text or LaTeX."""

import textwrap
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby

import sympy
from sympy.printing.latex import LatexPrinter

from ..errors import InputError
from ..formats.text import printable
from ..inputs import resolve_inputs
from ..model import Model, split_entry, suffixed
from ..threshold import Reproduction, System, is_seasonal, reproduction_of
from .conservation import conservation
from .derivation import optimality, statement
from .r0_formula import r0_formula
from .symbolic import latex_text, plain
from .typesetting import Equation, typeset

# A judgement: fewer broken lines, against fitting a terminal.
_WIDTH = 100
# The longest label of the summary.
_LABEL_WIDTH = len("Time tables: ")
# Past this, a stratified name's entries are only counted. A judgement: about one line of them.
_MOST_LISTED = 4
_SEASONAL = (
    "It is the number by which new infections must be divided for infection to neither grow nor "
    "fall over one period. It has no formula; the threshold task gives its value."
)
_PLAIN_LEFT = {
    "rate": "d{}/dt =",
    "end": "{}(horizon) =",
    "slope": "dH/d{} =",
    "optimum": "{} =",
    "limit": "{}:",
    "before": "{} before =",
    "after": "{} after =",
    "effect": "dJ/d{} =",
}
_LATEX_LEFT = {
    "rate": r"\frac{d#}{dt} &=",
    "end": r"#(\text{horizon}) &=",
    "slope": r"\frac{\partial H}{\partial #} &=",
    "optimum": "{#}^* &=",
    "limit": r"#: &\quad",
    "before": "{#}^- &=",
    "after": "{#}^+ &=",
    "effect": r"\frac{\partial J}{\partial #} &=",
}


def describe(model: Model, latex: bool = False) -> str:
    """A model's summary, equations, conservation, adjoint equations, control law and R0."""
    blocks = ["\n".join(f"% {line}" if latex else line for line in _summary(model))]
    for section in (*statement(model), *optimality(model)):
        items = list(typeset(model, section))
        blocks.append((_latex_block if latex else _plain_block)(section.title, items))
    blocks.append(_remarks_block("Population", conservation(model), latex))
    if model.infected:
        blocks += _r0_blocks(model, latex)
    return "\n\n".join(blocks)


def _summary(model: Model) -> Iterator[str]:
    values = resolve_inputs(model, {})
    yield printable(": ".join(filter(None, (model.name, model.description))))
    if model.source:
        yield printable(f"Source: {model.source}")
    derived = {"horizon", *(suffixed(state, "0") for state in model.states)}
    fields = ("min", "max", "baseline", "period", "start", "end")
    derived |= {suffixed(control.name, field) for control in model.controls for field in fields}
    derived |= {each.name for event in model.events if not event.when for each in event.timing}
    bounds = {c.name: [values[suffixed(c.name, end)] for end in fields[:2]] for c in model.controls}
    unit = printable(f" ({model.time_unit})") if model.time_unit else ""
    rows = {
        "Horizon": [f"{values['horizon']:g}{unit}"],
        "Strata": [f"{name} ({', '.join(labels)})" for name, labels in model.strata.items()],
        "States": _listing({s: f"={values[suffixed(s, '0')]:g}" for s in model.states}),
        "Parameters": _listing({n: f"={v:g}" for n, v in values.items() if n not in derived}),
        "Time tables": _listing({n: f" ({s.interpolation})" for n, s in model.series.items()}),
        "Controls": _listing({n: f" in [{a:g}, {b:g}]" for n, (a, b) in bounds.items()}),
    }
    for label, parts in rows.items():
        if parts:
            text = f"{label + ':':<{_LABEL_WIDTH}}{', '.join(parts)}"
            yield from textwrap.wrap(text, _WIDTH, subsequent_indent=" " * _LABEL_WIDTH)


def _listing(values: dict[str, str]) -> list[str]:
    """Each name with its value; a long stratified one with its count of entries."""
    families: dict[str, list[str]] = {}
    for name, value in values.items():
        families.setdefault(split_entry(name)[0], []).append(name + value)
    return [
        ", ".join(entries) if len(entries) <= _MOST_LISTED else f"{base} ({len(entries)} entries)"
        for base, entries in families.items()
    ]


def _plain_block(title: str, items: list[Equation | str]) -> str:
    lines = [title]
    for item in items:
        if isinstance(item, str):
            lines += textwrap.wrap(item, _WIDTH, initial_indent="  ", subsequent_indent="  ")
        else:
            name = item.name.name
            name = f"({name})" if item.form == "rate" and name.startswith("adjoint_") else name
            left = _PLAIN_LEFT.get(item.form, "{} =").format(name)
            lines.append(f"  {left} {plain(item.right)}")
    return "\n".join(lines)


class _Latex(LatexPrinter):
    def _print_Function(self, expr: sympy.Function, exp: str | None = None) -> str:
        name, args = expr.func.__name__, [self._print(arg) for arg in expr.args]
        if name == "integral":
            return rf"\int_0^{{\text{{horizon}}}} \left({args[0]}\right) dt"
        if name == "peak_time":
            return rf"\operatorname{{arg\,max}}_t \left({args[0]}\right)"
        if name == "where":
            cases = rf"{args[1]} & \text{{if }} {args[0]} \\ {args[2]} & \text{{otherwise}}"
            text = rf"\left(\begin{{cases}} {cases} \end{{cases}}\right)"
            return text if exp is None else f"{text}^{{{exp}}}"
        return super()._print_Function(expr, exp)


def _latex_block(title: str, items: list[Equation | str]) -> str:
    printer = _Latex({"mul_symbol": r"\,"})
    lines = [rf"\paragraph{{{latex_text(title)}}}"]
    for is_text, group in groupby(items, lambda item: isinstance(item, str)):
        rows = [item if isinstance(item, str) else _latex_row(item, printer) for item in group]
        if is_text:
            lines += map(latex_text, rows)
        else:
            lines += [r"\begin{align*}", " \\\\\n".join(rows), r"\end{align*}"]
    return "\n".join(lines)


def _latex_row(equation: Equation, printer: _Latex) -> str:
    left = _LATEX_LEFT.get(equation.form, "# &=").replace("#", sympy.latex(equation.name))
    return f"  {left} {printer.doprint(equation.right)}"


def _remarks_block(title: str, sentences: list[str], latex: bool) -> str:
    """In LaTeX these are comments: they are for the author, and not for the paper."""
    block = _plain_block(title, [*map(printable, sentences)])
    return textwrap.indent(block, "% ") if latex else block


def _r0_blocks(model: Model, latex: bool) -> Iterator[str]:
    if is_seasonal(model):
        with suppress(InputError):
            remarks = reproduction_of(model).remarks()
            yield (_latex_block if latex else _plain_block)("R0", [_SEASONAL])
            yield from [_remarks_block("On R0", remarks, latex)] * bool(remarks)
            return
    faults, remarks = [], []
    with suppress(InputError):  # the block of R0 itself says why there is none
        reproduction = Reproduction(System(model))
        faults, remarks = reproduction(resolve_inputs(model, {}), 1).reasons, reproduction.remarks()
    if faults:
        yield _remarks_block("No R0 at the model's own values", faults, latex)
    else:
        yield _r0_block(model, latex)
    if remarks:
        yield _remarks_block("On R0", remarks, latex)


def _r0_block(model: Model, latex: bool) -> str:
    try:
        formula = r0_formula(model, latex)
        remark = "It has no short formula; the threshold task gives its value."
    except InputError as error:
        formula, remark = None, str(error)
    if formula is None:
        return (_latex_block if latex else _plain_block)("R0", [remark])
    if latex:
        return f"\\paragraph{{R0}}\n\\[ R_0 = {formula} \\]"
    return f"R0\n  R0 = {formula.replace('**', '^')}"
