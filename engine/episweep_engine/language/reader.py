"""The passes that turn a model file into a `Model`: names, then formulas, then their order."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

from ..collector import collector_paused
from ..errors import InputError, suggestion
from ..expressions import TIME, ZERO, Expr, dependents, number, substitute, symbol
from ..formats.text import FilePath, printable
from ..formats.toml import TomlDocument
from ..inputs import resolve_inputs
from ..model import Constraint, Control, Model, Output, Series, split_entry, suffixed
from .declarations import Declaration, Key, read_declarations, section
from .entries import Entries, Entry, field_of
from .events import with_firing_controls
from .formulas import Builder, term_count
from .limits import MAX_TERMS
from .measures import constraint_of, output_of, relations_of
from .names import canonical_name
from .outline import EQUILIBRIUM, Outline
from .resolution import Resolution, Written
from .scope import Scope
from .syntax import Mistake, parse
from .tabulated import Tabulated

_CONTROL_DEFAULTS = {
    "min": ZERO,
    "max": number(math.inf),
    "baseline": ZERO,
    "period": symbol("horizon"),
    "start": ZERO,
    "end": symbol("horizon"),
}


@collector_paused()
def parse_model(
    text: str,
    *,
    origin: str = "<text>",
    folder: FilePath | None = None,
    tables: Mapping[str, str] | None = None,
    old_rules: bool = False,
) -> Model:
    """Check a model's text, or raise one `InputError` that lists its mistakes.

    Tables are read from `folder`, by default the current one. Given `tables`, as a `Model` holds
    them, no file is ever opened. With `old_rules` they are read as for a store of 0.2 or before.
    """
    if not isinstance(text, str):
        raise InputError(f"A model's text must be a string, not {type(text).__name__}.")
    return _ModelReader(TomlDocument(text, origin, defer=True), folder, tables, old_rules).model()


def parse_expression(model: Model, text: str, *, what: str) -> Expr:
    """A formula in a model's names, with its definitions substituted."""
    scope = Scope(model.strata)
    timed = [*model.states, *(control.name for control in model.controls), *model.series]
    scope.defined = {split_entry(name)[0] for name in model.definitions}
    scope.timed = {split_entry(name)[0] for name in timed}
    for name in sorted(scope.defined):
        scope.declare(name, model.definition_shapes.get(name, ()))
    for name in (split_entry(entry)[0] for entry in (*timed, *model.inputs)):
        scope.declare(name, model.shapes.get(name, ()))

    try:
        tree = parse(text)
        if term_count(tree, scope, ()) > MAX_TERMS:
            raise Mistake(f"there are more than {MAX_TERMS:,} terms", "Use fewer sums.")
        formula = Builder(scope, None, measured=False).formula(tree, {})
    except Mistake as mistake:
        shown = printable(text[:200])
        raise InputError(f"{what}: {mistake.message} in '{shown}'. {mistake.remedy}") from None
    definitions = {symbol(f"={name}"): each for name, each in model.definitions.items()}
    return substitute([formula], definitions)[0]


