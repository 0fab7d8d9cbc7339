"""A file's columns as keys and weights, in Arrow: gaps, types, and numbers written as text."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.checks import show
from ..._base.messages import option
from ..._base.types import ArrowArray, Column, Host
from ..._columns.columns import BadValue, Parts, as_column
from ..._columns.keys import KEY_TYPES, KeyNames, KeyType, parts_of
from ..._columns.keys.ragged import Ragged
from ..errors import Ambiguous, BadRows, InputError
from ..runs import Rows
from ..spec import GAPS, Spec, mixed_addresses
from ..summary import Cause, Summary
from . import networks, typed
from .weights import NumberParser, as_integers

_NANS = ["NaN", "nan"]
_INTEGER = re.compile(r"([+-]?[0-9]{1,200})(\.0*)?|0[xX][0-9a-fA-F]{1,128}")


def _is_text(column: ArrowArray) -> bool:
    return bool(pa.types.is_string(column.type))


class ArrowConverter:
    """Converts one file's rows. A fault in a cell is a `BadItem`."""

    def __init__(self, spec: Spec, keys: KeyNames, integral: bool, summary: Summary) -> None:
        self._spec, self._keys, self._summary = spec, keys, summary
        self._numbers = NumberParser(summary.inferred, integral)
        self._decimals = NumberParser({"mark": "."}, integral)

    def without_gaps(self, rows: Rows) -> Rows:
        """The rows as tidy Arrow columns, less those with an empty key or weight."""
        spec = self._spec
        keys = [tidy(column, not spec.keep_spaces) for column in rows.keys]
        weights = [tidy(column, True) for column in rows.weights]
        self._summary.kinds |= {(i, typed.kind_of(key.type)) for i, key in enumerate(keys)}
        strings = isinstance(self._keys, str) and KEY_TYPES[self._keys].is_string
        own = keys[: len(keys) - spec.groups]  # an empty group is a group
        if not strings or (spec.prefix and len(own) == 1):
            keyless = np.any([_empty(key, GAPS) for key in own], axis=0)
        elif spec.empty == "skip":
            forms = GAPS if spec.prefix else ("", "-") if rows.dash_is_empty else ("",)
            keyless = np.any([_empty(key, forms) for key in own], axis=0)
        else:  # a row with no key at all is often a total
            keyless = np.all([_empty(key, [""]) for key in own], axis=0) & (spec.empty != "keep")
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
            cure = option("empty", "zero" if partly[first] else None)
            raise InputError(f"{problem}; see " + cure)
        self._summary.first_fault = self._summary.first_fault or problem
        self._summary.skipped[Cause.PARTLY_EMPTY] += int(partly.sum())
        self._summary.skipped[Cause.EMPTY] += int((lost & ~partly).sum())
        return rows.kept(~lost)

    def weights(self, rows: Rows) -> list[Column]:
        """Each weight column as numbers."""
        return [
            self._decimals.parse(typed.to_text(column), True)
            if pa.types.is_decimal(column.type)
            else self._numbers.parse(column, rows.point_is_usual)
            if _is_text(column)
            else column
            for column in rows.weights
        ]

    def _networks(self, columns: list[ArrowArray], prefix: tuple[int, int]) -> list[Column]:
        """Of several key columns, those that hold addresses become networks.

        A column holds addresses in every row of every input, or in none. Empty cells stay.
        """
        chosen, converted = self._summary.prefixed, []
        for number, column in enumerate(columns):
            if len(columns) > 1 and not _is_text(column):
                chosen.add((number, False))
                converted.append(column)
                continue
            limbs, valid = networks.addresses_of(column)
            others = ~valid & ~_empty(column, GAPS) if not valid.all() else ~valid
            if valid.any() and (number, False) in chosen:
                raise Ambiguous(mixed_addresses(self._spec, number), int(valid.argmax()))
            if valid.any() or len(columns) == 1:
                chosen.add((number, True))
            if others.any() and (number, True) in chosen:
                raise _not_addresses(column, others)
            if others.any():
                chosen.add((number, False))
            text = networks.networks(limbs, prefix) if valid.any() else column
            converted.append(text if valid.all() else pc.if_else(pa.array(valid), text, column))
        if all((number, False) in chosen for number in range(len(columns))):
            raise Ambiguous(
                option("prefix") + " needs a " + option("key") + " column of addresses", 0
            )
        return converted

    def groups(self, rows: Rows) -> Ragged:
        """The group columns as one column of text."""
        first = len(rows.keys) - self._spec.groups
        return Ragged.of_arrow(self._as_text(list(map(_whole, rows.keys[first:])), first))

    def _as_text(self, columns: list[ArrowArray], first: int) -> ArrowArray:
        """Some of `spec.key`, from the `first`, as one column of text."""
        kinds = self._spec.kinds[first:] or [""] * len(columns)
        return _joined([typed.to_text(each) for each in map(typed.normalized, columns, kinds)])

    def keys(self, rows: Rows) -> Column:
        """The key columns as one column of the sketch's keys."""
        columns = list(map(_whole, rows.keys[: len(rows.keys) - self._spec.groups]))
        if self._spec.prefix:
            columns = self._networks(columns, self._spec.prefix)
        if self._keys == "text":
            joined = self._as_text(columns, 0)
            return pc.utf8_lower(joined) if self._spec.ignore_case else joined
        types = parts_of(self._keys)
        if len(types) != len(columns):
            name = "|".join(part.name for part in types)
            given = f"{len(columns)} " + option("key") + " columns"
            advice = "several make a text key, or a tuple with --scheme lean or --keys ipv4,uint16"
            raise InputError(given + f" do not make a key of type {name}; {advice}")
        parts = [as_column(column, "keys")[0] for column in map(_as_keys, columns, types)]
        return Parts(parts) if isinstance(self._keys, tuple) else parts[0]


