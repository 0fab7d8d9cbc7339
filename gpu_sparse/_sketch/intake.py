"""What a plan and a backend ask of their input, and the words of users' keys."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backends import Backend, to_host
from .._keys import KeyCodec, key_codec, ragged_codec
from .._keys.integers import IndexCodec
from .._keys.ragged import Ragged, RaggedCodec
from .._matrix import blocks_of
from .._matrix.spelling import Spelled, spell
from .._plan import Plan
from .._schemes import scheme_of
from .._support.columns import BadItem, is_device
from .._support.device_text import DeviceText
from .._support.types import Array


@contextlib.contextmanager
def counting_from(start: int) -> Iterator[None]:
    """Report a bad element's position in the whole column, not in its slice."""
    try:
        yield
    except BadItem as error:
        raise type(error)(error.problem, error.position + start) from None


class Intake:
    """The codec of a sketch's keys, and how many of them go into the backend at once."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan, self.backend, self.integral = plan, backend, plan.dtype == "int64"
        self.blocks = blocks_of(plan)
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
        return spell(self.blocks[-1], words) if isinstance(words, Ragged) else words

    def slice(self, column: Any, rows: slice) -> Any:
        """One batch of a column. Numbers on a GPU are brought to the sketch's device."""
        part = column[rows]
        if isinstance(part, DeviceText):
            return part.to_arrow()
        return self.backend.borrow(part) if is_device(part) else part

    def words(self, column: Any) -> Iterator[Array]:
        """The words of a column of keys, a batch at a time; always at least one batch."""
        for start in range(0, max(1, len(column)), self.size):
            with counting_from(start):
                words = self.encode(self.slice(column, slice(start, start + self.size)))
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
        return spell(self.blocks[-1], keys)
