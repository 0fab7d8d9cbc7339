"""The state of a `TopK`. Every change happens whole or not at all, and never wraps."""

import dataclasses
import math

import numpy as np
from numpy.typing import DTypeLike

from ..._base import extension
from ..._base.display import progress_bar
from ..._base.locks import uninterrupted
from ..._base.types import Array, Host
from ..._columns.columns import is_device
from ..._columns.inbox import Capacity, Inbox
from ..._columns.keys import KeyNames, encoded
from ..._columns.keys.encoded import EncodedKeys
from ..._core.backends import Backend, to_host
from ..._core.plan import Plan
from ..._schemes import phi_of, planner
from ..backlog import Backlog, Intake
from ..measurements import SLACK, Measurements, largest, limit_of, overflow
from ..updates import Batch, Encoded, Updates
from .device import divided
from .ledger import Ledger
from .table import LedgerTable

_INBOX_ROWS = 2**13  # that wait for the ledger
_LARGEST_SMALL_BATCH = 2**16


def topk_plan(
    k: int, n: int, keys: KeyNames, key_bytes: int | None, seed: int, dtype: DTypeLike
) -> Plan:
    """The plan of a `TopK`'s sketch."""
    fixed = {"eps": 0.5, "scheme": "lean", "layout": 1, "tuning": None}
    return planner.resolve(
        k=k, n=n, keys=keys, key_bytes=key_bytes, seed=seed, dtype=dtype, **fixed
    )


@dataclasses.dataclass(frozen=True)
class StreamRecord:
    """What is known of all the updates, whatever their keys."""

    bound: float = 0.0  #: no count, end of an interval or measurement is larger
    dropped: float = 0  #: the sum of the counts that went to the sketch
    drift: float = 0.0  #: the most that rounding has taken from one key's count for good
    whole: bool = True  #: whether every weight was an integer
    negative: bool = False  #: whether any weight was

    def __add__(self, other: "StreamRecord") -> "StreamRecord":
        return StreamRecord(
            bound=_at_least_sum(self.bound, other.bound),
            dropped=self.dropped + other.dropped,
            drift=self.drift + other.drift,
            whole=self.whole and other.whole,
            negative=self.negative or other.negative,
        )


