"""Formulas as a graph in which equal subexpressions are one object.

This is hash-consing with a weak table (Filliâtre and Conchon, 2006, ACM Workshop on ML). Ours also
folds constants and drops zeros and ones as it builds each node.

Sharing keeps every walk linear in the size of the model text, however often a definition is used.
No walk recurses, so depth is no limit either.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np


def _power(base: Any, exponent: Any) -> Any:
    """NumPy takes short cuts for an exponent that all cases share, which change the last digit.
    A case must get the same bits whether that input is swept or not."""
    result = np.power(base, exponent)
    for short_cut in (-1.0, 0.5, 2.0) if np.ndim(exponent) else ():
        matches = exponent == short_cut
        if matches.any():
            result = np.where(matches, np.power(base, short_cut), result)
    return result


# What each operation means. A comparison is only ever the first argument of "where".
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": _power,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "floor": np.floor,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "where": np.where,
    # a*b, but 0 wherever a is 0: the derivative of a branch not taken must not leak its NaN.
    "gate": lambda a, b: np.where(a == 0, 0.0, a * b),
    # Zero, with the derivatives of its argument: a change to first order.
    "variation": np.zeros_like,
}
COMPARISONS = ("lt", "le")
STEPPED = (*COMPARISONS, "floor")
"""The operations that are constant but for their jumps."""


class Expr:
    """A node: a "number" with `value`, a "symbol" with `name`, or an operation on `args`.

    Build nodes with `number`, `symbol`, `apply` and the arithmetic operators.
    """

    __slots__ = ("__weakref__", "args", "name", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...], name: str, value: float) -> None:
        self.op, self.args, self.name, self.value = op, args, name, value

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __repr__(self) -> str:
        return f"<Expr {self.name or (self.value if self.op == 'number' else self.op)}>"

    def __reduce__(self) -> tuple[Callable[[list[_Row]], Expr], tuple[list[_Row]]]:
        """Pickle as a flat list, which loads at any depth and rebuilds the shared nodes."""
        rows = {node: row for row, node in enumerate(walk([self]))}
        listed = [(n.op, tuple(rows[arg] for arg in n.args), n.name, n.value) for n in rows]
        return _from_rows, (listed,)

    def __deepcopy__(self, memo: object) -> Expr:
        return self


_Row = tuple[str, tuple[int, ...], str, float]

_nodes: WeakValueDictionary[tuple[str | int, ...], Expr] = WeakValueDictionary()
_lock = threading.RLock()


def _node(op: str, args: tuple[Expr, ...] = (), name: str = "", value: float = 0.0) -> Expr:
    key: tuple[str | int, ...] = (op, name, value.hex(), *map(id, args))
    with _lock:
        node = _nodes.get(key)
        if node is None:
            node = _nodes[key] = Expr(op, args, name, value)
        return node


def _from_rows(rows: list[_Row]) -> Expr:
    nodes: list[Expr] = []
    for op, args, name, value in rows:
        nodes.append(_node(op, tuple(nodes[row] for row in args), name, value))
    return nodes[-1]


def number(value: float) -> Expr:
    return _node("number", value=float(value) + 0.0)


def symbol(name: str) -> Expr:
    return _node("symbol", name=name)


ZERO, ONE = number(0), number(1)
# No model can spell this name, so a user's own `t` never collides with it.
TIME = symbol("@t")


def apply(op: str, *operands: Expr | float) -> Expr:
    """The node for an operation, with numbers folded and zeros and ones dropped."""
    args = tuple([arg if isinstance(arg, Expr) else number(arg) for arg in operands])
    if args[-1].op == "number" and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*(arg.value for arg in args)))
    return _shortcut(op, args) or _node(op, args)


def _shortcut(op: str, args: tuple[Expr, ...]) -> Expr | None:
    a, b = args[0], args[-1]
    if op == "add":
        return b if a is ZERO else a if b is ZERO else None
    if op == "sub":
        return a if b is ZERO else -b if a is ZERO else None
    if op in ("mul", "gate"):
        return ZERO if ZERO in args else b if a is ONE else a if b is ONE else None
    if op == "div":
        return a if b is ONE or a is ZERO else None
    if op == "pow":
        return a if b is ONE else ONE if b is ZERO else None
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op == "where" and (a.op == "number" or args[1] is b):
        return args[1] if a.value else b
    return None


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def largest(terms: Sequence[Expr]) -> Expr:
    """In pairs, since a long chain is slow both to compile and to run."""
    if len(terms) <= 2:
        return apply("max", *terms) if len(terms) == 2 else terms[0] if terms else ZERO
    middle = (len(terms) + 1) // 2
    return apply("max", largest(terms[:middle]), largest(terms[middle:]))


def if_less(a: Expr | float, b: Expr | float, yes: Expr | float, no: Expr | float) -> Expr:
    return apply("where", apply("lt", a, b), yes, no)


def modulo(a: Expr, b: Expr) -> Expr:
    """The remainder with the sign of `b`. Written so, its jumps are those of one `floor`."""
    return a - b * apply("floor", a / b)


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every node under `roots` once, arguments first, in an order fixed by the formulas alone."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack: list[tuple[Expr | None, Iterator[Expr]]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen:
                seen.add(node)
                if node.args:
                    stack.append((node, iter(node.args)))
                    break
                order.append(node)
        else:
            if finished := stack.pop()[0]:
                order.append(finished)
    return order


def names_in(roots: Iterable[Expr]) -> set[str]:
    return {node.name for node in walk(roots) if node.op == "symbol"}


def dependents(roots: Iterable[Expr], sources: Iterable[Expr]) -> set[Expr]:
    """The `sources`, and every node under `roots` that depends on one of them."""
    found = set(sources)
    for node in walk(roots):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """`roots` with nodes replaced, all at once; the replacements are not searched again."""
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        if node in replacements:
            new[node] = replacements[node]
        elif not new.keys().isdisjoint(node.args):
            new[node] = apply(node.op, *[new.get(arg, arg) for arg in node.args])
    return [new.get(root, root) for root in roots]


def rewritten(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    """Like `substitute`, but the parts of each replacement are rewritten in turn."""
    if not replacements:
        return list(roots)
    new: dict[Expr, Expr] = {}
    stack = list(roots)
    while stack:
        node = stack[-1]
        source = replacements.get(node, node)
        if waiting := [arg for arg in source.args if arg not in new]:
            stack.extend(waiting)
            continue
        if node not in new:
            args = tuple(new[arg] for arg in source.args)
            new[node] = source if args == source.args else apply(source.op, *args)
        stack.pop()
    return [new[root] for root in roots]


class Evaluator:
    """Formulas prepared for repeated evaluation on numbers or NumPy arrays, which broadcast."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self._roots = list(roots)
        self._order = walk(roots)
        kept = set(roots)
        last_user = {arg: node for node in self._order for arg in node.args if arg not in kept}
        self._freed_after: dict[Expr, list[Expr]] = {}
        for arg, node in last_user.items():
            self._freed_after.setdefault(node, []).append(arg)

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        known: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._order:
                if node.args:
                    known[node] = OPERATIONS[node.op](*[known[arg] for arg in node.args])
                    for arg in self._freed_after.get(node, ()):
                        del known[arg]
                else:
                    known[node] = values[node.name] if node.name else node.value
        return [known[root] for root in self._roots]


def evaluate(roots: Sequence[Expr], values: Mapping[str, Any]) -> list[Any]:
    return Evaluator(roots)(values)
