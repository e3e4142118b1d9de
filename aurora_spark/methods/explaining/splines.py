"""Adaptive regression splines (Friedman, 1991) on columns that are coded as small whole numbers.

A term is a product of steps and hinges, each of a different column. Terms are added one at a time, each as a function
of one column times a term that is already there, for as long as one gains more than chance would give.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aurora_spark.core.block import Array, ratio

# A column's codes run from 0 to this less one. The last is that of a missing number, or of the rarer categories.
CODES = 25
# A term has at most this many columns, so that its table stays small.
MOST_COLUMNS = 3
# These bound the time that a fit takes. Each step works out the exact gain and noise of only the most promising terms,
# a shortlist at a time.
MOST_TERMS, SHORTLIST, MOST_SHORTLISTS = 40, 6, 4
# A column's own functions are so alike that they count as this many independent tries.
TRIES_PER_COLUMN = 8
# Sorting categories by their means gives the best split about this much gain for each, by chance alone.
SORTING_GAIN = 0.7

# A term's function (CODES,) of each of its columns, by the column's position.
Term = dict[int, Array]


def _shapes() -> Array:
    """Returns (CODES, J) the steps, the hinges and the single codes, as functions of a code's rank."""
    gaps = np.arange(CODES)[:, None] - np.arange(CODES)
    return np.hstack([gaps >= 0, gaps < 0, gaps.clip(min=0) / CODES, gaps.clip(max=0) / CODES, gaps == 0])


SHAPES = _shapes()


class Coded(NamedTuple):
    """The codes (C, N) of some units, which columns are ordered, and an indicator (C × CODES, N) of each code."""

    codes: Array
    is_ordered: Array
    indicators: sparse.csc_matrix

    @classmethod
    def of(cls, codes: Array, is_ordered: Array) -> Coded:
        """Returns the coded units."""
        (n_columns, n_units), rows = codes.shape, codes + CODES * np.arange(len(codes))[:, None]
        stored = np.ones(codes.size), rows.T.ravel(), np.arange(n_units + 1) * n_columns
        return cls(codes, is_ordered, sparse.csc_matrix(stored, (n_columns * CODES, n_units)))

    def sums(self, values: Array) -> Array:
        """Returns the sums (P, C, CODES) of (P, N) values over the units with each code."""
        return (self.indicators @ np.ascontiguousarray(values.T)).T.reshape(len(values), -1, CODES)

    def values(self, term: Term) -> Array:
        """Returns a term's value (N,) for each unit."""
        factors = (function[self.codes[column]] for column, function in term.items())
        return reduce(np.multiply, factors, np.ones(self.codes.shape[1]))


class _Parents(NamedTuple):
    """Terms that another function may multiply, with their values (P, N) and the squared norms of those products."""

    terms: list[Term]
    values: Array
    means: Array  # (P, C, J) of each function, under the weights times the term's square
    norms: Array  # (P, C, J) about those means; zero for a column that the term already has
    noises: Array  # (P, C) the variance of a coefficient in the orthonormal basis, as it was last measured

    def __add__(self, other: _Parents) -> _Parents:  # type: ignore[override]
        return _Parents(self.terms + other.terms, *map(np.concatenate, zip(self[1:], other[1:], strict=True)))


