"""Finding the matrix products in formulas, such as the sums over a contact matrix.

Strata are written out, so a model of n groups has n sums of n terms. As code they would take long
to compile, and be slow to run. They are found from the formulas alone, so it does not matter how
the model wrote them, and the derivatives of a product are found to be products too.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from episweep_kernels.simd.matrices import NO_ENTRY

from ..expressions import ONE, ZERO, Expr, apply, dependents, rewritten, total, walk
from .rewrite import Term, signed_sum

# By trial: a matrix with fewer rows or columns than this is quicker written out.
_MIN_SIDE = 12
# A judgement: a sparser matrix than this is written out, since its loop would mostly add zeros.
_MIN_DENSITY = 0.25

_ADDING = ("add", "sub", "neg")

Entries = tuple[tuple[int, ...], ...]
"""The row of the case's constants that holds each entry of a matrix."""


class _Graph:
    """Formulas, read as sums and products of any length."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self.order = walk(roots)
        self.uses = Counter([*roots, *(arg for node in self.order for arg in node.args)])

    def _parts(self, node: Expr, joining: tuple[str, ...]) -> list[Term]:
        parts, stack = [], [(node, False)]
        while stack:
            part, is_inverted = stack.pop()
            if part.op in joining and (part is node or self.uses[part] == 1):
                *first, last = part.args
                stack.append((last, is_inverted != (part.op in ("sub", "neg", "div"))))
                stack.extend((each, is_inverted) for each in first)
            else:
                parts.append((part, is_inverted))
        return parts

    def terms(self, node: Expr) -> list[Term]:
        return self._parts(node, _ADDING)

    def factors(self, node: Expr) -> list[Term]:
        return self._parts(node, ("mul", "div"))

    def long_sums(self) -> dict[Expr, list[Term]]:
        """Each whole sum that could be a row of a matrix, with its terms."""
        sums = [node for node in self.order if node.op in _ADDING]
        inner = {arg for node in sums for arg in node.args if self.uses[arg] == 1}
        found = {node: self.terms(node) for node in sums if node not in inner}
        return {node: terms for node, terms in found.items() if len(terms) >= _MIN_SIDE - 1}


class _Product(NamedTuple):
    """A term of a sum, as a product that may have an entry of a matrix among its factors."""

    is_negative: bool
    factors: list[Term]


def _multiplied(factors: Iterable[Term]) -> Expr:
    product = ONE
    for factor, is_divisor in factors:
        product = product / factor if is_divisor else product * factor
    return product


class _Factoriser:
    """Splits the terms of long sums into the factors of a row, of an entry and of a column."""

    def __init__(self, graph: _Graph, moving: Collection[Expr]) -> None:
        self._graph, self._moving = graph, moving
        self._place = {node: place for place, node in enumerate(graph.order)}

    def _is_entry(self, factor: Expr) -> bool:
        """A constant that belongs to a row or to a column would have many uses."""
        is_constant = factor not in self._moving and factor.op != "number"
        return is_constant and self._graph.uses[factor] < _MIN_SIDE - 1

    def _expanded(self, term: Expr, is_negative: bool) -> list[_Product]:
        """A term such as `(home + open*school)*I` is multiplied out, for its two matrices."""
        graph, factors = self._graph, self._graph.factors(term)
        if not any(self._is_entry(factor) for factor, _ in factors):
            for at, (factor, is_divisor) in enumerate(factors):
                if factor.op in _ADDING and graph.uses[factor] == 1 and not is_divisor:
                    others = factors[:at] + factors[at + 1 :]
                    return [
                        _Product(part.is_negative, part.factors + others)
                        for inner, is_subtracted in graph.terms(factor)
                        for part in self._expanded(inner, is_negative != is_subtracted)
                    ]
        return [_Product(is_negative, factors)]

    def split(self, terms: Sequence[Term]) -> list[tuple[bool, Expr, Expr, Expr]]:
        """For each term: whether it is subtracted, its row's factor, its entry and its column."""
        products = [each for term in terms for each in self._expanded(*term)]
        counts = Counter(factor for each in products for factor in set(each.factors))
        found = []
        for is_negative, factors in products:
            of_row, of_entry, of_column = parts = [], [], []  # type: ignore[var-annotated]
            for factor in sorted(factors, key=lambda each: self._place[each[0]]):
                if counts[factor] >= _MIN_SIDE - 1:
                    of_row.append(factor)
                else:
                    (of_entry if self._is_entry(factor[0]) else of_column).append(factor)
            row, entry, column = map(_multiplied, parts)
            found.append((is_negative, row, entry, column))
        return found


