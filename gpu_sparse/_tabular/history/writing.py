"""What a commit does within its transaction: it adds periods, and drops those that are too old."""

import sys
from collections.abc import Callable
from typing import NamedTuple

from .latest import latest_for_dropping
from .pending import Pending, Place
from .tables import EARLIEST, Span, State, Tables, joined_spans
from .view import now

_MEMORY_FOR_A_SAVED_BYTE = 8  # roughly


class _Sum(NamedTuple):
    """What is to be stored for a period."""

    place: Place
    stored_rows: int
    data: bytes


def add_periods(tables: Tables, state: State, pending: Pending) -> None:
    """Add the pending rows to their periods, in each tier that still holds those."""
    rows = pending.settled()
    places = (place for place in rows if place.start >= state.horizon(place.tier))
    for written in tables.each_done(_summing(tables, pending, place) for place in places):
        place, stored_rows, data = written
        tables.set_period(*place, stored_rows + rows[place], data)
    for span in joined_spans(pending.spans()):
        touching = tables.spans(span)
        tables.replace_spans(touching, joined_spans([*touching, span]))


def _summing(tables: Tables, pending: Pending, place: Place) -> tuple[Callable[[], _Sum], int]:
    """A task that adds a period's pending rows to its stored ones, and its size."""
    draft = pending.draft(place)
    stored = tables.periods(place.tier, Span(place.start, place.start + 1))
    if not stored:
        size = sys.getsizeof(draft.in_memory) // _MEMORY_FOR_A_SAVED_BYTE
        return lambda: _Sum(place, 0, draft.saved_form()), size
    data = tables.saved_form(stored[0].number)

    def add_to_stored() -> _Sum:
        total = draft.total(tables.loaded(data))
        return _Sum(place, stored[0].rows, total.to_bytes())

    return add_to_stored, len(data)


def rows_not_kept(tables: Tables, state: State, pending: Pending) -> int:
    """How many of the pending rows are too old for any tier."""
    fine, oldest_kept = tables.tiers[0], _oldest_kept(tables, state)
    places = pending.settled().items()
    return sum(rows for (tier, start), rows in places if tier is fine and start < oldest_kept)


def drop_old_periods(tables: Tables, state: State) -> None:
    """Remove the periods that end further back than their tier is kept, and note that."""
    if all(tier.kept is None for tier in tables.tiers):
        return
    fine = tables.tiers[0].periods
    latest = latest_for_dropping(tables.recent(now()), fine.longest)
    for tier in tables.tiers:
        if latest is None or tier.kept is None:
            continue
        horizon = tier.periods.start(fine.after(latest) - tier.kept)
        if tables.periods(tier, Span(state.horizon(tier), horizon)):
            tables.drop_periods(tier, Span(EARLIEST, horizon))
            state.horizons[tier.name] = horizon
    _forget_spans(tables, state)


def _oldest_kept(tables: Tables, state: State) -> int:
    return min(map(state.horizon, tables.tiers))


def _forget_spans(tables: Tables, state: State) -> None:
    """Move the spans that no tier holds into `state.dropped`."""
    oldest_kept = _oldest_kept(tables, state)
    old = tables.spans(Span(EARLIEST, oldest_kept - 1))
    if not old:
        return
    lost = Span(old[0].start, min(old[-1].end, oldest_kept))
    earlier = state.dropped or lost
    state.dropped = Span(min(lost.start, earlier.start), max(lost.end, earlier.end))
    still_kept = [Span(oldest_kept, old[-1].end)] if old[-1].end > oldest_kept else []
    tables.replace_spans(old, still_kept)
