"""The ways in which one time may be written. Native code takes the commonest, and leaves others."""

import contextlib
import datetime
import decimal
import functools
import re
from typing import NamedTuple

from .zones import EPOCH

#: The forms of a time. A local one names no zone, and a date has no time of day either. An
#: unsettled one could have its day or its month first.
UNREAD, LOCAL, ZONED, NUMBER, DATE, UNSETTLED = range(6)
DAY_FIRST, MONTH_FIRST = "day first", "month first"

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_LONGEST = 120
_NUMBER = re.compile(r"-?\d{1,19}(\.\d*)?([eE][-+]?\d{1,2})?", re.ASCII)
_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? +", re.IGNORECASE)
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?"
)
_COMPACT_CLOCK = r"(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
# Go adds the zone's name and a monotonic reading, and Java the zone's name in brackets.
_ZONE = (
    r"(?: ?(?:(?P<utc>z|utc?|gmt)|(?:utc|gmt)?(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>[0-5]\d)?)"
    r"(?: (?:[a-z]{3,5}|[-+]\d+))?(?: m=[-+][\d.]+)?(?:\[[\w/+-]+\])?)?"
)
_DATES = (
    r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
    r"(?P<day>\d\d?)[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<year>\d{4})",
    r"(?P<name>[a-z]{3,9}) (?P<day>\d\d?),? (?P<year>\d{4})",
    r"(?P<one>\d\d?)(?P<mark>[-/.])(?P<other>\d\d?)(?P=mark)(?P<year>\d{4})",
)
_DIGITS_DATE = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        *(rf"{date}(?:(?:[T:_]|,? +){_CLOCK}{_ZONE})?" for date in _DATES),
        *(rf"{_DIGITS_DATE}[-T _]{clock}{_ZONE}" for clock in (_CLOCK, _COMPACT_CLOCK)),
        rf"(?P<name>[a-z]{{3}}) +(?P<day>\d\d?) {_CLOCK}{_ZONE} (?P<year>\d{{4}})",  # C's ctime
    )
]
_DIGITS = re.compile(rf"{_DIGITS_DATE}(?:(?P<hour>\d\d)(?:(?P<minute>\d\d)(?P<second>\d\d)?)?)?")


class Time(NamedTuple):
    """One cell as it was read."""

    seconds: int  #: from 1970; or the whole part of a number, whose unit is not yet known
    millionths: int
    form: int


_UNREAD = Time(0, 0, UNREAD)


def _time_of(moment: datetime.datetime, has_clock: bool) -> Time:
    since = moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - EPOCH
    form = ZONED if moment.tzinfo else LOCAL if has_clock else DATE
    return Time(since.days * 86_400 + since.seconds, since.microseconds, form)


def _fields(text: str) -> dict[str, str]:
    """The named parts of a time, or none."""
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    text = text.replace("\u202f", " ")
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    return {name: part for name, part in found.groupdict().items() if part} if found else {}


def _from_fields(fields: dict[str, str], month: int, day: int) -> Time:
    hour, minute, second = (int(fields.get(name, 0)) for name in ("hour", "minute", "second"))
    if half := fields.get("half"):
        if not 1 <= hour <= 12:
            return _UNREAD
        hour = hour % 12 + 12 * (half in "pP")
    zone = datetime.UTC if "utc" in fields else None
    if sign := fields.get("sign"):
        ahead = datetime.timedelta(
            hours=int(fields["hours"]), minutes=int(fields.get("minutes", 0))
        )
        zone = datetime.timezone(-ahead if sign == "-" else ahead)
    millionths = int(fields.get("fraction", "")[:6].ljust(6, "0"))
    clock = hour, minute, second, millionths, zone
    return _time_of(datetime.datetime(int(fields["year"]), month, day, *clock), "hour" in fields)


@functools.lru_cache(maxsize=2**12)
def read(text: str, order: str | None = None) -> Time:
    """A time in any form that needs no pattern. `order` is that of a day and month in digits."""
    if len(text) > _LONGEST:
        return _UNREAD
    if _NUMBER.fullmatch(text):
        whole, rest = divmod(int(decimal.Decimal(text).scaleb(6)), 10**6)
        return Time(whole, rest, NUMBER) if abs(whole) < 2**63 else _UNREAD
    with contextlib.suppress(ValueError, OverflowError, KeyError):
        if not (fields := _fields(text)):
            return _other_iso(text)
        if "one" in fields:
            day, month = int(fields["one"]), int(fields["other"])
            if order is None and day != month:
                return Time(0, 0, UNSETTLED)
            return _from_fields(fields, *((day, month) if order == MONTH_FIRST else (month, day)))
        month = _MONTHS[fields["name"].lower()] if "name" in fields else int(fields["month"])
        return _from_fields(fields, month, int(fields["day"]))
    return _UNREAD


def _other_iso(text: str) -> Time:
    """The rarer forms of ISO 8601, such as weeks."""
    if not (found := re.match(r"\d{4}-[\dW][-\d]+($|[Tt ]\d)|\d{8}T", text)):
        return _UNREAD
    return _time_of(datetime.datetime.fromisoformat(text), found[1] != "")


@functools.lru_cache(maxsize=2**12)
def order_shown(text: str) -> str | None:
    """The order of day and month, if this time is one in only one of them."""
    possible = [order for order in (DAY_FIRST, MONTH_FIRST) if read(text, order).form != UNREAD]
    return possible[0] if len(possible) == 1 else None


def read_digits(number: int) -> Time:
    """A whole number such as 20260203 or 20260203090507, if it is a time from 1900 to 2099."""
    found = _DIGITS.fullmatch(str(number))
    if found and 1900 <= int(found["year"]) < 2100:
        fields = {name: part for name, part in found.groupdict().items() if part}
        with contextlib.suppress(ValueError):
            return _from_fields(fields, int(found["month"]), int(found["day"]))
    return _UNREAD


@functools.lru_cache(maxsize=2**12)
def read_by_pattern(text: str, pattern: str) -> Time:
    """A time in the form of a `strptime` pattern."""
    try:
        moment = datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return _UNREAD
    return _time_of(moment, bool(re.search("%[HIXc]", pattern)))
