"""From the command's parsed flags to a query and its inputs."""

import dataclasses
import re
import zoneinfo
from argparse import Namespace
from typing import Any

from .._base.checks import show
from .._base.threads import set_threads
from .._tabular.inputs import Inputs
from .._tabular.periods import Periods
from .._tabular.query import Query
from .._tabular.rows import times
from .._tabular.spec import Filter, Spec
from .output import say

_PLAN_FLAGS = ("scheme", "eps", "keys", "key_bytes", "n", "seed", "dtype")


def use_threads(arguments: Namespace) -> None:
    """Apply --threads."""
    if arguments.threads is not None:
        set_threads(arguments.threads)


def sizing(arguments: Namespace) -> dict[str, Any]:
    """The arguments of `plan` that the flags give."""
    flags = {name: getattr(arguments, name, None) for name in _PLAN_FLAGS}
    flags["k"] = getattr(arguments, "capacity", None)
    return {name: value for name, value in flags.items() if value is not None}


def _zone(name: str | None) -> str | None:
    if name is None or name.upper() in ("UTC", "Z"):
        return None
    try:
        return zoneinfo.ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        raise ValueError(f"--zone takes a name such as Europe/Oslo; got {show(name)}") from None


def _fields(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    return {
        f.name: given[f.name] for f in dataclasses.fields(kind) if given.get(f.name) is not None
    }


def query_of(arguments: Namespace) -> Query:
    """The query that the flags ask. Raises if they do not go together."""
    given, zone = dict(vars(arguments)), _zone(arguments.zone)
    periods = Periods.parse(given["per"], zone) if given.get("per") else None
    for name in "since", "until":
        try:
            given[name] = given[name] and times.instant(
                given[name], Spec(zone=zone, time_unit=given.get("time_unit"))
            )
        except ValueError as error:
            raise ValueError(f"--{name}: {error}") from None
    if None not in (given["since"], given["until"]) and given["since"] >= given["until"]:
        raise ValueError("--since must be before --until")
    given |= {name: tuple(given.get(name) or ()) for name in ("key", "weight", "time")}
    if (pattern := given.get("time_format")) and not re.search("%[YyGcx]", pattern):
        raise ValueError(f"--time-format needs a year, such as %Y; got {show(pattern)}")
    edges = [given[name] for name in ("since", "until") if given[name] is not None]
    given["needs_clock"] = bool(
        (periods and not periods.daily)
        or (given.get("window") or 0) % 86_400
        or not all(times.is_midnight(edge, zone) for edge in edges)
    )
    is_live_writer = given.get("every") and given.get("output")
    given["keeps_good_rows"] = bool(is_live_writer and given.get("bad_rows") != "skip")
    given |= {"where": tuple(map(Filter.parse, given.get("where") or ())), "zone": zone}
    spec = Spec(**_fields(Spec, given | {"daily": periods and periods.daily}))
    query = Query(
        **_fields(
            Query,
            given
            | {"spec": spec, "sizing": sizing(arguments), "periods": periods, "progress": True},
        )
    )
    if query.scheduler and (query.every or (query.window and not spec.time)):
        raise ValueError(
            "--scheduler reads whole files, so it goes with neither --every nor --window"
        )
    if periods and (query.window or given.get("plot")):
        raise ValueError("--per gives many lists, so it goes with neither --window nor --plot")
    return query


def inputs_of(arguments: Namespace, sides: list[list[str]]) -> Inputs:
    """The query's inputs, given the paths of each side."""
    use_threads(arguments)
    return Inputs(query_of(arguments), sides, lambda text: say(f"gpu-sparse: note: {text!s}"))
