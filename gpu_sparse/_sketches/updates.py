"""The arguments of `update` and `update_dense`, checked and encoded in batches of bounded size."""

import abc
import functools
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import integer, show
from .._base.types import Array, Column, Host, SparseMatrix
from .._columns.columns import Parts, as_column, counting_from, is_device, namespace, on_host
from .._columns.cutting import cut_evenly
from .._columns.device_text import DeviceText, from_cudf, import_text, is_arrow_on_device
from .._columns.sparse import flattened
from .._columns.values import Tally, checked, counted, has_integers, tally, widened
from .._core.backends import Entries, to_host
from .._core.backends.cuda_runtime import Runtime
from .._core.backends.device_columns import DeviceColumns, Review
from .._core.backends.protocol import Inspection
from .._core.phi import Keys, Phi
from .._core.plan import Plan


class Batch(NamedTuple):
    """Checked keys and values, few enough for one call into the backend."""

    keys: Keys
    values: Array  #: one for each key, or one for all
    tally: Tally  #: whose mass is the most that the batch can add to a row


class Updates(abc.ABC):
    """One call's input as columns. Any batch of it can be asked for, more than once."""

    def __init__(
        self, phi: Phi, fused: bool, keys: Column, values: Column, cuts: list[slice]
    ) -> None:
        self.phi = phi
        self.fused = fused  #: whether to add by the fused kernels, and not by sparse products
        self._keys = keys  # None for a dense vector
        self._values = values  # None if all the keys share one
        self.cuts = cuts  #: the rows of each batch
        self.count = cuts[-1].stop if cuts else 0
        backend, codec = phi.backend, phi.codec
        self._inspects_keys = fused and backend.can_inspect(keys) and codec.inspectable(keys)
        self._inspects_values = fused and backend.can_inspect(values)

    @abc.abstractmethod
    def batch(self, rows: slice) -> Batch:
        """The batch of one of `cuts`. Raises a `BadItem` for its first bad key or value."""

    def add(self, y: Array, entries: Entries, fused: bool) -> int:
        """Add a batch to y, as `Phi.add` does."""
        return (self.phi.add if fused else self.phi.add_by_products)(y, entries)

    def rounded_off(self, rows: slice, values: Host) -> Host | None:
        """What a batch's integers lost on becoming these floats, if any lost anything."""
        return None

    def _inspection(self, rows: slice) -> Inspection | None:
        """What the device found in a batch, if all is well. Otherwise the host names the fault."""
        if not (self._inspects_keys or self._inspects_values):
            return None
        found = self._inspections[self.cuts.index(rows)]
        return found if found.good else None

    @functools.cached_property
    def _inspections(self) -> list[Inspection]:
        """Inspect all the batches together, so that the host waits for the device once."""
        phi = self.phi
        batches = [
            (
                self._keys[rows] if self._inspects_keys else None,
                self._values[rows] if self._inspects_values else None,
            )
            for rows in self.cuts
        ]
        return phi.backend.inspect(batches, phi.codec.limits, phi.integral)

    def _checked_values(self, rows: slice) -> tuple[Array, Tally]:
        column, found = (
            self.phi.backend.readable(self._values[rows]),
            self._inspection(rows),
        )
        if found and self._inspects_values:
            return widened(column, self.phi.integral), counted(found.tally, column)
        return checked(column, self.phi.integral)


