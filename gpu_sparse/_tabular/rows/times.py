"""Times as microseconds from 1970 in UTC: ISO 8601, a web log's, Arrow's, or an epoch."""

import contextlib
import datetime
import re

import numpy as np

from ..._base import extension
from ..._base.checks import show
from ..._base.messages import option
from ..._base.types import Column, Host
from ..._columns.keys.ragged import Ragged
from ..errors import Ambiguous, BadRows, OptionError
from ..spec import Spec

DAY = 86_400 * 10**6
UNREAD, LOCAL, ZONED, NUMBER = range(4)  #: the forms of a time; a local one names no zone

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_CLEAR = 631_152_000, 4_102_444_800  # 1990 and 2100, in which an epoch can have only one unit
_YEARS = -62_104_060_800, 253_370_764_800  # from the year 2 to 9999
_MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split()  # noqa: SIM905
_WEB = re.compile(rf"\[?(\d\d)/({'|'.join(_MONTHS)})/(\d{{4}}):(\S{{8}}) ([-+]\d{{4}})\]?")
_NUMBER = re.compile(r"(-?\d{1,19})(?:\.(\d*))?", re.ASCII)


def _parse_one(text: str) -> tuple[int, int, int]:
    if (found := _NUMBER.fullmatch(text)) and abs(whole := int(found[1])) < 2**63:
        millionths = int((found[2] or "")[:6].ljust(6, "0"))
        return whole, -millionths if text.startswith("-") else millionths, NUMBER
    if found := _WEB.fullmatch(text):
        text = f"{found[3]}-{_MONTHS.index(found[2]) + 1:02}-{found[1]}T{found[4]}{found[5]}"
    text = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", re.sub(r" ?(UTC|z)$", "Z", text))
    text = re.sub(r"(:\d\d(?:[.,]\d+)?) (?=[-+Z])", r"\1", text)
    with contextlib.suppress(ValueError, OverflowError):
        if re.match(r"\d{4}-[\dW][-\d]+($|[Tt ]\d)|\d{8}T", text):
            time = datetime.datetime.fromisoformat(text)
            since = time.replace(tzinfo=time.tzinfo or datetime.UTC) - _EPOCH
            return (
                since.days * 86_400 + since.seconds,
                since.microseconds,
                ZONED if time.tzinfo else LOCAL,
            )
    return 0, 0, UNREAD


def parse(text: Ragged) -> tuple[Host, Host, Host]:
    """Each cell's seconds, or its number; the millionths beyond that; and its form."""
    parts = np.zeros((3, len(text)), np.int64)
    if extension.native:
        extension.native.parse_times(text.offsets, text.data, parts)
    for row in np.flatnonzero(parts[2] == UNREAD).tolist():
        parts[:, row] = _parse_one(text.item(row).decode(errors="replace"))
    return parts[0], parts[1], parts[2]


def _parts(column: Column) -> tuple[Host, Host, Host]:
    """`parse` for any column."""
    if isinstance(column, Ragged):
        return parse(column)
    import pyarrow as pa

    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    kind, valid = column.type, column.is_valid().to_numpy(zero_copy_only=False)
    if pa.types.is_timestamp(kind):
        scale = _PER_SECOND[kind.unit]
        seconds, rest = np.divmod(column.cast(pa.int64()).fill_null(0).to_numpy(), scale)
        return seconds, rest * 10**6 // scale, valid * (ZONED if kind.tz else LOCAL)
    if pa.types.is_floating(kind):
        numbers = column.cast(pa.float64()).fill_null(0).to_numpy()
        valid &= abs(numbers) < 2.0**63
        whole, rest = np.divmod(np.where(valid, numbers, 0), 1)
        return (
            whole.astype(np.int64),
            np.minimum(np.rint(rest * 1e6), 999_999).astype(np.int64),
            valid * NUMBER,
        )
    if kind == pa.int64():
        return column.fill_null(0).to_numpy(), np.zeros(len(column), np.int64), valid * NUMBER
    if pa.types.is_nested(kind) or pa.types.is_duration(kind):
        raise Ambiguous(f"a column of {kind} cannot be read as times", 0)
    return parse(Ragged.of_arrow(column.cast(pa.string()).fill_null("")))


def instants(column: Column, spec: Spec, noun: str = "time") -> Host:
    """A column of times. Those that name no zone are in `spec.zone`, or else in UTC.

    An error calls a cell by the `noun`.
    """

    def cell(row: int) -> str:
        text = column.item(row).decode() if isinstance(column, Ragged) else str(column[row])
        return f"the {noun} {show(text)}"

    seconds, millionths, forms = _parts(column)
    if (unread := forms == UNREAD).any():
        problem = "is not ISO 8601, a web log's time or an epoch"
        raise BadRows.among(unread, lambda row: f"{cell(row)} {problem}")
    if (numbers := forms == NUMBER).any():
        scales = np.where(numbers, _PER_SECOND.get(spec.time_unit or "", 0), 1)
        for scale in () if spec.time_unit else _PER_SECOND.values():
            whole = seconds // scale
            scales[numbers & (whole >= _CLEAR[0]) & (whole < _CLEAR[1])] = scale
        if not scales.all():
            problem = "is a number whose unit is not clear; give it with --time-unit"
            raise BadRows.among(scales == 0, lambda row: f"{cell(row)} {problem}")
        seconds, rest = np.divmod(seconds, scales)
        millionths = (rest * 10**6 + millionths) // scales
    if (far := (seconds < _YEARS[0]) | (seconds >= _YEARS[1])).any():
        raise BadRows.among(far, lambda row: f"{cell(row)} is outside the years 2 to 9998")
    micros: Host = seconds * 10**6 + millionths
    if spec.zone and (local := forms == LOCAL).any():
        first, last = (from_local(micros, spec.zone, pick) for pick in ("earliest", "latest"))
        if (twice := local & (first != last)).any() and not (spec.daily or spec.odd_rows == "keep"):
            advice = "; " + option("odd_rows", "keep") + " takes the first"
            raise BadRows.among(
                twice, lambda row: f"{cell(row)} comes twice in {spec.zone}" + advice
            )
        return np.where(local, first, micros)
    return micros


def from_local(micros: Host, zone: str, pick: str = "earliest") -> Host:
    """When a zone's clocks showed these times. One that they skipped is the moment of the skip."""
    import pyarrow as pa
    import pyarrow.compute as pc

    local = pa.array(micros, pa.timestamp("us"))
    found = pc.assume_timezone(local, zone, ambiguous=pick, nonexistent="latest")
    return np.asarray(found.cast(pa.int64()).to_numpy())


def to_local(micros: Host, zone: str) -> Host:
    """What a zone's clocks showed at these times."""
    import pyarrow as pa
    import pyarrow.compute as pc

    found = pc.local_timestamp(pa.array(micros, pa.timestamp("us", zone)))
    return np.asarray(found.cast(pa.int64()).to_numpy())


def instant(text: str, spec: Spec) -> int:
    """One time that a user gave. Raises `ValueError` if it is none."""
    try:
        return int(instants(Ragged.of_items([text.strip().encode(errors="replace")]), spec)[0])
    except BadRows as error:
        raise OptionError(error.problem) from None


def written(micros: int, zone: str | None = None) -> str:
    """A time in ISO 8601: in UTC, or by a zone's clocks with their offset."""
    offset = int(to_local(np.array([micros]), zone)[0]) - micros if zone else 0
    clock = datetime.timezone(datetime.timedelta(microseconds=offset))
    time = (_EPOCH + datetime.timedelta(microseconds=micros)).astimezone(clock)
    return time.isoformat().replace("+00:00", "Z")
