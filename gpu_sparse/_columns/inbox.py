"""Small updates, checked at once and kept until there are enough to measure together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from .._base import extension
from .._base.types import Host
from .keys.codec import Codec
from .keys.encoded import from_buffers, width_of
from .keys.ragged import Ragged
from .unwrapping import is_frame, unwrapped
from .values import Tally

#: True if the rows were taken, False if they cannot be, and None if they may be once there is room.
Outcome = bool | None


class Capacity(NamedTuple):
    """How much an inbox holds."""

    rows: int
    key_bytes: int  #: of all its keys together, if they are byte strings
    enough: int  #: once it has rows, it is full if more would pass this many


class Weight(Protocol):
    """What native code knows of some updates."""

    mass: float
    least: float
    whole: bool
    has_integers: bool


def tally_of(weight: Weight) -> Tally:
    """The tally of some updates. Integers have a step of 1, as in `values.counted`."""
    counts_units = weight.has_integers and weight.mass >= 2**24
    return Tally(
        weight.mass, min(weight.least, 1.0) if counts_units else weight.least, weight.whole
    )


class Inbox:
    """A native buffer of encoded keys and their values; see `cuda_kernels/cpu/common/inbox.h`.

    Each push is one step under the GIL, and takes all of its rows or none, so it needs no lock.
    Whoever empties it must first close it.
    """

    def __init__(
        self, codec: Codec, tuples: bool, integral: bool, whole: Capacity, real: Capacity
    ) -> None:
        """It has one capacity while all its values are `whole`, and another once one is `real`."""
        self._width = width_of(codec)
        self._tuples = tuples
        self.most_rows = max(whole.rows, real.rows)
        self.native = extension.native.Inbox(codec.fields(), self._width, integral, whole, real)
        #: Takes keys and values that are lists, NumPy or Arrow arrays, or single items.
        self.push: Callable[[Any, Any], Outcome] = self.native.pusher(tuples)

    def __len__(self) -> int:
        return len(self.native)

    def unwrapped_push(self, keys: object, values: object) -> Callable[[], Outcome]:
        """A function that pushes the arrays within these, which may be of pandas or Polars."""
        if self._tuples or not (is_frame(keys) or type(keys) is tuple):
            keys = unwrapped(keys, self.most_rows)
        if not (is_frame(values) or type(values) is tuple):
            values = unwrapped(values, self.most_rows)
        return functools.partial(self.push, keys, values)

    def push_encoded(self, keys: Host | Ragged, values: object) -> Outcome:
        """Take keys that the codec has encoded."""
        if isinstance(keys, Ragged):
            return cast(Outcome, self.native.push_strings(keys.offsets, keys.data, values))
        return cast(Outcome, self.native.push_limbs(keys, values))

    def open(self, room: float) -> None:
        """Take rows until they could add `room` to one measurement."""
        self.native.room = max(room, 0.0)

    def close(self) -> None:
        """Take no rows."""
        self.native.room = -1.0

    def contents(self) -> tuple[Host | Ragged, Host]:
        """A copy of its keys, and of their values: float64 if any is real, and otherwise int64."""
        keys, data, values = self.native.contents()
        values = np.frombuffer(values, np.float64 if self.native.real else np.int64)
        return from_buffers(self._width, keys, data), values

    def release(self) -> None:
        """Forget its rows, and free their memory."""
        self.native.release()