class Pairs(Updates):
    """Keys, with a value for each or one for all."""

    def __init__(self, phi: Phi, keys: Any, values: Any, fused: bool = True) -> None:
        keys = from_cudf(keys)
        if phi.codec.text is not None and is_arrow_on_device(keys):
            keys = import_text(keys, "keys")
        if not isinstance(keys, DeviceText):
            keys, _ = phi.codec.column(keys)
        values, single = as_column(values, "values")
        self._shared = None
        if single:
            value = to_host(values) if is_device(values) else values
            self._shared = checked(value, phi.integral, uses=max(1, len(keys)))
            self._single = value
            values = None
        elif len(values) != len(keys):
            raise ValueError(
                f"keys and values differ in length: {len(keys):,} keys, {len(values):,} values"
            )
        super().__init__(phi, fused, keys, values, phi.cuts(keys))
        self.count = len(keys)
        #: The input as a GPU's kernels can read it, if they can.
        self.device_columns: DeviceColumns | None = None
        self._is_direct = False  # whether large batches of it are added with no copy
        if fused and self.count and isinstance(phi.backend, Runtime):
            weights = self._shared_weight() if self._shared else values
            self.device_columns = DeviceColumns.of_input(phi.backend, phi.codec, keys, weights)
        if self.device_columns and (cuts := phi.direct_cuts(self.device_columns)):
            self.cuts = cuts
            self._is_direct = True

    def _shared_weight(self) -> np.generic:
        """The one weight, as an integer if it was given as one."""
        assert self._shared
        weight: np.generic = self._shared[0][0]
        is_integer = has_integers(self._single) and abs(self._shared[0][0]) < 2**53
        return weight.astype(np.int64) if is_integer else weight

    @functools.cached_property
    def _reviews(self) -> Sequence[tuple[Keys, Review]]:
        assert self.device_columns
        return self.phi.reviewed([self.device_columns[rows] for rows in self.cuts])

    def _inspection(self, rows: slice) -> Inspection | None:
        if not self._is_direct:
            return super()._inspection(rows)
        _, review = self._reviews[self.cuts.index(rows)]
        return Inspection(True, review.tally, 0, 0) if review.is_good(self.phi.integral) else None

    def _direct_batch(self, rows: slice) -> Batch | None:
        """The batch with no copy, if its rows are good and their sums are exact."""
        assert self.device_columns
        integral = self.phi.integral
        keys, review = self._reviews[self.cuts.index(rows)]
        summary = review.tally
        if (
            review.is_good(integral)
            and summary.whole
            and summary.mass < 2 ** (61 if integral else 52)
        ):
            sign = np.ones(1, np.int64 if integral else np.float64)
            return Batch(keys, sign, counted(summary, self.device_columns.weights))
        return None

    @property
    def on_host(self) -> bool:
        """Whether no column is on a GPU."""
        keys = self._keys.columns if isinstance(self._keys, Parts) else [self._keys]
        columns = [*keys, self._values]
        return not any(is_device(each) or isinstance(each, DeviceText) for each in columns)

    def rounded_off(self, rows: slice, values: Host) -> Host | None:
        huge = np.flatnonzero(abs(values) >= 2**53)
        if self.phi.integral or not len(huge):
            return None
        given = on_host(self._single if self._shared else self._values[rows])
        lost = np.zeros(len(values))
        for row in huge.tolist():
            if isinstance(given[row], numbers.Integral):
                lost[row] = int(given[row]) - int(values[row])
        return lost if lost.any() else None

    def encoded(self) -> tuple[Keys, Host | float] | None:
        """All the keys as one batch, with their checked values or the one that they share.

        Integers are given as integers. If some are, and not all the values can be, it gives None.
        """
        keys = self.phi.encode(self._keys)
        given = self._single if self._shared else self._values
        values, summary = checked(given, self.phi.integral)
        if has_integers(given) and not self.phi.integral:
            if not summary.whole or summary.mass >= 2**53:
                return None
            values = values.astype(np.int64)
        return keys, values.item() if self._shared else values

    def batch(self, rows: slice) -> Batch:
        if self._is_direct and (direct := self._direct_batch(rows)):
            return direct
        with counting_from(rows.start):
            found = self._inspection(rows) if self._inspects_keys else None
            encode = self.phi.encode_to_add if self.fused else self.phi.encode
            keys = encode(self._keys[rows], found)
            values, summary = self._shared or self._integers(rows) or self._checked_values(rows)
        mass = abs(float(values[0])) * len(keys) if self._shared else summary.mass
        return Batch(keys, values, summary._replace(mass=mass * self.phi.reach(keys)))

    def _integers(self, rows: slice) -> tuple[Array, Tally] | None:
        """The values as int64, if they are integers and the kernels can take them so."""
        column, wanted = self._values, self.fused and self.phi.kernels.takes_integers
        if not (wanted and isinstance(column, np.ndarray) and np.can_cast(column.dtype, np.int64)):
            return None
        values = widened(column[rows], integral=True)
        summary = counted(tally(values), column)
        return (values, summary) if summary.mass < 2**53 else None