def _not_addresses(column: ArrowArray, mask: Host) -> BadRows:
    problem = "is not an IPv4 or IPv6 address"
    return BadRows.among(mask, lambda row: f"key {show(column[row].as_py())} {problem}")


def as_mask(flags: ArrowArray) -> Host:
    """Arrow's booleans as NumPy's."""
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)


def tidy(column: ArrowArray, trim: bool) -> ArrowArray:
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


def _empty(column: ArrowArray, forms: Sequence[str], nan: bool = True) -> Host:
    if _is_text(column) and list(forms) == [""] and not column.null_count:
        return np.asarray(pc.binary_length(column).to_numpy() == 0)
    if _is_text(column):
        return as_mask(pc.is_in(column.fill_null(""), pa.array(forms)))
    return as_mask(column.is_null(nan_is_null=nan))


def _zeroed(column: ArrowArray, gaps: Host) -> ArrowArray:
    if not gaps.any():
        return column
    return pc.if_else(pa.array(gaps), pa.scalar("0").cast(column.type), column)


def _whole(column: ArrowArray) -> ArrowArray:
    """A column of floats as integers. pandas stores integers so when they have gaps."""
    if not pa.types.is_floating(column.type):
        return column
    numbers = column.to_numpy(zero_copy_only=False)
    limit, gaps = 2.0 ** (np.finfo(numbers.dtype).nmant + 1), np.isnan(numbers)
    if (bad := ~gaps & ((np.rint(numbers) != numbers) | (abs(numbers) >= limit))).any():
        row = int(bad.argmax())
        problem = "may have been rounded" if abs(numbers[row]) >= limit else "is not a whole number"
        raise BadValue(f"the key {numbers[row]} is a {column.type}, and {problem}", row)
    return pa.array(np.where(gaps, 0, numbers).astype(np.int64), mask=gaps)


def _as_keys(column: ArrowArray, key_type: KeyType) -> Column:
    """A column in a form that the key type's codec takes."""
    written_as = key_type.written_as
    if column.type == pa.uuid() and written_as == "hexadecimal":
        return column.storage
    if written_as == "text" or pa.types.is_decimal(column.type):
        column = typed.to_text(column)
    if not _is_text(column) or written_as in ("address", "text"):
        return column
    if written_as == "hexadecimal":
        return _parsed(typed.to_text(column), bytes.fromhex, "hexadecimal")
    try:
        return as_integers(column, pa.uint64() if key_type.name == "index" else pa.int64())
    except pa.ArrowInvalid:
        return _parsed(column, _integer, "an integer")


def _has_spaces(column: ArrowArray) -> bool:
    """Whether any cell may have white space. A look at the bytes is quicker than trimming."""
    data = column.buffers()[2]
    return data is not None and bool(np.frombuffer(data, np.int8).min(initial=33) <= 32)


def _integer(text: str) -> int:
    if not (found := _INTEGER.fullmatch(text)):
        raise ValueError
    return int(found[1]) if found[1] else int(text, 16)


def _parsed(column: ArrowArray, parse: Callable[[str], object], what: str) -> list[Column]:
    keys: list[Any] = column.to_pylist()
    for row, text in enumerate(keys):
        try:
            keys[row] = parse(text)
        except ValueError:
            raise BadValue(f"the key {show(text)} is not {what}", row) from None
    return keys


def _joined(columns: list[ArrowArray]) -> ArrowArray:
    """One column as it is; several joined by "|", with any "|" or backslash in them escaped."""
    if len(columns) == 1:
        return columns[0]
    escaped = [
        pc.replace_substring(pc.replace_substring(column, "\\", "\\\\"), "|", "\\|")
        for column in columns
    ]
    return pc.binary_join_element_wise(*escaped, "|")
