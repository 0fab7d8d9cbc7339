"""The measurements y on their device. Every change happens whole or not at all, and never wraps."""

import sys
from types import EllipsisType
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import byte_size, show
from .._base.display import progress_bar
from .._base.locks import uninterrupted
from .._base.memory import require_memory
from .._base.types import Array, Host
from .._columns.columns import as_column, is_device
from .._columns.values import INT64_MAX, Tally, convert, summing_grid, tally
from .._core.backends import Backend, Entries
from .._core.backends.protocol import Stager
from .._core.decoding import Decoding
from .._core.phi import Keys, Phi
from .._core.plan import Plan
from .._schemes import phi_of
from .rounding import RoundingRecord
from .updates import Batch, Encoded, Updates

_SMALL_BYTES = 2**25  # a sketch that is cheap to copy
_LOOKUP_ROWS = 100  # that can be copied in the time of finding one that a batch touches
SLACK = 1 + 2**-20  # covers the rounding in the bounds themselves


def largest(array: Array) -> float:
    """max |array|, as an exact int for integers. NaN if there is one."""
    size: float = max(array.max().item(), -array.min().item())
    return size


def limit_of(dtype: str) -> float:
    """The largest size of a measurement. Floats leave the decoder room to add up lanes."""
    return INT64_MAX if dtype == "int64" else float(np.finfo(dtype).max) / 1024


class Snapshot(NamedTuple):
    """Some rows of y part of the way through a call, to put back if the call fails."""

    rows: Host | EllipsisType  #: their numbers, or `...` for all
    values: Array
    batches_done: int  #: how many of the call's batches they include


_ALL_ZERO = Snapshot(rows=..., values=0, batches_done=0)


