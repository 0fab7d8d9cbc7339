"""A file's columns as keys and weights, in Arrow: gaps, types, and numbers written as text."""

import functools
import re
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._keys import KeyType
from .._keys.ragged import Ragged
from .._support.checks import show
from .._support.columns import BadValue, Parts, as_column
from .spec import EMPTY, InputError, Rows, Spec, Summary
from .weights import NumberParser, as_integers, first_true

_INTEGER = re.compile(r"([+-]?[0-9]{1,200})(\.0*)?|0[xX][0-9a-fA-F]{1,128}")
_GAPS = [
    "",
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "\\N",
    "-",
    "NULL",
    "null",
]  # where a number or an address is expected


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type))


class Cells:
    """Converts one file's rows. A fault in a cell is a `BadItem`."""

    def __init__(self, spec: Spec, keys: KeyType, integral: bool, summary: Summary) -> None:
        self._spec, self._keys, self._summary = spec, keys, summary
        self._numbers = NumberParser(summary.inferred, integral)

    def without_gaps(self, rows: Rows) -> Rows:
        """The rows as tidy Arrow columns, less those with an empty key or weight."""
        keys = [_tidy(column, not self._spec.keep_spaces) for column in rows.keys]
        weights, gaps = [_tidy(column, True) for column in rows.weights], []
        if self._keys not in ("text", "bytes"):
            gaps.append(("key", functools.reduce(pc.or_, (_empty(key, _GAPS) for key in keys))))
        elif self._spec.empty != "keep":  # a row with no key at all is often a total
            gaps.append(("key", functools.reduce(pc.and_, (_empty(key, [""]) for key in keys))))
        gaps += [("weight", _empty(column, _GAPS, nan=False)) for column in weights]
        gaps = [(name, mask) for name, mask in gaps if pc.any(mask).as_py()]
        if not gaps:
            return Rows(keys, weights, rows.where, rows.point_is_usual)
        if "skip" not in (self._spec.empty, self._spec.bad_rows):
            row, name = min((first_true(mask), name) for name, mask in gaps)
            raise InputError(f"{rows.where(row)}: the {name} is empty; see --empty")
        kept = pc.indices_nonzero(pc.invert(functools.reduce(pc.or_, (mask for _, mask in gaps))))
        self._summary.skipped[EMPTY] += len(keys[0]) - len(kept)
        keys, weights = ([column.take(kept) for column in both] for both in (keys, weights))
        return Rows(keys, weights, lambda row: rows.where(kept[row].as_py()), rows.point_is_usual)

    def weights(self, rows: Rows) -> list[Any]:
        """Each weight column as numbers."""
        return [
            self._numbers.parse(c, rows.point_is_usual) if _is_text(c) else c for c in rows.weights
        ]

    def keys(self, rows: Rows) -> Any:
        """The key columns as one column of the sketch's keys."""
        columns = list(map(_whole, rows.keys))
        if self._keys == "text":
            joined = _joined([_as_text(column) for column in columns])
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


def _tidy(column: Any, trim: bool) -> Any:
    if isinstance(column, Ragged):
        return column.to_arrow(text=True).cast(pa.string())
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        column = column.cast(pa.string())
    return (
        pc.utf8_trim_whitespace(column)
        if trim and _is_text(column) and _has_spaces(column)
        else column
    )


def _empty(column: Any, spellings: list[str], nan: bool = True) -> Any:
    if _is_text(column):
        return pc.or_(pc.is_in(column, pa.array(spellings)), column.is_null())
    return column.is_null(nan_is_null=nan)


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
        column = _as_text(column)
    if not _is_text(column) or kind in ("ip", "ipv4", "text"):
        return column
    if kind == "bytes":
        return _parsed(_as_text(column), bytes.fromhex, "hexadecimal")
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


def _as_text(column: Any) -> Any:
    if column.type == pa.uuid():
        known = column.storage.dictionary_encode()
        spelt = [str(uuid.UUID(bytes=key)) for key in known.dictionary.to_pylist()]
        column = pa.array(spelt, pa.string()).take(known.indices)
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        raise InputError(f"a column of {column.type} cannot be read as text keys") from None


def _joined(columns: list[Any]) -> Any:
    """One column as it is; several joined by "|", with any "|" or backslash in them escaped."""
    if len(columns) == 1:
        return columns[0]
    escaped = [
        pc.replace_substring(pc.replace_substring(column, "\\", "\\\\"), "|", "\\|")
        for column in columns
    ]
    return pc.binary_join_element_wise(*escaped, "|")
