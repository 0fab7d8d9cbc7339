"""The totals of some keys, period by period."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Host
from ..._columns.keys import encoded
from ..._sketches.topk.outward import add_down, add_up
from ..periods import Periods
from .tables import Span
from .view import Coverage, View


class Series(NamedTuple):
    """A row for each period that has rows, and a column for each key."""

    keys: Host
    per: Periods
    coverages: list[Coverage]  #: of each period, as far as it is within the range
    starts: list[int]
    values: Host
    lower: Host
    upper: Host


def series_of(
    view: View, keys: object, since: int | None, until: int | None, per: Periods | None
) -> Series:
    """Some keys' totals. By default the periods are the shortest that are kept for the range."""
    template = view.tables.template
    batches, _ = template._encoded(keys)
    wanted = encoded.concatenated(batches)
    per = per or view.finest_for(since)
    groups = view.by_period(since, until, per)

    dtype = np.int64 if template.plan.dtype == "int64" else np.float64
    values, lower, upper = np.zeros((3, len(groups), len(wanted)), dtype)
    rows = [row for row, pieces in enumerate(groups.values()) for _ in pieces]
    loaded = view.loaded([piece for pieces in groups.values() for piece in pieces])
    for row, top_k in zip(rows, loaded, strict=True):
        estimates, least, most = top_k._look_up(wanted)
        values[row] += estimates.astype(dtype)
        lower[row] = add_down(lower[row], least)
        upper[row] = add_up(upper[row], most)

    coverages = [view.coverage(*within(Span(t, per.after(t)), since, until)) for t in groups]
    names = encoded.decoded(template._phi.codec, wanted)
    return Series(names, per, coverages, list(groups), np.clip(values, lower, upper), lower, upper)


def within(span: Span, since: int | None, until: int | None) -> Span:
    """The part of a span that is in a range."""
    start = span.start if since is None else max(span.start, since)
    return Span(start, span.end if until is None else min(span.end, until))
