"""From the command's parsed flags to a query and its inputs."""

import dataclasses
from argparse import Namespace
from typing import Any

from .._base.messages import Text
from .._base.threads import set_threads
from .._tabular.inputs import Inputs
from .._tabular.query import Query, Timing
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


def _fields(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    return {
        f.name: given[f.name] for f in dataclasses.fields(kind) if given.get(f.name) is not None
    }


def query_of(arguments: Namespace) -> Query:
    """The query that the flags ask. Raises if they do not go together."""
    use_threads(arguments)
    given = dict(vars(arguments))
    timing = Timing(*(given.pop(name, None) or None for name in Timing._fields))
    given |= {name: tuple(given.get(name) or ()) for name in ("key", "weight", "time", "by")}
    given["where"] = tuple(map(Filter.parse, given.get("where") or ()))
    is_live_writer = given.get("every") and given.get("output")
    given["keeps_good_rows"] = bool(is_live_writer and given.get("bad_rows") != "skip")
    spec = Spec(**_fields(Spec, given)).grouped_by(given["by"])
    given |= {"spec": spec, "sizing": sizing(arguments), "timing": timing, "interactive": True}
    query = Query(**_fields(Query, given))
    if query.scheduler and (query.every or (query.window and not spec.time)):
        raise ValueError(
            "--scheduler reads whole files, so it goes with neither --every nor --window"
        )
    if timing.per and query.window:
        raise ValueError("--per gives many lists, so it goes with neither --window nor --plot")
    return query


def note(text: Text) -> None:
    """Tell the user something about the input."""
    say(f"gpu-sparse: note: {text!s}")


def inputs_of(arguments: Namespace, sides: list[list[str]]) -> Inputs:
    """The query's inputs, given the paths of each side."""
    return Inputs(query_of(arguments), sides, note)
