"""Whether the flows conserve each population, and the terms that do not cancel."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..expressions import Expr, evaluate, symbol, total
from ..flows.populations import Change, Population, Populations, random_point
from ..inputs import resolve_inputs
from ..model import Model, split_entry, suffixed
from .symbolic import plain, to_sympy

# Judgements: what a reader takes in at a glance, and a term that fits a line.
_MOST_TERMS = 12
_LONGEST_TERM = 70
# A sum below this share of its terms is zero. A judgement: inputs are often typed to six digits.
_BALANCED = 1e-5


def conservation(model: Model) -> list[str]:
    """A sentence for each population. Strata that are alike share one."""
    return list(dict.fromkeys(_sentences(model)))


def _sentences(model: Model) -> Iterator[str]:
    seen = set()
    for population in Populations(model).all:
        names = tuple(dict.fromkeys(split_entry(state)[0] for state in population.states))
        shown = " + ".join(names)
        if (kind := (names, len(population.unmatched))) in seen:
            continue
        seen.add(kind)
        if not population.unmatched:
            yield f"{shown} is conserved."
        elif len(population.states) == 1:
            yield (
                f"{shown} exchanges people with no other state, as is right for a counter, a stock "
                f"or a pathogen. Nothing cancels {_listed(population.unmatched)}."
            )
        elif _is_balanced(model, population):
            yield (
                f"{shown} is constant at the model's own values, where these terms balance: "
                f"{_listed(population.unmatched)}."
            )
        else:
            yield (
                f"{shown} is not conserved. These terms do not cancel, as is right only for "
                f"births, deaths and migration: {_listed(population.unmatched)}."
            )


def _is_balanced(model: Model, population: Population) -> bool:
    """Whether the terms add to zero wherever the population has its initial size."""
    point = random_point(model) | resolve_inputs(model, {})
    formulas = [total(map(symbol, names)) for names in _now_and_initially(population.states)]
    now, initially = evaluate(formulas, point)
    point |= {state: point[state] * initially / now for state in population.states}
    sizes = evaluate([each.term.formula for each in population.unmatched], point)
    return bool(np.all(np.abs(sum(sizes)) <= _BALANCED * sum(map(np.abs, sizes))))


def _now_and_initially(states: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    return states, [suffixed(state, "0") for state in states]


def _listed(changes: Sequence[Change]) -> str:
    """The first entry of each stratified state stands for the rest."""
    first: dict[str, str] = {}
    terms: dict[str, list[Expr]] = {}
    for change in changes:
        if first.setdefault(split_entry(change.state)[0], change.state) == change.state:
            terms.setdefault(change.state, []).append(change.term.formula)
    parts = []
    for state, formulas in terms.items():
        texts = [plain(each) for each in to_sympy(formulas[:_MOST_TERMS])]
        texts = [text[:_LONGEST_TERM] + "..." * (len(text) > _LONGEST_TERM) for text in texts]
        parts.append(f"{', '.join(texts)}{', ...' * (len(formulas) > len(texts))} in d{state}/dt")
    return "; ".join(parts)
