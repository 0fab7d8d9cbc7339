"""One list for all of a query's rows: in one pass or two, live or at the end."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from .._base.messages import message_of
from .._columns.keys import ragged_codec
from .aggregate.collectors import Collector, Recent
from .aggregate.findings import Answer, Findings, Scaling, conclude
from .inputs import Inputs
from .summary import Cause

Show = Callable[[Answer, bool], object]  #: takes an answer, and whether it is the last


def answer_of(collector: Collector, found: Findings, k: int, scaling: Scaling) -> Answer:
    """A collector's findings as a list."""
    target = collector.target
    decode: Any = ragged_codec(target.keys, target.n).decode if target.as_bytes else lambda key: key
    result, listed = conclude(found, k, scaling.least, collector.plan, decode)
    if found.groups is not None:
        typed = None if target.keys == "text" else decode
        sides: list[Sequence[float] | None] | None = [] if len(collector.masses) > 1 else None
        return Answer(result, collector.method, sides, groups=found.groups, decode=typed)
    sided = target.as_bytes and len(collector.masses) > 1
    sides = [entry.sides for entry in listed] if sided else found.sides
    return Answer(result, collector.method, sides)


def scaling_of(inputs: Inputs, collector: Collector, partial: bool = False) -> Scaling:
    """What each side is multiplied by."""
    names = (inputs.names * 2)[:2] if inputs.query.normalize else None
    return Scaling.of(collector.masses, names, partial)


def so_far(inputs: Inputs, collector: Collector) -> Answer:
    """The answer for the rows that a collector has had, which may not be all."""
    k, scaling = inputs.query.k, scaling_of(inputs, collector, partial=True)
    found = answer_of(collector, collector.findings(k, scaling), k, scaling)
    return dataclasses.replace(found, partial=True)


def finished(
    inputs: Inputs, collector: Collector, again: Callable[[Collector], bool] | None
) -> Answer:
    """The answer after a whole pass. `again` repeats it, and says if the rows were the same."""
    k, scaling = inputs.query.k, scaling_of(inputs, collector)
    found = collector.findings(k, scaling)
    if again and not inputs.query.one_pass and (second := collector.second_pass(found, scaling)):
        try:
            if again(second) and second.masses == collector.masses:
                return answer_of(second, second.findings(k, scaling), k, scaling)
            inputs.note("the input changed between the passes, so this is the first")
        except (ValueError, OSError) as error:
            inputs.note("the second pass failed (" + message_of(error) + "), so this is the first")
    return answer_of(collector, found, k, scaling)


def list_all(inputs: Inputs, show: Show) -> None:
    """Show the answer. If the query is interactive, Ctrl-C first shows that for the rows so far."""
    query, (target, plan) = inputs.query, inputs.plans()
    if query.window:
        collector: Collector = Recent(target, plan, query.device, query.window)
    else:
        collector = inputs.collector(target, plan, inputs.saved, inputs.sides)
    identities, repeatable = inputs.identities(), inputs.repeatable

    def tell(answer: Answer, last: bool) -> None:
        expired = Counter({Cause.BEFORE_WINDOW: getattr(collector, "expired", 0)})
        rows = inputs.rows().less(expired) if inputs.jobs else None
        show(dataclasses.replace(answer, rows=rows), last)

    def again(second: Collector) -> bool:
        return (
            inputs.identities() == identities
            and inputs.feed_again(second).as_dict() == inputs.rows().as_dict()
            and inputs.identities() == identities
        )

    try:
        inputs.feed(collector, query.every, lambda: tell(so_far(inputs, collector), False))
        final = finished(inputs, collector, again if repeatable else None)
    except KeyboardInterrupt:
        if query.interactive:
            tell(so_far(inputs, collector), True)
        raise
    final = final.covering(inputs.coverages())
    tell(final.lacking(unrecorded=True) if inputs.has_unrecorded_side else final, True)
