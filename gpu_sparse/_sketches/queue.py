"""Single updates, checked at once and kept until there are enough to measure as a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import extension
from .._base.locks import uninterrupted
from .._columns.keys import KEY_TYPES
from .._core.phi import Phi
from .measurements import Measurements
from .updates import Pairs

_LENGTH = 2**15
_ROOM = 2**24  # a queued value is at most the room below overflow divided by this
_INTEGERS: tuple[type, ...] = (int, np.int64, np.int32)
_NUMBERS = (int, float, np.float64, np.float32, np.int64, np.int32)


class Queue:
    """Takes only updates that cannot fail. Each push is one step, so it needs no lock."""

    def __init__(self, phi: Phi) -> None:
        plan, self._phi, self._accepts = phi.plan, phi, phi.codec.accepts
        self._types = _INTEGERS if phi.integral else _NUMBERS
        self._items: list[Any] = []  # key, value, key, value, ...
        self._lowest, self._highest, self._signed = 1, 0, plan.keys == "int64"
        self._native: Any = None
        #: `push` in native code, for Python's own numbers alone.
        self.push_quickly: Callable[[Any, Any], bool] = lambda key, value: False
        if extension.native and isinstance(plan.keys, str) and KEY_TYPES[plan.keys].integers:
            largest = min(plan.n, 2**64) - 1
            self._native = extension.native.Queue(self._signed, not phi.integral, largest, _LENGTH)
            self.push_quickly = self._native.pusher()

    @property
    def full(self) -> bool:
        """Whether it is time to measure them."""
        return len(self._items) >= 2 * _LENGTH or len(self._native or ()) == _LENGTH

    def push(self, key: Any, value: Any) -> bool:
        """Keep an update, if it is one plain key with one plain value."""
        if (
            type(value) in self._types
            and self._lowest <= value <= self._highest
            and self._accepts(key)
        ):
            self._items.extend((key, value))
            return True
        return False

    def allow(self, room: float | None) -> None:
        """Take values that leave most of this room below overflow, or with `None` take none."""
        self._highest = -1 if room is None else int(min(room, 2**80)) // _ROOM
        self._lowest = -self._highest
        if self._native is not None:
            self._native.limit = self._highest

    def empty_into(self, y: Measurements) -> None:
        """Measure everything. The queue must be closed."""
        if self._native:
            keys, values = self._native.contents()
            keys = np.frombuffer(keys, np.int64 if self._signed else np.uint64)
            values = np.frombuffer(values, np.float64 if self._native.floats else np.int64)
            with uninterrupted():
                y.absorb(Pairs(self._phi, keys, values))
                self._native.clear()
        while self._items:
            end = min(len(self._items), 2 * self._phi.batch_rows)
            with uninterrupted():
                y.absorb(Pairs(self._phi, self._items[0:end:2], self._items[1:end:2]))
                del self._items[:end]
