from functools import reduce
from operator import add
from unittest.mock import patch

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from aurora_spark.packing import labels, user_sample
from aurora_spark.packing.user_sample import UserSample

ROWS = st.lists(st.tuples(st.integers(-40, 40), st.sampled_from(["a", "A ", "b"]), st.integers(0, 2)), max_size=200)


def literal(rows, n_shared):
    """Each group's users by arm, among those with the smallest hashes."""
    groups, found = {group for *_, group in rows}, set()
    for group in groups:
        kept = sorted({user for user, _, own in rows if own == group})[: n_shared // len(groups)]
        found |= {(group, arm.strip().lower(), user) for user, arm, own in rows if own == group and user in kept}
    return found


@given(st.lists(st.lists(ROWS, max_size=3), min_size=1, max_size=4), st.integers(1, 7), st.sampled_from([6, 30, 999]))
def test_the_sample_is_the_same_however_the_rows_were_split(tasks, n_hash_partitions, n_shared):
    with patch.multiple(user_sample, SHARED_USERS=n_shared, FEWEST_USERS=1):
        parts = []
        for chunks in tasks:
            sample = UserSample()
            for users, arms, groups in (zip(*rows, strict=True) for rows in chunks if rows):
                sample.add_rows(np.array(users), *labels.encode(pa.array(arms)), [pa.array(groups)])
            parts.append(sample.split(n_hash_partitions))
        hash_partitions = [reduce(add, hash_partition) for hash_partition in zip(*parts, strict=True)]
        for hash_partition in hash_partitions:
            hash_partition.reduce()
        found = [
            (*group, arm, user)
            for group, by_arm in reduce(add, hash_partitions).by_group()
            for arm in by_arm
            for user in by_arm[arm]
        ]
    assert sorted(found) == sorted(literal([row for chunks in tasks for rows in chunks for row in rows], n_shared))
