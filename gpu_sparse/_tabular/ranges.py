"""From the options of time, as a user gave them, to periods and ranges."""

import dataclasses
import re
from collections.abc import Callable
from typing import TypeVar

from .._base.checks import show
from .._base.messages import message_of, option
from .errors import OptionError
from .history import instants
from .periods import Periods, duration, earlier
from .query import Query
from .rows import times, zones
from .spec import Spec

_Side = TypeVar("_Side")


def _edge(name: str, given: object, spec: Spec) -> int | None:
    if not isinstance(given, str):
        return instants.instant(name, given, spec.zone)
    try:
        return times.instant(given, Spec(zone=spec.zone, time_unit=spec.time_unit))
    except ValueError as error:
        raise OptionError(option(name) + ": " + message_of(error)) from None


def timed(query: Query, usual_zone: str | None = None, latest: Callable[[], int] = int) -> Query:
    """A query with its periods and its range. `latest` gives what --last counts back from."""
    given = query.timing
    zone = usual_zone if given.zone is None else zones.zone_named(given.zone)
    spec = dataclasses.replace(query.spec, zone=zone)
    if spec.time_format and not re.search("%[YyGcx]", spec.time_format):
        problem = f" needs a year, such as %Y; got {show(spec.time_format)}"
        raise OptionError(option("time_format") + problem)
    periods = None if given.per is None else Periods.parse(given.per, zone)
    since, until = _edge("since", given.since, spec), _edge("until", given.until, spec)
    if given.last is not None:
        if since is not None:
            raise OptionError(option("last") + " and " + option("since") + " both set the start")
        length = duration(given.last, "last")
        until = latest() if until is None else until
        since = earlier(until, length, zone)
    if since is not None and until is not None and since >= until:
        raise OptionError(option("since") + " must be before " + option("until"))

    spec = dataclasses.replace(
        spec, since=since, until=until, daily=bool(periods and periods.daily)
    )
    needs_clock = bool((periods and not periods.daily) or (query.window or 0) % 86_400)
    return dataclasses.replace(query, spec=_with_clock(spec, needs_clock), periods=periods)


def _with_clock(spec: Spec, needs_clock: bool) -> Spec:
    """A spec that needs times of day if its range does."""
    edges = [edge for edge in (spec.since, spec.until) if edge is not None]
    cuts_a_day = not all(times.is_midnight(edge, spec.zone) for edge in edges)
    return dataclasses.replace(spec, needs_clock=needs_clock or cuts_a_day)


def compared(query: Query, sides: list[_Side]) -> tuple[Query, list[_Side]]:
    """The query and the sides of `diff`. One input is compared with an earlier range of itself."""
    timing = query.timing
    if query.window:
        raise OptionError("diff takes no " + option("window"))
    if timing.per is not None and timing.lag is not None:
        problem = " compares each period with the one before it, so it takes no "
        raise OptionError(option("per") + problem + option("lag"))
    lag = timing.last if timing.lag is None else timing.lag
    if len(sides) == 1 and timing.per is None and lag is not None:
        return dataclasses.replace(query, timing=timing._replace(lag=lag)), sides * 2
    if len(sides) != (2 if timing.per is None else 1):
        raise OptionError(
            "diff takes two inputs, or one with " + option("per") + " or " + option("lag")
        )
    return query, sides


def lagged(spec: Spec, lag: object) -> Spec:
    """The same range, earlier by a lag."""
    by = duration(lag, "lag")
    if spec.since is None or spec.until is None:
        ends = option("since") + " and " + option("until")
        raise OptionError(option("lag") + " needs a range: " + option("last") + ", or " + ends)
    since, length = earlier(spec.since, by, spec.zone), spec.until - spec.since
    until = (
        since + length if length < zones.DAY - zones.HOUR else earlier(spec.until, by, spec.zone)
    )
    return _with_clock(dataclasses.replace(spec, since=since, until=until), spec.needs_clock)
