"""Reading a history: which periods make up a range, and how much of it was recorded."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ..._sketches import TopK
from ..periods import Periods
from ..rows import times
from .latest import latest_for_queries
from .pending import Pending, Place
from .tables import EARLIEST, LATEST, Span, Tables, joined_spans
from .tiers import Tier


class Piece(NamedTuple):
    """Rows of one period."""

    place: Place
    rows: int
    number: int | None  #: in the file, or None if they are not yet committed


class Coverage(NamedTuple):
    """How much of a range a history has rows for."""

    span: Span
    recorded: int  #: the length of its finest periods that have rows
    dropped: bool  #: whether it had rows that are no longer kept

    @property
    def share(self) -> float:
        """The part of the range that was recorded."""
        return self.recorded / (self.span.end - self.span.start) if self.recorded else 0.0


def now() -> int:
    """The time by this machine's clock."""
    return time.time_ns() // 1000


class View:
    """A history as one transaction sees it, with any rows that its own writer has not committed."""

    def __init__(self, tables: Tables, pending: Pending | None = None) -> None:
        self.tables = tables
        self.tiers = tables.tiers
        self.state = tables.state()
        self._pending = pending
        self._pending_rows = pending.settled() if pending else {}
        self._pending_spans = joined_spans(pending.spans()) if pending else []

    def latest_end(self) -> int | None:
        """The end of the latest period that has rows, but for future and stray ones."""
        fine = self.tiers[0].periods
        start = latest_for_queries(self.tables.recent(now()), fine.longest)
        return None if start is None else fine.after(start)

    def _of_tier(self, tier: Tier, span: Span) -> list[Piece]:
        """A tier's periods that start within a span."""
        stored = self.tables.periods(tier, span)
        pieces = [Piece(Place(tier, start), rows, number) for start, rows, number in stored]
        for place, rows in self._pending_rows.items():
            if place.tier is tier and span.start <= place.start < span.end:
                pieces.append(Piece(place, rows, None))
        return pieces

    def pieces(
        self, since: int | None, until: int | None, per: Periods | None = None
    ) -> list[Piece]:
        """The fewest periods that make up a range, in order; with `per`, only such as fit in those.

        Raises if the range would cut a period that has rows.
        """
        whole = Span(EARLIEST if since is None else since, LATEST if until is None else until)
        usable = [tier for tier in self.tiers if per is None or per.is_made_of(tier.periods)]
        if not usable:
            raise ValueError(
                f"{self.tables.path}: a period of {per} is not made of its periods of "
                f"{self.tiers[0].name}"
            )
        found: list[Piece] = []
        rests = [Span(whole.start, self._rounded_up(whole.end, usable))]
        for tier in reversed(usable):
            spans, rests = rests, []
            for span in spans:
                inner = self._whole_periods_in(span, tier)
                if inner.start < inner.end:
                    found += self._of_tier(tier, inner)
                    rests += [Span(span.start, inner.start), Span(inner.end, span.end)]
                else:
                    rests.append(span)
            rests = [span for span in rests if span.start < span.end]
        for span in rests:
            self._require_no_rows(span, whole, usable)
        return sorted(found, key=lambda piece: piece.place.start)

    def _rounded_up(self, end: int, usable: list[Tier]) -> int:
        """A later end that adds no row, so that a long period which is still open can be used."""
        if end != LATEST and end > self.state.horizon(self.tiers[0]):
            for tier in reversed(usable):
                later = tier.periods.after(tier.periods.start(end - 1))
                if not self.coverage(end, later).recorded:
                    return later
        return end

    def _whole_periods_in(self, span: Span, tier: Tier) -> Span:
        """The part of a span that a tier holds in whole periods."""
        periods = tier.periods
        start = max(span.start, self.state.horizon(tier))
        if start != EARLIEST and (begun := periods.start(start)) < start:
            start = periods.after(begun)
        return Span(start, span.end if span.end in (EARLIEST, LATEST) else periods.start(span.end))

    def _require_no_rows(self, rest: Span, whole: Span, usable: list[Tier]) -> None:
        """Raise if a period with rows overlaps a part of the range that no whole period covers."""
        end = rest.end
        for tier in self.tiers:
            horizon = self.state.horizon(tier)
            start = max(rest.start, horizon)
            if start < end:
                first = start if start == EARLIEST else tier.periods.start(start)
                if cut := self._of_tier(tier, Span(first, end)):
                    if tier not in usable:
                        raise self._too_fine(usable, tier)
                    raise self._cutting(cut[0].place, rest, whole)
            end = min(end, horizon)

    def _too_fine(self, usable: list[Tier], holder: Tier) -> ValueError:
        horizon, length = min((self.state.horizon(tier), tier.name) for tier in usable)
        return ValueError(
            f"{self.tables.path}: its periods of {length} are kept only from "
            f"{times.written(horizon)}; start there, or ask for periods of {holder.name}"
        )

    def _cutting(self, place: Place, rest: Span, whole: Span) -> ValueError:
        tier, start = place
        end = tier.periods.after(start)
        if start < whole.start:
            which, nearest = "start", (start, rest.end if rest.end < min(whole.end, end) else end)
        else:
            which, nearest = "end", (start, end)
        return ValueError(
            f"{self.tables.path}: the range's {which} falls inside a period of {tier.name}, which "
            f"cannot be split; use {' or '.join(map(times.written, nearest))}"
        )

    def by_period(
        self, since: int | None, until: int | None, per: Periods
    ) -> dict[int, list[Piece]]:
        """The pieces of a range, by the start of their period of `per`."""
        groups: dict[int, list[Piece]] = {}
        for piece in self.pieces(since, until, per):
            groups.setdefault(per.start(piece.place.start), []).append(piece)
        return groups

    def finest_for(self, since: int | None) -> Periods:
        """The shortest periods that are kept from this time on, or else as far back as any."""
        extent = self.tables.extent()
        start = max(EARLIEST if since is None else since, extent.start if extent else LATEST)
        return next(tier.periods for tier in self.tiers if self.state.horizon(tier) <= start)

    def loaded(self, pieces: Sequence[Piece]) -> Iterator[TopK]:
        """Each piece's `TopK`. The next few are unpacked on threads meanwhile."""
        return self.tables.each_done(map(self._loading, pieces))

    def _loading(self, piece: Piece) -> tuple[Callable[[], TopK], int]:
        """A task that gives a piece's `TopK`, and its size."""
        if piece.number is None:
            assert self._pending is not None
            return self._pending.draft(piece.place).total, 0
        data = self.tables.saved_form(piece.number)
        return functools.partial(self.tables.loaded, data), len(data)

    def total(self, pieces: Sequence[Piece]) -> TopK:
        """The sum of some pieces. They are added in pairs, so that most sums are small."""
        sums: list[TopK] = []  # of ever fewer pieces, each a power of two
        by_length = sorted(pieces, key=lambda piece: piece.place.tier.periods.longest)
        for count, top_k in enumerate(self.loaded(by_length), 1):
            while count % 2 == 0:
                top_k += sums.pop()
                count //= 2
            sums.append(top_k)
        total = self.tables.template.copy()
        while sums:
            total += sums.pop()
        return total

    def coverage(self, since: int | None, until: int | None) -> Coverage:
        """How much of a range has rows. An open end is that of the rows that are kept."""
        asked = Span(EARLIEST if since is None else since, LATEST if until is None else until)
        touching = joined_spans([*self.tables.spans(asked), *self._pending_spans])
        inside = [Span(max(start, asked.start), min(end, asked.end)) for start, end in touching]
        inside = [span for span in inside if span.start < span.end]
        if since is None:
            since = inside[0].start if inside else until or 0
        if until is None:
            until = inside[-1].end if inside else since
        lost = self.state.dropped
        dropped = lost is not None and since < lost.end and lost.start < until
        return Coverage(Span(since, until), sum(end - start for start, end in inside), dropped)
