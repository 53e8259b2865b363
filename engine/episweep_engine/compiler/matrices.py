"""Finding the matrix products in formulas, such as the sums over a contact matrix.

Strata are written out, so a model of n groups has n sums of n terms. As code they would take long
to compile, and be slow to run. They are found from the formulas alone, so it does not matter how
the model wrote them, and the derivatives of a product are found to be products too.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import NamedTuple

from episweep_kernels.simd.matrices import NO_ENTRY

from ..expressions import ONE, ZERO, Expr, apply, dependents, rewritten, total, walk
from .rewrite import Term, signed_sum

# By trial: a matrix with fewer rows or columns than this is quicker written out.
_MIN_SIDE = 12
# A row or a column may lack its entry on the diagonal.
_MIN_TERMS = _MIN_SIDE - 1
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
        return {node: terms for node, terms in found.items() if len(terms) >= _MIN_TERMS}


class _Product(NamedTuple):
    """A term of a sum."""

    is_negative: bool
    factors: list[Term]


class _Cell(NamedTuple):
    """A term of a sum, as the factors that belong to its row, to its entry and to its column."""

    is_negative: bool
    row: Expr
    entry: Expr
    column: Expr


def _multiplied(factors: Iterable[Term]) -> Expr:
    product = ONE
    for factor, is_divisor in factors:
        product = product / factor if is_divisor else product * factor
    return product


class _Factoriser:
    """Tells what the factors of long sums belong to, by where else they occur."""

    def __init__(self, graph: _Graph, moving: Set[Expr], stateful: Set[Expr]) -> None:
        """The `moving` nodes change over a run, and the `stateful` ones read the states."""
        self._graph, self._moving, self._stateful = graph, moving, stateful
        self._place = {node: place for place, node in enumerate(graph.order)}

    def _own_factors(self, sums: Sequence[list[_Product]]) -> list[list[list[Term]]]:
        """By sum and term, the factors that few other terms have, either in that sum or with the
        same factors of the states."""
        keys = [
            [
                frozenset(each for each in term.factors if each[0] in self._stateful)
                for term in terms
            ]
            for terms in sums
        ]
        in_column = Counter(
            (factor, key)
            for terms, own in zip(sums, keys, strict=True)
            for term, key in zip(terms, own, strict=True)
            for factor in term.factors
        )
        found = []
        for terms, own in zip(sums, keys, strict=True):
            in_row = Counter(factor for term in terms for factor in term.factors)
            found.append(
                [
                    [x for x in term.factors if max(in_row[x], in_column[x, key]) < _MIN_TERMS]
                    for term, key in zip(terms, own, strict=True)
                ]
            )
        return found

    def _alternatives(self, factor: Expr) -> list[_Product]:
        """A factor as a sum, if it is one or chooses between two constants."""
        graph = self._graph
        if factor.op in _ADDING:
            return [_Product(sign, graph.factors(term)) for term, sign in graph.terms(factor)]
        if factor.op == "where" and self._moving.isdisjoint(factor.args[1:]):
            condition, *branches = factor.args
            switches = apply("where", condition, 1, 0), apply("where", condition, 0, 1)
            pairs = zip(switches, branches, strict=True)
            return [_Product(False, [(on, False), *graph.factors(each)]) for on, each in pairs]
        return [_Product(False, [(factor, False)])]

    def _multiplied_out(self, term: _Product, own: list[Term]) -> list[_Product]:
        """An entry that changes in time, such as `home + open*school`, as those of two matrices."""
        for factor, is_divisor in own:
            if factor in self._moving and not (is_divisor or factor in self._stateful):
                others = list(term.factors)
                others.remove((factor, False))
                parts = self._alternatives(factor)
                return [
                    _Product(x.is_negative != term.is_negative, x.factors + others) for x in parts
                ]
        return [term]

    def cells(self, sums: Iterable[list[Term]]) -> list[list[_Cell]]:
        products = [[_Product(sign, self._graph.factors(x)) for x, sign in each] for each in sums]
        products = [
            [part for pair in zip(terms, own, strict=True) for part in self._multiplied_out(*pair)]
            for terms, own in zip(products, self._own_factors(products), strict=True)
        ]
        return list(map(self._cells_of, products, self._own_factors(products)))

    def _cells_of(self, terms: list[_Product], own_factors: list[list[Term]]) -> list[_Cell]:
        counts = Counter(factor for term in terms for factor in set(term.factors))
        cells = []
        for (is_negative, factors), own in zip(terms, own_factors, strict=True):
            in_order = sorted(factors, key=lambda factor: self._place.get(factor[0], -1))
            row = [each for each in in_order if counts[each] >= _MIN_TERMS]
            entry = [each for each in in_order if each in own and self._is_constant(each[0])]
            column = [each for each in in_order if each not in row and each not in entry]
            cells.append(_Cell(is_negative, *map(_multiplied, (row, entry, column))))
        return cells

    def _is_constant(self, node: Expr) -> bool:
        return node in self._place and node not in self._moving


def factorised(
    roots: Sequence[Expr], changing: Iterable[Expr], states: Iterable[Expr]
) -> list[Expr]:
    """`roots` with each sum over a matrix as a factor times the sum of entries times columns.

    Thus `beta*contact[a, b]*I[b]/N[b]` has the column `I[b]/N[b]`, which all rows share, and an
    entry that is the same for all cases even if `beta` or `N` is swept.
    """
    graph, stateful = _Graph(roots), dependents(roots, states)
    sums = {node: terms for node, terms in graph.long_sums().items() if node in stateful}
    if len(sums) < _MIN_SIDE:
        return list(roots)
    found = _Factoriser(graph, dependents(roots, changing), stateful).cells(sums.values())
    heights = Counter(cell.column for cells in found for cell in cells if cell.entry is not ONE)
    replacements = {}
    for node, cells in zip(sums, found, strict=True):
        if sum(heights[cell.column] >= _MIN_TERMS for cell in cells) >= _MIN_TERMS:
            by_row: dict[Expr, Expr] = {}
            for is_negative, row, entry, column in cells:
                so_far = by_row.get(row, ZERO)
                by_row[row] = so_far - entry * column if is_negative else so_far + entry * column
            replacements[node] = total(row * part for row, part in by_row.items())
    return rewritten(roots, replacements)


class _Line(NamedTuple):
    """Some terms of a sum, all of one sign, that could be a row of a matrix."""

    sum: Expr
    is_negative: bool
    entries: dict[Expr, Expr]
    """The constant by which each column is multiplied."""
    terms: dict[Expr, Expr]
    """The term that each column is in."""


def _lines_of(graph: _Graph, node: Expr, terms: list[Term], constants: Set[Expr]) -> list[_Line]:
    lines, uses = [_Line(node, False, {}, {}), _Line(node, True, {}, {})], graph.uses
    for term, is_negative in terms:
        line = lines[is_negative]
        for column, entry in (term.args, term.args[::-1]) if term.op == "mul" else ():
            fits = entry in constants and uses[term] < _MIN_TERMS <= uses[column]
            # Of two constants for one column, such as a contact and a rate, the rarer is the entry.
            if fits and (column not in line.entries or uses[entry] < uses[line.entries[column]]):
                line.entries[column], line.terms[column] = entry, term
    return [line for line in lines if len(line.entries) >= _MIN_TERMS]


def _with_like_columns(
    lines: Iterable[_Line], depths: Mapping[Expr, int]
) -> list[tuple[list[_Line], dict[Expr, None]]]:
    """The lines in groups that share most of their columns, each with all of those columns.

    Sums that lie equally deep among other sums cannot depend on each other.
    """
    groups: list[tuple[list[_Line], dict[Expr, None]]] = []
    for line in lines:
        for alike, columns in groups:
            is_level = depths[alike[0].sum] == depths[line.sum]
            if is_level and 2 * len(columns.keys() & line.entries) > len(line.entries):
                alike.append(line)
                columns.update(dict.fromkeys(line.entries))
                break
        else:
            groups.append(([line], dict.fromkeys(line.entries)))
    return groups


def _is_worth_a_loop(lines: Sequence[_Line], columns: int) -> bool:
    density = sum(len(line.entries) for line in lines) / (len(lines) * columns)
    return min(len(lines), columns) >= _MIN_SIDE and density >= _MIN_DENSITY


def with_products(
    roots: Sequence[Expr], case_rows: Mapping[Expr, int]
) -> tuple[list[Expr], list[Entries]]:
    """`roots` with their matrix products as nodes, and the matrices.

    The arguments of a "product" are the number of its matrix and then its vector. Those of a "row"
    are a product and the number of a row. `case_rows` has the constants that can be entries.
    """
    graph = _Graph(roots)
    sums = graph.long_sums()
    if len(sums) < _MIN_SIDE:
        return list(roots), []
    depths: dict[Expr, int] = {}
    for node in graph.order:
        depths[node] = max((depths[arg] for arg in node.args), default=0) + (node in sums)
    found = [x for node in sums for x in _lines_of(graph, node, sums[node], case_rows.keys())]
    matrices: list[Entries] = []
    new_terms: dict[Expr, list[Term]] = {}
    for lines, columns in _with_like_columns(found, depths):
        if not _is_worth_a_loop(lines, len(columns)):
            continue
        product = apply("product", len(matrices), *columns)
        rows = [[line.entries.get(column) for column in columns] for line in lines]
        matrices.append(tuple(tuple(case_rows[x] if x else NO_ENTRY for x in row) for row in rows))
        for row, (node, is_negative, _, terms) in enumerate(lines):
            left = Counter(new_terms.get(node, sums[node]))
            left.subtract((term, is_negative) for term in terms.values())
            new_terms[node] = [(apply("row", product, row), is_negative), *left.elements()]
    replacements = {node: signed_sum(terms) for node, terms in new_terms.items()}
    return rewritten(roots, replacements), matrices
