"""The rows of a history that wait for the next commit, in memory that is bounded.

A batch within one period goes straight to a `TopK` of that period, an *inlet*. Others are checked
and kept as *loose* rows, until there are enough to sort. Both later move into a *draft* for each
period of each tier. The drafts that were used last are in memory, and the others in a file.
"""

import collections
import dataclasses
import functools
import itertools
import operator
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

import numpy as np

from ..._base.files import naming
from ..._base.locks import uninterrupted
from ..._base.types import Host
from ..._columns.inbox import Inbox, Outcome
from ..._sketches import TopK, from_bytes
from ..._sketches.topk.rows import CheckedRows, row_inbox
from .tables import Span
from .tiers import Tier

_MOST_INLETS = 4
_MOST_DRAFTS = 8  # in memory
_LOOSE_BYTES = 2**25
_BATCH_BYTES = 1000  # what Python takes to keep a batch at all


@dataclasses.dataclass(slots=True)
class Inlet:
    """The rows that have come lately for one of the finest periods."""

    start: int
    end: int
    top_k: TopK
    rows: int = 0


class Place(NamedTuple):
    """A period of a tier."""

    tier: Tier
    start: int


class PeriodDraft(NamedTuple):
    """One period's rows, in parts that nothing here changes."""

    template: TopK
    saved: list[bytes]
    in_memory: TopK | None

    def total(self, start: TopK | None = None) -> TopK:
        """Their sum, added to a `TopK` or to nothing."""
        total = start or self.template.empty_like()
        for data in self.saved:
            total += from_bytes(data, total.device)
        if self.in_memory:
            total += self.in_memory
        return total

    def saved_form(self) -> bytes:
        """The bytes of their sum."""
        if self.in_memory and not self.saved:
            return self.in_memory.to_bytes()
        if len(self.saved) == 1 and not self.in_memory:
            return self.saved[0]
        return self.total().to_bytes()


