"""A file's columns as keys and weights, in Arrow: gaps, types, and numbers written as text."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.checks import show
from ..._base.types import Host
from ..._columns.columns import BadValue, Parts, as_column
from ..._columns.keys import KeyType
from ..._columns.keys.ragged import Ragged
from ..spec import GAPS, Ambiguous, InputError, Rows, Spec
from ..summary import Cause, Summary
from . import networks, typed
from .weights import NumberParser, as_integers

_NANS = ["NaN", "nan"]
_INTEGER = re.compile(r"([+-]?[0-9]{1,200})(\.0*)?|0[xX][0-9a-fA-F]{1,128}")


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type))


class Cells:
    """Converts one file's rows. A fault in a cell is a `BadItem`."""

    def __init__(self, spec: Spec, keys: KeyType, integral: bool, summary: Summary) -> None:
        self._spec, self._keys, self._summary = spec, keys, summary
        self._numbers = NumberParser(summary.inferred, integral)
        self._decimals = NumberParser({"mark": "."}, integral)

    def without_gaps(self, rows: Rows) -> Rows:
        """The rows as tidy Arrow columns, less those with an empty key or weight."""
        spec = self._spec
        keys = [tidy(column, not spec.keep_spaces) for column in rows.keys]
        weights = [tidy(column, True) for column in rows.weights]
        self._summary.kinds |= {(i, typed.kind_of(key.type)) for i, key in enumerate(keys)}
        if self._keys not in ("text", "bytes") or (spec.prefix and len(keys) == 1):
            keyless = np.any([_empty(key, GAPS) for key in keys], axis=0)
        else:  # a row with no key at all is often a total
            keyless = np.all([_empty(key, [""]) for key in keys], axis=0) & (spec.empty != "keep")
        nan = spec.empty in ("skip", "zero")
        gaps = np.array([_empty(c, [*GAPS, *_NANS * nan], nan) for c in weights], bool)
        gaps = gaps.reshape(len(weights), len(rows))
        if spec.empty == "zero":
            weights, gaps = list(map(_zeroed, weights, gaps)), gaps[:0]
        rows, lost = (
            dataclasses.replace(rows, keys=keys, weights=weights),
            keyless | gaps.any(axis=0),
        )
        if not lost.any():
            return rows
        first, partly = int(lost.argmax()), lost & ~keyless & ~gaps.all(axis=0)
        problem = f"{rows.where(first)}: the {'key' if keyless[first] else 'weight'} is empty"
        if "skip" not in (spec.empty, spec.bad_rows):
            raise InputError(f"{problem}; see --empty{' zero' * bool(partly[first])}")
        self._summary.first_fault = self._summary.first_fault or problem
        self._summary.skipped[Cause.PARTLY_EMPTY] += int(partly.sum())
        self._summary.skipped[Cause.EMPTY] += int((lost & ~partly).sum())
        return rows.kept(~lost)

    def weights(self, rows: Rows) -> list[Any]:
        """Each weight column as numbers."""
        return [
            self._decimals.parse(typed.spelled(column), True)
            if pa.types.is_decimal(column.type)
            else self._numbers.parse(column, rows.point_is_usual)
            if _is_text(column)
            else column
            for column in rows.weights
        ]

    def _networks(self, columns: list[Any], prefix: tuple[int, int]) -> list[Any]:
        """Of several key columns, those that hold addresses at the file's start become networks."""
        inferred = self._summary.inferred
        chosen = inferred.get("addresses") or [
            len(columns) == 1 or networks.has_addresses(column) for column in columns
        ]
        if not any(chosen):
            raise Ambiguous("--prefix needs a --key column of addresses", 0)
        inferred["addresses"] = chosen
        pairs = zip(columns, chosen, strict=True)
        return [networks.networks(column, prefix) if has else column for column, has in pairs]

    def keys(self, rows: Rows) -> Any:
        """The key columns as one column of the sketch's keys."""
        columns = list(map(_whole, rows.keys))
        if self._spec.prefix:
            columns = self._networks(columns, self._spec.prefix)
        if self._keys == "text":
            columns = list(map(typed.respelled, columns, self._spec.kinds or [""] * len(columns)))
            joined = _joined([typed.spelled(column) for column in columns])
            return pc.utf8_lower(joined) if self._spec.ignore_case else joined
        kinds = self._keys if isinstance(self._keys, tuple) else (self._keys,)
        if len(kinds) != len(columns):
            raise InputError(
                f"{len(columns)} --key columns do not make a key of type {'|'.join(kinds)}; "
                "several make a text key, or a tuple with --scheme lean or --keys ipv4,uint16"
            )
        parts = [
            as_column(_typed(c, kind), "keys")[0] for c, kind in zip(columns, kinds, strict=True)
        ]
        return Parts(parts) if isinstance(self._keys, tuple) else parts[0]


