"""The arguments of `update` and `update_dense`, checked and encoded in batches of bounded size."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from .._backends import to_host
from .._backends.protocol import Inspection
from .._keys import KeyCodec
from .._keys.ragged import Ragged
from .._matrix.spelling import Spelled
from .._support.checks import integer, show
from .._support.columns import as_column, is_device, namespace
from .._support.device_text import DeviceText, import_text, is_arrow_on_device
from .._support.types import Array
from .._support.values import Tally, checked, counted, tally, widened
from .intake import Intake, counting_from


class Batch(NamedTuple):
    """Checked keys and values, few enough for one call into the backend."""

    #: Words, or `Spelled`. For the fused kernels, also a `range`, or strings yet to be spelled.
    keys: Any
    values: Array  #: one for each key, or one for all
    tally: Tally
    repeats: bool = True

    @property
    def mass(self) -> float:
        """The most that it can add to a cell. All the chunks of a key may share one."""
        spelled = isinstance(self.keys, Spelled | Ragged | DeviceText)
        return self.tally.mass * (max(1, (self.keys.longest + 7) // 8) if spelled else 1)


class Updates(abc.ABC):
    """One call's input as columns. Any batch of it can be asked for, more than once."""

    def __init__(self, intake: Intake, fused: bool, keys: Any, values: Any, size: int) -> None:
        """One of the columns may be `None`."""
        self.intake, self.fused, self._keys, self._values = intake, fused, keys, values
        self.starts = range(0, len(values if keys is None else keys), size)
        backend, codec = intake.backend, intake.codec
        self._inspects_keys = fused and backend.can_inspect(keys) and codec.inspectable(keys)
        self._inspects_values = fused and backend.can_inspect(values)

    @abc.abstractmethod
    def batch(self, start: int) -> Batch:
        """The batch at one of `starts`. Raises a `BadItem` for its first bad key or value."""

    def _rows(self, start: int) -> slice:
        return slice(start, start + self.starts.step)

    def _inspection(self, start: int) -> Inspection | None:
        """What the device found in a batch, if all is well. Otherwise the host names the fault."""
        if not (self._inspects_keys or self._inspects_values):
            return None
        found = self._inspections[self.starts.index(start)]
        return found if found.good else None

    @functools.cached_property
    def _inspections(self) -> list[Inspection]:
        """Of all the batches together, so that the host waits for the device once."""
        intake = self.intake
        batches = [
            (
                self._keys[rows] if self._inspects_keys else None,
                self._values[rows] if self._inspects_values else None,
            )
            for rows in map(self._rows, self.starts)
        ]
        return intake.backend.inspect(batches, intake.codec.limits, intake.integral)

    def _checked_values(self, start: int) -> tuple[Array, Tally]:
        column, found = self.intake.slice(self._values, self._rows(start)), self._inspection(start)
        if found and self._inspects_values:
            return widened(column, self.intake.integral), counted(found.tally, column)
        return checked(column, self.intake.integral)


class Pairs(Updates):
    """Keys, with a value for each or one for all."""

    def __init__(self, intake: Intake, keys: Any, values: Any, fused: bool = True) -> None:
        if intake.codec.text is not None and is_arrow_on_device(keys):
            keys = import_text(keys, "keys")
        if not isinstance(keys, DeviceText):
            keys, _ = intake.codec.column(keys)
        values, single = as_column(values, "values")
        self._shared, size = None, intake.size
        if single:
            value = to_host(values) if is_device(values) else values
            self._shared, values = checked(value, intake.integral, max(1, len(keys))), None
            size *= intake.backend.kernels(intake.blocks[0]).counting_batches if fused else 1
        elif len(values) != len(keys):
            raise ValueError(
                f"keys and values differ in length: {len(keys):,} keys, {len(values):,} values"
            )
        super().__init__(intake, fused, keys, values, size)

    def batch(self, start: int) -> Batch:
        with counting_from(start):
            keys = self._checked_keys(start)
            if self._shared is None:
                return Batch(keys, *self._checked_values(start))
        value, summary = self._shared
        return Batch(keys, value, summary._replace(mass=abs(float(value[0])) * len(keys)))

    def _checked_keys(self, start: int) -> Any:
        intake, codec, rows = self.intake, self.intake.codec, self._rows(start)
        found = self._inspection(start) if self._inspects_keys else None
        if found and isinstance(self._keys, DeviceText):
            keys = dataclasses.replace(self._keys[rows], longest=found.longest, size=found.size)
            return intake.backend.padded(keys, codec.width) if isinstance(codec, KeyCodec) else keys
        keys = intake.slice(self._keys, rows)
        if found:
            return codec.encode_checked(keys)
        return codec.encode(keys) if self.fused else intake.encode(keys)


class Dense(Updates):
    """A vector whose entries go to consecutive indices."""

    def __init__(self, intake: Intake, x: Any, offset: object, fused: bool = True) -> None:
        plan = intake.plan
        if plan.keys != "index":
            raise TypeError(f"update_dense needs keys='index'; this sketch has {plan.keys} keys")
        column, single = as_column(x, "x", flatten=True)
        if single:
            raise ValueError(f"x must be an array, one-dimensional or more; got {show(x)}")
        self._offset = integer("offset", offset, 0, plan.n)
        if self._offset + len(column) > plan.n:
            raise ValueError(
                f"x has {len(column):,} entries from offset {show(self._offset)}, which is "
                f"out of range for n = {show(plan.n)}"
            )
        self._ranges = fused and plan.n <= 2**64 and self._offset + len(column) < 2**63
        larger = self._ranges and is_device(column)
        size = max(intake.size, intake.backend.dense_batch(intake.blocks) if larger else 0)
        super().__init__(intake, fused, None, column, size)

    def batch(self, start: int) -> Batch:
        with counting_from(start):
            values, summary = self._narrow_values(start) or self._checked_values(start)
        first, values = self._offset + start, values if summary.mass else values[:0]
        if self._ranges:
            return Batch(range(first, first + len(values)), values, summary, repeats=False)
        words = self.intake.span(first, len(values), namespace(values))
        if isinstance(words, np.ndarray):  # a GPU skips zeros in its kernel
            words, values = words[values != 0], values[values != 0]
        return Batch(words, values, summary, repeats=False)

    def _narrow_values(self, start: int) -> tuple[Array, Tally] | None:
        """float32 as it is, since widening it would take as long as measuring it."""
        column = self._values
        if not self._ranges or self.intake.integral or not isinstance(column, np.ndarray):
            return None
        if column.dtype != np.float32:
            return None
        values = np.ascontiguousarray(column[self._rows(start)])
        return values, tally(values)
