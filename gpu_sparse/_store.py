"""The measurements y on their device. Every change happens whole or not at all, and never wraps."""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ._backends import Backend
from ._checks import byte_size, show
from ._columns import as_column, is_device
from ._concurrency import uninterrupted
from ._history import History
from ._matrix import blocks_of
from ._matrix.products import add_products
from ._memory import require_memory
from ._plan import Plan
from ._types import Array
from ._values import INT64_MAX, Tally, convert, tally

_SNAPSHOT_BYTES = 2**27  # a larger sketch undoes an interrupted update by subtracting it
_SLACK = 1 + 2**-20  # covers the rounding in the bounds themselves


class Batch(NamedTuple):
    """Checked keys and values, few enough for one call into the backend."""

    words: Array
    values: Array  #: one for each key, or one for all
    tally: Tally
    repeats: bool = True


def largest(array: Array) -> Any:
    """max |array| as a Python number, exactly. NaN if there is one."""
    return max(array.max().item(), -array.min().item())


def limit_of(dtype: str) -> float:
    """The largest size of a measurement. Floats leave the decoder room to add up lanes."""
    return INT64_MAX if dtype == "int64" else float(np.finfo(dtype).max) / 1024


class Store:
    """y with its history. The caller holds the sketch's lock and the backend's session."""

    def __init__(
        self, plan: Plan, backend: Backend, y: Array, history: History, bound: float
    ) -> None:
        self.plan, self.backend, self.blocks = plan, backend, blocks_of(plan)
        self.y, self.history = y, history
        self.bound = bound  #: no measurement is larger
        self.limit = limit_of(plan.dtype)

    @classmethod
    def empty(cls, plan: Plan, backend: Backend) -> "Store":
        """The measurements of the zero vector."""
        if backend.xp is np:
            advice = "lower k, raise eps or use scheme='compact'"
            what = f"a sketch of {byte_size(plan.nbytes)}, with the copy that recovery takes,"
            require_memory(plan.nbytes + 8 * plan.rows, what, advice)
        with backend.session():
            return cls(plan, backend, backend.zeros(plan.rows, plan.dtype), History(), 0.0)

    @classmethod
    def holding(cls, plan: Plan, backend: Backend, y: Any) -> "Store":
        """A user's measurements, checked and copied. Their history is inferred from their sizes."""
        column, _ = as_column(y, "y")
        if len(column) != plan.rows:
            raise ValueError(f"y must have {plan.rows:,} measurements, got {len(column):,}")
        store = cls.empty(plan, backend)
        with backend.session():
            column = backend.take(column) if is_device(column) else column
            values = convert(column, plan.dtype == "int64")
            summary, peak = tally(values), largest(values)
            if peak > store.limit:
                raise store._overflow()
            store.y[...] = backend.take(values)
        store.bound = float(peak)
        mass = min(max(summary.mass / plan.cells_per_key, 2.0 * peak), sys.float_info.max)
        store.history = History(mass, whole=summary.whole, steps=1)
        return store

    def copy(self, backend: Backend) -> "Store":
        """The same measurements in a new array, on any backend."""
        with backend.session():
            y = backend.copy(self.y, self.y.dtype)
        return Store(self.plan, backend, y, self.history, self.bound)

    def absorb(self, batches: Callable[[], Iterator[Batch]], many: bool, method: str) -> None:
        """Add every batch, or if anything goes wrong none. `batches` may be called again."""
        if not many:
            for batch in batches():
                self._add_batch(batch, method)
            return
        history, bound, done, snapshot = self.history, self.bound, 0, None
        if bound and self.plan.nbytes <= _SNAPSHOT_BYTES:
            snapshot = self.backend.copy(self.y, self.y.dtype)
        elif bound:
            for _ in batches():  # subtracting rounds, so find bad input before starting
                pass
        try:
            for batch in batches():
                with uninterrupted():
                    self._add_batch(batch, method)
                    done += 1
        except BaseException:
            with uninterrupted():
                if snapshot is not None or not bound:
                    self.y[...] = 0 if snapshot is None else snapshot
                    self.history, self.bound = history, bound
                else:
                    for batch in itertools.islice(batches(), done):
                        self._add_batch(batch._replace(values=-batch.values), "fused")
            raise

    def _measure(self, y: Array, batch: Batch, method: str) -> None:
        backend = self.backend
        if method == "fused":
            backend.accumulate(self.blocks, y, batch.words, batch.values, batch.repeats)
            return
        words = backend.take(batch.words)
        values = backend.xp.broadcast_to(backend.take(batch.values), (len(words),))
        change = backend.zeros(len(y), y.dtype)  # the products allocate as they go, and may fail
        for block in self.blocks:
            add_products(block, change, words, values, backend.nodes, backend.sparse())
        y += change

    def _add_batch(self, batch: Batch, method: str) -> None:
        def shadow(y: Array) -> None:
            self._measure(y, batch._replace(values=batch.values.astype(np.float64)), "fused")

        history = History.of_batch(batch.tally, len(batch.words))
        self._change(lambda y: self._measure(y, batch, method), shadow, batch.tally.mass, history)

    def add(self, other: "Store", sign: int) -> None:
        """y += sign · other.y."""
        theirs = self.backend.take(other.y)
        operation = self.backend.xp.add if sign > 0 else self.backend.xp.subtract

        def apply(y: Array) -> None:
            operation(y, theirs, out=y)

        self._change(apply, apply, other.bound, other.history)

    def _change(
        self,
        apply: Callable[[Array], None],
        shadow: Callable[[Array], None],
        growth: float,
        history: History,
    ) -> None:
        """Apply a change that makes no measurement larger by more than `growth`.

        Near the limit it is tried on a copy. Wrapped integers look like any others, so `shadow`
        repeats the change in float64, which is off by far less than the 2^64 of a wrap.
        """
        if (self.bound + growth) * _SLACK >= self.limit:
            self.bound = float(largest(self.y))
        y, bound = self.y, (self.bound + growth) * _SLACK
        risky = bound >= self.limit
        if risky:
            y = self.backend.copy(y, y.dtype)
            with np.errstate(over="ignore", invalid="ignore"):
                apply(y)
            bound, wrapped = largest(y), False
            if y.dtype == np.int64:
                rough = self.backend.copy(self.y, np.float64)
                shadow(rough)
                wrapped = largest(rough - y) > 2**62
            if wrapped or not bound <= self.limit:
                raise self._overflow()
        with uninterrupted():
            if not risky:
                apply(y)
            self.y, self.bound, self.history = y, float(bound), self.history + history

    def scale(self, factor: Any) -> None:
        """y *= factor: an int for an int64 sketch, and otherwise a float."""
        peak = largest(self.y)
        if peak * abs(factor) > self.limit:
            raise self._overflow()
        with uninterrupted():
            wide = np.int64(factor) if self.y.dtype == np.int64 else np.float64(factor)
            self.backend.xp.multiply(self.y, wide, out=self.y)
            self.bound = float(peak * abs(factor))
            self.history = self.history.scaled(float(factor))

    def _overflow(self) -> OverflowError:
        advice = "scale the values down" + (
            "" if self.plan.dtype == "float64" else " or use float64"
        )
        return OverflowError(
            f"this would overflow {self.plan.dtype}: a measurement would pass ±{show(self.limit)}. "
            f"The sketch is unchanged; {advice}"
        )
