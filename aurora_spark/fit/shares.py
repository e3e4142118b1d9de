"""The planned splits: for every group or for one, and from the start or from a date on.

A key of the setting `shares` reads GROUP:ARM@DATE, of which only the arm is needed. A key that is an arm's own name is
that arm, whatever marks it holds.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from aurora_spark.core.records import Finding
from aurora_spark.errors import SettingsError
from aurora_spark.input import times
from aurora_spark.packing import labels
from aurora_spark.packing.grouping import Group
from aurora_spark.settings import Settings
from aurora_spark.wording import listing, setting


class PlannedSplit(NamedTuple):
    """The shares by arm key, from `start` in microseconds, or from the beginning if that is None."""

    start: int | None
    shares: dict[str, float]


def _without_date(key: str, zone: str) -> tuple[str, int | None]:
    if not (dated := re.fullmatch(r"(.+)@\s*(\d{4}\D.*)", key)):
        return key, None
    try:
        return dated[1], times.micros_of(datetime.fromisoformat(dated[2]), zone)
    except ValueError:
        raise SettingsError(
            f"In {setting('shares')}, {dated[2]!r} must be a date such as 2026-06-15, or a time as in 2026-06-15T14:00."
        ) from None


def _group_names(group: Group) -> list[str]:
    """Returns the names of a group, the most exact first: its values with commas between, and then the first few."""
    parts = [labels.arm_key(labels.label(value)) for value in group]
    return [",".join(parts[:length]) for length in range(len(parts), 0, -1)]


@dataclass(frozen=True)
class PlannedShares:
    """The planned shares of a run's arms.

    `by_group` has the shares by group name, start and arm key. The name None stands for every other group.
    """

    by_group: dict[str | None, dict[int | None, dict[str, float]]]
    unused: list[str]  # the keys that name a group or a date, and match nothing

    @classmethod
    def of(cls, settings: Settings, arms: Collection[str], groups: Collection[Group]) -> PlannedShares:
        """Returns the shares that the settings give for these arm keys and groups."""
        found, names = cls({}, []), {name for group in groups for name in _group_names(group)}
        for given, share in settings.shares.items():
            text, start = (
                (given, None) if labels.find_arm(given, arms) else _without_date(str(given), settings.time_zone)
            )
            cuts = [mark.start() for mark in re.finditer(":", str(text))]
            readings = [(None, text), *((labels.arm_key(text[:cut]), text[cut + 1 :]) for cut in cuts)]
            for name, label in readings:
                if (name is None or name in names) and (arm := labels.find_arm(label, arms)):
                    found.by_group.setdefault(name, {}).setdefault(start, {})[arm] = share
                    break
            else:
                if cuts or start is not None:
                    found.unused.append(given)
                else:
                    found.by_group.setdefault(None, {}).setdefault(None, {})
        return found

    @property
    def is_dated(self) -> bool:
        """Whether any share holds only from a date on."""
        return any(start is not None for splits in self.by_group.values() for start in splits)

    @property
    def common(self) -> dict[str, float] | None:
        """The one split of all groups at all times, which is empty if none was given, or None if there are several."""
        return None if self.is_dated or self.by_group.keys() - {None} else self.by_group.get(None, {}).get(None, {})

    def splits(self, group: Group) -> list[PlannedSplit]:
        """Returns a group's planned splits in order of time."""
        own = next((self.by_group[name] for name in (*_group_names(group), None) if name in self.by_group), {})
        return [PlannedSplit(start, own[start]) for start in sorted(own, key=lambda start: (start is not None, start))]

    def fixed(self, group: Group) -> dict[str, float]:
        """Returns the split that a group has throughout, which is empty if none was given."""
        splits = self.splits(group)
        return splits[0].shares if [split.start for split in splits] == [None] else {}

    def require_every_arm(self, arms: Mapping[Group, Mapping[str, str]]) -> None:
        """Raises a SettingsError if a group has a plan that lacks one of its arms, whose names are given by key."""
        absent = {
            name: None
            for group, own in arms.items()
            if (splits := self.splits(group))
            for key, name in own.items()
            if not any(key in split.shares for split in splits)
        }
        if absent:
            other = ", or name the group that a share is for, as in GROUP:ARM=SHARE" * (len(arms) > 1)
            raise SettingsError(
                f"{setting('shares')} gives no planned share for {listing(absent)}. Give one for every arm{other}."
            )

    def findings(self) -> Iterator[Finding]:
        """Yields a warning if some keys match nothing."""
        if self.unused:
            message = f"In {setting('shares')}, no group has the arm that is named by {listing(self.unused)}. Check it."
            yield Finding("design", "unused_shares", float(len(self.unused)), warning=True, message=message)
