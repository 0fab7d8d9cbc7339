"""A file's rows as checked keys and values. Plain text and numbers go through without Arrow."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ..._base.messages import option
from ..._base.types import Column, Host
from ..._columns.columns import BadItem, KeyTooLong, Parts, as_column
from ..._columns.keys import KeyNames, key_codec, ragged_codec
from ..._columns.keys.ragged import LONGEST, Ragged
from ..._columns.values import checked
from ..errors import Ambiguous, BadRows, InputError
from ..runs import Rows, take
from ..spec import Spec
from ..summary import Cause, Summary
from ..text.lines import plain_numbers
from . import times
from .filters import RowFilter

if TYPE_CHECKING:
    from .arrow_columns import ArrowConverter

_Result = TypeVar("_Result")


class Target(NamedTuple):
    """What the updates are for."""

    keys: KeyNames
    n: int
    integral: bool
    as_bytes: bool  #: whether keys are wanted as `Ragged`, in the encoding of `ragged_codec`
    fixed: bool = False  #: whether a key must fit the width that n gives it


class Weighted(NamedTuple):
    """Rows as `Sketch.update` takes them."""

    keys: Column
    #: For each weight column, int64 or float64: a value for each key, or one for all.
    values: list[Host]
    times: Host | None = None
    where: Callable[[int], str] = "row {}".format  #: where each came from

    def take(self, rows: Host) -> "Weighted":
        """A copy of some rows, without their places."""
        values = [values_at(column, rows, len(self.keys)) for column in self.values]
        times = None if self.times is None else self.times[rows]
        return Weighted(take(self.keys, rows), values, times)


def values_at(values: Host, rows: Host, count: int) -> Host:
    """The values of some of `count` rows, which have one each or share one."""
    return values[rows] if len(values) == count else values


@contextlib.contextmanager
def locating(where: Callable[[int], str]) -> Iterator[None]:
    """Turn an error about one element into an error about its line."""
    try:
        yield
    except BadItem as error:
        message = f"{where(error.position or 0)}: " + error.problem
        if isinstance(error, KeyTooLong):
            message += "; see " + option("key_bytes") + " and " + option("keys")
        raise InputError(message) from None


def _not_dropped(row_filter: RowFilter, rows: Rows) -> tuple[Host, bool]:
    """The rows that pass a filter or that it cannot read, and whether it could read them all."""
    keep, readable, part = np.ones(len(rows), bool), np.arange(len(rows)), rows
    while len(readable):
        try:
            keep[readable] = row_filter.keeps(part)
        except BadRows as error:
            readable = np.delete(readable, error.rows)
            part = rows.take(readable)
        except BadItem:
            return keep, False
        else:
            break
    return keep, len(readable) == len(rows)


def _grouped(updates: Weighted, groups: Ragged) -> Weighted:
    """The same rows with grouped keys; see `aggregate/group_order.py`."""
    pair = ragged_codec(("bytes", "bytes"), 0)
    return updates._replace(keys=pair.encode(Parts([groups, updates.keys])))


class Converter:
    """Converts one file's rows, and accounts for each."""

    def __init__(
        self,
        spec: Spec,
        target: Target,
        summary: Summary,
        whole_file: Callable[[], Iterable[Rows]] = tuple,
    ) -> None:
        """`whole_file` reads the rows again from the start, if that can be done."""
        self._spec, self._target, self._summary = spec, target, summary
        self._codec = (key_codec if target.fixed else ragged_codec)(target.keys, target.n)
        self._filters = [RowFilter(spec, number, whole_file) for number in range(len(spec.where))]
        self._times = times.TimeReader(
            spec,
            spec.needs_clock,
            summary.inferred,
            whole_file=lambda: map(self._time_columns, whole_file()),
        )
        if spec.decimal:
            summary.inferred["mark"] = spec.decimal

    @functools.cached_property
    def _cells(self) -> "ArrowConverter":
        from .arrow_columns import ArrowConverter  # Arrow takes a while to import

        return ArrowConverter(self._spec, self._target.keys, self._target.integral, self._summary)

    def convert(self, rows: Rows) -> Weighted | None:
        """The updates in a run of rows, if any are left."""
        rows = self._filtered(rows)
        if self._spec.time:
            rows = self._in_range(rows)
        rows = self._without_faults(rows)
        if len(rows) and (weights := self._plain_weights(rows)) is not None:
            self._summary.kinds |= {(number, "text") for number in range(len(rows.keys))}
            _, updates = self._readable(lambda r: self._plain(r, rows, weights), rows)
        else:
            rows = self._cells.without_gaps(rows) if len(rows) else rows
            _, updates = self._readable(self._updates, rows)
        self._summary.counted += len(updates.keys) if updates else 0
        return updates

    def finish(self) -> None:
        """At the end of the file, raise if it has shown a filter to be a mistake."""
        for each in self._filters:
            each.finish()

    def _filtered(self, rows: Rows) -> Rows:
        """The rows that pass. A cell that one filter cannot read is fine if another drops it."""
        for each in self._filters:
            each.observe(rows)
        undecided = []
        for each in self._filters:
            keep, is_decided = _not_dropped(each, rows)
            rows = self._kept(rows, keep, Cause.FILTERED)
            if not is_decided:
                undecided.append(each)
        for each in undecided:
            rows, passed = self._readable(each.keeps, rows)
            rows = self._kept(rows, passed, Cause.FILTERED)
        return rows

    def _without_faults(self, rows: Rows) -> Rows:
        if rows.faults is None:
            return rows
        faulty = rows.faults.astype(bool)
        if faulty.any():
            first = int(faulty.argmax())
            problem = f"{rows.where(first)}: " + rows.faults[first]
            self._spec.bad_row(self._summary, problem, int(faulty.sum()))
        return rows.kept(~faulty)

    def _time_columns(self, rows: Rows) -> list[Column]:
        return rows.others[len(self._filters) :]

    def _kept(self, rows: Rows, keep: Host | None, cause: Cause) -> Rows:
        kept = rows if keep is None else rows.kept(keep)
        self._summary.skipped[cause] += len(rows) - len(kept)
        return kept

    def _in_range(self, rows: Rows) -> Rows:
        """The rows from --since to --until, with their times as the only other column."""
        if self._spec.empty == "skip" and len(rows):
            rows = self._kept(rows, ~times.are_empty(self._time_columns(rows)), Cause.EMPTY)
        rows, when = self._readable(lambda r: self._times.instants(self._time_columns(r))[0], rows)
        if when is None:
            return rows
        since, until = self._spec.since, self._spec.until
        keep = (when >= (-(2**63) if since is None else since)) & (
            when < (2**62 if until is None else until)
        )
        return self._kept(dataclasses.replace(rows, others=[when]), keep, Cause.OUT_OF_RANGE)

    def _readable(self, step: Callable[[Rows], _Result], rows: Rows) -> tuple[Rows, _Result | None]:
        """The rows on which a step finds no fault, and its result on them if there are any."""
        while len(rows):
            with locating(rows.where):
                try:
                    return rows, step(rows)
                except BadItem as error:
                    if self._spec.bad_rows != "skip" or isinstance(error, Ambiguous):
                        raise
                    first = error.position or 0
                    others = error.rows if isinstance(error, BadRows) else self._faulty(step, rows)
                    problem = f"{rows.where(first)}: " + error.problem
            bad = np.zeros(len(rows), bool)
            bad[first] = True
            bad[others] = True
            self._spec.bad_row(self._summary, problem, int(bad.sum()))
            rows = rows.kept(~bad)
        return rows, None

    def _faulty(self, step: Callable[[Rows], object], rows: Rows) -> list[int]:
        """Find rows with a fault by halving."""
        found = []
        for half in filter(len, np.array_split(np.arange(len(rows)), 2)):
            part = rows.take(half)
            try:
                step(part)
            except BadItem as error:
                if not isinstance(error, Ambiguous):
                    found += half[self._faulty(step, part) if len(half) > 1 else [0]].tolist()
        return found

    def _plain_weights(self, rows: Rows) -> list[Column] | None:
        """The weights, if the rows have one text key of a size that fits, and plain numbers."""
        keys, spec, inferred = rows.keys[0], self._spec, self._summary.inferred
        if not (
            self._target.keys == "text"
            and all(isinstance(column, Ragged) for column in rows.keys)
            and spec.groups <= 1
            and len(rows.keys) == 1 + spec.groups
            and not (spec.ignore_case or spec.prefix or spec.kinds)
            and not (spec.empty == "skip" and rows.dash_is_empty)
            and 0 < (lengths := np.diff(keys.offsets)).min() <= lengths.max() <= LONGEST
        ):
            return None
        weights = []
        for column in rows.weights:
            if not isinstance(column, Ragged):
                if column.null_count or str(column.type) not in ("int64", "double"):
                    return None
                weights.append(column)
                continue
            if (numbers := plain_numbers(column)) is None:
                return None
            if numbers.dtype.kind == "f":
                if self._target.integral or inferred.get("mark", "." * rows.point_is_usual) != ".":
                    return None
                inferred["mark"] = "."
            weights.append(numbers)
        return weights

    def _plain(self, rows: Rows, known: Rows, weights: list[Column]) -> Weighted:
        """`_updates`, given the plain weights of the `known` rows."""
        own = weights if rows is known else self._plain_weights(rows) or []
        updates = self._weighted(rows, rows.keys[0], own)
        return _grouped(updates, rows.keys[1]) if self._spec.groups else updates

    def _updates(self, rows: Rows) -> Weighted:
        updates = self._weighted(rows, self._cells.keys(rows), self._cells.weights(rows))
        return _grouped(updates, self._cells.groups(rows)) if self._spec.groups else updates

    def _weighted(self, rows: Rows, keys: Column, weights: list[Column]) -> Weighted:
        target, spec = self._target, self._spec
        if isinstance(keys, Ragged) and not target.as_bytes:
            keys = keys.to_arrow(text=True)
        # A sketch would find a bad key too, but only when its row is out of reach.
        if target.as_bytes or spec.bad_rows == "skip" or spec.time:
            encoded = self._codec.encode(self._codec.column(keys)[0])
            keys = encoded if target.as_bytes else keys
        values = [self._values(column) for column in weights] or [np.ones(1, np.int64)]
        return Weighted(keys, values, rows.others[0] if spec.time else None, rows.where)

    def _values(self, weights: Column) -> Host:
        """Integers stay integers where they can, so that no count passes through a float."""
        column = as_column(weights, "weights")[0]
        whole = isinstance(column, np.ndarray) and column.dtype.kind in "iub" and len(column)
        narrow = whole and int(column.min()) > -(2**63) and int(column.max()) < 2**63
        values: Host = checked(column, self._target.integral or bool(narrow))[0]
        return values
