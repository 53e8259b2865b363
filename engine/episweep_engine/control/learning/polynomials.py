"""Least squares by a polynomial in many variables, whose terms are chosen one at a time.

This is forward selection as in Friedman's MARS (1991), with powers in place of hinges: each new
term is an earlier one times a variable, and generalised cross-validation says when to stop.
"""

from typing import NamedTuple

import numpy as np

from ...inputs import Array
from ...runtime.kernel_runner import product

# A judgement: terms are chosen on this many of the columns, spread evenly.
_MAX_COLUMNS = 32
# By trial: a term that was chosen from many counts as this many.
_FREEDOM_OF_A_TERM = 3
# A judgement: a term with under this share of its square outside the others adds only rounding.
_MIN_NOVELTY = 1e-9
# A judgement: no term is added once the error is under this share of the values.
_CLOSE_ENOUGH = 1e-4


class Polynomial(NamedTuple):
    """The first term is the constant."""

    factors: Array
    """For each later term: the term that it extends, and the variable that multiplies that."""
    coefficients: Array
    """By term and column."""

    @classmethod
    def constant(cls, values: Array) -> "Polynomial":
        return cls(np.empty((0, 2), int), values)

    def __call__(self, variables: Array) -> Array:
        """By point and column, from `variables` by variable and point."""
        terms = np.ones((len(self.coefficients), variables.shape[1]))
        for term, (earlier, variable) in zip(terms[1:], self.factors.tolist(), strict=True):
            np.multiply(terms[earlier], variables[variable], out=term)
        return product(terms.T, self.coefficients)


def fit_polynomial(
    variables: Array, values: Array, max_terms: int, telling: Array | None = None
) -> Polynomial:
    """`values` is by point and column. The terms are chosen to fit those, or else `telling`."""
    telling = values if telling is None else telling
    telling = telling[:, :: telling.shape[1] // _MAX_COLUMNS + 1]
    factors, basis, transform = _choose_terms(variables, telling, max_terms)
    return Polynomial(factors, product(transform.T, product(basis, values)))


def _choose_terms(variables: Array, values: Array, max_terms: int) -> tuple[Array, Array, Array]:
    """The factors; an orthonormal basis, by row and point; and each row as a sum of terms."""
    count, points = variables.shape
    max_terms = min(max_terms, 1 + (points - 2) // _FREEDOM_OF_A_TERM) if count else 1
    max_terms = max(max_terms, 1)
    basis, transform = np.zeros((max_terms, points)), np.zeros((max_terms, max_terms))
    basis[0] = transform[0, 0] = points**-0.5
    residuals = values - values.mean(axis=0)
    # For every candidate: its values, its square, that outside the basis, and its products with
    # the residuals.
    candidates = np.empty((max_terms * count, points))
    squares, novelty = np.empty((2, max_terms * count))
    products = np.empty((max_terms * count, values.shape[1]))
    term, factors, enough = np.ones(points), [], _CLOSE_ENOUGH**2 * np.square(values).sum()
    for size in range(1, max_terms):
        error = np.square(residuals).sum()
        if error <= enough:
            break
        new, known = slice((size - 1) * count, size * count), slice(size * count)
        candidates[new] = term * variables
        squares[new] = np.square(candidates[new]).sum(axis=1)
        inside = product(candidates[new], basis[:size].T)
        novelty[new] = squares[new] - np.square(inside).sum(axis=1)
        products[new] = product(candidates[new], residuals)

        is_new = novelty[known] > _MIN_NOVELTY * squares[known]
        gains = np.square(products[known]).sum(axis=1) / np.where(is_new, novelty[known], np.inf)
        best, freedom = int(gains.argmax()), points - 1 - _FREEDOM_OF_A_TERM * size
        if (error - gains[best]) / freedom**2 >= error / (freedom + _FREEDOM_OF_A_TERM) ** 2:
            break
        factors.append(divmod(best, count))
        term = candidates[best]
        basis[size], transform[size, size] = term, 1.0
        for _ in range(2):  # Gram-Schmidt needs a second pass to be orthogonal to rounding
            shares = np.einsum("ij,j->i", basis[:size], basis[size])
            basis[size] -= np.einsum("i,ij->j", shares, basis[:size])
            transform[size] -= np.einsum("i,ij->j", shares, transform[:size])
        length = np.sqrt(np.square(basis[size]).sum())
        basis[size] /= length
        transform[size] /= length
        weights = np.einsum("i,ij->j", basis[size], residuals)
        shares = np.einsum("ij,j->i", candidates[known], basis[size])
        residuals -= basis[size, :, None] * weights
        products[known] -= shares[:, None] * weights
        novelty[known] -= np.square(shares)
    size = len(factors) + 1
    return np.array(factors, int).reshape(-1, 2), basis[:size], transform[:size, :size]