class _Search:
    """One fit's terms so far, with their orthonormal basis and the residuals, both times the root of the weights."""

    def __init__(self, coded: Coded, y: Array, weights: Array, parts: Array) -> None:
        self.coded, self.root, self.parts = coded, np.sqrt(weights), parts
        self.unshared = np.einsum("mn,mn->n", parts, parts)
        self.terms: list[Term] = [{}]
        self.basis = self.root[None] / np.linalg.norm(self.root)
        self.residuals = self.root * y - self.basis[0] * (self.basis[0] @ (self.root * y))
        self.noise = max(float(self.residuals @ self.residuals) / np.count_nonzero(weights), 1e-12)
        self.totals, sums = coded.sums(np.array([weights, self.root * self.residuals]))
        means = ratio(sums, self.totals, 0.0).astype(np.float32)
        ranks = np.where(coded.is_ordered[:, None], np.arange(CODES), np.argsort(np.argsort(means, kind="stable")))
        self.shapes = SHAPES[ranks]
        self.sorting = SORTING_GAIN * ~coded.is_ordered * (np.count_nonzero(self.totals, axis=1) - 2).clip(min=0)
        self.ranks = ranks
        self.parents = self._parents([{}])

    def _of_shapes(self, sums: Array, power: int = 1) -> Array:
        return np.matmul(sums.swapaxes(0, 1), self.shapes**power if power > 1 else self.shapes).swapaxes(0, 1)

    def _parents(self, terms: list[Term]) -> _Parents:
        values = np.array([*map(self.coded.values, terms)]) * self.root
        sums = self.coded.sums(values**2)
        whole = sums.sum(axis=2, keepdims=True)
        means = ratio(self._of_shapes(sums), whole, 0.0)
        norms = self._of_shapes(sums, 2) - whole * means**2
        for own, term in zip(norms, terms, strict=True):
            own[[*term]] = 0
        norms = np.where(norms > 1e-6 * whole, norms, 0.0)
        return _Parents(terms, values, means, norms, np.full(norms.shape[:2], self.noise))

    def halves_of_columns(self) -> _Parents:
        """Returns a parent for each column, by which two columns are found that matter only together."""
        shares = self.totals / self.totals.sum(axis=1, keepdims=True)
        below = np.einsum("cij,cj->ci", self.ranks[:, :, None] > self.ranks[:, None], shares)
        is_upper = (below + shares / 2).astype(np.float32) > 0.5
        centred = is_upper - (is_upper * shares).sum(axis=1, keepdims=True)
        return self._parents([{column: function} for column, function in enumerate(centred)])

    def _least_gains(self, parents: _Parents) -> Array:
        """Returns (P, C) the gain that a term needs: twice the log of the number of others that were as likely."""
        is_used = np.isin(np.arange(len(self.shapes)), [column for term in self.terms for column in term])
        n_columns = np.where(is_used, is_used.sum(), len(is_used) * 2)
        n_parents = np.array([len(parents.terms) if term else 1 for term in parents.terms])
        sorting = [sum(self.sorting[column] for column in term if not is_used[column]) for term in parents.terms]
        tries = TRIES_PER_COLUMN * np.outer(n_parents, n_columns)
        return 2 * np.log(tries) + self.sorting * ~is_used + np.array(sorting)[:, None]

    def _noises(self, directions: Array) -> Array:
        """Returns the variances of the coefficients of (S, N) unit vectors, with any noise that their units share."""
        own = np.maximum(directions**2 @ self.residuals**2, self.noise)
        return own + np.maximum(((directions @ self.parts.T) ** 2).sum(axis=1) - directions**2 @ self.unshared, 0)

    def _add(self, parent: Term, column: int, function: Array, mean: float, direction: Array) -> None:
        # Less its mean, a function adds nothing that its parent could, whether or not that is a term itself.
        self.terms.append(parent | {column: function - mean})
        self.basis = np.vstack([self.basis, direction])
        self.residuals = self.residuals - direction * (direction @ self.residuals)
        if len(parent) + 1 < MOST_COLUMNS:
            self.parents += self._parents([parent | {column: function}])

    def add_best(self, parents: _Parents) -> bool:
        """Adds the best term that one of these parents gives, and says whether any gained enough."""
        sums = self.coded.sums(parents.values * self.residuals)
        along = self._of_shapes(sums) - parents.means * sums.sum(axis=2, keepdims=True)
        # Single precision hides the rounding by which engines differ.
        gains = ratio(along**2, parents.norms, 0.0).astype(np.float32)
        shapes, gains, least = gains.argmax(axis=2), gains.max(axis=2), self._least_gains(parents)
        for _ in range(MOST_SHORTLISTS):
            promise = (gains / (least * parents.noises)).astype(np.float32)
            at = np.unravel_index(np.argsort(-promise, axis=None, kind="stable")[:SHORTLIST], promise.shape)
            functions, means = self.shapes[at[1], :, shapes[at]], parents.means[(*at, shapes[at])]
            values = parents.values[at[0]] * np.take_along_axis(functions - means[:, None], self.coded.codes[at[1]], 1)
            new = values - (values @ self.basis.T) @ self.basis
            norms = np.linalg.norm(new, axis=1)
            directions = new * ratio(1.0 * (norms > 1e-3 * np.linalg.norm(values, axis=1)), norms, 0.0)[:, None]
            parents.noises[at] = self._noises(directions)
            net = (directions @ self.residuals) ** 2 / parents.noises[at] - least[at]
            if net[best := net.astype(np.float32).argmax()] > 0:
                self._add(parents.terms[at[0][best]], int(at[1][best]), functions[best], means[best], directions[best])
                return True
            if promise[at][-1] < 1:
                break
            gains[at] = 0
        return False


def fit(coded: Coded, y: Array, weights: Array, parts: Array) -> list[tuple[Term, float]]:
    """Returns the terms of a weighted least-squares fit of y (N,), each with its coefficient.

    `parts` (M, N) are the parts of each unit's noise, over its standard deviation, that M sets of users bring.
    """
    search = _Search(coded, y, weights, parts)
    halves = search.halves_of_columns()
    while len(search.terms) <= MOST_TERMS and (search.add_best(search.parents) or search.add_best(halves)):
        pass
    design = np.array([*map(coded.values, search.terms)]) * search.root
    coefficients = np.linalg.solve(search.basis @ design.T, search.basis @ (search.root * y))
    return [*zip(search.terms, coefficients.tolist(), strict=True)]