def _checked_offset(plan: Plan, offset: object, size: int) -> int:
    """The index of the first of a vector's `size` entries."""
    if plan.keys != "index":
        raise TypeError(f"a vector needs keys='index'; this sketch has {plan.keys} keys")
    first = integer("offset", offset, 0, plan.n)
    if first + size > plan.n:
        raise ValueError(
            f"x has {size:,} entries from offset {show(first)}, which is "
            f"out of range for n = {show(plan.n)}"
        )
    return first


def sparse_pairs(plan: Plan, x: SparseMatrix, offset: object = 0) -> tuple[Array, Array]:
    """The keys and values of a sparse array whose entries go to consecutive indices."""
    places, values, size = flattened(x)
    first = _checked_offset(plan, offset, size)
    if first + size < 2**63:
        return places + first, values
    return [place + first for place in places.tolist()], values


class Encoded(Updates):
    """One batch that has been checked and encoded."""

    def __init__(self, phi: Phi, batch: Batch) -> None:
        super().__init__(phi, True, None, None, [slice(0, len(batch.keys))])
        self._batch = batch

    @classmethod
    def of(cls, phi: Phi, keys: Keys, values: Array) -> "Encoded":
        """Encoded keys with a finite value for each, on any device."""
        converted, summary = checked(values, phi.integral)
        mass = summary.mass * phi.reach(keys)
        return cls(phi, Batch(keys, converted, summary._replace(mass=mass)))

    def batch(self, rows: slice) -> Batch:
        return self._batch


class Dense(Updates):
    """A vector whose entries go to consecutive indices."""

    def __init__(self, phi: Phi, x: Any, offset: object, fused: bool = True) -> None:
        plan = phi.plan
        if plan.keys != "index":
            raise TypeError(f"update_dense needs keys='index'; this sketch has {plan.keys} keys")
        column, single = as_column(x, "x", flatten=True)
        if single:
            raise ValueError(f"x must be an array, one-dimensional or more; got {show(x)}")
        self._offset = _checked_offset(plan, offset, len(column))
        size = max(
            phi.batch_rows,
            phi.kernels.dense_batch(phi.blocks)
            if fused and is_device(column) and plan.n <= 2**64
            else 0,
        )
        super().__init__(phi, fused, None, column, cut_evenly(len(column), size))

    def batch(self, rows: slice) -> Batch:
        with counting_from(rows.start):
            values, summary = self._narrow_values(rows) or self._checked_values(rows)
        first = self._offset + rows.start
        if not summary.mass:
            values = values[:0]
        mass = summary.mass * self.phi.reach(self.phi.span(first, 1, np))
        return Batch(range(first, first + len(values)), values, summary._replace(mass=mass))

    def add(self, y: Array, entries: Entries, fused: bool) -> int:
        if fused:
            return self.phi.add_range(y, entries._replace(repeats=False))
        span = self.phi.span(entries.limbs.start, len(entries.limbs), namespace(entries.values))
        return self.phi.add_by_products(y, entries._replace(limbs=span))

    def _narrow_values(self, rows: slice) -> tuple[Array, Tally] | None:
        """The values as float32, if they are. Widening would take as long as measuring them."""
        column = self._values
        if not self.fused or self.phi.integral or not isinstance(column, np.ndarray):
            return None
        if column.dtype != np.float32:
            return None
        values = np.ascontiguousarray(column[rows])
        return values, tally(values)
