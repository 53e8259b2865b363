"""Formulas that jump with the states, made smooth between events.

Each such condition or `floor` is read from a mode: a hidden state that only an event changes. Its
guard is positive once the mode is out of date.

Where both sides of a switch lead back to it, the states slide along it under the mixture of the
two sides that keeps them there (Filippov 1988). Switches that turn at one instant slide as one. On
two different surfaces at once we do not slide, and the steps chatter instead.
"""

from collections.abc import Mapping, Sequence

from ..derivatives import pushforward
from ..expressions import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    dependents,
    if_less,
    largest,
    substitute,
    symbol,
    total,
    walk,
)
from .smoothness import jump_conditions

# It makes a guard positive where the two sides of its condition are equal.
_LEAST = 1e-300
# A judgement: switches whose gaps move apart by this share of their rates are not one surface.
_SAME_SURFACE = 1e-6


def truth(condition: Expr) -> Expr:
    return apply("where", condition, 1, 0)


class Modes:
    """A switch's mode is 0 or 1. While it slides, it is -1 if it came from 0, and 2 if from 1."""

    def __init__(
        self, rates: Sequence[Expr], others: Sequence[Expr], x: Sequence[Expr], u: Sequence[Expr]
    ) -> None:
        """What reads one of `u`, the controls that change freely, gets no mode."""
        roots, self._x = [*rates, *others], x
        conditions = [jump.condition for jump in jump_conditions(roots, [*x, TIME])]
        self._changing = dependents(roots, [*x, TIME])
        steered = dependents([*roots, *conditions], u)
        floors = [node for node in walk(roots) if node.op == "floor" and node in self._changing]
        self._switches = {c: symbol(f"@side{n}") for n, c in enumerate(dict.fromkeys(conditions))}
        self._switches = {c: mode for c, mode in self._switches.items() if c not in steered}
        self._floors = {f: symbol(f"@floor{n}") for n, f in enumerate(floors) if f not in steered}
        self.symbols = [*self._switches.values(), *self._floors.values()]

        self._sides = [if_less(0.5, mode, 1, 0) for mode in self._switches.values()]
        self._turns = [if_less(m, -0.5, 1, if_less(1.5, m, -1, 0)) for m in self._switches.values()]
        self._gaps = self.held([each.args[1] - each.args[0] for each in self._switches])
        self._closing = self._gap_rates(self.held(rates))
        self._slides = not dependents(self._closing, self.symbols).isdisjoint(self._closing)
        self._share = ZERO
        self.exits: list[Expr] = []
        """The guards that end a slide."""
        if self._slides:
            self._prepare_sliding(self._gap_rates(self.held(rates, beyond=True)))

    def holds(self, node: Expr) -> bool:
        return node in self._switches or node in self._floors

    def _gap_rates(self, rates: Sequence[Expr]) -> list[Expr]:
        return pushforward(self._gaps, {TIME: ONE, **dict(zip(self._x, rates, strict=True))})

    def _prepare_sliding(self, beyond: Sequence[Expr]) -> None:
        near, far = (
            [apply("gate", turn, rate) for turn, rate in zip(self._turns, rates, strict=True)]
            for rates in (self._closing, beyond)
        )
        onwards, back = total(near), -total(far)
        # It is not cut off at 0 or 1, since the last stage of a slide lies just past its end.
        self._share = if_less(0, onwards + back, onwards / (onwards + back), 0)
        exits = [-onwards, -back]
        if len(near) > 1:
            drift = largest(
                [apply("abs", self._mixed(a, b)) for a, b in zip(near, far, strict=True)]
            )
            exits.append(drift - _SAME_SURFACE * (onwards + back))
        self.exits = [largest(exits)]

    def _mixed(self, near: Expr, far: Expr) -> Expr:
        return near if near is far else near + apply("gate", self._share, far - near)

    def held(self, roots: Sequence[Expr], beyond: bool = False) -> list[Expr]:
        """`roots` on their modes. A switch that slides takes the side it came from, or `beyond`."""
        if not self.symbols:
            return list(roots)
        sides = {
            condition: apply("lt", 0.5, side + turn if beyond else mode)
            for (condition, mode), side, turn in zip(
                self._switches.items(), self._sides, self._turns, strict=True
            )
        }
        new: dict[Expr, Expr] = {}
        for node in walk(roots):
            args = [new[arg] for arg in node.args]
            if node in self._floors:
                new[node] = self._floors[node]
            elif node.op == "abs" and (sign := apply("lt", node.args[0], 0)) in sides:
                new[node] = apply("where", sides[sign], -args[0], args[0])
            elif node.op == "where" and node.args[0] in sides:
                # A trial step takes a branch past its condition, where it may be undefined.
                true = apply("where", *args)
                branches = [
                    apply("where", apply("le", own, own), own, true)
                    if old in self._changing
                    else own
                    for old, own in zip(node.args[1:], args[1:], strict=True)
                ]
                new[node] = apply("where", sides[node.args[0]], *branches)
            else:
                new[node] = apply(node.op, *args) if args else node
        return [new[root] for root in roots]

    def smooth(self, roots: Sequence[Expr]) -> list[Expr]:
        """`roots` as they are to be integrated."""
        if not self._slides:
            return self.held(roots)
        return list(map(self._mixed, self.held(roots), self.held(roots, beyond=True)))

    @property
    def guards(self) -> list[Expr]:
        guards = []
        for condition, side, turn, gap in zip(
            self._switches, self._sides, self._turns, self._gaps, strict=True
        ):
            is_wrong = apply("abs", truth(apply(condition.op, 0, gap)) - side)
            guards.append(if_less(0, turn * turn, -1, (1 - 2 * side) * gap + _LEAST * is_wrong))
        values = self.held([each.args[0] for each in self._floors])
        for mode, value in zip(self._floors.values(), values, strict=True):
            guards += [mode - value, (value - (mode + 1)) + if_less(value, mode + 1, 0, _LEAST)]
        return guards

    def updated(self, states: Mapping[Expr, Expr], may_slide: Expr = ZERO) -> dict[Expr, Expr]:
        """Each mode as these new states have it. `may_slide` is 1 if they have come by a step."""
        values = substitute([*map(truth, self._switches), *self._floors], states)
        modes = dict(zip(self.symbols, values, strict=True))
        if not self._slides or may_slide is ZERO:
            return modes
        turns = [new - old for new, old in zip(values, self._sides, strict=False)]
        rates = substitute(self._closing, {**states, **modes})
        onwards = total(apply("gate", turn, rate) for turn, rate in zip(turns, rates, strict=True))
        others = [*self._turns, *(modes[mode] - mode for mode in self._floors.values())]
        is_alone = if_less(0, total(each * each for each in others), 0, may_slide)
        enters = if_less(onwards, 0, is_alone, 0)
        for mode, turn in zip(self._switches.values(), turns, strict=False):
            modes[mode] -= 2 * enters * turn
        return modes
