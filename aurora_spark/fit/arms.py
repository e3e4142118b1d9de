"""The input's arms: their spellings, each group's control, and their planned shares."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher

from aurora_spark.core.records import Finding
from aurora_spark.errors import DataError, SettingsError
from aurora_spark.fit.shares import PlannedShares
from aurora_spark.packing import labels
from aurora_spark.packing.layout import Layout
from aurora_spark.packing.profile import MAX_ARMS, Profile
from aurora_spark.settings import Settings
from aurora_spark.wording import counted, listing, setting

# An arm is taken for a misspelling of another if it has under this share of the other's rows, and a name that is this
# much alike: one slip in five letters.
STRAY_SHARE, STRAY_LIKENESS = 0.2, 0.8
# Whatever its name, an arm with under this share of the largest one's rows is too small to be meant.
TINY_SHARE = 0.005
# That takes few rows too. In a large log, even a small arm has many.
TINY_ROWS = 10


def _alike(one: str, other: str) -> bool:
    """Says whether two arms' names look like spellings of one.

    Arms that differ in a number, as variant 1 and variant 2 do, are meant to.
    """
    if re.findall(r"\d+", one) != re.findall(r"\d+", other):
        return False
    same_letters = re.sub(r"\W|_", "", one) == re.sub(r"\W|_", "", other)
    return same_letters or SequenceMatcher(None, one, other).ratio() >= STRAY_LIKENESS


@dataclass(frozen=True)
class Arms:
    """The input's arms, which are known by their keys.

    Ready-made replicates have one arm, with an empty key, and no control.
    """

    spellings: dict[str, list[str]]  # the most used first
    rows: Counter[str]
    controls: list[str]  # the most wanted first
    shares: PlannedShares
    named_control: bool  # whether the settings name it

    @classmethod
    def of(cls, profile: Profile, layout: Layout, settings: Settings) -> Arms:
        """Raises a DataError if no arm is a control, and a SettingsError if some have planned shares and some none."""
        by_text: Counter[str] = Counter()
        for group in profile.groups.values():
            by_text.update({text: int(count) for text, count in group.spellings.items()})
        spellings: dict[str, list[str]] = {}
        for text in sorted(by_text, key=lambda text: (-by_text[text], text.swapcase())):
            spellings.setdefault(labels.arm_key(text), []).append(text)
        rows = Counter({key: sum(by_text[text] for text in texts) for key, texts in spellings.items()})
        controls = list(dict.fromkeys(filter(None, (labels.find_arm(given, spellings) for given in settings.controls))))
        if layout.arm is not None and not controls:
            wanted = listing(["control"] if settings.control is None else settings.controls)
            found = listing(labels.natural_order(texts[0] for texts in spellings.values()))
            raise DataError(
                f"The column {layout.arm!r} has no control arm {wanted}. It has {found}. "
                f"Name one with {setting('control')}."
            )
        shares = PlannedShares.of(settings, spellings, profile.groups)
        shares.require_every_arm(
            {key: {arm: spellings[arm][0] for arm in group.cells} for key, group in profile.groups.items()}
        )
        if shares.is_dated and not (settings.user and settings.time):
            raise SettingsError(
                f"A share from a date on needs users' first exposures. Give {setting('user')} and {setting('time')}."
            )
        return cls(spellings, rows, controls, shares, settings.control is not None)

    def name(self, key: str | None) -> str | None:
        """An arm's commonest spelling."""
        return None if key is None else self.spellings[key][0]

    def comparisons(self, present: Collection[str]) -> list[tuple[str | None, ...]]:
        """For a group with these arms, each (control, treated). Ready-made replicates have their one arm."""
        if not self.controls:
            return [("",)]
        control = next((key for key in self.controls if key in present), self.controls[0])
        treated: list[str | None] = [*labels.natural_order(set(present) - {control})]
        # A group with control rows alone still gets its rows, under the treated arm if there is just one.
        everywhere = [key for key in self.spellings if key != control]
        return [(control, arm) for arm in treated or [everywhere[0] if len(everywhere) == 1 else None]]

    def _is_guessed(self, present: Collection[str]) -> bool:
        """Says whether a default of 0 or false was taken although the other arms are not numbers, or not true."""
        if self.named_control or "control" in present:
            return False
        return not (set(present) <= {"false", "true"} or all(arm.isdigit() for arm in present))

    def control_findings(self, present: Collection[str]) -> Iterator[Finding]:
        """What a group with these arms must be told of its control."""
        own = [self.name(key) for key in self.controls if key in present]
        if self.controls and not own:
            message = (
                f"This group has no control arm, so it has no effects. Its arms are "
                f"{listing(map(self.name, labels.natural_order(present)))}. Add its control to {setting('control')}."
            )
            yield Finding("input", "no_control", warning=True, message=message)
        elif own and self._is_guessed(present):
            others = listing(map(self.name, labels.natural_order(set(present) - set(self.controls))))
            message = (
                f"No arm is called 'control', so {own[0]!r} is taken for the control. Beside {others} that is a guess: "
                f"it may mark users outside the experiment. Name the control with {setting('control')}."
            )
            yield Finding("design", "guessed_control", warning=True, message=message)
        elif len(own) > 1:
            yield Finding("input", "controls", message=f"Of {listing(own)}, the first is this group's control.")

    def require_treated(self, layout: Layout) -> None:
        """Raises a DataError if the control is the only arm. Effects need a treated arm, but an A/A test does not."""
        if layout.arm is not None and len(self.spellings) == 1:
            only = listing(map(self.name, self.spellings))
            raise DataError(f"The column {layout.arm!r} holds only the control arm, {only}. Add a treated arm.")

    def findings(self) -> Iterator[Finding]:
        """Spellings that were merged, and those that were not but look as if they should be."""
        yield from self.shares.findings()
        for spellings in self.spellings.values():
            if len(spellings) > 1:
                yield Finding("input", "arm_spellings", message=f"{listing(spellings)} are one arm.")
        # A run may have thousands of arms, so each is compared with those of the most rows.
        largest = sorted(self.rows.items(), key=lambda arm: (-arm[1], arm[0]))[:MAX_ARMS]
        for key, n_rows in sorted(self.rows.items()) if not self.shares.by_group else ():
            like = next((other for other, n in largest if n_rows < STRAY_SHARE * n and _alike(key, other)), None)
            if like or n_rows < min(TINY_ROWS, TINY_SHARE * largest[0][1]):
                guess = f"may be a misspelling of {self.name(like)!r}" if like else "may be a mistake"
                message = (
                    f"The arm {self.name(key)!r} has only {counted(n_rows, 'row')}, and {guess}. "
                    "It is taken for an arm of its own. "
                    f"Correct its rows, or confirm it by giving each arm's share with {setting('shares')}."
                )
                yield Finding("input", "stray_arm", float(n_rows), warning=True, message=message)
