"""`Sketch`: the linear sketch y = Φx, with its locks and its arithmetic."""

import contextlib
import dataclasses
import numbers
import os
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from .._base.checks import choice, integer, show
from .._base.locks import holding, new_lock
from .._columns.inbox import Outcome
from .._columns.keys import KeyNames
from .._columns.values import number
from .._core.decode import Recovery
from .._core.plan import Plan, Tuning
from .._schemes import planner
from . import saved
from .backlog import Backlog
from .measurements import Measurements
from .operator import linear_operator
from .placement import device_elsewhere, select
from .updates import Dense, Pairs


def _is_fused(method: str) -> bool:
    return choice("method", method, ("fused", "sparse")) == "fused"


class Sketch:
    """A linear sketch y = Φx of a vector x, from which its largest entries can be recovered.

    `recover` aims at ‖x̂ - x‖₁ ≤ (1 + eps)·‖x - x_k‖₁, where x_k is the k largest entries of x.
    Only scheme="proved" guarantees that for every x. The others meet it in tests on data that does
    not depend on the seed, and someone who knows the seed can break the default; see
    docs/guarantees.md. Past its capacity a sketch lists fewer keys and says so. A call that raises
    leaves it as it was. Threads may share one.

    Args:
        k: how many heavy keys to size it for.
        n: for index keys, the size of the key space, up to 2**512.
        eps: the ε of the bound, from 0.02 to 1.
        keys: "index", "int64", "uint8", "uint16", "uint32", "ipv4", "ip", "text" or "bytes"; or a
            tuple of them, such as ("ipv4", "ipv4", "uint16", "uint16", "uint8") for flows.
        key_bytes: the longest text or bytes key, or in `lean` their average; 32 by default.
        scheme: "lean", "robust", "proved", "expander", "compact", "scan" or "paper". Choose "lean"
            unless docs/choosing.md gives you a reason; the default is kept for old files.
        seed: chooses Φ. Only sketches with the same arguments, `device` aside, can be added.
        dtype: "float64", "float32" or "int64". int64 is exact, and raises before it would wrap.
        device: "auto", "cuda", "cuda:N", "cpu" or "numpy".
        layout: the version of Φ. The default never changes.
        tuning: sizes that override the planner's.
        rows: in `lean` and `scan`, the most rows that it may have, in place of what k asks for.
    """

    __array_ufunc__ = None  # NumPy then leaves `array + sketch` and `scalar * sketch` to us

    def __init__(
        self,
        k: int,
        n: int = 2**64,
        eps: float = 0.5,
        keys: KeyNames = "index",
        key_bytes: int | None = None,
        scheme: str = "expander",
        seed: int = 0,
        dtype: Any = "float64",
        device: str = "auto",
        *,
        layout: int = 1,
        tuning: Tuning | None = None,
        rows: int | None = None,
    ) -> None:
        plan = planner.plan(
            k, n, eps, keys, key_bytes, scheme, seed, dtype, layout=layout, tuning=tuning, rows=rows
        )
        self._attach(Measurements.empty(plan, select(device, plan)))

    @classmethod
    def from_plan(cls, plan: Plan, device: str = "auto") -> Self:
        """An empty sketch with this plan."""
        if not isinstance(plan, Plan):
            raise TypeError(f"plan must come from gpu_sparse.plan, got {show(plan)}")
        return cls._around(Measurements.empty(plan, select(device, plan)))

    @classmethod
    def _around(cls, store: Measurements) -> Self:
        sketch = cls.__new__(cls)
        sketch._attach(store)
        return sketch

    def _attach(self, store: Measurements) -> None:
        self._store = store
        self._phi = store.phi
        self._lock = new_lock()
        self._backlog = Backlog(store)
        self._push = self._backlog.push

    @contextlib.contextmanager
    def _closed(self) -> Iterator[Backlog]:
        """The backlog, locked. It takes nothing until the block ends."""
        with self._lock, self._store.backend.session():
            try:
                self._backlog.close()
                self._store.backend.keep(self._store.y)
                yield self._backlog
            finally:
                self._backlog.open()

    @contextlib.contextmanager
    def _open(self) -> Iterator[Measurements]:
        """The measurements, locked and up to date."""
        with self._closed() as backlog:
            backlog.flush()
            yield self._store

    def _flush(self) -> None:
        """Bring y up to date."""
        with self._closed() as backlog:
            backlog.flush()

    def _retried(self, push: Callable[[], Outcome], outcome: Outcome) -> bool:
        """Whether a push has been taken: by its `outcome`, or after making room for it."""
        if outcome is not None:
            return outcome
        with self._closed() as backlog:
            backlog.make_room()
        return bool(push())

    @property
    def plan(self) -> Plan:
        """The arguments of this sketch and the sizes derived from them."""
        return self._store.plan

    @property
    def device(self) -> str:
        """Where the sketch is: "cuda:N", "cpu" or "numpy"."""
        return self._store.backend.device

    def update(
        self, keys: Any, values: Any = 1, *, method: str = "fused", progress: bool = False
    ) -> None:
        """Add each value, of any sign, to its key's entry of x. Keys may repeat.

        Takes one key, or a list, array or column of them, with one value or one for each key.
        Small batches are checked and copied at once, and measured together before the next read.
        `method="sparse"` measures by sparse matrix products instead of the fused kernel.
        """
        outcome = method == "fused" and not progress and self._push(keys, values)
        if outcome:
            return
        keeps = method == "fused" and not progress
        if keeps and self._keep(keys, values, outcome):
            return
        updates = Pairs(self._phi, keys, values, _is_fused(method))
        if not updates.count:
            return
        if keeps and (push := self._backlog.encoded_push(updates)) and self._retried(push, push()):
            return
        with self._open() as store:
            store.absorb(updates, progress)

    def _keep(self, keys: object, values: object, outcome: Outcome) -> bool:
        """Try the other ways into the backlog, for updates whose push had this `outcome`."""
        backlog = self._backlog
        if outcome is None:
            return self._retried(lambda: backlog.push(keys, values), outcome)
        if (outcome := backlog.push_single(keys, values)) is not False:
            return self._retried(lambda: backlog.push_single(keys, values), outcome)
        if backlog.inbox is None:
            return False
        push = backlog.inbox.unwrapped_push(keys, values)
        return self._retried(push, push())

    def update_dense(
        self, x: Any, offset: int = 0, *, method: str = "fused", progress: bool = False
    ) -> None:
        """Add entry j of an array of any shape, in C order, at index offset + j.

        A memmap is read a piece at a time.
        """
        updates = Dense(self._phi, x, offset, _is_fused(method))
        with self._open() as store:
            store.absorb(updates, progress)

    def recover(
        self, k: int | None = None, shortcuts: bool = True, *, fill: bool = False
    ) -> Recovery:
        """The k largest entries of x, by default the plan's k. The sketch is left as it was.

        With `shortcuts=False`, every cluster goes to the Parvaresh-Vardy list decoder, and every
        round reads every repetition. With `fill=True`, `scan` makes the list up to k with its best
        estimates, however noisy, and marks those in `filled`.
        """
        k = self.plan.k if k is None else integer("k", k, 0, 2**63)
        with self._open() as store:
            y = store.backend.copy(store.y, np.int64 if self._phi.integral else np.float64)
            precision = store.rounding.precision(self.plan.dtype)
        with store.backend.session():
            return self._phi.recover(y, precision, k, shortcuts, fill)

    def estimate(self, keys: Any) -> Any:
        """Estimates of x at these keys, as a host array, or as one number for one key."""
        column, single = self._phi.codec.column(keys)
        with self._open() as store:
            whole = store.rounding.precision(self.plan.dtype).whole
            parts = [self._phi.estimate(store.y, part, whole) for part in self._phi.batches(column)]
        return parts[0].item() if single else np.concatenate(parts)

    @property
    def measurements(self) -> Any:
        """A copy of y, flat, on the sketch's device."""
        with self._open() as store:
            return store.backend.copy(store.y, store.y.dtype)

    def with_measurements(self, y: Any) -> Self:
        """A sketch with the same Φ and a copy of these measurements, which may be noisy."""
        return self._around(Measurements.holding(self.plan, self._store.backend, y))

    def matrix(self, keys: Any) -> Any:
        """Φ[:, keys] in CSC form: SciPy's on the host, and cupyx's on a GPU.

        Its dtype is the sketch's, except that cupyx has no int64 and gets float64.
        """
        backend, plan = self._store.backend, self.plan
        dtype = "float64" if plan.dtype == "int64" and backend.xp is not np else plan.dtype
        with backend.session():
            return self._phi.columns(self._phi.encode_all(keys), dtype)

    def operator(self, keys: Any = None) -> Any:
        """Φ, or Φ[:, keys], as a float64 `LinearOperator` with its adjoint, in bounded memory.

        It is SciPy's on the host and cupyx's on a GPU. Without `keys` it needs index keys.
        """
        return linear_operator(self._phi, keys)

    def copy(self) -> Self:
        """An independent sketch with the same contents."""
        with self._open() as store:
            return self._around(store.copy(store.backend))

    def empty_like(self) -> Self:
        """An empty sketch with the same Φ, on the same device."""
        return self._around(Measurements.empty(self.plan, self._store.backend))

    def to(self, device: str) -> Self:
        """A copy of this sketch on another device."""
        backend = select(device, self.plan)
        with self._open() as store:
            return self._around(store.copy(backend))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sketch to a file. An existing file is replaced whole or not at all."""
        with self._open() as store:
            saved.save(store, path)

    def to_bytes(self) -> bytes:
        """What `save` would write."""
        with self._open() as store:
            return b"".join(saved.encode(store))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self.to_bytes(), device_elsewhere(self._store.backend))

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def __sizeof__(self) -> int:
        return self.plan.nbytes

    def __repr__(self) -> str:
        return f"<Sketch on {self.device} with {repr(self.plan)[1:-1].removeprefix('Plan ')}>"

    def _addable(self, other: object) -> "Sketch":
        if not isinstance(other, Sketch):
            raise TypeError(
                f"only a sketch can be added to or subtracted from a sketch, got "
                f"{type(other).__name__}. Use s.update_dense(x) for a vector, "
                "s.update(keys, values) for updates, or s.with_measurements(y) for measurements"
            )
        differences = [
            f"{f.name} ({show(getattr(self.plan, f.name))} and {show(getattr(other.plan, f.name))})"
            for f in dataclasses.fields(Plan)
            if f.name != "stages" and getattr(self.plan, f.name) != getattr(other.plan, f.name)
        ]
        if differences:
            raise ValueError(f"cannot combine sketches that differ in {', '.join(differences)}")
        return other

    def _merge(self, other: "Sketch", sign: int) -> Self:
        with holding(self._lock, other._lock), other._open() as theirs, self._open() as ours:
            ours.add(theirs, sign)
        return self

    def __iadd__(self, other: "Sketch") -> Self:
        return self._merge(self._addable(other), 1)

    def __isub__(self, other: "Sketch") -> Self:
        return self._merge(self._addable(other), -1)

    def __add__(self, other: "Sketch") -> Self:
        other = self._addable(other)
        return self.copy()._merge(other, 1)

    def __sub__(self, other: "Sketch") -> Self:
        other = self._addable(other)
        return self.copy()._merge(other, -1)

    def __radd__(self, other: Any) -> Self:
        return self.copy() if type(other) is int and other == 0 else self + other  # for sum()

    def __rsub__(self, other: Any) -> "Sketch":
        return self._addable(other) - self

    def __imul__(self, factor: float) -> Self:
        if not isinstance(factor, numbers.Real):
            raise TypeError(f"a sketch can only be multiplied by a number, got {show(factor)}")
        checked = number(factor, self._phi.integral, None)
        with self._open() as store:
            store.scale(checked)
        return self

    def __mul__(self, factor: float) -> Self:
        return self.copy().__imul__(factor)

    __rmul__ = __mul__

    def __itruediv__(self, divisor: float) -> Self:
        if self._phi.integral:
            raise TypeError(
                "an int64 sketch holds whole numbers and cannot be divided; use float64"
            )
        if not isinstance(divisor, numbers.Real):
            raise TypeError(f"a sketch can only be divided by a number, got {show(divisor)}")
        if not (checked := number(divisor, False, None)):
            raise ZeroDivisionError("a sketch cannot be divided by zero")
        with self._open() as store:
            store.scale(checked, divide=True)
        return self

    def __truediv__(self, divisor: float) -> Self:
        return self.copy().__itruediv__(divisor)

    def __neg__(self) -> Self:
        return self * -1


def load(path: str | os.PathLike[str], device: str = "auto") -> Sketch:
    """Open a saved sketch. Runs no code from the file; a bad file raises `ValueError`."""
    return Sketch._around(saved.load(path, device))


def from_bytes(data: bytes, device: str = "auto") -> Sketch:
    """The sketch that `Sketch.to_bytes` gave."""
    return Sketch._around(saved.decode(data, device))


# Pickles name this function, so they must name it where it will always be.
from_bytes.__module__ = "gpu_sparse"