class Counts:
    """A ledger, and a sketch of the rest. The caller holds the lock and the backend's session.

    The ledger is a native table while it takes updates, and arrays after any other change.
    """

    fuses = False

    def __init__(
        self,
        plan: Plan,
        backend: Backend,
        room: int,
        ledger: Ledger | None = None,
        rest: Measurements | None = None,
        record: StreamRecord | None = None,
    ) -> None:
        self.plan = plan
        self.backend = backend
        self.phi = phi_of(plan, backend)
        self.room = room  #: the keys that the ledger keeps before it prunes
        self.limit = limit_of(plan.dtype)
        self.width = encoded.width_of(self.phi.codec)
        self.dtype = np.dtype(np.int64 if self.phi.integral else np.float64)  #: of the counts
        self.record = record or StreamRecord()
        self.rest = rest  #: None until a count is let go
        self._ledger: Ledger | LedgerTable = (
            Ledger.empty(self.width, self.dtype) if ledger is None else ledger
        )
        self._backlog: Backlog | None = None  # of the rest
        self._leaving: tuple[EncodedKeys, Host] | None = None  # pruned, and not yet in the backlog

    def ledger(self) -> Ledger:
        """The ledger as arrays, which no later change touches."""
        return self._ledger if isinstance(self._ledger, Ledger) else self._ledger.ledger()

    def memory(self) -> int:
        """The bytes of the ledger and the sketch."""
        sketch = self.plan.nbytes if self.rest else 0
        if isinstance(self._ledger, LedgerTable):
            return int(self._ledger.native.memory) + sketch
        arrays = *encoded.as_buffers(self._ledger.keys), *self._ledger.entries
        return sum(array.nbytes for array in arrays) + sketch

    def total(self, ledger: Ledger) -> float:
        """The sum of all weights, given the current ledger."""
        return _sum(ledger.entries.pending, ledger.entries.carry, self.record.dropped)

    def keep_alive(self) -> None:
        """Have the sketch outlive the kernels that the current session queues."""
        if self.rest:
            self.rest.keep_alive()

    def empty_like(self) -> "Counts":
        """No counts, with the same plan, backend and room."""
        return Counts(self.plan, self.backend, self.room)

    def copy(self, backend: Backend) -> "Counts":
        """The same counts, on any backend."""
        rest = self.rest.copy(backend) if self.rest else None
        return Counts(self.plan, backend, self.room, self.ledger(), rest, self.record)

    def whole_sketch(self, ledger: Ledger) -> Measurements:
        """The measurements of all the updates, given the current ledger."""
        y = (
            self.rest.copy(self.backend)
            if self.rest
            else Measurements.empty(self.plan, self.backend)
        )
        if len(ledger):
            y.absorb(Encoded.of(self.phi, ledger.keys, self._as_given(ledger.entries.counted)))
        return y

    @property
    def _may_round(self) -> bool:
        """Whether a sum of counts can be rounded."""
        return not self.phi.integral and not (self.record.whole and self.record.bound < 2**53)

    def _as_given(self, counts: Host) -> Host:
        """Counts as integers if they are, so that a sketch knows that their units matter."""
        return counts if self._may_round else counts.astype(np.int64, copy=False)

    def take(self, inbox: Inbox) -> None:
        """Move an inbox's rows to the ledger. They cannot overflow."""
        weight = inbox.native.weight
        self.record += StreamRecord(bound=weight.mass, whole=weight.whole)
        table = self._table()
        table.native.take(inbox.native)
        self._after_rows(table)

    def _table(self) -> LedgerTable:
        if isinstance(self._ledger, Ledger):
            self._ledger = LedgerTable(self._ledger, self.width, self.room, self._may_round)
        elif self._may_round:
            self._ledger.native.allow_rounding()
        return self._ledger

    def _after_rows(self, table: LedgerTable) -> None:
        """Note what the table has seen, and move on what it has pruned."""
        if table.native.negative and not self.record.negative:
            self.record += StreamRecord(negative=True)
        if self._leaving or table.native.has_dropped:
            with uninterrupted():
                self._send_leaving()
                self._let_go(*table.take_dropped())

    def _let_go(self, keys: EncodedKeys, counts: Host) -> None:
        """Move pruned counts towards the sketch."""
        if len(counts):
            counts = self._as_given(counts)
            self.record += StreamRecord(dropped=_sum(counts))
            self._leaving = keys, counts
            self._send_leaving()

    def _send_leaving(self) -> None:
        """If this fails for want of memory, the counts that are left wait for the next call."""
        while self._leaving:
            self._backlog = self._backlog or Backlog(self._sketch())
            keys, counts = self._leaving
            sent = self._backlog.add_some(keys, counts)
            self._leaving = (keys[sent:], counts[sent:]) if sent < len(counts) else None

    def _sketch(self) -> Measurements:
        self.rest = self.rest or Measurements.empty(self.plan, self.backend)
        return self.rest

    def settle(self) -> None:
        """Bring the sketch of the rest up to date."""
        if isinstance(self._ledger, LedgerTable):
            self._after_rows(self._ledger)
        if self._backlog:
            self._backlog.flush()
            self._backlog = None

    def _draft(self) -> "Counts":
        """Counts to make a change in: the same ledger and record, and an empty sketch."""
        self.settle()
        return Counts(self.plan, self.backend, self.room, self.ledger(), None, self.record)

    def _commit(self, draft: "Counts") -> None:
        """Take the state of a draft, whose sketch has what was added to ours."""
        draft.settle()
        if draft.rest and self.rest:
            draft.rest.add(self.rest, 1)
        self._become(draft._ledger, draft.rest or self.rest, draft.record)

    def _become(
        self, ledger: Ledger | LedgerTable, rest: Measurements | None, record: StreamRecord
    ) -> None:
        """Set the whole state. Nothing is called between the stores, so Ctrl-C cannot part them."""
        self._ledger = ledger
        self.rest = rest
        self.record = record

    def _tight_record(self) -> StreamRecord:
        """The record, with a bound of what the counts really reach."""
        self.settle()
        ledger = self.ledger()
        pending, _, lower, upper = (abs(column).astype(np.float64) for column in ledger.entries)
        measurements = float(pending.sum()) * self.phi.reach(ledger.keys)
        measurements += largest(self.rest.y) if self.rest else 0
        ends = max(
            float((pending + np.maximum(lower, upper)).max(initial=0)), ledger.below, ledger.above
        )
        whole = self.record.whole and not self._may_round
        bound = max(measurements, ends) * SLACK
        return dataclasses.replace(self.record, bound=bound, whole=whole)

    def _require(self, size: float) -> None:
        if not size * SLACK < self.limit:
            raise overflow(self.plan.dtype, "the sizes of the totals together")

    def absorb(self, updates: Updates, progress: bool = False) -> None:
        """Add every batch, or if anything goes wrong none."""
        draft = self._draft()
        with progress_bar(progress, total=updates.count, unit="key") as advance:
            for rows in updates.cuts:
                batch = updates.batch(rows)
                if (draft.record.bound + batch.tally.mass) * SLACK >= self.limit:
                    in_our_sketch = largest(self.rest.y) if self.rest else 0
                    draft.record = draft._tight_record() + StreamRecord(bound=in_our_sketch)
                self._require(draft.record.bound + batch.tally.mass)
                draft._add_batch(batch)
                if batch.tally.mass >= 2**53:
                    lost = updates.rounded_off(rows, to_host(batch.values))
                    if lost is not None:
                        draft._add_batch(batch._replace(values=lost))
                advance(rows.stop - rows.start)
        self._commit(draft)

    def _add_batch(self, batch: Batch) -> None:
        self.record += StreamRecord(bound=batch.tally.mass, whole=batch.tally.whole)
        keys: Array = batch.keys
        if is_device(keys) and len(keys) > self.room:
            self._add_on_device(batch)
            return
        keys = to_host(keys) if is_device(keys) else keys
        values = to_host(batch.values).astype(self.dtype, copy=False)
        if extension.native and self.backend.kind != "numpy":
            table = self._table()
            table.add(keys, values)
            self._after_rows(table)
        else:
            self.record += StreamRecord(negative=bool(values.min() < 0))
            self._add_ledger(Ledger.of_batch(keys, values), self.room)

    def _add_on_device(self, batch: Batch) -> None:
        negative = bool(batch.values.min() < 0)
        heavy, limbs, light, slack = divided(self.backend, batch, self.room // 2)
        self.settle()
        if heavy.below or heavy.above:
            self._sketch().absorb(Encoded.of(self.phi, limbs, light))
        self.record += StreamRecord(dropped=light.sum().item(), drift=slack, negative=negative)
        self._add_ledger(heavy, self.room)

    def _add_ledger(self, other: Ledger, most_keys: int) -> None:
        """Add a ledger to ours, and prune if that leaves more than `most_keys`."""
        self._ledger = self.ledger() + other
        if len(self._ledger) > most_keys:
            self._ledger, keys, counts = self._ledger.pruned(self.room)
            self._let_go(keys, counts)

    def add(self, other: "Counts", sign: int) -> None:
        """Add or subtract other counts.

        The ledger may keep twice its room until the next update, since a difference is best read
        before it is pruned.
        """
        own, record = self.record, other.record
        if (own.bound + record.bound) * SLACK >= self.limit:
            own, record = self._tight_record(), other._tight_record()
        self._require(own.bound + record.bound)
        theirs = other.ledger()
        if sign < 0:
            theirs, record = -theirs, _negated(record)
        draft = self._draft()
        draft.record = own + record
        draft._add_ledger(theirs, 2 * self.room)
        draft.settle()
        if other.rest:
            draft._sketch().add(other.rest, sign)
        self._commit(draft)

    def scale(self, factor: float, divide: bool = False) -> None:
        """Multiply or divide every weight. An int64 `TopK` takes an int."""
        if not factor:
            self._become(Ledger.empty(self.width, self.dtype), None, StreamRecord())
            return
        size = abs(factor)

        def times(number: float) -> float:
            return number / size if divide else number * size

        old = self.record
        if times(old.bound) * SLACK >= self.limit:
            old = self._tight_record()
        self._require(times(old.bound))
        ledger, slack = self.ledger().scaled(size, divide)
        record = StreamRecord(
            bound=times(old.bound) * SLACK,
            dropped=times(old.dropped),
            drift=times(old.drift) + slack,
            whole=old.whole and (size == 1 if divide else size % 1 == 0),
            negative=old.negative,
        )
        rest = self.rest.copy(self.backend) if self.rest else None
        if rest:
            rest.scale(factor, divide)
        if factor < 0:
            ledger, record = -ledger, _negated(record)
        self._become(ledger, rest, record)


def _at_least_sum(a: float, b: float) -> float:
    total = float(a + b)
    return total if total - a == b and total - b == a else math.nextafter(total, math.inf)


def _negated(record: StreamRecord) -> StreamRecord:
    return dataclasses.replace(record, dropped=-record.dropped, negative=bool(record.bound))


def _sum(counts: Host, carries: Host | None = None, start: float = 0) -> float:
    """An exact int for integers, and for floats their correctly rounded sum."""
    if counts.dtype.kind == "i":
        return start + int(counts.sum())
    return math.fsum([start, *counts.tolist(), *([] if carries is None else carries.tolist())])


class LedgerIntake(Intake):
    """The intake of a `TopK`."""

    def __init__(self, counts: Counts) -> None:
        self._counts = counts
        key_bytes = _LARGEST_SMALL_BATCH * min(counts.phi.mean_key_bytes, 64)
        capacity = Capacity(_LARGEST_SMALL_BATCH, key_bytes, enough=_INBOX_ROWS)
        super().__init__(counts.phi, counts.absorb, capacity, capacity)

    def _headroom(self) -> float:
        return self._counts.limit - self._counts.record.bound * SLACK

    def _empty(self, inbox: Inbox) -> None:
        self._counts.take(inbox)

    def flush(self) -> None:
        super().flush()
        self._counts.settle()
