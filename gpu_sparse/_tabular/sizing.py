"""From a query's flags, or a saved sketch among its inputs, to the plan of its sketches."""

import warnings
from typing import Any

from .._base import extension
from .._base.checks import show
from .._base.messages import option
from .._columns.keys import is_packed, parts_of
from .._core.plan import Plan
from .._schemes import SCHEMES
from .._schemes.planner import plan
from .._sketches import Sketch, TopK
from .errors import OptionError
from .query import CAPACITY, Query, plan_arguments
from .rows.convert import Target
from .saved_inputs import Saved

_SPILL: dict[str, Any] = {"scheme": "lean", "keys": "bytes", "n": 2**64}
_SPILL_KEY_BYTES = 32
_SPILL_SHARE = 2**16  # bytes of the budget for each key of the capacity, which then takes a sixth


def _plan(query: Query, example: Saved | None, capacity: int, **fixed: Any) -> Plan:
    spec, sizing = query.spec, query.sizing
    given = sizing.get("keys")
    if spec.prefix and isinstance(given, str) and parts_of(given)[0].written_as == "address":
        sizing = sizing | {"keys": "text"}  # a network is written with its length
    if example:
        found = example.header.plan
        for name, value in sizing.items():
            own = getattr(found, name)
            if value != own and not (isinstance(own, tuple) and set(own) == {value}):
                raise ValueError(
                    f"{example.path}: it has {name} = {show(own)}, but the flags say {show(value)}"
                )
        return found
    keys = "index" if "n" in sizing or spec.dense else "text"
    chosen = plan_arguments(sizing, k=capacity, keys=keys) | fixed
    if query.top_k:  # with the default that it has in Python
        chosen |= {"scheme": "lean", "key_bytes": sizing.get("key_bytes")}
    tuples = "scheme" in chosen and SCHEMES[chosen["scheme"]].takes_tuples
    one = isinstance(chosen["keys"], str) and chosen["keys"] != "text"
    if one and len(spec.own_key) > 1 and (tuples or is_packed(chosen["keys"])):
        chosen["keys"] = (chosen["keys"],) * len(spec.own_key)
    return plan(**chosen)


def plans_for(query: Query, example: Saved | None, sketching: bool) -> tuple[Target, Plan]:
    """The keys that rows become, and the plan of the sketch for them or their overflow.

    An `example` is a saved sketch whose plan all must have.
    """
    if sketching or "scheme" in query.sizing or example:
        chosen = _plan(query, example, CAPACITY if sketching else max(CAPACITY, query.k))
        fixed = not SCHEMES[chosen.scheme].takes_tuples
        target = Target(chosen.keys, chosen.n, chosen.dtype == "int64", as_bytes=False, fixed=fixed)
    else:
        with warnings.catch_warnings(action="ignore"):  # it only checks the flags
            keys = _plan(query, None, 1, k=1, scheme=_SPILL["scheme"])
        share = 0 if query.window and not query.spec.time else query.memory // _SPILL_SHARE
        wanted = min(query.k, max(2 * share, 4 * CAPACITY))
        capacity = max(CAPACITY, wanted, min(share, 4 * CAPACITY))
        usual: dict[str, Any] = {"k": capacity, "key_bytes": _SPILL_KEY_BYTES}
        target = Target(keys.keys, keys.n, keys.dtype == "int64", as_bytes=True)
        chosen = plan(**usual | query.sizing | _SPILL)
    if query.spec.prefix and target.keys != "text":
        problem = f" makes text keys, not keys of type {show(target.keys)}"
        raise OptionError(option("prefix") + problem)
    is_unusual = "k" in query.sizing or query.device != "auto" or not extension.native
    if is_unusual or not target.as_bytes:
        Sketch.from_plan(chosen, query.device)  # refuses, or warns of slowness, at once
    return target, chosen


def empty_sketch(query: Query, example: Saved | None, chosen: Plan) -> Sketch | TopK:
    """An empty sketch of the example's kind, or of the kind that the flags ask for."""
    if example and example.header.ledger:
        return example.load(query.device).empty_like()
    if not query.top_k:
        return Sketch.from_plan(chosen, query.device)
    names = "k", "n", "keys", "key_bytes", "seed", "dtype"
    given = {name: getattr(chosen, name) for name in names}
    return TopK(**given, device=query.device, memory=query.ledger_memory)
