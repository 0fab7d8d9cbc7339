"""The measurements y on their device. Every change happens whole or not at all, and never wraps."""

import sys
from typing import Any

import numpy as np

from .._base.checks import byte_size, show
from .._base.display import progress_bar
from .._base.locks import uninterrupted
from .._base.memory import require_memory
from .._base.types import Array
from .._columns.columns import as_column, is_device
from .._columns.values import INT64_MAX, convert, summing_grid, tally
from .._core.backends import Backend, Entries
from .._core.phi import Phi
from .._core.plan import Plan
from .._schemes import phi_of
from .rounding import History
from .updates import Batch, Updates

_SMALL_BYTES = 2**25  # a sketch that is cheap to copy
_LOOKUP_ROWS = 100  # that can be copied in the time of finding one that a batch touches
_SLACK = 1 + 2**-20  # covers the rounding in the bounds themselves


def largest(array: Array) -> Any:
    """max |array| as a Python number, exactly. NaN if there is one."""
    return max(array.max().item(), -array.min().item())


def limit_of(dtype: str) -> float:
    """The largest size of a measurement. Floats leave the decoder room to add up lanes."""
    return INT64_MAX if dtype == "int64" else float(np.finfo(dtype).max) / 1024


class Measurements:
    """y with its history. The caller holds the sketch's lock and the backend's session."""

    def __init__(self, phi: Phi, y: Array, history: History, bound: float) -> None:
        self.phi, self.plan, self.backend = phi, phi.plan, phi.backend
        self.y, self.history = y, history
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
            return cls(phi_of(plan, backend), backend.zeros(plan.rows, plan.dtype), History(), 0.0)

    @classmethod
    def holding(cls, plan: Plan, backend: Backend, y: Any) -> "Measurements":
        """A user's measurements, checked and copied. Their history is inferred from their sizes."""
        column, _ = as_column(y, "y")
        if len(column) != plan.rows:
            raise ValueError(f"y must have {plan.rows:,} measurements, got {len(column):,}")
        store = cls.empty(plan, backend)
        with backend.session():
            column = backend.borrow(column) if is_device(column) else column
            values = convert(column, plan.dtype == "int64")
            summary, peak = tally(values), largest(values)
            if peak > store.limit:
                raise store._overflow()
            store.y[...] = backend.take(values)
        store.bound = float(peak)
        mass = min(max(summary.mass / plan.cells_per_key, 2.0 * peak), sys.float_info.max)
        store.history = History(mass, whole=summary.whole, steps=1)
        return store

    def copy(self, backend: Backend) -> "Measurements":
        """The same measurements in a new array, on any backend."""
        with backend.session():
            y = backend.copy(self.y, self.y.dtype)
        return Measurements(phi_of(self.plan, backend), y, self.history, self.bound)

    def absorb(self, updates: Updates, progress: bool = False) -> None:
        """Add every batch, or if anything goes wrong none."""
        cuts, history, bound, done = updates.cuts, self.history, self.bound, 0
        saved: tuple[Any, Any, int] | None = None if bound else (..., 0, 0)
        try:
            with progress_bar(progress, total=cuts[-1].stop if cuts else 0, unit="key") as advance:
                for rows in cuts:
                    batch = updates.batch(rows)
                    saved = saved or self._before(batch, len(cuts), done)
                    with uninterrupted():
                        self._add_batch(updates, batch, updates.fused)
                        done += 1
                    advance(rows.stop - rows.start)
        except BaseException:
            with uninterrupted():
                if saved and done > saved[2]:
                    self.y[saved[0]], done = saved[1:]
                self.history = history
                for batch in map(updates.batch, cuts[:done]):
                    self._add_batch(updates, batch._replace(values=-batch.values), fused=True)
                self.history, self.bound = history, bound
            raise

    def _before(self, batch: Batch, batches: int, done: int) -> tuple[Any, Array, int] | None:
        """Rows of y, their values and how many batches they have, unless subtracting will do."""
        small = self.plan.nbytes <= _SMALL_BYTES
        exact = self.history.after(batch.tally, 0).is_exact(self.plan.dtype)
        if exact and not (small and batches > 1):
            return None
        if (
            batches == 1
            and not small
            and self.backend.xp is np
            and not isinstance(batch.keys, range)
        ):
            touched = len(batch.keys) * self.phi.reach(batch.keys)
            touched *= sum(stage.rows // stage.b2 for stage in self.plan.stages)
            if touched * _LOOKUP_ROWS < self.plan.rows:
                rows = self.phi.columns(batch.keys, np.float32).indices
                return rows, self.y[rows], done
        return ..., self.backend.copy(self.y, self.y.dtype), done

    def _add_batch(self, updates: Updates, batch: Batch, fused: bool) -> None:
        if not len(batch.keys):
            return
        summary, steps = batch.tally, 0
        rounds = not self.history.after(summary, 0).is_exact(self.plan.dtype)
        grid, targets = summing_grid(summary.mass) if rounds else 0.0, self._targets(summary.mass)
        for y in targets:
            values = batch.values if y is targets[0] else batch.values.astype(np.float64)
            whole = y.dtype == np.int64 or (summary.whole and summary.mass < 2**62)
            with np.errstate(over="ignore", invalid="ignore"):
                steps = updates.add(y, Entries(batch.keys, values, True, grid, whole), fused)
        if not grid:
            steps = len(batch.keys) if rounds else 0
        self._commit(targets, summary.mass, self.history.after(summary, steps))

    def add(self, other: "Measurements", sign: int) -> None:
        """y += sign · other.y."""
        theirs, targets = self.backend.take(other.y), self._targets(other.bound)
        operation = self.backend.xp.add if sign > 0 else self.backend.xp.subtract
        history = self.history + other.history
        # The sum goes to a new array, so that Ctrl-C finds y as it was.
        with np.errstate(over="ignore", invalid="ignore"):
            sums = [operation(y, theirs, out=self.backend.zeros(len(y), y.dtype)) for y in targets]
        if targets[0] is self.y:
            self.y, self.bound, self.history = sums[0], (self.bound + other.bound) * _SLACK, history
        else:
            self._commit(sums, other.bound, history)

    def _targets(self, growth: float) -> list[Array]:
        """Where to make a change that makes no measurement larger by more than `growth`.

        That is y itself, or near the limit a copy. Wrapped integers look like any others, so they
        get a second copy in float64, which is off by far less than the 2^64 of a wrap.
        """
        if (self.bound + growth) * _SLACK >= self.limit:
            self.bound = float(largest(self.y))
        if (self.bound + growth) * _SLACK < self.limit:
            return [self.y]
        dtypes = [np.int64, np.float64] if self.y.dtype == np.int64 else [self.y.dtype]
        return [self.backend.copy(self.y, dtype) for dtype in dtypes]

    def _commit(self, targets: list[Array], growth: float, history: History) -> None:
        """Keep a change that has been made in all of `_targets`, unless it overflowed."""
        y, bound = targets[0], (self.bound + growth) * _SLACK
        if y is not self.y:
            bound = largest(y)
            if not bound <= self.limit or any(largest(rough - y) > 2**62 for rough in targets[1:]):
                raise self._overflow()
        self.y, self.bound, self.history = y, float(bound), history

    def scale(self, factor: Any, divide: bool = False) -> None:
        """y *= factor, or y /= factor: an int for an int64 sketch, and otherwise a float."""
        xp, peak = self.backend.xp, largest(self.y)
        peak = peak / abs(factor) if divide else peak * abs(factor)
        if peak > self.limit:
            raise self._overflow()
        wide = np.int64(factor) if self.y.dtype == np.int64 else np.float64(factor)
        y = (xp.divide if divide else xp.multiply)(
            self.y, wide, out=self.backend.zeros(len(self.y), self.y.dtype)
        )
        self.y, self.bound, self.history = (
            y,
            float(peak),
            self.history.scaled(float(factor), divide),
        )

    def _overflow(self) -> OverflowError:
        advice = "scale the values down" + (
            "" if self.plan.dtype == "float64" else " or use float64"
        )
        return OverflowError(
            f"this would overflow {self.plan.dtype}: a measurement would pass ±{show(self.limit)}. "
            f"The sketch is unchanged; {advice}"
        )
