"""A log's sums over all units by group, arm and fold, in bounded memory. The warehouse stage makes its own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from aurora_spark.core.block import Array, Sums
from aurora_spark.core.folds import coarser, count_folds
from aurora_spark.packing import labels
from aurora_spark.packing.grouping import Group, group_value, number_rows
from aurora_spark.packing.metrics import Metric


class FoldSums:
    """The measures' sums (M, F) by group and arm key. They merge, as statistics do.

    The more arms there are, the fewer folds each keeps. So the sums are the same however the rows were split.
    """

    def __init__(self) -> None:
        self._arms: dict[tuple[Group, str], Array] = {}
        self._n_buckets = self.n_folds = 0

    def _make_room(self, keys: Sequence[tuple[Group, str]], n_buckets: int) -> None:
        n_folds = count_folds(n_buckets, len(self._arms) + len({*keys} - self._arms.keys()))
        if n_folds != self.n_folds:
            self._arms = {key: coarser(sums, n_folds) for key, sums in self._arms.items()}
        self._n_buckets, self.n_folds = n_buckets, n_folds

    def _add(self, sums: Iterable[tuple[tuple[Group, str], Array]]) -> None:
        for key, own in sums:
            self._arms[key] = self._arms.get(key, 0) + coarser(own, self.n_folds)

    def add_rows(
        self,
        hashes: Array,
        arm_codes: Array,
        arms: Sequence[str],
        by: Sequence[pa.Array],
        measures: Sequence[Array],
        n_buckets: int,
    ) -> None:
        """Takes in rows, each with its user's hash, its position among the `arms`, its group and its measures."""
        arm_codes, arm_keys = labels.recode(arm_codes, [*arms], labels.arm_key)
        codes = number_rows([*by, pa.array(arm_codes)], len(hashes))
        examples = np.empty(codes.max() + 1, np.intp)
        examples[codes] = np.arange(len(codes))
        keys = [(tuple(group_value(own[row]) for own in by), arm_keys[arm_codes[row]]) for row in examples.tolist()]
        self._make_room(keys, n_buckets)
        places, size = codes * self.n_folds + hashes % self.n_folds, len(keys) * self.n_folds
        sums = [np.bincount(places, np.nan_to_num(values), size).reshape(len(keys), -1) for values in measures]
        self._add(zip(keys, np.stack(sums, axis=1), strict=True))

    def __add__(self, other: FoldSums) -> FoldSums:
        total = FoldSums()
        total._make_room([*self._arms, *other._arms], max(self._n_buckets, other._n_buckets))
        total._add([*self._arms.items(), *other._arms.items()])
        return total

    def of_comparison(
        self, group: Group, arms: Sequence[str | None], metric: Metric, traffic: Array, n_folds: int
    ) -> Sums:
        """Returns a metric's sums (2, F) in so many folds. A total is divided by the buckets' `traffic` (2, K)."""
        sums = np.zeros((2, len(arms), n_folds))
        for row, arm in enumerate(arms):
            if arm is not None and (own := self._arms.get((group, arm))) is not None:
                own = coarser(own, n_folds)
                sums[:, row] = own[metric.numerator] * metric.factor, own[metric.denominator or 0]
        if metric.denominator is None:
            per_bucket = n_folds // traffic.shape[1]
            sums[1] = np.tile(traffic / per_bucket, per_bucket) * [[arm is not None] for arm in arms]
        return Sums(*sums)
