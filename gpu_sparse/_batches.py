"""The arguments of `update` and `update_dense`, checked and cut into batches of bounded size."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._backends import Backend, to_host
from ._checks import integer, show
from ._columns import BadItem, as_column, is_device, namespace
from ._keys import key_codec
from ._keys.integers import IndexCodec
from ._plan import Plan
from ._store import Batch
from ._types import Array
from ._values import Tally, convert, has_integers, tally


@contextlib.contextmanager
def _counting_from(start: int) -> Iterator[None]:
    """Report a bad element's position in the whole column, not in its slice."""
    try:
        yield
    except BadItem as error:
        raise type(error)(error.problem, error.position + start) from None


class Batcher:
    """Cuts input for one plan and backend."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan, self.codec = plan, key_codec(plan.keys, plan.n)
        self._backend = backend
        self.integral = plan.dtype == "int64"
        by_work = backend.batch_cells // plan.cells_per_key
        self.size = max(1, min(by_work, backend.batch_words // (self.codec.width + 3)))

    def _slice(self, column: Any, start: int) -> Any:
        """One batch of a column. If that is on a GPU, it is brought to the sketch's device."""
        part = column[start : start + self.size]
        return self._backend.take(part) if is_device(part) else part

    def _values(self, column: Any, start: int, uses: int) -> tuple[Array, Tally]:
        """One batch of values, converted. A single value counts `uses` times."""
        part = self._slice(column, start)
        values = convert(part, self.integral)
        summary = tally(values)
        mass, least = summary.mass * (uses if len(values) == 1 else 1), summary.least
        if mass >= 2**24 and has_integers(part):
            least = min(least, 1.0)  # a count is exact only if its units survive the rounding
        return values, Tally(mass, least, summary.whole)

    def _starts(self, count: int, progress: bool) -> Iterator[int]:
        if not progress:
            yield from range(0, count, self.size)
            return
        from tqdm import tqdm

        with tqdm(total=count, unit="key", unit_scale=True) as bar:
            for start in range(0, count, self.size):
                yield start
                bar.update(min(self.size, count - start))

    def words(self, column: Any) -> Iterator[Array]:
        """The words of a column of keys, a batch at a time; always at least one batch."""
        for start in range(0, max(1, len(column)), self.size):
            with _counting_from(start):
                words = self.codec.encode(self._slice(column, start))
            yield words

    def columns(self, keys: Any, values: Any) -> tuple[Any, Any]:
        """Keys and values as columns. A single value stays single."""
        keys, _ = as_column(keys, "keys")
        values, single = as_column(values, "values")
        if single:
            values = to_host(values) if is_device(values) else values
            tally(convert(values, self.integral))
        elif len(values) != len(keys):
            raise ValueError(
                f"keys and values differ in length: {len(keys):,} keys, {len(values):,} values"
            )
        return keys, values

    def pairs(self, keys: Any, values: Any, progress: bool) -> Iterator[Batch]:
        """Batches of the result of `columns`."""
        for start in self._starts(len(keys), progress):
            with _counting_from(start):
                words = self.codec.encode(self._slice(keys, start))
                numbers, summary = self._values(values, start * (len(values) > 1), len(words))
            yield Batch(words, numbers, summary)

    def vector(self, x: Any, offset: object) -> tuple[Any, int]:
        """A dense vector as a column, and its checked offset."""
        if self.plan.keys != "index":
            raise TypeError(
                f"update_dense needs keys='index'; this sketch has {self.plan.keys} keys"
            )
        column, single = as_column(x, "x")
        if single:
            raise ValueError(f"x must be a one-dimensional array, got {show(x)}")
        start = integer("offset", offset, 0, self.plan.n)
        if start + len(column) > self.plan.n:
            raise ValueError(
                f"x has {len(column):,} entries from offset {show(start)}, which is out of range "
                f"for n = {show(self.plan.n)}"
            )
        return column, start

    def dense(self, column: Any, offset: int, progress: bool) -> Iterator[Batch]:
        """Batches of the result of `vector`, without most of its zeros."""
        assert isinstance(self.codec, IndexCodec)
        for start in self._starts(len(column), progress):
            with _counting_from(start):
                values, summary = self._values(column, start, 1)
            if not summary.mass:
                continue
            words = self.codec.span(offset + start, len(values), namespace(values))
            if isinstance(values, np.ndarray):  # a GPU skips zeros in its kernel
                nonzero = values != 0
                if np.count_nonzero(nonzero) < 0.8 * len(values):
                    index = np.flatnonzero(nonzero)
                    words, values = words.take(index, axis=0), values.take(index)
            yield Batch(words, values, summary, repeats=False)
