"""Times of every type as microseconds since 1970 in UTC, and the days of a time zone.

A time that names no zone is read on the clocks of the run's zone. One that those clocks show twice is the first of the
two, and one that they skip is the moment at which they jump. A time at which nothing can have been logged is no time.
"""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from aurora_spark.core.block import Array
from aurora_spark.errors import DataError
from aurora_spark.input import dates, types
from aurora_spark.wording import setting

MICROSECOND = timedelta(microseconds=1)
SECOND, MINUTE, HOUR, DAY = (timedelta(seconds=n) // MICROSECOND for n in (1, 60, 3600, 86_400))
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# An earlier time stands for a missing one, as the years 1, 1900 and 1970 do, or comes of a clock that was never set.
FIRST_YEAR = 1990
FIRST_POSSIBLE = (datetime(FIRST_YEAR, 1, 1, tzinfo=UTC) - EPOCH) // MICROSECOND
# A time may lie this many days after today's end in UTC, which covers a date in any zone.
DAYS_AHEAD = 2
# A count since 1970 tells its unit by its size: each of these is 1973 in seconds, milli-, micro- and nanoseconds.
LEAST_COUNTS = np.array([10**8, 10**11, 10**14, 10**17])
# A smaller number of eight digits is a date, as in 20260601.
LEAST_DATE = 10**7
# A spreadsheet that has lost a date's format shows its days since 1899. These are 1970, and the years 1990 to 2099.
SERIAL_EPOCH, SERIALS = 25_569, range(32_874, 73_051)
# Times are cut off in the year 2255, which is within the range of every type and zone.
FURTHEST_SECONDS, STEPS_PER_SECOND = 9 * 10**9, {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
FORMS = "Write it as 2026-06-01, 1 Jun 2026 14:30 or 2026-06-01T14:30:00+02:00, or as seconds since 1970."
_FORMS = {
    "date": f"^{dates.ISO_DATE}$",
    "clock": f"^{dates.ISO_CLOCK}$",
    "instant": f"^{dates.ISO_INSTANT}$",
    "number": r"^(\d{8,19}|\d{5}|0|-1)(\.\d*)?$",
}


def last_possible() -> int:
    """Returns the latest time that an event or an exposure can have by now."""
    return ((datetime.now(UTC) - EPOCH).days + 1 + DAYS_AHEAD) * DAY


def unreadable(name: str, value: object) -> DataError:
    """Returns the error for a value of a column that is not a time, or not in the order of the column's other dates."""
    if re.match(dates.YEAR_LAST, str(value)):
        return DataError(
            f"The column {name!r} holds {value!r}, which is not a time with its day and month in the order of the "
            f"column's other dates, or of {setting('date_order')}. {FORMS}"
        )
    return DataError(f"The column {name!r} holds {value!r}, which is not a time. {FORMS}")


class TimeColumn(NamedTuple):
    """A column of times. A date stands for the last moment of its day if `ends_day`, and otherwise for the first.

    A time after the `latest` is no time. Only a column of plans, which has none, may hold the future.
    """

    name: str
    zone: str
    ends_day: bool
    latest: int | None = None
    day_first: bool | None = None  # the order of its dates such as 01/06/2026, if that is known

    def of_past(self) -> TimeColumn:
        """Returns the column as one of times at which something has happened."""
        return self._replace(latest=last_possible())

    def _of_clock(self, values: pa.Array) -> pa.Array:
        """Returns the microseconds of timestamps, with or without a zone."""
        # Times far beyond any that is possible would overflow on the way.
        steps, per_second = values.cast(pa.int64()), STEPS_PER_SECOND[values.type.unit]
        bound = min(FURTHEST_SECONDS * per_second, 2**63 - 1)
        values = pc.max_element_wise(pc.min_element_wise(steps, bound, skip_nulls=False), 0, skip_nulls=False).cast(
            values.type
        )
        values = values.cast(pa.timestamp("us", values.type.tz), safe=False)
        if values.type.tz is None and self.zone != "UTC":
            values = pc.assume_timezone(values, self.zone, ambiguous="earliest", nonexistent="latest")
        return values.cast(pa.int64())

    def _of_dates(self, values: pa.Array) -> pa.Array:
        days = pc.add(values.cast(pa.date32()).cast(pa.int32()).cast(pa.int64()), int(self.ends_day))
        midnights = pc.multiply(days, DAY // SECOND).cast(pa.timestamp("s"))
        return pc.subtract(self._of_clock(midnights), int(self.ends_day))

    def _of_serials(self, serials: Array) -> pa.Array:
        """Returns the microseconds of a spreadsheet's dates, which are whole, and of its times, to the millisecond."""
        stamps = pa.array(np.rint((serials - SERIAL_EPOCH) * float(DAY // 1000)).astype(np.int64), pa.timestamp("ms"))
        return pc.if_else(serials % 1 == 0, self._of_dates(stamps), self._of_clock(stamps))

    def _of_numbers(self, values: pa.Array) -> pa.Array:
        values = values if pa.types.is_integer(values.type) else values.cast(pa.float64())
        missing = values.is_null(nan_is_null=True).to_numpy(False)
        numbers = values.fill_null(0).to_numpy(False)
        # Programs write zero or -1 for a time that was never set.
        missing |= numbers <= 0
        numbers = np.where(missing, LEAST_COUNTS[0], numbers)
        is_serial = (numbers >= SERIALS.start) & (numbers < SERIALS.stop)
        if (unfit := ~is_serial & ((numbers < LEAST_DATE) | (numbers >= 2.0**63))).any():
            raise unreadable(self.name, numbers[unfit.argmax()].item())
        unit, whole = np.searchsorted(LEAST_COUNTS, numbers, "right"), numbers.astype(np.int64)
        factor = np.array([0, 10**6, 10**3, 1, 0])[unit]
        micros = np.where(unit == 4, whole // 1000, whole * factor + np.rint(numbers % 1 * factor).astype(np.int64))
        if (is_date := (unit == 0) & ~is_serial).any():
            text = pc.replace_substring_regex(pa.array(whole[is_date]).cast(pa.string()), r"(..)(..)$", r"-\1-\2")
            micros[is_date] = self._of_text(text).to_numpy()
        if is_serial.any():
            micros[is_serial] = self._of_serials(numbers[is_serial]).to_numpy()
        return pa.array(micros, mask=missing)

    def _of_form(self, form: str, text: pa.Array) -> pa.Array:
        if form == "number":
            return self._of_numbers(text.cast(pa.float64() if pc.match_substring(text, ".").true_count else pa.int64()))
        stamps = text.cast(pa.timestamp("us", "UTC" if form == "instant" else None))
        return self._of_dates(stamps) if form == "date" else self._of_clock(stamps)

    def _of_text(self, given: pa.Array) -> pa.Array:
        text = dates.without_blanks(given)
        missing = text.is_null().to_numpy(False)
        micros, left = np.zeros(len(text), np.int64), np.flatnonzero(~missing)
        text = text.take(left)
        # Most times are in ISO 8601 already, and only the others are rewritten.
        for is_rewritten in (False, True):
            text = dates.as_iso(self.name, text, self.day_first) if is_rewritten and len(text) else text
            for form, pattern in _FORMS.items():
                if not (fits := pc.match_substring_regex(text, pattern).to_numpy(False)).any():
                    continue
                try:
                    micros[left[fits]] = self._of_form(form, text.filter(pa.array(fits))).fill_null(0).to_numpy()
                except pa.ArrowInvalid as error:
                    raise DataError(f"The column {self.name!r} holds a time that does not exist. {error}") from None
                text, left = text.filter(pa.array(~fits)), left[~fits]
        if len(left):
            raise unreadable(self.name, given[left[0]].as_py())
        return pa.array(micros, mask=missing)

    def least_value(self, start: int, is_instant: bool) -> int:
        """Returns a bound on what the column holds for times from `start` on, as microseconds since it held 1970."""
        return start if is_instant or self.zone == "UTC" else start - DAY

    def micros(self, values: pa.Array) -> pa.Array:
        """Returns each time, or null if it is missing or impossible. Raises a DataError for what is not a time."""
        micros = self._as_written(values)
        is_possible = pc.and_(pc.greater_equal(micros, FIRST_POSSIBLE), pc.less_equal(micros, self.latest or 2**63 - 1))
        return pc.if_else(is_possible, micros, None) if is_possible.false_count else micros

    def _as_written(self, values: pa.Array) -> pa.Array:
        values = types.cast(values, kind := types.plain(values.type))
        if pa.types.is_timestamp(kind):
            return self._of_clock(values)
        if pa.types.is_date(kind):
            return self._of_dates(values)
        if types.is_numeric(kind):
            return self._of_numbers(values)
        if pa.types.is_string(kind) or pa.types.is_large_string(kind):
            return self._of_text(values)
        raise DataError(f"The column {self.name!r} has the type {kind}. It must hold times or dates.")


def micros_of(moment: datetime, zone: str) -> int:
    """Returns one time's microseconds."""
    return (moment.replace(tzinfo=moment.tzinfo or ZoneInfo(zone)) - EPOCH) // MICROSECOND


def end_of(day: str, zone: str) -> int:
    """Returns the last microsecond of an ISO date."""
    return micros_of(datetime.combine(date.fromisoformat(day), time.max, ZoneInfo(zone)).replace(fold=1), zone)


def start_of(day: int, zone: str) -> int:
    """Returns the first microsecond of a day, which is given as days since 1970."""
    return micros_of(datetime.combine(EPOCH.date() + timedelta(days=day), time.min), zone)


def day_of(text: str) -> int:
    """Returns an ISO date as days since 1970."""
    return (date.fromisoformat(text) - EPOCH.date()).days


def day_text(day: int) -> str:
    """Returns days since 1970 as an ISO date."""
    return str(np.datetime64(day, "D"))


def on_clock(micros: Array, zone: str) -> Array:
    """Returns what the zone's clocks show at these times, as microseconds since they showed 1970."""
    if zone == "UTC":
        return micros
    return pc.local_timestamp(pa.array(micros, pa.timestamp("us", zone))).cast(pa.int64()).to_numpy()


def as_text(clock: int) -> str:
    """Returns a value of `on_clock` as a date, with its time unless that is midnight."""
    return str(np.datetime64(int(clock), "us").astype("datetime64[m]")).replace("T", " ").removesuffix(" 00:00")