class _ModelReader:
    """Reads the formulas of an outlined model file, and assembles the `Model`."""

    def __init__(
        self,
        document: TomlDocument,
        folder: FilePath | None,
        tables: Mapping[str, str] | None,
        old_rules: bool,
    ) -> None:
        self._document, self._old_rules = document, old_rules
        self._outline = outline = Outline(document)
        self._scope = outline.scope
        self._tabulated = Tabulated(document, self._scope, folder, tables, old_rules)
        self._entries = Entries(document, self._scope, self._tabulated)
        self._inputs: dict[str, Written] = {}
        self._series: dict[str, Series] = {}

        self._read_parameters()
        self._states = self._read_states()
        self._controls = [c for each in outline.controls.values() for c in self._read_control(each)]
        self._read_horizon()
        self._lengths = self._read_lengths()
        definitions = self._formulas(outline.definitions, "the definition of")
        varying = [*self._states, *(control.name for control in self._controls), *self._series]
        marked = {f"={name}": written for name, written in definitions.items()}
        self._resolution = Resolution(document, self._inputs, marked, varying)
        self._resolution.check_values(self._controls, self._lengths)

    def model(self) -> Model:
        outline = self._outline
        equations = self._of_states(outline.equations, "the equation for", complete=True)
        running, terminal, peak = map(self._cost, ("running", "terminal", "peak"))
        maximize = self._maximize()
        events = [
            event
            for each in outline.events.values()
            for event in each.events(self._entries, self._finite)
        ]
        outputs = [self._output(*each) for each in self._listed(outline.outputs, "the output")]
        limits = self._listed(outline.constraints, "the constraint")
        constraints = [part for each in limits for part in self._constraint(*each)]
        signed = self._state_list(("signed",), self._document.data.get("signed"))
        infected, new_infections = self._epidemic()
        burn_in = self._burn_in([*equations.values()])
        self._document.raise_mistakes()
        model = Model(
            **outline.texts,
            text=self._document.text,
            equations={state: equations.get(state, ZERO) for state in self._states},
            inputs=self._resolution.inputs,
            controls=tuple(self._controls),
            series=self._series,
            definitions=self._resolution.definitions,
            running_cost=running,
            terminal_cost=terminal,
            peak_cost=peak,
            maximize=maximize,
            events=tuple(events),
            burn_in=burn_in,
            is_periodic="epidemic_period" in self._lengths,
            lag=ZERO,
            shown=(),
            outputs=tuple(filter(None, outputs)),
            constraints=tuple(constraints),
            signed=frozenset(signed),
            infected=infected,
            new_infections=new_infections,
            strata=self._scope.strata,
            shapes={name: shape for name, shape in outline.shapes.items() if shape},
            definition_shapes={n: d.shape for n, d in outline.definitions.items() if d.shape},
            tables=self._tabulated.tables(),
            labels=outline.labels,
            units=outline.units,
            time_zero=None,
            spans={},
            has_old_rules=self._old_rules,
            renderer=None,
        )
        if events:
            model = replace(model, controls=tuple(with_firing_controls(model)))
        if not self._series:
            return model
        horizon = float(resolve_inputs(model, {})["horizon"])
        return self._tabulated.placed(model, horizon)

    def _listed(
        self, declarations: Mapping[str, Declaration], what: str, complete: bool = False
    ) -> list[tuple[str, Entry]]:
        return [
            pair
            for name, declaration in declarations.items()
            for pair in self._entries.of(declaration, f"{what} {name}", complete).items()
        ]

    def _written(self, entry: Entry) -> Written:
        return Written(self._entries.formula(entry) or symbol("@unknown"), entry.path)

    def _formulas(
        self, declarations: Mapping[str, Declaration], what: str, complete: bool = True
    ) -> dict[str, Written]:
        return {n: self._written(entry) for n, entry in self._listed(declarations, what, complete)}

    def _read_parameters(self) -> None:
        for name, entry in self._listed(self._outline.parameters, "the parameter", complete=True):
            if isinstance(entry.value, Series):
                self._series[name] = entry.value
                self._scope.timed.add(split_entry(name)[0])
            else:
                self._inputs[name] = self._written(entry)

    def _read_states(self) -> list[str]:
        initial = self._formulas(self._outline.states, "the initial value of")
        for state, written in initial.items():
            self._add_input(suffixed(state, "0"), written, f"the initial value of {state}")
        return list(initial)

    def _read_control(self, declaration: Declaration) -> list[Control]:
        fields = self._outline.control_fields[declaration.name]
        given = {
            field: self._formulas({declaration.name: own}, f"the {field} of", complete=False)
            for field in fields
            if (own := field_of(declaration, field)).keys
        }
        names = list(self._scope.entries(declaration.name, declaration.shape))
        for name in names:
            for field in fields:
                default = Written(_CONTROL_DEFAULTS[field], declaration.path)
                written = given.get(field, {}).get(name, default)
                self._add_input(suffixed(name, field), written, f"the {field} of {name}")
            if "period" in given and name not in given["period"]:
                remedy = "Give every entry a period, or make this one a separate control."
                self._document.complain(declaration.path, f"{name} has no period", remedy)
        return [Control(name, "period" in fields, "start" in fields) for name in names]

    def _read_horizon(self) -> None:
        if "horizon" in self._document.data:
            written = self._single(("horizon",), self._document.data["horizon"], "the horizon")
            self._add_input("horizon", written, "the horizon")
        elif "horizon" not in self._inputs:
            remedy = "Put the end time above the first [heading], as in horizon = 100."
            self._document.complain((), "the horizon is missing", remedy)

    def _read_lengths(self) -> dict[str, bool]:
        """Add the times of events, seasons and the burn-in. Returns those that are lengths of
        time, and whether each may be zero."""
        data, lengths = self._document.data, {}
        for event in self._outline.events.values():
            for name, entry in event.numbers(self._entries):
                self._add_input(name, self._written(entry), f"a time of {entry.what}")
                if split_entry(name)[0].endswith("_every"):
                    lengths[name] = False
        epidemic = data.get("epidemic")
        if isinstance(epidemic, Mapping) and "period" in epidemic:
            written = self._single(("epidemic", "period"), epidemic["period"], "the period")
            self._add_input("epidemic_period", written, "the period of the seasons")
            lengths["epidemic_period"] = False
        length = data.get("burn_in", EQUILIBRIUM)
        if length != EQUILIBRIUM:
            is_word = isinstance(length, str) and length.isidentifier()
            if isinstance(length, bool) or (is_word and self._scope.find(length) is None):
                message, remedy = "the burn-in is no length of time", 'Give one, or "equilibrium".'
                self._document.complain(("burn_in",), message, remedy)
            else:
                written = self._single(("burn_in",), length, "the burn-in")
                self._add_input("burn_in", written, "the length of the burn-in")
            lengths["burn_in"] = True
        return lengths

    def _burn_in(self, rates: list[Expr]) -> Literal["", "time", "equilibrium"]:
        if self._document.data.get("burn_in") != EQUILIBRIUM:
            return "time" if "burn_in" in self._lengths else ""
        if any(node.op in ("sin", "cos", "floor") for node in dependents(rates, [TIME])):
            message = "the equations repeat in time, so they have no equilibrium to start from"
            remedy = "Give a length of time in which they reach their cycle, such as 50 seasons."
            self._document.complain(("burn_in",), message, remedy)
        return "equilibrium"

    def _single(self, path: tuple[str, ...], value: object, what: str) -> Written:
        declaration = Declaration(path[-1], (), [Key(path, (), value)])
        return self._written(self._entries.of(declaration, what)[path[-1]])

    def _add_input(self, name: str, written: Written, role: str) -> None:
        """Add an input that the format names. `S = "S_0"` makes the parameter that very input."""
        base = split_entry(name)[0]
        owner = self._outline.owner(base)
        if owner is None:
            self._inputs[name] = written
        elif name not in self._inputs or written.formula not in (symbol(name), symbol("@unknown")):
            other = base.replace("_", "") if "_" in base else f"{base}_"
            message = f"{base!r} is also the name under which {role} is set"
            remedy = f"Rename it, for example to {other}."
            if name in self._inputs:
                remedy += f' If they are the same thing, give "{name}" as {role}.'
            self._document.complain(owner.path, message, remedy, on_key=True)

    def _of_states(
        self, declarations: Mapping[str, Declaration], what: str, complete: bool
    ) -> dict[str, Expr]:
        written = self._formulas(declarations, what, complete)
        return {name: self._finite(each) for name, each in written.items()}

    def _finite(self, written: Written) -> Expr:
        formula = self._resolution.expand(written.formula)
        if not math.isfinite(formula.value):
            self._document.complain(written.path, "this is not finite", "Give a finite formula.")
        return formula

    def _cost(self, part: str) -> Expr:
        cost = section(self._document, ("cost",), self._document.data.get("cost"))
        return self._finite(self._single(("cost", part), cost.get(part, 0), f"the {part} cost"))

    def _maximize(self) -> bool:
        cost = self._document.data.get("cost")
        value = cost.get("maximize", False) if isinstance(cost, Mapping) else False
        if not isinstance(value, bool):
            remedy = "Write maximize = true, and give the formula as `running` or `terminal`."
            self._document.complain(("cost", "maximize"), "maximize is not true or false", remedy)
        return value is True

    def _output(self, name: str, entry: Entry) -> Output | None:
        if entry.path in self._entries.faulty:
            return None
        with self._entries.placing(entry.path, entry.what):
            builder, tree = self._entries.builder(entry, measured=True), self._entries.tree(entry)
            formula = builder.formula(tree, entry.bindings) if tree else ZERO
            kind, inner = output_of(formula, builder.measures, self._resolution.varies)
            return Output(name, kind, self._resolution.expand(inner))
        return None

    def _constraint(self, name: str, entry: Entry) -> list[Constraint]:
        found = []
        if entry.path in self._entries.faulty:
            return []
        with self._entries.placing(entry.path, entry.what):
            for *sides, at_least, is_equality in relations_of(self._entries.tree(entry)):
                builder = self._entries.builder(entry, measured=True)
                left, right = (builder.formula(side, entry.bindings) for side in sides)
                if entry.path in self._entries.faulty:
                    return []
                kind, inner, limit, at_least = constraint_of(
                    left, right, at_least, is_equality, builder.measures, self._resolution.varies
                )
                inner, limit = map(self._resolution.expand, (inner, limit))
                found += [
                    Constraint(name, kind, inner, limit, direction, is_equality)
                    for direction in ((False, True) if is_equality else (at_least,))
                ]
        return found

    def _state_list(self, path: tuple[str, ...], names: object) -> tuple[str, ...]:
        """The entries of the listed states, where `I` or `I[age]` stands for all of them."""
        names = [names] if isinstance(names, str) else [] if names is None else names
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            message = f"{path[-1]} is not a list of states"
            self._document.complain(path, message, 'Write ["E", "I"].')
            return ()
        found: list[str] = []
        for at, text in {text: (at, text) for at, text in enumerate(names)}.values():
            base, labels = split_entry(canonical_name(text))
            name = self._scope.find(base)
            entries = [state for state in self._states if _covers(self._scope, name, labels, state)]
            if not entries:
                remedy = suggestion(text, self._states)
                self._document.complain((*path, at), f"{text!r} is not a state", remedy)
            found += entries
        return tuple(dict.fromkeys(found))

    def _epidemic(self) -> tuple[tuple[str, ...], dict[str, Expr]]:
        epidemic = section(self._document, ("epidemic",), self._document.data.get("epidemic"))
        infected = self._state_list(("epidemic", "infected"), epidemic.get("infected"))
        path = ("epidemic", "new_infections")
        declared = read_declarations(
            self._document, self._scope, path, epidemic.get(path[1]), of_states=True
        )
        flows = self._of_states(declared, "the new infections of", complete=False)
        for name in flows:
            if name not in infected:
                message = f"new infections enter {name}, which is not listed as infected"
                where = declared[split_entry(name)[0]].path
                self._document.complain(where, message, "Add it to `infected`.", on_key=True)
                break
        return infected, flows


def _covers(scope: Scope, base: str | None, subscripts: tuple[str, ...], entry: str) -> bool:
    name, labels = split_entry(entry)
    if name != base or len(subscripts) not in (0, len(labels)):
        return False
    places = zip(subscripts, labels, scope.shapes[name], strict=False)
    return all(subscript in (label, stratum) for subscript, label, stratum in places)
