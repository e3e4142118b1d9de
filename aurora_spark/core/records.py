"""Rows of the `models` and `diagnostics` tables, before run and group columns are attached."""

from __future__ import annotations

from typing import NamedTuple

from aurora_spark.wording import Spelling, spell_out


class Term(NamedTuple):
    """A fitted number or a setting."""

    component: str
    term: str
    value: float | None = None
    setting: str | None = None


class Finding(NamedTuple):
    """A count, a check or a held-out error."""

    diagnostic: str
    subject: str | None = None
    value: float | None = None
    std_error: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None
    warning: bool = False
    message: str | None = None

    def spelled(self, spelling: Spelling) -> Finding:
        """Returns the finding with the settings that its message names spelled out."""
        return self._replace(message=spell_out(self.message, spelling)) if self.message else self

    def without_interval(self) -> Finding:
        return self._replace(std_error=None, ci_lower=None, ci_upper=None)

    def warn_if(self, alarm: bool, message: str) -> Finding:
        return self._replace(warning=True, message=message) if alarm else self