def as_mask(flags: Any) -> Host:
    """Arrow's booleans as NumPy's."""
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)


def tidy(column: Any, trim: bool) -> Any:
    """A column in Arrow, with one type for all text."""
    if isinstance(column, Ragged):
        return column.to_arrow(text=True).cast(pa.string())
    if pa.types.is_large_string(column.type) or pa.types.is_null(column.type):
        column = column.cast(pa.string())
    return (
        pc.utf8_trim_whitespace(column)
        if trim and _is_text(column) and _has_spaces(column)
        else column
    )


def _empty(column: Any, spellings: Sequence[str], nan: bool = True) -> Host:
    if _is_text(column):
        return as_mask(pc.is_in(column.fill_null(""), pa.array(spellings)))
    return as_mask(column.is_null(nan_is_null=nan))


def _zeroed(column: Any, gaps: Host) -> Any:
    if not gaps.any():
        return column
    return pc.if_else(pa.array(gaps), pa.scalar("0").cast(column.type), column)


def _whole(column: Any) -> Any:
    """Floats as the whole numbers that they stand for: a column with gaps is often stored so."""
    if not pa.types.is_floating(column.type):
        return column
    numbers = column.to_numpy(zero_copy_only=False)
    limit, gaps = 2.0 ** (np.finfo(numbers.dtype).nmant + 1), np.isnan(numbers)
    if (bad := ~gaps & ((np.rint(numbers) != numbers) | (abs(numbers) >= limit))).any():
        row = int(bad.argmax())
        problem = "may have been rounded" if abs(numbers[row]) >= limit else "is not a whole number"
        raise BadValue(f"the key {numbers[row]} is a {column.type}, and {problem}", row)
    return pa.array(np.where(gaps, 0, numbers).astype(np.int64), mask=gaps)


def _typed(column: Any, kind: str) -> Any:
    if column.type == pa.uuid() and kind == "bytes":
        return column.storage
    if kind == "text" or pa.types.is_decimal(column.type):
        column = typed.spelled(column)
    if not _is_text(column) or kind in ("ip", "ipv4", "text"):
        return column
    if kind == "bytes":
        return _parsed(typed.spelled(column), bytes.fromhex, "hexadecimal")
    try:
        return as_integers(column, pa.uint64() if kind == "index" else pa.int64())
    except pa.ArrowInvalid:
        return _parsed(column, _integer, "an integer")


def _has_spaces(column: Any) -> bool:
    """False only if no cell can have white space: a look at the bytes is quicker than trimming."""
    data = column.buffers()[2]
    return data is not None and bool(np.frombuffer(data, np.int8).min(initial=33) <= 32)


def _integer(text: str) -> int:
    if not (found := _INTEGER.fullmatch(text)):
        raise ValueError
    return int(found[1]) if found[1] else int(text, 16)


def _parsed(column: Any, parse: Callable[[str], Any], what: str) -> list[Any]:
    keys: list[Any] = column.to_pylist()
    for row, text in enumerate(keys):
        try:
            keys[row] = parse(text)
        except ValueError:
            raise BadValue(f"the key {show(text)} is not {what}", row) from None
    return keys


def _joined(columns: list[Any]) -> Any:
    """One column as it is; several joined by "|", with any "|" or backslash in them escaped."""
    if len(columns) == 1:
        return columns[0]
    escaped = [
        pc.replace_substring(pc.replace_substring(column, "\\", "\\\\"), "|", "\\|")
        for column in columns
    ]
    return pc.binary_join_element_wise(*escaped, "|")
