"""The arguments of `update` and `update_dense`, checked and encoded in batches of bounded size."""

import abc
import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._backends import Backend, to_host
from .._keys import KeyCodec, key_codec, ragged_codec
from .._keys.integers import IndexCodec
from .._keys.ragged import Ragged, RaggedCodec
from .._matrix import blocks_of
from .._matrix.spelling import Spelled, spell
from .._plan import Plan
from .._schemes import scheme_of
from .._support.checks import integer, show
from .._support.columns import BadItem, as_column, is_device, namespace
from .._support.types import Array
from .._support.values import Tally, checked


class Batch(NamedTuple):
    """Checked keys and values, few enough for one call into the backend."""

    words: Array  #: or `Spelled`
    values: Array  #: one for each key, or one for all
    tally: Tally
    repeats: bool = True

    @property
    def mass(self) -> float:
        """The most that it can add to a cell. All the chunks of a key may share one."""
        return self.tally.mass * (
            max(1, self.words.longest) if isinstance(self.words, Spelled) else 1
        )


@contextlib.contextmanager
def _counting_from(start: int) -> Iterator[None]:
    """Report a bad element's position in the whole column, not in its slice."""
    try:
        yield
    except BadItem as error:
        raise type(error)(error.problem, error.position + start) from None


class Intake:
    """What a plan and a backend ask of their input."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan, self.backend, self.integral = plan, backend, plan.dtype == "int64"
        self.codec: KeyCodec | RaggedCodec
        if scheme_of(plan).spells(plan):
            self.codec, width = ragged_codec(plan.keys, plan.n), 5 + min(plan.key_bits // 16, 128)
        else:
            self.codec = key_codec(plan.keys, plan.n)
            width = self.codec.width
        by_work = backend.batch_cells // plan.cells_per_key
        self.size = max(1, min(by_work, backend.batch_words // (width + 3)))

    def encode(self, keys: Any) -> Array:
        """The words of a batch of keys."""
        words = self.codec.encode(keys)
        return spell(blocks_of(self.plan)[-1], words) if isinstance(words, Ragged) else words

    def slice(self, column: Any, start: int) -> Any:
        """One batch of a column. If that is on a GPU, it is brought to the sketch's device."""
        part = column[start : start + self.size]
        return self.backend.take(part) if is_device(part) else part

    def words(self, column: Any) -> Iterator[Array]:
        """The words of a column of keys, a batch at a time; always at least one batch."""
        for start in range(0, max(1, len(column)), self.size):
            with _counting_from(start):
                words = self.encode(self.slice(column, start))
            yield words

    def all_words(self, keys: Any) -> Array:
        """The words of a user's keys together, on the sketch's device unless they are spelled."""
        parts = list(self.words(self.codec.column(keys)[0]))
        if isinstance(parts[0], Spelled):
            return Spelled.union(parts)
        return self.backend.xp.concatenate([self.backend.take(part) for part in parts])

    def span(self, start: int, count: int, xp: Any) -> Array:
        """The words of consecutive index keys."""
        words = IndexCodec(self.plan.n).span(start, count, xp)
        if isinstance(self.codec, KeyCodec):
            return words
        keys = Ragged.of(to_host(words).tobytes(), np.full(count, 8 * words.shape[1]))
        return spell(blocks_of(self.plan)[-1], keys)


class Updates(abc.ABC):
    """One call's input as columns. Any batch of it can be asked for, more than once."""

    def __init__(self, intake: Intake, count: int) -> None:
        self.intake, self.starts = intake, range(0, count, intake.size)

    @abc.abstractmethod
    def batch(self, start: int) -> Batch:
        """The batch at one of `starts`. Raises a `BadItem` for its first bad key or value."""


class Pairs(Updates):
    """Keys, with a value for each or one for all."""

    def __init__(self, intake: Intake, keys: Any, values: Any) -> None:
        self._keys, _ = intake.codec.column(keys)
        self._values, single = as_column(values, "values")
        super().__init__(intake, len(self._keys))
        self._shared = None
        if single:
            value = to_host(self._values) if is_device(self._values) else self._values
            self._shared = checked(value, intake.integral, max(1, len(self._keys)))
        elif len(self._values) != len(self._keys):
            raise ValueError(
                f"keys and values differ in length: {len(self._keys):,} keys, "
                f"{len(self._values):,} values"
            )

    def batch(self, start: int) -> Batch:
        intake = self.intake
        with _counting_from(start):
            words = intake.encode(intake.slice(self._keys, start))
            if self._shared is None:
                return Batch(words, *checked(intake.slice(self._values, start), intake.integral))
        value, tally = self._shared
        return Batch(words, value, tally._replace(mass=abs(float(value[0])) * len(words)))


class Dense(Updates):
    """A vector whose entries go to consecutive indices. Batches leave out most of its zeros."""

    def __init__(self, intake: Intake, x: Any, offset: object) -> None:
        plan = intake.plan
        if plan.keys != "index":
            raise TypeError(f"update_dense needs keys='index'; this sketch has {plan.keys} keys")
        self._column, single = as_column(x, "x", flatten=True)
        if single:
            raise ValueError(f"x must be an array, one-dimensional or more; got {show(x)}")
        self._offset = integer("offset", offset, 0, plan.n)
        if self._offset + len(self._column) > plan.n:
            raise ValueError(
                f"x has {len(self._column):,} entries from offset {show(self._offset)}, which is "
                f"out of range for n = {show(plan.n)}"
            )
        super().__init__(intake, len(self._column))

    def batch(self, start: int) -> Batch:
        with _counting_from(start):
            values, tally = checked(self.intake.slice(self._column, start), self.intake.integral)
        if not tally.mass:
            values = values[:0]
        words = self.intake.span(self._offset + start, len(values), namespace(values))
        if isinstance(words, np.ndarray):  # a GPU skips zeros in its kernel
            nonzero = values != 0
            if np.count_nonzero(nonzero) < 0.8 * len(values):
                index = np.flatnonzero(nonzero)
                words, values = words.take(index, axis=0), values.take(index)
        return Batch(words, values, tally, repeats=False)