class Measurements:
    """y with its rounding record. The caller holds the sketch's lock and the backend's session."""

    fuses = True  #: whether it can add a batch that was encoded for the fused kernels

    def __init__(self, phi: Phi, y: Array, rounding: RoundingRecord, bound: float) -> None:
        self.phi = phi
        self.plan = phi.plan
        self.backend = phi.backend
        self.y = y
        self.rounding = rounding
        self.bound = bound  #: no measurement is larger
        self.limit = limit_of(phi.plan.dtype)

    @classmethod
    def empty(cls, plan: Plan, backend: Backend) -> "Measurements":
        """The measurements of the zero vector."""
        if backend.xp is np:
            advice = "lower k, raise eps or use scheme='lean'"
            what = f"a sketch of {byte_size(plan.nbytes)}, with the copy that recovery takes,"
            require_memory(plan.nbytes + 8 * plan.rows, what, advice)
        with backend.session():
            y = backend.zeros(plan.rows, plan.dtype)
            return cls(phi_of(plan, backend), y, RoundingRecord(), bound=0.0)

    @classmethod
    def holding(cls, plan: Plan, backend: Backend, y: Any) -> "Measurements":
        """A user's measurements, checked and copied. Their sizes suggest a rounding record."""
        column, _ = as_column(y, "y")
        if len(column) != plan.rows:
            raise ValueError(f"y must have {plan.rows:,} measurements, got {len(column):,}")
        store = cls.empty(plan, backend)
        with backend.session():
            column = backend.borrow(column) if is_device(column) else column
            values = convert(column, plan.dtype == "int64")
            summary = tally(values)
            peak = largest(values)
            if peak > store.limit:
                raise store._overflow()
            store.y[...] = backend.take(values)
        store.bound = float(peak)
        mass = max(summary.mass / plan.cells_per_key, 2.0 * peak)
        store.rounding = RoundingRecord(min(mass, sys.float_info.max), whole=summary.whole, steps=1)
        return store

    def empty_like(self) -> "Measurements":
        """The measurements of the zero vector, with the same plan and backend."""
        return Measurements.empty(self.plan, self.backend)

    def copy(self, backend: Backend) -> "Measurements":
        """The same measurements in a new array, on any backend."""
        with backend.session():
            y = backend.copy(self.y, self.y.dtype)
        return Measurements(phi_of(self.plan, backend), y, self.rounding, self.bound)

    def keep_alive(self) -> None:
        """Have y outlive the kernels that the current session queues."""
        self.backend.keep(self.y)

    def decoding(self) -> Decoding:
        """A copy of y to recover from, which needs no lock."""
        y = self.backend.copy(self.y, np.int64 if self.phi.integral else np.float64)
        return Decoding(self.phi, y, self.rounding.precision(self.plan.dtype))

    def estimate(self, keys: Keys) -> Host:
        """Quick estimates of a batch of encoded keys."""
        return self.phi.estimate(self.y, keys, self.rounding.is_exact(self.plan.dtype))

    def absorb(self, updates: Updates, progress: bool = False) -> None:
        """Add every batch, or if anything goes wrong none."""
        rounding, bound = self.rounding, self.bound
        snapshot = None if bound else _ALL_ZERO
        done = 0
        total = updates.cuts[-1].stop if updates.cuts else 0
        try:
            with progress_bar(progress, total=total, unit="key") as advance:
                for rows in updates.cuts:
                    batch = updates.batch(rows)
                    if snapshot is None:
                        snapshot = self._snapshot_before(batch, len(updates.cuts), done)
                    with uninterrupted():
                        self._add_batch(updates, batch, updates.fused)
                        done += 1
                    advance(rows.stop - rows.start)
        except BaseException:
            with uninterrupted():
                self.rounding = rounding
                self._undo(updates, done, snapshot)
                self.rounding = rounding
                self.bound = bound
            raise

    def add_accepted(self, updates: Encoded) -> None:
        """Add a batch that cannot overflow. The caller holds off Ctrl-C, so nothing is undone."""
        self._add_batch(updates, updates.batch(updates.cuts[0]), fused=True)

    def add_staged(self, stager: Stager, summary: Tally) -> None:
        """Add a stager's totals, which cannot overflow, in one rounding at most."""
        exact = self.rounding.after(summary, 0).is_exact(self.plan.dtype)
        self.phi.add_staged(self.y, stager)
        self._commit([self.y], summary.mass, self.rounding.after(summary, 0 if exact else 1))

    def _undo(self, updates: Updates, done: int, snapshot: Snapshot | None) -> None:
        """Take back `done` batches: by the snapshot, and those before that by subtracting."""
        if snapshot is not None and snapshot.batches_done < done:
            self.y[snapshot.rows] = snapshot.values
            done = snapshot.batches_done
        for rows in updates.cuts[:done]:
            batch = updates.batch(rows)
            self._add_batch(updates, batch._replace(values=-batch.values), fused=True)

    def _snapshot_before(self, batch: Batch, batches: int, done: int) -> Snapshot | None:
        """What to keep before a batch. None if subtracting it would be exact, and is as quick."""
        small = self.plan.nbytes <= _SMALL_BYTES
        exact = self.rounding.after(batch.tally, 0).is_exact(self.plan.dtype)
        if exact and not (small and batches > 1):
            return None
        if batches == 1 and not small and self._touches_few_rows(batch):
            rows = self.phi.columns(batch.keys, np.float32).indices
            return Snapshot(rows, self.y[rows], done)
        return Snapshot(..., self.backend.copy(self.y, self.y.dtype), done)

    def _touches_few_rows(self, batch: Batch) -> bool:
        """Whether finding the rows that a batch changes is quicker than copying them all."""
        if self.backend.xp is not np or isinstance(batch.keys, range):
            return False
        rows_per_key = sum(stage.rows // stage.b2 for stage in self.plan.stages)
        touched = len(batch.keys) * self.phi.reach(batch.keys) * rows_per_key
        return touched * _LOOKUP_ROWS < self.plan.rows

    def _add_batch(self, updates: Updates, batch: Batch, fused: bool) -> None:
        if not len(batch.keys):
            return
        mass = batch.tally.mass
        will_round = not self.rounding.after(batch.tally, 0).is_exact(self.plan.dtype)
        grid = summing_grid(mass) if will_round else 0.0
        targets = self._targets(mass)
        steps = 0
        for y in targets:
            values = batch.values if y is targets[0] else batch.values.astype(np.float64)
            whole = y.dtype == np.int64 or (batch.tally.whole and mass < 2**62)
            entries = Entries(batch.keys, values, repeats=True, grid=grid, whole=whole)
            with np.errstate(over="ignore", invalid="ignore"):
                steps = updates.add(y, entries, fused)
        if not grid:  # without one, the kernels do not count their roundings
            steps = len(batch.keys) if will_round else 0
        self._commit(targets, mass, self.rounding.after(batch.tally, steps))

    def add(self, other: "Measurements", sign: int) -> None:
        """y += sign · other.y."""
        backend = self.backend
        theirs = backend.take(other.y)
        targets = self._targets(other.bound)
        operation = backend.xp.add if sign > 0 else backend.xp.subtract
        rounding = self.rounding + other.rounding
        # The sum goes to a new array, so that Ctrl-C finds y as it was.
        with np.errstate(over="ignore", invalid="ignore"):
            sums = [operation(y, theirs, out=backend.zeros(len(y), y.dtype)) for y in targets]
        if targets[0] is self.y:
            self._replace(sums[0], (self.bound + other.bound) * SLACK, rounding)
        else:
            self._commit(sums, other.bound, rounding)

    def scale(self, factor: float, divide: bool = False) -> None:
        """y *= factor, or y /= factor. An int64 sketch takes an int."""
        backend = self.backend
        peak = largest(self.y)
        peak = peak / abs(factor) if divide else peak * abs(factor)
        if peak > self.limit:
            raise self._overflow()
        wide = np.int64(factor) if self.y.dtype == np.int64 else np.float64(factor)
        operation = backend.xp.divide if divide else backend.xp.multiply
        y = operation(self.y, wide, out=backend.zeros(len(self.y), self.y.dtype))
        self._replace(y, peak, self.rounding.scaled(float(factor), divide))

    def _targets(self, growth: float) -> list[Array]:
        """Where to make a change that makes no measurement larger by more than `growth`.

        That is y itself, or near the limit a copy. Wrapped integers look like any others, so they
        get a second copy in float64, which is off by far less than the 2^64 of a wrap.
        """
        if (self.bound + growth) * SLACK >= self.limit:
            self.bound = float(largest(self.y))
        if (self.bound + growth) * SLACK < self.limit:
            return [self.y]
        dtypes = [np.int64, np.float64] if self.y.dtype == np.int64 else [self.y.dtype]
        return [self.backend.copy(self.y, dtype) for dtype in dtypes]

    def _commit(self, targets: list[Array], growth: float, rounding: RoundingRecord) -> None:
        """Keep a change that has been made in all of `_targets`, unless it overflowed."""
        y, *in_floats = targets
        if y is self.y:
            bound = (self.bound + growth) * SLACK
        else:
            bound = largest(y)
            if not bound <= self.limit or any(largest(rough - y) > 2**62 for rough in in_floats):
                raise self._overflow()
        self._replace(y, bound, rounding)

    def _replace(self, y: Array, bound: float, rounding: RoundingRecord) -> None:
        """Set the whole state. Nothing is called between the stores, so Ctrl-C cannot part them."""
        self.bound = float(bound)
        self.y = y
        self.rounding = rounding

    def _overflow(self) -> OverflowError:
        return overflow(self.plan.dtype, "a measurement")


def overflow(dtype: str, what: str) -> OverflowError:
    """The error for a change that was refused, because it would make `what` too large."""
    advice = (
        "scale the values down" if dtype == "float64" else "scale the values down or use float64"
    )
    return OverflowError(
        f"this would overflow {dtype}: {what} would pass ±{show(limit_of(dtype))}. "
        f"The sketch is unchanged; {advice}"
    )
