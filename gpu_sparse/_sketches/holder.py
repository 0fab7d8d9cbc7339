"""What `Sketch` and `TopK` share: the way in for updates, the lock, arithmetic and saving."""

import abc
import contextlib
import numbers
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from .._base.checks import choice, show
from .._base.locks import holding, new_lock
from .._base.types import Array, Host, SparseMatrix
from .._columns.inbox import Outcome
from .._columns.sparse import is_sparse
from .._columns.values import number
from .._core.plan import Plan, arguments
from . import saved
from .backlog import Intake
from .measurements import Measurements
from .placement import device_elsewhere, select
from .questions import Question, joined, warn_if_mixed
from .topk.counts import Counts
from .updates import Pairs, sparse_pairs

Store = TypeVar("Store", Measurements, Counts)


def is_fused(method: str) -> bool:
    """Whether a `method` argument asks for the fused kernels."""
    return choice("method", method, ("fused", "sparse")) == "fused"


def as_given(parts: Sequence[Host], single: bool) -> Any:
    """The answers for batches of keys as one array, or as one number for a `single` key."""
    return parts[0].item() if single else np.concatenate(parts)


class Holder(abc.ABC, Generic[Store]):
    """Holds a store of updates, with a backlog in front of it."""

    __array_ufunc__ = None  # NumPy then leaves `array + sketch` and `scalar * sketch` to us
    _questions: tuple[Question, ...] = ()  #: what it measured, if the command made it
    _by_store: ClassVar[dict[type, type["Holder[Any]"]]] = {}

    def __init_subclass__(cls, store: type | None = None) -> None:
        if store:
            Holder._by_store[store] = cls

    @abc.abstractmethod
    def _intake_for(self, store: Store) -> Intake: ...

    @abc.abstractmethod
    def _refusal(self, other: object) -> str:
        """Why something of another type cannot be added to this."""

    @classmethod
    def _around(cls, store: Store, questions: tuple[Question, ...] = ()) -> Self:
        holder = cls.__new__(cls)
        holder._attach(store)
        holder._questions = questions
        return holder

    def _attach(self, store: Store) -> None:
        self._store: Store = store
        self._phi = store.phi
        self._lock = new_lock()
        self._backlog = self._intake_for(store)
        self._backlog.open()
        self._push = self._backlog.push

    @contextlib.contextmanager
    def _closed(self) -> Iterator[Intake]:
        """The backlog, locked. It takes nothing until the block ends."""
        with self._lock, self._store.backend.session():
            try:
                self._backlog.close()
                self._store.keep_alive()
                yield self._backlog
            finally:
                self._backlog.open()

    @contextlib.contextmanager
    def _open(self) -> Iterator[Store]:
        """The store, locked and up to date."""
        with self._closed() as backlog:
            backlog.flush()
            yield self._store

    def _flush(self) -> None:
        """Bring the store up to date."""
        with self._closed() as backlog:
            backlog.flush()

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
        """Add each value, of any sign, to its key's total. Keys may repeat.

        Takes one key, or a list, array or column of them, with one value or one for each key.
        Index keys and their values may also come as one sparse vector, of SciPy or cupyx.
        Small batches are checked and copied at once, and measured together before the next read.
        In a `Sketch`, `method="sparse"` measures by sparse matrix products, not the fused kernel.
        """
        outcome = method == "fused" and not progress and self._push(keys, values)
        if outcome:
            return
        if is_sparse(keys):
            keys, values = self._pairs_of_vector(keys, values)
        keeps = method == "fused" and not progress
        if keeps and self._keep(keys, values, outcome):
            return
        updates = Pairs(self._phi, keys, values, is_fused(method) and self._store.fuses)
        if not updates.count:
            return
        if keeps and (push := self._backlog.encoded_push(updates)) and self._retried(push, push()):
            return
        if keeps and updates.device_columns:
            with self._closed() as backlog:
                if backlog.gather(updates.device_columns):
                    return
        with self._open() as store:
            store.absorb(updates, progress)

    def _pairs_of_vector(self, x: SparseMatrix, values: object) -> tuple[Array, Array]:
        if not (type(values) is int and values == 1):
            raise TypeError("a sparse vector holds its own values; scale it, and pass it alone")
        if sum(length > 1 for length in x.shape) > 1:
            raise ValueError(f"a sparse vector must have one row or column, got shape {x.shape}")
        return sparse_pairs(self.plan, x)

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

    def _retried(self, push: Callable[[], Outcome], outcome: Outcome) -> bool:
        """Whether a push has been taken: by its `outcome`, or after making room for it."""
        if outcome is not None:
            return outcome
        with self._closed() as backlog:
            backlog.make_room()
        return bool(push())

    def copy(self) -> Self:
        """An independent sketch with the same contents."""
        with self._open() as store:
            return self._around(store.copy(store.backend), self._questions)

    def empty_like(self) -> Self:
        """An empty sketch with the same arguments, on the same device."""
        return self._around(self._store.empty_like())

    def to(self, device: str) -> Self:
        """A copy of this sketch on another device."""
        backend = select(device, self.plan)
        with self._open() as store:
            return self._around(store.copy(backend), self._questions)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the sketch to a file. An existing file is replaced whole or not at all."""
        with self._open() as store:
            saved.save(saved.Contents(store, self._questions), path)

    def to_bytes(self) -> bytes:
        """What `save` would write."""
        with self._open() as store:
            return b"".join(saved.encode(store, self._questions))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self.to_bytes(), device_elsewhere(self._store.backend))

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Self:
        return self.copy()

    def _differences(self, other: Self) -> list[str]:
        """The arguments in which two sketches of one class differ, with both values."""
        ours, theirs = arguments(self.plan), arguments(other.plan)
        differing = [name for name in ours if ours[name] != theirs[name]]
        return [f"{name} ({show(ours[name])} and {show(theirs[name])})" for name in differing]

    def _addable(self, other: Any) -> Self:
        if not (isinstance(other, Holder) and type(other._store) is type(self._store)):
            raise TypeError(self._refusal(other))
        addable = cast(Self, other)
        if differences := self._differences(addable):
            raise ValueError(f"cannot combine sketches that differ in {', '.join(differences)}")
        return addable

    def _merge(self, other: Self, sign: int) -> Self:
        with holding(self._lock, other._lock), other._open() as theirs, self._open() as ours:
            questions = joined(self._questions, other._questions)
            if other._questions:
                warn_if_mixed(questions, stacklevel=4)  # first, as a warning may be an error
            ours.add(theirs, sign)
            self._questions = questions
        return self

    def __iadd__(self, other: Self) -> Self:
        return self._merge(self._addable(other), 1)

    def __isub__(self, other: Self) -> Self:
        return self._merge(self._addable(other), -1)

    def __add__(self, other: Self) -> Self:
        other = self._addable(other)
        return self.copy()._merge(other, 1)

    def __sub__(self, other: Self) -> Self:
        other = self._addable(other)
        return self.copy()._merge(other, -1)

    def __radd__(self, other: Any) -> Self:
        return self.copy() if type(other) is int and other == 0 else self + other  # for sum()

    def __rsub__(self, other: Any) -> Self:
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


def load(path: str | os.PathLike[str], device: str = "auto") -> Any:
    """Open a saved `Sketch` or `TopK`. Runs no code from it; a bad file raises `ValueError`."""
    store, questions = saved.load(path, device)
    return Holder._by_store[type(store)]._around(store, questions)


def from_bytes(data: bytes, device: str = "auto") -> Any:
    """The `Sketch` or `TopK` whose `to_bytes` gave these."""
    store, questions = saved.decode(data, device)
    return Holder._by_store[type(store)]._around(store, questions)


# Pickles name this function, so they must name it where it will always be.
from_bytes.__module__ = "gpu_sparse"
