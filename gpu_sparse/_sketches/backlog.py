"""All that a sketch has accepted and not yet added to y.

Small batches go into an inbox. When that is full they go to y, or in `lean` to a stager, which
keeps its tables between calls. Every read of y flushes both.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import extension
from .._base.locks import uninterrupted
from .._base.types import Host
from .._columns.inbox import Capacity, Inbox, Outcome, tally_of
from .._columns.keys.codec import KeyCodec
from .._core.backends.protocol import Stager
from .._core.phi import Phi
from .measurements import Measurements
from .queue import Queue
from .updates import Batch, Encoded, Pairs

_MOST_ROWS = 2**18


def _capacity(phi: Phi) -> Capacity:
    """What an inbox may hold if its rows go straight to y, which copies them a few times."""
    size = phi.plan.nbytes // 6 + 96_000
    codec = phi.codec
    key_bytes = 8 * codec.width if isinstance(codec, KeyCodec) else 8 + phi.mean_key_bytes
    rows = min(size // (key_bytes + 8), phi.batch_rows, _MOST_ROWS)
    return Capacity(max(rows, 1), size)


class Backlog:
    """The caller holds the sketch's lock, except to `push`."""

    def __init__(self, y: Measurements) -> None:
        phi = y.phi
        self._y = y
        self._singles = Queue(phi)
        self._staging = phi.staging()
        self._stager: Stager | None = None
        self.inbox: Inbox | None = None
        #: Takes plain keys and values, of one row or many. It needs no lock.
        self.push: Callable[[Any, Any], Outcome] = self._singles.push
        if extension.native and phi.backend.kind != "numpy":
            real = _capacity(phi)
            whole = Capacity(self._staging.rows, self._staging.key_bytes) if self._staging else real
            tuples = isinstance(phi.plan.keys, tuple)
            self.inbox = Inbox(phi.codec, tuples, phi.integral, whole, real)
            self.push = self.inbox.push
        self.open()

    def push_single(self, key: object, value: object) -> Outcome:
        """Take one update that `push` does not know, such as a pair of NumPy's scalars."""
        return self._singles.push(key, value)

    def encoded_push(self, updates: Pairs) -> Callable[[], Outcome] | None:
        """A function that pushes these updates, if they are few. Raises if any is bad."""
        inbox = self.inbox
        if inbox is None or not updates.on_host or updates.count > inbox.most_rows:
            return None
        encoded = updates.encoded()
        return functools.partial(inbox.push_encoded, *encoded) if encoded else None

    def open(self) -> None:
        """Take updates that leave half the room below overflow, so that no flush can fail."""
        room = (self._y.limit - self._y.bound) / 2
        self._singles.allow(room)
        if self.inbox is not None:
            self.inbox.open(room - (self._stager.weight.mass if self._stager else 0))

    def close(self) -> None:
        """Take no updates."""
        self._singles.allow(None)
        if self.inbox is not None:
            self.inbox.close()

    def make_room(self) -> None:
        """Empty the inbox and the single updates. The stager may keep what it has."""
        self._singles.empty_into(self._y)
        if self.inbox and not self._stage(self.inbox):
            self._flush_stager()
            self._measure(self.inbox)

    def flush(self) -> None:
        """Add everything to y, and free the memory that it took."""
        self.make_room()
        self._flush_stager()
        if self.inbox is not None:
            self.inbox.release()

    def _stage(self, inbox: Inbox) -> bool:
        """Move the inbox's rows to the stager, unless they do not suit it or are too few to pay."""
        staging, weight = self._staging, inbox.native.weight
        if staging is None or inbox.native.real or weight.mass > staging.most_mass:
            return False
        if self._stager and self._stager.weight.mass + weight.mass > staging.most_mass:
            self._flush_stager()
        if self._stager is None:
            if len(inbox) < staging.least_rows:
                return False
            self._stager = staging.make()
        self._stager.take(inbox.native)
        return True

    def _flush_stager(self) -> None:
        if self._stager is not None:
            with uninterrupted():
                self._y.add_staged(self._stager, tally_of(self._stager.weight))
                self._stager = None

    def _measure(self, inbox: Inbox) -> None:
        """Add the inbox's rows straight to y."""
        phi = self._y.phi
        keys, values = inbox.contents()
        as_given = phi.integral or phi.kernels.takes_integers
        kept: Host = values if as_given else values.astype(np.float64, copy=False)
        batch = Batch(keys, kept, tally_of(inbox.native.weight))
        with uninterrupted():
            self._y.add_accepted(Encoded(phi, batch))
            inbox.release()
