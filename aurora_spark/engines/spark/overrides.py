"""Changes a session's settings for a while, and leaves them as the user had them, however threads overlap."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Lock
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from aurora_spark.engines.spark.versions import is_connect


@dataclass
class _Override:
    """`previous` is the user's value, or None if there was none."""

    previous: str | None
    holders: int = 0


_lock = Lock()
_active: dict[tuple[Any, str], _Override] = {}


def setting_of(spark: SparkSession, key: str) -> str | None:
    """Returns a setting, or None if it is unset or the platform hides it, as Databricks serverless does."""
    try:
        return spark.conf.get(key, None)
    except PySparkException:
        return None


def _identity(spark: SparkSession) -> Any:
    """Several Python objects may stand for one session."""
    session: Any = spark
    return session.client if is_connect(spark) else session._jsparkSession.sessionUUID()


@contextmanager
def temporarily(spark: SparkSession, settings: Mapping[str, str]) -> Iterator[None]:
    """Apply settings, until the last thread that wants them is done. A platform that refuses one goes without it."""
    session, held = _identity(spark), []
    with _lock:
        for key, value in settings.items():
            with suppress(PySparkException):
                override = _active.get((session, key)) or _Override(spark.conf.get(key, None))
                spark.conf.set(key, value)
                override.holders += 1
                _active[session, key] = override
                held.append(key)
    try:
        yield
    finally:
        with _lock:
            for key in held:
                _active[session, key].holders -= 1
                if _active[session, key].holders:
                    continue
                if (previous := _active.pop((session, key)).previous) is None:
                    spark.conf.unset(key)
                else:
                    spark.conf.set(key, previous)