class Pending:
    """Every step is whole or not at all, so after an error it still holds each row once."""

    def __init__(self, template: TopK, tiers: tuple[Tier, ...]) -> None:
        self._template = template
        self._tiers = tiers
        self._inlets: list[Inlet] = []  # the newest comes last
        self._loose: list[tuple[Host, CheckedRows]] = []  # with their times
        self._loose_bytes = 0
        self._inbox: Inbox | None = None  # for small batches of loose rows
        self._inbox_times = np.empty(0, np.int64)  # with one for each of its rows, and spare room
        self._moves = collections.deque[Callable[[], object]]()  # each takes some rows a step on
        self._drafts: dict[Place, TopK] = {}  # the last used comes last
        self._file: IO[bytes] | None = None
        self._in_file: dict[Place, list[tuple[int, int]]] = {}  # each part's offset and length
        self._rows = collections.Counter[Place]()

    def __bool__(self) -> bool:
        in_inlets = any(inlet.rows for inlet in self._inlets)
        return bool(in_inlets or self._inbox or self._loose or self._moves or self._rows)

    def close(self) -> None:
        """Remove the file."""
        if self._file:
            self._file.close()

    def open_inlet(self, first: int, last: int) -> Inlet | None:
        """The inlet whose period has both these times, if there is one."""
        for inlet in reversed(self._inlets):
            if inlet.start <= first and last < inlet.end:
                return inlet
        return None

    def inlet(self, start: int) -> Inlet:
        """The inlet of a period, which is made if need be."""
        self._carry_out_moves()
        return self._inlet(start)

    def _inlet(self, start: int) -> Inlet:
        if found := self.open_inlet(start, start):
            return found
        if len(self._inlets) == _MOST_INLETS:
            self._close_inlet()
        end = self._tiers[0].periods.after(start)
        self._inlets.append(Inlet(start, end, self._template.empty_like()))
        return self._inlets[-1]

    def add_loose(self, times: Host, keys: object, values: object) -> None:
        """Take rows of any periods, with a time for each. Raises if one is bad."""
        if self._push(times, keys, values) is True:
            return
        self._empty_inbox()
        if self._loose_bytes >= _LOOSE_BYTES:
            self._sort_loose()
            self._carry_out_moves()
        if self._push(times, keys, values) is not True:
            self._keep_loose(times, CheckedRows.of(self._template, keys, values))

    def _push(self, times: Host, keys: object, values: object) -> Outcome:
        if self._inbox is None:
            self._inbox = row_inbox(self._template)
        if self._inbox is None:
            return False
        if not len(self._inbox_times):
            self._inbox_times = np.empty(self._inbox.most_rows, np.int64)
        free = self._inbox_times[len(self._inbox) :]
        if len(free) < len(times):
            return None
        free[: len(times)] = times  # first, so that Ctrl-C can leave no row without a time
        outcome = self._inbox.push(keys, values)
        return self._inbox.unwrapped_push(keys, values)() if outcome is False else outcome

    def _empty_inbox(self) -> None:
        with uninterrupted():
            if self._inbox:
                times = self._inbox_times[: len(self._inbox)].copy()
                self._keep_loose(times, CheckedRows.of_inbox(self._inbox))
            self._inbox = None

    def _keep_loose(self, times: Host, rows: CheckedRows) -> None:
        self._loose_bytes += times.nbytes + rows.nbytes + _BATCH_BYTES
        self._loose.append((times, rows))

    def _close_inlet(self) -> None:
        """Send the oldest inlet on its way to the drafts."""
        inlet = self._inlets[0]
        places = [Place(tier, tier.periods.start(inlet.start)) for tier in self._tiers]
        add_to = operator.methodcaller("__iadd__", inlet.top_k)
        moves = [functools.partial(self._to_draft, place, inlet.rows, add_to) for place in places]
        with uninterrupted():
            self._moves += moves if inlet.rows else []
            del self._inlets[0]

    def _sort_loose(self) -> None:
        """Send the loose rows on their way: to inlets, or if those would be many, to drafts."""
        if not self._loose:
            return
        starts = self._tiers[0].periods.starts(np.concatenate([each for each, _ in self._loose]))
        order = _sorting_order(starts)
        rows = CheckedRows.joined([each for _, each in self._loose]).take(order)
        starts = starts[order]
        firsts = np.flatnonzero(np.diff(starts, prepend=starts[0] - 1))
        has_few_periods = len(firsts) <= _MOST_INLETS
        moves: list[Callable[[], object]] = []
        for tier in self._tiers[: 1 if has_few_periods else None]:
            own = tier.periods.starts(starts[firsts])
            is_new = np.diff(own, prepend=own[0] - 1) != 0
            edges = itertools.pairwise([*firsts[is_new].tolist(), len(starts)])
            for start, (first, stop) in zip(own[is_new].tolist(), edges, strict=True):
                add_to = functools.partial(rows.add_to, rows=slice(first, stop))
                move = self._to_inlet if has_few_periods else self._to_draft
                moves.append(functools.partial(move, Place(tier, start), stop - first, add_to))
        with uninterrupted():
            self._moves += moves
            self._loose = []
            self._loose_bytes = 0

    def _carry_out_moves(self) -> None:
        while self._moves:
            with uninterrupted():
                self._moves[0]()
                self._moves.popleft()

    def _to_inlet(self, place: Place, rows: int, add_to: Callable[[TopK], object]) -> None:
        inlet = self._inlet(place.start)
        add_to(inlet.top_k)
        inlet.rows += rows

    def _to_draft(self, place: Place, rows: int, add_to: Callable[[TopK], object]) -> None:
        if place not in self._drafts and len(self._drafts) >= _MOST_DRAFTS:
            self._put_away(next(iter(self._drafts)))
        draft = self._drafts.get(place) or self._template.empty_like()
        add_to(draft)
        self._drafts.pop(place, None)
        self._drafts[place] = draft
        self._rows[place] += rows

    def _put_away(self, place: Place) -> None:
        """Move a draft to the file."""
        data = self._drafts[place].to_bytes()
        with naming(tempfile.gettempdir()):
            self._file = self._file or tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            offset = self._file.seek(0, 2)
            rest = memoryview(data)
            while rest:
                rest = rest[self._file.write(rest) :]
        self._in_file.setdefault(place, []).append((offset, len(data)))
        del self._drafts[place]

    def _read_back(self, place: Place) -> Iterator[bytes]:
        for offset, length in self._in_file.get(place, ()):
            assert self._file
            self._file.seek(offset)
            yield self._file.read(length)

    def settled(self) -> dict[Place, int]:
        """The number of rows in each period, once all have been moved to their drafts."""
        self._empty_inbox()
        self._sort_loose()
        self._carry_out_moves()
        while self._inlets:
            self._close_inlet()
        self._carry_out_moves()
        return self._rows

    def spans(self) -> list[Span]:
        """The finest periods that have rows."""
        fine = self._tiers[0]
        starts = (start for tier, start in self.settled() if tier is fine)
        return [Span(start, fine.periods.after(start)) for start in starts]

    def draft(self, place: Place) -> PeriodDraft:
        """A period's rows. They must be settled."""
        return PeriodDraft(self._template, list(self._read_back(place)), self._drafts.get(place))


def _sorting_order(starts: Host) -> Host:
    """The stable order of some periods' starts. NumPy sorts 16-bit numbers far faster."""
    seconds = (starts - starts.min()) // 10**6
    return np.argsort(
        seconds.astype(np.uint16) if seconds.max() < 2**16 else seconds, kind="stable"
    )