def factorised(roots: Sequence[Expr], changing: Iterable[Expr]) -> list[Expr]:
    """`roots` with each sum over a matrix as a factor times the sum of entries times columns.

    Thus `beta*contact[a, b]*I[b]/N[b]` has the column `I[b]/N[b]`, which all rows share, and an
    entry that is the same for all cases even if `beta` or `N` is swept.
    """
    graph, moving = _Graph(roots), dependents(roots, changing)
    sums = {node: terms for node, terms in graph.long_sums().items() if node in moving}
    if len(sums) < _MIN_SIDE:
        return list(roots)
    factoriser = _Factoriser(graph, moving)
    splits = {node: factoriser.split(terms) for node, terms in sums.items()}
    rows_of = Counter(
        column for each in splits.values() for *_, entry, column in each if entry is not ONE
    )
    replacements = {}
    for node, terms in splits.items():
        if sum(rows_of[column] >= _MIN_SIDE - 1 for *_, column in terms) >= _MIN_SIDE - 1:
            by_row: dict[Expr, Expr] = {}
            for is_negative, row, entry, column in terms:
                so_far = by_row.get(row, ZERO)
                by_row[row] = so_far - entry * column if is_negative else so_far + entry * column
            replacements[node] = total(row * part for row, part in by_row.items())
    return rewritten(roots, replacements)


def with_products(
    roots: Sequence[Expr], case_rows: Mapping[Expr, int]
) -> tuple[list[Expr], list[Entries]]:
    """`roots` with their matrix products as nodes, and the matrices.

    The arguments of a "product" are the number of its matrix and then its vector. Those of a "row"
    are a product and the number of a row. `case_rows` has the constants that can be entries.
    """
    graph = _Graph(roots)
    sums = graph.long_sums()
    depths: dict[Expr, int] = {}
    for node in graph.order if len(sums) >= _MIN_SIDE else ():
        depths[node] = max((depths[arg] for arg in node.args), default=0) + (node in sums)

    def as_cell(term: Expr) -> tuple[Expr, Expr] | None:
        """The column and the entry of a term that is their product."""
        pairs = (term.args, term.args[::-1]) if term.op == "mul" else ()
        fits = (
            (column, entry)
            for column, entry in pairs
            if entry in case_rows and graph.uses[entry] < _MIN_SIDE - 1 <= graph.uses[column]
        )
        return next(fits, None)

    # A sum can have a row of one matrix among the terms that it adds, and one among the others.
    lines: dict[tuple[Expr, bool], dict[Expr, Expr]] = {}
    for node, terms in sums.items() if depths else ():
        for term, is_negative in terms:
            if cell := as_cell(term):
                lines.setdefault((node, is_negative), {}).setdefault(cell[0], term)
    lines = {key: line for key, line in lines.items() if len(line) >= _MIN_SIDE - 1}

    matrices: list[Entries] = []
    parts: dict[Expr, list[Term]] = {}
    for keys, columns in _with_like_columns(lines, depths):
        cells = sum(len(lines[key]) for key in keys)
        if min(len(keys), len(columns)) < _MIN_SIDE or cells < _MIN_DENSITY * len(keys) * len(
            columns
        ):
            continue
        product = apply("product", len(matrices), *columns)
        entries = []
        for row, (node, is_negative) in enumerate(keys):
            line = lines[node, is_negative]
            own = {column: term.args[term.args[0] is column] for column, term in line.items()}
            entries.append(
                tuple(case_rows[own[each]] if each in own else NO_ENTRY for each in columns)
            )
            left = Counter(parts.get(node, sums[node])) - Counter(
                (t, is_negative) for t in line.values()
            )
            parts[node] = [(apply("row", product, row), is_negative), *left.elements()]
        matrices.append(tuple(entries))
    replacements = {node: signed_sum(terms) for node, terms in parts.items()}
    return rewritten(roots, replacements), matrices


def _with_like_columns(
    lines: Mapping[tuple[Expr, bool], Collection[Expr]], depths: Mapping[Expr, int]
) -> list[tuple[list[tuple[Expr, bool]], dict[Expr, None]]]:
    """The lines in groups that share most of their columns, each with all of those columns.

    Sums that lie equally deep among other sums cannot depend on each other.
    """
    groups: list[tuple[list[tuple[Expr, bool]], dict[Expr, None]]] = []
    for key, line in lines.items():
        for keys, columns in groups:
            is_level = depths[keys[0][0]] == depths[key[0]]
            if is_level and 2 * len(columns.keys() & line) > len(line):
                keys.append(key)
                columns.update(dict.fromkeys(line))
                break
        else:
            groups.append(([key], dict.fromkeys(line)))
    return groups
