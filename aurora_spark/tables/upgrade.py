"""Creates a table, or brings it to today's format.

One commit adds the columns, and the next marks the version. Neither touches a data file, and a job that finds the first
done goes on with the second.
"""

from __future__ import annotations

import logging

from aurora_spark.tables import schema
from aurora_spark.tables.commits import commit
from aurora_spark.tables.destination import NO_RUN, Destination

log = logging.getLogger("aurora_spark")


def _add_lacking(destination: Destination, table: str, keys: schema.Keys) -> None:
    """Adds the columns that a table lacks.

    Another job may add them at any moment. Delta then reports a duplicate, and not a conflict.
    """
    try:
        if lacking := destination.lacking(table, keys):
            destination.add_columns(table, lacking)
    except Exception:
        if destination.lacking(table, keys):
            raise


def make_current(destination: Destination, keys: schema.Keys, absent: list[str], table: str) -> None:
    """Creates a table if it is among the `absent` ones, and upgrades it if it is in an earlier format."""
    if table in absent:
        log.info("Creating %s", table)
        commit(destination, f"creating {table}", destination.create, table, keys.columns(table))
        # Another job may have won the creation, with other keys.
        destination.check(keys, NO_RUN, [table])
    elif destination.lacking(table, keys):
        log.info("Adding columns to %s", table)
        commit(destination, f"adding columns to {table}", _add_lacking, destination, table, keys)
    if destination.is_outdated(table):
        log.info("Upgrading %s to format version %d", table, schema.FORMAT_VERSION)
        version = schema.VERSION_PROPERTY, str(schema.FORMAT_VERSION)
        commit(destination, f"marking the version of {table}", destination.set_property, table, *version)
