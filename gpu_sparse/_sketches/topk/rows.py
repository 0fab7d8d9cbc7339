"""Rows that have been checked for a `TopK`, and can be kept, sorted and added later."""

from collections.abc import Sequence, Sized
from typing import NamedTuple, cast

import numpy as np

from ..._base.types import Host
from ..._columns.columns import is_arrow, is_device
from ..._columns.inbox import Capacity, Inbox
from ..._columns.keys import encoded
from ..._columns.keys.encoded import EncodedKeys
from ..._core.backends import to_host
from ..measurements import SLACK, overflow
from ..top_k import TopK
from ..updates import Encoded, Pairs

_INBOX_ROWS = 2**17


def count_of(top_k: TopK, keys: object) -> int:
    """How many keys these are."""
    column = keys[0] if type(keys) is tuple and keys and type(top_k.plan.keys) is tuple else keys
    if (type(column) is np.ndarray and column.ndim == 1) or is_arrow(column):
        return len(cast(Sized, column))
    return len(top_k._phi.codec.column(keys)[0])


def row_inbox(top_k: TopK) -> Inbox | None:
    """An inbox that checks and keeps plain rows as the `TopK`'s own does, if that has one."""
    if top_k._backlog.inbox is None:
        return None
    phi = top_k._phi
    capacity = Capacity(_INBOX_ROWS, _INBOX_ROWS * min(phi.mean_key_bytes, 64), _INBOX_ROWS)
    inbox = Inbox(phi.codec, isinstance(phi.plan.keys, tuple), phi.integral, capacity, capacity)
    inbox.open(min(top_k._store.limit / 2, 2.0**52))  # so that no integer in it is rounded
    return inbox


class CheckedRows(NamedTuple):
    """Encoded keys on the host, and a value for each."""

    keys: EncodedKeys
    values: Host
    lost: Host | None  #: what each value lost, where an integer was too large for a float

    @classmethod
    def of(cls, top_k: TopK, keys: object, values: object) -> "CheckedRows":
        """A copy of the arguments of an `update`, of one row or more. Raises as that would."""
        store = top_k._store
        parts = []
        with store.backend.session():
            pairs = Pairs(store.phi, keys, values, fused=False)
            for rows in pairs.cuts:
                batch = pairs.batch(rows)
                if not batch.tally.mass * SLACK < store.limit:
                    raise overflow(store.plan.dtype, "the sizes of the totals together")
                count = len(batch.keys)
                given = to_host(batch.values)
                lost = pairs.rounded_off(rows, given) if batch.tally.mass >= 2**53 else None
                own = to_host(batch.keys) if is_device(batch.keys) else batch.keys
                each = np.broadcast_to(given, count)
                parts.append(cls(own, each, None if lost is None else np.broadcast_to(lost, count)))
        return cls.joined(parts)

    @classmethod
    def of_inbox(cls, inbox: Inbox) -> "CheckedRows":
        """A copy of the rows in a `row_inbox`."""
        return cls(*inbox.contents(), None)

    @classmethod
    def joined(cls, parts: Sequence["CheckedRows"]) -> "CheckedRows":
        """A copy of several, as one."""
        keys = encoded.concatenated([part.keys for part in parts])
        values = np.concatenate([part.values for part in parts])  # integers here fit a float
        if all(part.lost is None for part in parts):
            return cls(keys, values, None)
        lost = [np.zeros(len(part.keys)) if part.lost is None else part.lost for part in parts]
        return cls(keys, values, np.concatenate(lost))

    @property
    def nbytes(self) -> int:
        """About how much memory they take."""
        return self.values.nbytes + sum(part.nbytes for part in encoded.as_buffers(self.keys))

    def take(self, rows: Host) -> "CheckedRows":
        """A copy of the rows with these numbers."""
        lost = None if self.lost is None else self.lost[rows]
        return CheckedRows(encoded.selected(self.keys, rows), self.values[rows], lost)

    def add_to(self, top_k: TopK, rows: slice) -> None:
        """Add some of the rows, or if that fails none."""
        keys, values = self.keys[rows], self.values[rows]
        if self.lost is not None:
            keys = encoded.concatenated([keys, keys])
            values = np.concatenate([values, self.lost[rows]])
        if not top_k._push_encoded(keys, values):
            with top_k._open() as store:
                store.absorb(Encoded.of(store.phi, keys, values))
