"""What a commit does within its transaction: it adds periods, and drops those that are too old."""

from .latest import latest_for_dropping
from .pending import Pending
from .tables import EARLIEST, Span, State, Tables, joined_spans
from .view import now


def add_periods(tables: Tables, state: State, pending: Pending) -> None:
    """Add the pending rows to their periods, in each tier that still holds those."""
    for place, rows in pending.settled().items():
        tier, start = place
        if start < state.horizon(tier):
            continue
        stored = None
        for period in tables.periods(tier, Span(start, start + 1)):
            stored = tables.loaded(tables.saved_form(period.number))
            rows += period.rows
        tables.set_period(tier, start, rows, pending.saved_form(place, stored))
    for span in joined_spans(pending.spans()):
        touching = tables.spans(span)
        tables.replace_spans(touching, joined_spans([*touching, span]))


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
    tables.replace_spans(old, [Span(oldest_kept, old[-1].end)] * (old[-1].end > oldest_kept))
