"""All that a sketch has accepted and not yet added to y.

Small batches go into an inbox. When that is full they go to y, or in `lean` to a stager, which
keeps its tables between calls. A GPU's own small batches gather on it. Every read of y flushes all.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import extension
from .._base.locks import uninterrupted
from .._base.types import Host
from .._columns.inbox import Capacity, Inbox, Outcome, tally_of
from .._columns.keys.encoded import EncodedKeys, width_of
from .._core.backends.device_columns import DeviceColumns
from .._core.backends.protocol import Stager
from .._core.phi import Phi
from .device_inbox import DeviceInbox
from .measurements import Measurements
from .queue import Queue
from .updates import Batch, Encoded, Pairs, Updates

_MOST_ROWS = 2**18


def _capacity(phi: Phi) -> Capacity:
    """What an inbox may hold if its rows go straight to y, which copies them a few times."""
    size = phi.plan.nbytes // 6 + 96_000
    key_bytes = 8 * width_of(phi.codec) or 8 + phi.mean_key_bytes
    rows = max(1, min(size // (key_bytes + 8), phi.batch_rows, _MOST_ROWS))
    return Capacity(rows, size, enough=rows)


class Intake(abc.ABC):
    """The ways in for small updates. The caller holds the owner's lock, except to push."""

    def __init__(
        self, phi: Phi, absorb: Callable[[Updates], object], whole: Capacity, real: Capacity
    ) -> None:
        """Single updates that wait as Python's objects are given to `absorb`."""
        self._singles = Queue(phi, absorb)
        self.inbox: Inbox | None = None
        #: Takes plain keys and values, of one row or many.
        self.push: Callable[[Any, Any], Outcome] = self._singles.push
        if extension.native and phi.backend.kind != "numpy":
            tuples = isinstance(phi.plan.keys, tuple)
            self.inbox = Inbox(phi.codec, tuples, phi.integral, whole, real)
            self.push = self.inbox.push

    @abc.abstractmethod
    def _headroom(self) -> float:
        """How much can be added to one measurement before it overflows."""

    @abc.abstractmethod
    def _empty(self, inbox: Inbox) -> None:
        """Move on the rows of an inbox that has some."""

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

    def gather(self, columns: DeviceColumns) -> bool:
        """Take a GPU's rows if they are few, and sure to be good. It must be closed."""
        return False

    def open(self) -> None:
        """Take updates that use at most half the headroom, so that no flush can fail."""
        room = self._headroom() / 2
        self._singles.allow(room)
        if self.inbox is not None:
            self.inbox.open(room)

    def close(self) -> None:
        """Take no updates."""
        self._singles.allow(None)
        if self.inbox is not None:
            self.inbox.close()

    def make_room(self) -> None:
        """Empty the inbox and the single updates. They must be closed."""
        if self.inbox:
            self._empty(self.inbox)
        self._singles.empty()

    def flush(self) -> None:
        """Bring the owner up to date, and free the memory that waiting took."""
        self.make_room()
        if self.inbox is not None:
            self.inbox.release()


class Backlog(Intake):
    """The intake of a linear sketch."""

    def __init__(self, y: Measurements) -> None:
        self._y = y
        self._staging = y.phi.staging()
        self._stager: Stager | None = None
        self._on_device: DeviceInbox | None = None
        whole = real = _capacity(y.phi)
        if self._staging:
            whole = Capacity(self._staging.rows, self._staging.key_bytes, self._staging.rows)
        super().__init__(y.phi, y.absorb, whole, real)
        self._whole_rows, self._real_rows = whole.rows, real.rows

    def _headroom(self) -> float:
        staged = self._stager.weight.mass if self._stager else 0.0
        gathered = self._on_device.mass if self._on_device else 0.0
        return self._y.limit - self._y.bound - staged - gathered

    def gather(self, columns: DeviceColumns) -> bool:
        y = self._y
        if not DeviceInbox.is_for(y.phi, columns):
            return False
        self.make_room()  # rows on the host may have taken all the headroom
        if self._on_device and not self._on_device.has_room(columns, (y.limit - y.bound) / 2):
            self._flush_device()
        self._on_device = self._on_device or DeviceInbox(y.phi, columns)
        return self._on_device.push(columns, (y.limit - y.bound) / 2)

    def _flush_device(self) -> None:
        if self._on_device:
            rows = self._on_device.contents()
            with uninterrupted():
                if rows:
                    self._y.add_accepted(rows)
                self._on_device = None

    def flush(self) -> None:
        super().flush()
        self._flush_stager()
        self._flush_device()

    def add_some(self, keys: EncodedKeys, values: Host) -> int:
        """Take the first rows of some that cannot overflow, and say how many. It must be closed."""
        if self.inbox is not None:
            most_rows = self._whole_rows if values.dtype.kind == "i" else self._real_rows
            for _ in range(2):
                rows = slice(max(most_rows - len(self.inbox), 0))
                self.open()
                outcome = self.inbox.push_encoded(keys[rows], values[rows])
                self.close()
                if outcome:
                    return len(values[rows])
                self.make_room()
        self._y.absorb(Encoded.of(self._y.phi, keys, values))
        return len(values)

    def _empty(self, inbox: Inbox) -> None:
        if not self._stage(inbox):
            self._flush_stager()
            self._measure(inbox)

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
        if not (phi.integral or phi.kernels.takes_integers):
            values = values.astype(np.float64, copy=False)
        batch = Batch(keys, values, tally_of(inbox.native.weight))
        with uninterrupted():
            self._y.add_accepted(Encoded(phi, batch))
            inbox.release()
