"""The Delta table of `--cells`: its format, and whether a run may use it. An engine adds the Delta operations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from aurora_spark.engines.interface import DeltaCells, Relation
from aurora_spark.errors import NeedsSparkError, OutputError, SettingsError
from aurora_spark.tables import schema
from aurora_spark.tables.commits import retrying
from aurora_spark.tables.destination import Destination
from aurora_spark.wording import setting

ROLE = "cells"
# Cells came with format version 3. Each day's record says what the day holds, so a table is upgraded by its next write.
FORMAT_VERSION, KNOWN_VERSIONS = 4, ("3", "4")
PROPERTIES = {
    schema.ROLE_PROPERTY: ROLE,
    schema.VERSION_PROPERTY: str(FORMAT_VERSION),
    # Files are picked by their partition alone, so statistics would cost time and skip nothing.
    "delta.dataSkippingNumIndexedCols": "0",
}
# Every such table has these two columns, and is partitioned by the first. The others follow the run's settings.
DAY_NUMBER, RECORD = "day_number", "record"
COLUMNS = {DAY_NUMBER: "int", RECORD: "string"}
# The column in which the cells of a log keep each user's hash.
STORED_USER_HASH = "bucket"


@contextmanager
def _naming_the_cells() -> Iterator[None]:
    """Makes the errors of a `Destination` name the right flag."""
    try:
        yield
    except NeedsSparkError:
        raise
    except (OutputError, SettingsError) as error:
        raise type(error)(error.template.replace(setting("output"), setting("cells"))) from None


class CellTable(DeltaCells):
    """The table `name` in the folder that is its `parent`. Making one refuses a place that a run must not write to."""

    def __init__(self, parent: Callable[[str], Destination], path: str) -> None:
        folder, _, self.name = path.rpartition("/")
        if not self.name or "${" in path:
            raise SettingsError(f"{setting('cells')} must name a folder, with no '${{' in its path, not {path!r}.")
        with _naming_the_cells():
            self.parent = parent(f"{folder}/")
            self.path, self.address = f"{self.parent.folder}/{self.name}", self.parent.address(self.name)
            self._version()
            self.parent.require_writable(self.name)

    def _version(self) -> int | None:
        """Returns the table's format version, or None if there is no table. Refuses one that a run must not touch."""
        if not self.parent.exists(self.name):
            return None
        found, another = self.parent.properties(self.name), f"Choose another {setting('cells')}."
        if found.get(schema.ROLE_PROPERTY) != ROLE:
            raise OutputError(f"{self.address} is not a table of cells. {another}")
        if (version := found.get(schema.VERSION_PROPERTY, "none")) not in KNOWN_VERSIONS:
            raise OutputError(
                f"{self.address} has format version {version}, and this release knows cells up to version "
                f"{FORMAT_VERSION}. Upgrade aurora-spark, or choose another {setting('cells')}."
            )
        return int(version)

    def snapshot(self) -> tuple[Relation | None, list[str]]:
        """Returns the rows as they now stand, whatever is written later, and the days' records among them."""
        with _naming_the_cells():
            if not self.parent.exists(self.name):
                return None, []
        rows = self._read()
        return rows, rows.where(f"{RECORD} IS NOT NULL").select(RECORD).to_arrow()[RECORD].to_pylist()

    def _replace(self, rows: Relation, first_day: int | None) -> None:
        # A job with other settings may have changed the columns. Its days are then of no use beside these.
        has_columns = self.parent.columns(self.name) == dict(rows.types)
        self._write(rows, first_day if has_columns else None)

    def replace_days(self, rows: Relation, first_day: int | None) -> None:
        """Puts the rows in place of all days from one on, or of all days. A reader sees all of that or none."""
        with _naming_the_cells(), self.parent.exclusively():
            if (version := self._version()) is None:
                retrying("creating the cells", self._create, self.parent.is_conflict)
            elif version < FORMAT_VERSION:
                upgrade = partial(self.parent.set_property, self.name, schema.VERSION_PROPERTY, str(FORMAT_VERSION))
                retrying("upgrading the cells", upgrade, self.parent.is_conflict)
            retrying("writing the cells", partial(self._replace, rows, first_day), self.parent.is_conflict)
