"""A nonlinear prediction of each unit's lift from its attributes, which its own data played no part in.

The units are dealt into folds by a hash of their keys, and the buckets into folds too. One fit is made without each
pair of the two. A unit's prediction is the mean of the fits that left it out. Each fit is scored on the units and the
buckets that it did not see, so noise that similar units share cannot pass for an effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, ratio
from aurora_spark.core.sampling import uniform
from aurora_spark.methods.explaining import splines
from aurora_spark.methods.explaining.evidence import Evidence
from aurora_spark.methods.explaining.splines import CODES, Coded

UNIT_FOLDS = 5
# With fewer units, a nonlinear fit learns too little to pay for its time.
LEAST_UNITS = 300
# The predictions must follow the held-out data by this many standard errors, so that chance seldom lets them in.
LEAST_ERRORS = 3.0
# The linear fit is a ridge regression with the best of these penalties, in multiples of the noise of a coefficient.
PENALTIES = 4.0 ** np.arange(-4, 5)
# Added to the run's seed, so that the folds are not parts of any sample.
SEED_OFFSET = 2 << 32


def _folds(ids: Array, seed: int) -> Array:
    return (uniform(ids, seed + SEED_OFFSET) * UNIT_FOLDS).astype(np.intp)


class Coder(NamedTuple):
    """Turns a column's values into codes: by the quantiles of a number, or by the frequency of a category."""

    is_ordered: bool
    table: Array  # the least number of each code but the first, or the code of each category

    @classmethod
    def learn(cls, values: Array, is_ordered: bool) -> Coder:
        """Returns the coder of a sample's values (N,)."""
        if is_ordered:
            known = np.sort(values[~np.isnan(values)])
            return cls(
                True, np.unique(known[np.arange(1, CODES - 1) * len(known) // (CODES - 1)] if len(known) else [])
            )
        ranks = np.argsort(np.argsort(-np.bincount(values.astype(np.intp)), kind="stable"))
        return cls(False, np.append(ranks, CODES).clip(max=CODES - 1))

    def codes(self, values: Array) -> Array:
        """Returns the code (N,) of each value."""
        if self.is_ordered:
            return np.where(np.isnan(values), CODES - 1, np.searchsorted(self.table, values))
        return self.table.take(values.astype(np.intp), mode="clip")


@dataclass(frozen=True, eq=False)
class Learner:
    """The predictions as a sum of tables. Each is by the unit's fold, and then by the codes of some columns."""

    coders: list[Coder]
    tables: dict[tuple[int, ...], Array]
    seed: int

    def predict(self, ids: Array, attributes: Array) -> Array:
        """Returns the prediction (N,) of the units with these attributes (E, N), in its own standard deviations."""
        used = {column for columns in self.tables for column in columns}
        codes = {column: self.coders[column].codes(attributes[column]) for column in used}
        folds, found = _folds(ids, self.seed), np.zeros(len(ids))
        for columns, table in self.tables.items():
            found += table.take(reduce(lambda place, column: place * CODES + codes[column], columns, folds))
        return found


def _training(evidence: Evidence) -> Iterator[tuple[Array, Array]]:
    """Yields y and its weights (N,) without each fold of the buckets."""
    for score, share in zip(evidence.scores, evidence.shares, strict=True):
        left = (evidence.shares.sum(axis=0) - share).clip(min=0)
        yield ratio(evidence.scores.sum(axis=0) - score, left * (left > 1e-9), 0.0), evidence.weights * left


def _gain(evidence: Evidence, held_out: Array) -> Array:
    """Returns how much (..., F, N) predictions lower the weighted squared error of the held-out folds."""
    return np.asarray(((2 * evidence.scores - evidence.shares * held_out) * held_out).sum(axis=-2) @ evidence.weights)


def _linear_gain(evidence: Evidence, terms: Array, folds: Array) -> float:
    """Returns the held-out gain of the best ridge regression on the (P, N) linear terms, or 0 if none has any."""
    terms = terms - np.average(terms, axis=1, weights=evidence.weights)[:, None]
    terms = ratio(terms, np.sqrt(terms**2 @ evidence.weights)[:, None], 0.0)
    held_out = np.zeros((len(PENALTIES), *evidence.scores.shape))
    for bucket_fold, (y, weights) in enumerate(_training(evidence)):
        gram, cross = (terms * weights) @ terms.T, terms @ (weights * y)
        for own in (folds == fold for fold in range(UNIT_FOLDS)):
            weighted = terms[:, own] * weights[own]
            sizes, axes = np.linalg.eigh(gram - weighted @ terms[:, own].T)
            coefficients = (axes.T @ (cross - weighted @ y[own])) / (sizes + PENALTIES[:, None]) @ axes.T
            held_out[:, bucket_fold, own] = coefficients @ terms[:, own]
    return max(float(_gain(evidence, held_out).max()), 0.0)


def _follows_held_out(evidence: Evidence, held_out: Array) -> bool:
    """Says whether (F, N) predictions go with the held-out folds by more than any noise that units share explains."""
    covariances, chances = evidence.sum_variances((evidence.weights * held_out.mean(axis=0))[None], evidence.y)
    product = (evidence.scores * held_out).sum(axis=0) @ evidence.weights
    return bool(product > LEAST_ERRORS * np.sqrt(chances @ covariances[:, 0, 0]))


def learn(evidence: Evidence, is_ordered: Array, linear_terms: Array, seed: int) -> Learner | None:
    """Returns the learner, or None unless it predicts held-out data better than a fit of the `linear_terms` does."""
    if len(evidence.y) < LEAST_UNITS:
        return None
    coders = [*map(Coder.learn, evidence.attributes, is_ordered.tolist())]
    codes = np.array([coder.codes(values) for coder, values in zip(coders, evidence.attributes, strict=True)])
    parts = evidence.parts.reshape(-1, len(evidence.y)) * np.sqrt(evidence.weights)
    # Without a term in a fit to all the data, none of the smaller fits is worth making.
    if len(splines.fit(Coded.of(codes, is_ordered), evidence.y, evidence.weights, parts)) < 2:
        return None
    folds, training = _folds(evidence.ids, seed), [*_training(evidence)]
    held_out, tables = np.zeros(evidence.scores.shape), dict[tuple[int, ...], Array]()
    for fold in range(UNIT_FOLDS):
        own = folds == fold
        seen, unseen = (Coded.of(codes[:, units], is_ordered) for units in (~own, own))
        for bucket_fold, (y, weights) in enumerate(training):
            if not weights[~own].any():
                return None
            for term, coefficient in splines.fit(seen, y[~own], weights[~own], parts[:, ~own])[1:]:
                held_out[bucket_fold, own] += coefficient * unseen.values(term)
                columns = tuple(sorted(term))
                table = tables.setdefault(columns, np.zeros((UNIT_FOLDS, *[CODES] * len(columns))))
                table[fold] += coefficient * reduce(np.multiply.outer, (term[column] for column in columns))
    if not (
        _follows_held_out(evidence, held_out)
        and _gain(evidence, held_out) > _linear_gain(evidence, linear_terms, folds)
    ):
        return None
    scale = held_out.sum(axis=0).std()
    return Learner(coders, {columns: (table / scale).astype(np.float32) for columns, table in tables.items()}, seed)
