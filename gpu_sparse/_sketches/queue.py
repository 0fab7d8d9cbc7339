"""Single updates that native code does not take, kept as Python's objects."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.locks import uninterrupted
from .._core.phi import Phi
from .updates import Pairs

_LENGTH = 2**12
_ROOM = 2**24  # a queued value is at most the room below overflow divided by this
_INTEGERS: tuple[type, ...] = (int, np.int64, np.int32)
_NUMBERS = (int, float, np.float64, np.float32, np.int64, np.int32)


class Queue:
    """Takes only updates that cannot fail. Each push is one step, so it needs no lock."""

    def __init__(self, phi: Phi, absorb: Callable[[Pairs], object]) -> None:
        self._phi = phi
        self._absorb = absorb
        self._accepts = phi.codec.accepts
        self._types = _INTEGERS if phi.integral else _NUMBERS
        self._items: list[object] = []  # key, value, key, value, ...
        self._highest = -1  # the largest size of a value that it takes

    def push(self, key: object, value: Any) -> bool | None:
        """Keep an update, if it is one plain key with one plain value. None if it is full."""
        if type(value) not in self._types or not -self._highest <= value <= self._highest:
            return False
        if not self._accepts(key):
            return False
        if len(self._items) >= 2 * _LENGTH:
            return None
        self._items.extend((key, value))
        return True

    def allow(self, room: float | None) -> None:
        """Take values that leave most of this room below overflow, or with `None` take none."""
        self._highest = -1 if room is None else int(min(room, 2**80)) // _ROOM

    def empty(self) -> None:
        """Measure everything. The queue must be closed."""
        while self._items:
            end = min(len(self._items), 2 * self._phi.batch_rows)
            with uninterrupted():
                self._absorb(Pairs(self._phi, self._items[0:end:2], self._items[1:end:2]))
                del self._items[:end]
