"""`TopK`: the heaviest keys of a stream, with certain bounds."""

import functools
from typing import Any, NamedTuple, Self

from .._base.checks import byte_count, byte_size, integer, show
from .._base.types import Host
from .._columns.columns import is_device
from .._columns.keys import KeyNames, encoded
from .._columns.keys.encoded import EncodedKeys
from .._core.backends import host_backend, to_host
from .._core.decode import Recovery
from .._core.decode.result import partly_recorded
from .._core.plan import Plan
from .._schemes import phi_of
from .holder import Holder, as_given
from .placement import select
from .questions import warn_if_mixed
from .sketch import Sketch
from .topk.counts import Counts, LedgerIntake, StreamRecord, topk_plan
from .topk.reading import Readout, clipped
from .topk.saved import LEAST_ROOM, MOST_ROOM

_ROOM_FOR_EACH = 26  # keys in the ledger, for each of the k
_DEFAULT_LEAST_ROOM = 8192
_ENTRY_BYTES = 40  # besides the key: its count and interval, and its share of the table's slots


class _Origin(NamedTuple):
    """The range of a history that a `TopK` came from."""

    recorded: float
    dropped: bool
    record: StreamRecord  #: the `TopK`'s at that time, which any change replaces


class TopK(Holder[Counts], store=Counts):
    """The k heaviest keys of a stream of signed weights, with bounds that are certain.

    It counts exactly while the keys fit its ledger. After that the lightest keys go to a `lean`
    sketch, and every key has a lower and an upper bound that hold for any input. Two of them can be
    added and subtracted. A call that raises leaves it as it was, and threads may share one.

    Args:
        k: how many heavy keys to size it for.
        n: for index keys, the size of the key space, up to 2**512.
        keys: "index", "int64", "uint8", "uint16", "uint32", "ipv4", "ip", "text" or "bytes"; or a
            tuple of them, such as ("ipv4", "ipv4", "uint16", "uint16", "uint8") for flows.
        key_bytes: the average length of text or bytes keys; 32 by default.
        seed: chooses the sketch's matrix. Only those with the same arguments, `device` aside, add.
        dtype: "float64", "float32" or "int64". int64 takes whole weights, and never rounds.
        device: where the sketch is: "auto", "cuda", "cuda:N", "cpu" or "numpy".
        memory: the most that the ledger grows to, in bytes or as text such as "10MB". More gives
            narrower bounds. By default it holds 26·k keys, and at least 8,192.
    """

    _origin: _Origin | None = None

    def __init__(
        self,
        k: int = 1000,
        n: int = 2**64,
        *,
        keys: KeyNames = "index",
        key_bytes: int | None = None,
        seed: int = 0,
        dtype: Any = "float64",
        device: str = "auto",
        memory: int | str | None = None,
    ) -> None:
        plan = topk_plan(k, n, keys, key_bytes, seed, dtype)
        self._attach(Counts(plan, select(device, plan), _room(plan, memory)))

    def _intake_for(self, store: Counts) -> LedgerIntake:
        return LedgerIntake(store)

    def recover(self, k: int | None = None) -> Recovery:
        """The k heaviest keys, by default as many as it was sized for. It is left as it was.

        The result's `lower`, `upper` and `ceiling` are certain. Its `errors` are 95% intervals.
        """
        k = self.plan.k if k is None else integer("k", k, 0, 2**63)
        warn_if_mixed(self._questions)
        with self._open() as store:
            reading = Readout(store)
        with store.backend.session():
            return self._with_coverage(reading.recover(k))

    def _note_coverage(self, recorded: float, dropped: bool) -> None:
        """Have results say how much of a history's range this holds, until it is changed."""
        self._origin = _Origin(recorded, dropped, self._store.record)

    def _with_coverage(self, result: Recovery) -> Recovery:
        if self._origin is None or self._origin.record is not self._store.record:
            return result
        return partly_recorded(result, self._origin.recorded, self._origin.dropped)

    def bounds(self, keys: Any) -> tuple[Any, Any]:
        """The least and the greatest that these keys' totals can be, for any keys at all.

        They are two arrays, or two numbers for one key.
        """
        with self._open() as store:
            batches, single = self._encoded(keys)
            ledger = store.ledger()
        lower, upper = zip(*(ledger.look_up(batch).bounds() for batch in batches), strict=True)
        return as_given(lower, single), as_given(upper, single)

    def estimate(self, keys: Any, errors: bool = False) -> Any:
        """Estimates of these keys' totals, as an array, or as one number for one key.

        With `errors=True` it first decodes the sketch, which is sharper and takes as long as
        `recover`. It then returns the values and the half-widths of their 95% intervals.
        """
        with self._open() as store:
            batches, single = self._encoded(keys)
            if not errors:
                return as_given([_quick_estimates(store, batch) for batch in batches], single)
            reading = Readout(store)
        with store.backend.session():
            reading.prepare(self.plan.k)
            weighed = [reading.weigh(batch) for batch in batches]
        return tuple(as_given(parts, single) for parts in zip(*weighed, strict=True))

    def _push_encoded(self, keys: EncodedKeys, values: Host) -> bool:
        """Take checked rows by the way of small batches, if they can go that way."""
        inbox = self._backlog.inbox
        if inbox is None or len(keys) > inbox.most_rows:
            return False
        push = functools.partial(inbox.push_encoded, keys, values)
        return self._retried(push, push())

    def _look_up(self, keys: EncodedKeys) -> tuple[Host, Host, Host]:
        """Quick estimates of some keys, and their lower and upper bounds."""
        with self._open() as store:
            return _quick_estimates(store, keys), *store.ledger().look_up(keys).bounds()

    def _encoded(self, keys: Any) -> tuple[list[EncodedKeys], bool]:
        """A user's keys as batches on the host, and whether they were a single key."""
        warn_if_mixed(self._questions, stacklevel=4)
        column, single = self._phi.codec.column(keys)
        batches = self._phi.batches(column)
        return [to_host(batch) if is_device(batch) else batch for batch in batches], single

    @property
    def total(self) -> float:
        """The sum of all the weights: an int for int64, and otherwise a float."""
        with self._open() as store:
            return store.total(store.ledger())

    def sketch(self) -> Sketch:
        """The `lean` sketch of the same updates, with the same arguments."""
        with self._open() as store:
            return Sketch._around(store.whole_sketch(store.ledger()), self._questions)

    def __sizeof__(self) -> int:
        with self._open() as store:
            return store.memory()

    def __repr__(self) -> str:
        plan = self.plan
        return (
            f"<TopK on {self.device} with k={plan.k}, keys={plan.keys!r}, dtype={plan.dtype!r}: "
            f"room for {self._store.room:,} keys, {byte_size(self.__sizeof__())} in use>"
        )

    def _differences(self, other: Self) -> list[str]:
        ours, theirs = self._store.room, other._store.room
        of_plans = super()._differences(other)
        if of_plans or ours == theirs:
            return of_plans
        return [f"memory (room for {ours:,} and {theirs:,} keys)"]

    def _refusal(self, other: object) -> str:
        advice = "t.sketch() gives a Sketch" if isinstance(other, Sketch) else "use t.update(...)"
        kind = type(other).__name__
        return f"only a TopK can be added to or subtracted from a TopK, got {kind}; {advice}"


def _room(plan: Plan, memory: int | str | None) -> int:
    """The keys that a ledger holds in this memory. Saved files depend on the rule."""
    if memory is None:
        return min(max(_ROOM_FOR_EACH * plan.k, _DEFAULT_LEAST_ROOM), MOST_ROOM)
    size = byte_count(memory) if isinstance(memory, str) else integer("memory", memory, 1, 2**62)
    phi = phi_of(plan, host_backend())
    each = _ENTRY_BYTES + (8 * encoded.width_of(phi.codec) or 16 + phi.mean_key_bytes)
    if size < LEAST_ROOM * each:
        raise ValueError(f"memory must be at least {LEAST_ROOM * each:,} bytes, got {show(memory)}")
    return min(size // each, MOST_ROOM)


def _quick_estimates(counts: Counts, keys: EncodedKeys) -> Any:
    """Each key's count, plus what the sketch makes of its rest."""
    entries = counts.ledger().look_up(keys)
    rest = counts.rest.estimate(keys) if counts.rest else 0
    return clipped(entries.counted + rest, entries)
