"""Typed columns as text keys, in one form for each value whatever its unit, zone or scale."""

import decimal
import json
import re
import uuid
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.types import ArrowArray, ArrowType
from ..._columns.keys.ragged import Ragged
from ..errors import MIXED_ZONES, InputError
from . import times
from .time_forms import DATE, LOCAL, ZONED
from .zones import DAY

_PERIOD_UNITS = {"Y-DEC": "Y", "A-DEC": "Y", "M": "M", "D": "D"}
_PERIOD_UNITS |= {"h": "h", "H": "h", "min": "m", "T": "m", "s": "s", "S": "s"}
_WIDE = "large_string"


def kind_of(kind: ArrowType) -> str:
    """What sort of key an Arrow type holds."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_timestamp(kind):
        return "zoned" if kind.tz else "timestamp"
    if pa.types.is_decimal(kind) and kind.scale > 0:
        return "decimal"
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return "integer"
    return "date" if pa.types.is_date(kind) else "boolean" if kind == pa.bool_() else "text"


def extension_of(field: Any) -> tuple[str, dict[str, str]]:
    """The name and settings of a field's pandas type, whether or not pandas is loaded."""
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    marks = field.metadata or {}
    name = getattr(kind, "extension_name", None) or marks.get(b"ARROW:extension:name", b"").decode()
    if name not in ("pandas.period", "pandas.interval"):
        return "", {}
    own = getattr(kind, "__arrow_ext_serialize__", lambda: marks[b"ARROW:extension:metadata"])
    return name, json.loads(own())


def decoded(column: ArrowArray, field: Any) -> ArrowArray:
    """A column without its dictionary or other encoding. Periods and intervals become text."""
    if pa.types.is_dictionary(column.type):
        if len(column.dictionary) <= len(column) or "view" in str(column.type):
            return decoded(column.dictionary, field).take(column.indices)
        column = column.dictionary_decode()
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    name, settings = extension_of(field)
    if name:
        column = getattr(column, "storage", column)
        write = _periods if name == "pandas.period" else _intervals
        return pc.if_else(column.is_valid(), write(column, settings), None)
    if "view" in str(column.type):
        return column.cast(_WIDE if pa.types.is_string_view(column.type) else pa.large_binary())
    return column


def _periods(ordinals: ArrowArray, settings: dict[str, str]) -> ArrowArray:
    numbers, frequency = ordinals.fill_null(0).to_numpy(), settings["freq"]
    if frequency == "Q-DEC":
        return pa.array([f"{1970 + n // 4}Q{n % 4 + 1}" for n in numbers.tolist()], pa.string())
    if frequency == "W-SUN":
        mondays = (7 * numbers - 10).astype("M8[D]")
        return pa.array([f"{day}/{day + 6}" for day in mondays], pa.string())
    if not (unit := _PERIOD_UNITS.get(frequency)):
        raise InputError(f"periods of the frequency {frequency} cannot be keys; save them as text")
    shown: Any = unit.replace("h", "m")
    text = np.datetime_as_string(numbers.astype(f"M8[{unit}]"), unit=shown)
    return pc.replace_substring(pa.array(text, pa.string()), "T", " ")


def _intervals(ends: ArrowArray, settings: dict[str, str]) -> ArrowArray:
    closed = settings["closed"]
    left, right = (pc.struct_field(ends, side) for side in ("left", "right"))
    marks = "(["[closed in ("left", "both")], ")]"[closed in ("right", "both")]
    return pc.binary_join_element_wise(marks[0], to_text(left), ", ", to_text(right), marks[1], "")


def to_text(column: ArrowArray) -> ArrowArray:
    """A column of any type as text, with "" for a null."""
    kind = column.type
    if kind == pa.uuid():
        known = column.storage.dictionary_encode()
        written = [str(uuid.UUID(bytes=key)) for key in known.dictionary.to_pylist()]
        column = pa.array(written, pa.string()).take(known.indices)
    try:
        if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
            column = _clock(column)
        elif pa.types.is_duration(kind):
            column = column.cast(pa.duration("us"))
        elif pa.types.is_decimal(kind):
            column = _shortest(column.cast(pa.string()))
        text = column.cast(pa.string())
        return text.fill_null("") if text.null_count else text
    except pa.ArrowException:
        raise InputError(f"a column of {kind} cannot be read as text keys") from None


def _clock(column: ArrowArray) -> ArrowArray:
    """Times as text: in UTC, to the microsecond, or to the nanosecond for one that needs it."""
    kind = column.type
    unit = "ns" if kind.unit == "ns" else "us"
    stamp = pa.types.is_timestamp(kind)
    text = column.cast(pa.timestamp(unit) if stamp else pa.time64(unit)).cast(pa.string())
    if unit == "ns":
        text = pc.if_else(pc.ends_with(text, "000"), pc.utf8_slice_codeunits(text, 0, -3), text)
    return pc.binary_join_element_wise(text, "Z", "") if stamp and kind.tz else text


def _shortest(numbers: ArrowArray) -> ArrowArray:
    """Decimals without an exponent, and without zeros at the end of a fraction."""
    if pc.any(pc.match_substring(numbers, "E")).as_py():
        plain = [text and f"{decimal.Decimal(text):f}" for text in numbers.to_pylist()]
        numbers = pa.array(plain, pa.string())
    return pc.replace_substring_regex(numbers, r"^(-?\d+)(?:\.0*|(\.\d*?[1-9])0*)$", r"\1\2")


def normalized(column: ArrowArray, wanted: str) -> ArrowArray:
    """Text or dates in the form of another input's typed keys. Other text stays as it is."""
    if pa.types.is_date(column.type) and wanted == "timestamp":
        return column.cast(pa.timestamp("us"))
    if not pa.types.is_string(column.type):
        return column
    if wanted in ("decimal", "integer"):
        return _shortest(column)
    if wanted == "boolean":
        return pc.if_else(
            pc.is_in(pc.utf8_lower(column), pa.array(["true", "false"])),
            pc.utf8_lower(column),
            column,
        )
    if wanted not in ("timestamp", "zoned", "date"):
        return column
    column = column.fill_null("")
    seconds, fractions, forms = times.parse(Ragged.of_arrow(column))
    zoned, dated = forms == ZONED, np.isin(forms, (ZONED, LOCAL, DATE))
    if (dated & (zoned != (wanted == "zoned"))).any():
        raise InputError(MIXED_ZONES)
    micros = np.where(dated, seconds * 10**6 + fractions, 0)
    if wanted == "date":
        dated &= micros % DAY == 0
        text = to_text(pa.array((micros // DAY).astype(np.int32), pa.date32()))
    else:
        text = to_text(pa.array(micros, pa.timestamp("us", "UTC" if wanted == "zoned" else None)))
        finer = pc.match_substring_regex(column, r"[.,]\d{6}0*[1-9]")
        if len(rows := np.flatnonzero(finer.to_numpy(zero_copy_only=False) & dated)):
            digits = [
                re.findall(r"[.,]\d{6}(\d{1,3})", cell)[0] for cell in column.take(rows).to_pylist()
            ]
            nanos = 1000 * micros[rows] + [int(more.ljust(3, "0")) for more in digits]
            precise = to_text(
                pa.array(nanos, pa.timestamp("ns", "UTC" if wanted == "zoned" else None))
            )
            text = pc.replace_with_mask(text, pc.and_(finer, pa.array(dated)), precise)
    return pc.if_else(pa.array(dated), text, column)
