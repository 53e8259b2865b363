"""The flows of a model, found by matching what one equation loses to what others gain."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

from episweep_engine import Model, Term, Terms, split_entry

from .terms import term_text

Flows = dict[tuple[str | None, str | None], list[str]]
"""The terms of the flow from one compartment to another. None is the outside."""


@dataclass(frozen=True, eq=False)
class _Change:
    """One term of a state's equation, and the same multiplied out."""

    state: str
    term: Term
    parts: list[Term]

    def meets(self, other: "_Change") -> bool:
        return not {part.key for part in self.parts}.isdisjoint(part.key for part in other.parts)


def find_flows(model: Model) -> Flows:
    """The flows between compartments. The strata of a state count as one compartment."""
    terms = Terms(model)
    changes = [
        _Change(state, term, [] if terms.is_birth(term, state) else terms.multiplied_out(term))
        for state, formula in model.equations.items()
        for term in terms.as_written(state, formula)
    ]
    flows: Flows = {}
    for group in _related(changes):
        for source, target, term in _within(group):
            start, end = (name and split_entry(name)[0] for name in (source, target))
            if start != end and (text := term_text(term, terms.names)) not in flows.get(
                (start, end), []
            ):
                flows.setdefault((start, end), []).append(text)
    return flows


def _related(changes: Sequence[_Change]) -> list[list[_Change]]:
    """Groups linked by shared parts, as -kE, p kE and (1 - p) kE are."""
    holders: dict[Hashable, list[_Change]] = defaultdict(list)
    for change in changes:
        for part in change.parts:
            holders[part.key].append(change)
    seen: set[_Change] = set()
    groups = []
    for first in changes:
        if first not in seen:
            seen.add(first)
            group = [first]
            for member in group:
                for part in member.parts:
                    linked = dict.fromkeys(holders.pop(part.key, ()))
                    group += [change for change in linked if change not in seen]
                    seen.update(linked)
            groups.append(group)
    return groups


def _within(group: Sequence[_Change]) -> Iterator[tuple[str | None, str | None, Term]]:
    losses = [change for change in group if change.term.weight < 0]
    gains = [change for change in group if change.term.weight > 0]
    if not losses or not gains:
        yield from ((loss.state, None, loss.term) for loss in losses)
        yield from ((None, gain.state, gain.term) for gain in gains)
        return
    for gain in gains:
        sources = [loss for loss in losses if loss.meets(gain)] or losses
        for loss in sources:
            yield loss.state, gain.state, (gain if len(sources) == 1 else loss).term
    # What is lost and arrives nowhere leaves the model.
    balance: dict[Hashable, float] = defaultdict(float)
    for change in group:
        for part in change.parts:
            balance[part.key] += part.weight
    for change in group:
        for part in change.parts:
            if part.weight < 0 and (rest := balance.pop(part.key, 0.0)) < 1e-9 * part.weight:
                source = change if change in losses else losses[0]
                yield source.state, None, Term(rest, part.above, part.below)
