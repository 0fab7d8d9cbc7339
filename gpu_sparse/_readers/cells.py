"""A file's columns as the keys and values of one kind of sketch."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._plan import Plan
from .._support.checks import show
from .._support.columns import BadItem, BadValue
from .spec import InputError, Rows, Spec
from .weights import NumberParser, first_true

_INTEGER = re.compile(r"[+-]?[0-9]{1,200}")


class Updates(NamedTuple):
    """Arguments for `Sketch.update`, and where each row came from."""

    keys: Any
    values: Any
    where: Callable[[int], str]


@contextlib.contextmanager
def locating(where: Callable[[int], str]) -> Iterator[None]:
    """Turn an error about one element into an error about its line."""
    try:
        yield
    except BadItem as error:
        advice = "; see --key-bytes and --keys" if "too long" in error.problem else ""
        raise InputError(f"{where(error.position)}: {error.problem}{advice}") from None


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type))


class Converter:
    """Converts one file's rows."""

    def __init__(self, spec: Spec, plan: Plan) -> None:
        self._spec, self._keys = spec, plan.keys
        self._numbers = NumberParser(spec.decimal, plan.dtype == "int64")
        self.skipped = 0

    def convert(self, rows: Rows) -> Updates:
        """The updates in a run of rows."""
        where = rows.where
        keys = [self._tidy(column, not self._spec.keep_spaces) for column in rows.keys]
        weights = None if rows.weights is None else self._tidy(rows.weights, True)
        # A row with no key at all is often a total, so it is never counted unasked.
        gaps = []
        if not (self._spec.empty == "keep" and self._keys in ("text", "bytes")):
            gaps.append(("key", functools.reduce(pc.and_, map(self._empty, keys))))
        if weights is not None:
            gaps.append(("weight", self._empty(weights)))
        gaps = [(name, mask) for name, mask in gaps if pc.any(mask).as_py()]
        if gaps and self._spec.empty != "skip":
            row, name = min((first_true(mask), name) for name, mask in gaps)
            raise InputError(f"{where(row)}: the {name} is empty; see --empty")
        if gaps:
            kept = pc.indices_nonzero(pc.invert(functools.reduce(pc.or_, (m for _, m in gaps))))
            self.skipped += len(keys[0]) - len(kept)
            keys = [column.take(kept) for column in keys]
            weights = None if weights is None else weights.take(kept)

            def where(row: int) -> str:
                return rows.where(kept[row].as_py())

        with locating(where):
            if weights is not None and _is_text(weights):
                weights = self._numbers.parse(weights, rows.point_is_usual)
            return Updates(self._key_column(keys), 1 if weights is None else weights, where)

    @staticmethod
    def _tidy(column: Any, trim: bool) -> Any:
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
            column = column.cast(pa.string())
        return (
            pc.utf8_trim_whitespace(column)
            if trim and _is_text(column) and _has_spaces(column)
            else column
        )

    @staticmethod
    def _empty(column: Any) -> Any:
        if _is_text(column):
            return pc.equal(pc.binary_length(column), 0).fill_null(True)
        return column.is_null()

    def _key_column(self, columns: list[Any]) -> Any:
        for column in columns:
            if pa.types.is_floating(column.type) and len(column):
                raise BadValue(f"keys cannot be {column.type} numbers; for a vector see --dense", 0)
        if self._keys == "text":
            return _joined([_as_text(column) for column in columns])
        if len(columns) > 1:
            raise InputError(
                f"several --key columns make a text key, not one of --keys {self._keys}"
            )
        if pa.types.is_decimal(columns[0].type):
            columns = [_as_text(columns[0])]
        if not _is_text(columns[0]) or self._keys == "ip":
            return columns[0]
        if self._keys == "bytes":
            return _parsed(_as_text(columns[0]), bytes.fromhex, "hexadecimal")
        try:
            return columns[0].cast(pa.uint64() if self._keys == "index" else pa.int64())
        except pa.ArrowInvalid:
            return _parsed(columns[0], _integer, "an integer")


def _has_spaces(column: Any) -> bool:
    """False only if no cell can have white space: a look at the bytes is quicker than trimming."""
    data = column.buffers()[2]
    return data is not None and bool(np.frombuffer(data, np.int8).min(initial=33) <= 32)


def _integer(text: str) -> int:
    if not _INTEGER.fullmatch(text):
        raise ValueError
    return int(text)


def _parsed(column: Any, parse: Callable[[str], Any], what: str) -> list[Any]:
    keys: list[Any] = column.to_pylist()
    for row, text in enumerate(keys):
        try:
            keys[row] = parse(text)
        except ValueError:
            raise BadValue(f"the key {show(text)} is not {what}", row) from None
    return keys


def _as_text(column: Any) -> Any:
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
