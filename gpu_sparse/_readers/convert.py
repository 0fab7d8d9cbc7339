"""A file's rows as checked keys and values. Plain text and numbers go through without Arrow."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._keys import KeyType, ragged_codec
from .._keys.ragged import LONGEST, Ragged
from .._support import extension
from .._support.columns import BadItem, as_column
from .._support.types import Host
from .._support.values import checked
from .spec import Ambiguous, InputError, Rows, Spec, Summary


class Target(NamedTuple):
    """What the updates are for."""

    keys: KeyType
    n: int
    integral: bool
    as_bytes: bool  #: whether keys are wanted as `Ragged`, in the encoding of `ragged_codec`


class Weighted(NamedTuple):
    """Arguments for `Sketch.update`, and where each row came from."""

    keys: Any
    values: Host  #: int64 or float64: one for each key, or one for all
    where: Callable[[int], str]


@contextlib.contextmanager
def locating(where: Callable[[int], str]) -> Iterator[None]:
    """Turn an error about one element into an error about its line."""
    try:
        yield
    except BadItem as error:
        advice = "; see --key-bytes and --keys" if "key_bytes" in error.problem else ""
        raise InputError(f"{where(error.position or 0)}: {error.problem}{advice}") from None


class Converter:
    """Converts one file's rows."""

    def __init__(self, spec: Spec, target: Target, summary: Summary) -> None:
        self._spec, self._target, self._summary = spec, target, summary
        self._codec = ragged_codec(target.keys, target.n)
        if spec.decimal:
            summary.inferred["mark"] = spec.decimal

    @functools.cached_property
    def _cells(self) -> Any:
        from .cells import Cells  # Arrow takes a while to import

        return Cells(self._spec, self._target.keys, self._target.integral, self._summary)

    def convert(self, rows: Rows) -> Iterator[Weighted]:
        """The updates in a run of rows: a batch for each weight column."""
        if (weights := self._plain_weights(rows)) is None:
            return self._convert(self._cells.without_gaps(rows))
        return iter(self._updates(rows, rows.keys[0], weights))

    def _convert(self, rows: Rows) -> Iterator[Weighted]:
        count = len(rows.keys[0])
        with locating(rows.where):
            try:
                batches = self._updates(rows, self._cells.keys(rows), self._cells.weights(rows))
            except BadItem as error:
                if self._spec.bad_rows != "skip" or isinstance(error, Ambiguous):
                    raise
                batches = None
        if batches is not None:
            yield from batches
        elif count == 1:
            self._spec.bad_row(self._summary, "")
        elif count:  # halve the rows until each bad one is alone
            yield from self._convert(rows.part(0, count // 2))
            yield from self._convert(rows.part(count // 2, count))

    def _plain_weights(self, rows: Rows) -> list[Host] | None:
        """The weights, if the rows have one text key of a size that fits, and plain numbers."""
        keys, inferred = rows.keys[0], self._summary.inferred
        if not (
            extension.native
            and self._target.keys == "text"
            and isinstance(keys, Ragged)
            and len(rows.keys) == 1
            and not self._spec.ignore_case
            and 0 < (lengths := np.diff(keys.offsets)).min() <= lengths.max() <= LONGEST
        ):
            return None
        weights = []
        for column in rows.weights:
            wholes, reals = np.empty(len(column), np.int64), np.empty(len(column))
            kind = extension.native.plain_numbers(column.offsets, column.data, wholes, reals)
            points = inferred.get("mark", "." if rows.point_is_usual else None) == "."
            if kind == 2 and points and not self._target.integral:
                inferred["mark"] = "."
            elif kind != 1:
                return None
            weights.append(wholes if kind == 1 else reals)
        return weights

    def _updates(self, rows: Rows, keys: Any, weights: list[Any]) -> list[Weighted]:
        if self._target.as_bytes or self._spec.bad_rows == "skip":
            encoded = self._codec.encode(self._codec.column(keys)[0])
            keys = encoded if self._target.as_bytes else keys
        if isinstance(keys, Ragged) and not self._target.as_bytes:
            keys = keys.to_arrow(text=True)
        columns = [self._values(column) for column in weights] or [np.ones(1, np.int64)]
        with np.errstate(over="ignore"):
            total = sum(column.sum(dtype=np.float64) for column in columns)
        self._summary.total += float(total) if weights else len(keys)
        return [Weighted(keys, values, rows.where) for values in columns if len(keys)]

    def _values(self, weights: Any) -> Host:
        """Integers stay integers where they can, so that no count passes through a float."""
        column = as_column(weights, "weights")[0]
        whole = isinstance(column, np.ndarray) and column.dtype.kind in "iub" and len(column)
        narrow = whole and int(column.min()) > -(2**63) and int(column.max()) < 2**63
        values: Host = checked(column, self._target.integral or bool(narrow))[0]
        return values
