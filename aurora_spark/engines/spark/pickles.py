"""Pickles plans, models and statistics. With thousands of groups, cloudpickle's call for each object takes seconds."""

from __future__ import annotations

import pickle
from typing import Any

from pyspark import cloudpickle


def dumps(value: object) -> bytes:
    """Returns a value's pickle, by cloudpickle only if it holds code that other processes cannot import."""
    try:
        plain = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    except (pickle.PicklingError, AttributeError, TypeError):
        return cloudpickle.dumps(value)
    by_value = ["__main__", *cloudpickle.cloudpickle.list_registry_pickle_by_value()]
    return cloudpickle.dumps(value) if any(module.encode() in plain for module in by_value) else plain


class _Parcel:
    def __init__(self, value: object) -> None:
        self.content = dumps(value)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.content,)


def parcel(value: object) -> Any:
    """An argument for a UDF, which arrives on the executors as the value itself."""
    return _Parcel(value)
