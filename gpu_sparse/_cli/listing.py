"""`top` and `diff`: one pass or two, live or at the end, and what there is so far after Ctrl-C."""

import dataclasses
import math
from argparse import Namespace

from . import output
from .collectors import Answer, Collector
from .inputs import Inputs

INTERRUPTED = 130


def top(arguments: Namespace) -> int:
    """List the largest totals."""
    if arguments.scheduler and (arguments.every or arguments.window):
        raise ValueError(
            "--scheduler reads whole files, so it goes with neither --every nor --window"
        )
    return _list(arguments, Inputs(arguments, [arguments.files]), arguments.every, arguments.window)


def diff(arguments: Namespace) -> int:
    """List the largest changes."""
    inputs = Inputs(arguments, [[path] for path in arguments.files])
    if arguments.normalize and (inputs.saved or arguments.dtype == "int64"):
        raise ValueError("--normalize needs data files, whose totals are known, and a float dtype")
    return _list(arguments, inputs, None, None)


def _factors(arguments: Namespace, inputs: Inputs, partial: bool) -> list[float]:
    """What to multiply each side by."""
    totals = inputs.totals()
    if len(totals) == 1:
        return [1]
    if not arguments.normalize:
        return [-1, 1]
    for path, total in zip(arguments.files, totals, strict=True):
        if not (partial or 0 < total < math.inf):
            raise ValueError(
                f"{path}: its weights add up to {total:g}, which cannot be scaled to 1"
            )
    return [
        sign / (total if 0 < total < math.inf else 1)
        for sign, total in zip((-1, 1), totals, strict=True)
    ]


def _list(arguments: Namespace, inputs: Inputs, every: float | None, window: float | None) -> int:
    if arguments.plot:
        output.check_plot(arguments.plot)
    collector, screen = inputs.listing(window), output.Screen(arguments.format, live=bool(every))

    def answer(source: Collector, partial: bool) -> Answer:
        found = source.answer(arguments.k, _factors(arguments, inputs, partial))
        return dataclasses.replace(found, partial=partial)

    try:
        inputs.feed(collector, every, lambda: screen.show(answer(collector, True), last=False))
    except KeyboardInterrupt:
        final, code = answer(collector, True), INTERRUPTED
    else:
        final, code = _finished(arguments, inputs, collector)
    if arguments.plot:
        output.save_plot(final.result, arguments.plot)
    screen.show(final, last=True)
    return code


def _finished(arguments: Namespace, inputs: Inputs, collector: Collector) -> tuple[Answer, int]:
    """After a whole first pass. If a second one fails to finish, the first one's answer stands."""
    k, factors, totals = arguments.k, _factors(arguments, inputs, False), inputs.totals()
    repeatable = not arguments.one_pass and all(job.source.repeatable for job in inputs.jobs)
    try:
        if repeatable and (again := collector.second_pass(k, factors)):
            inputs.feed(again)
            if inputs.totals() == totals:
                return again.answer(k, factors), 0
            output.say(
                "gpu-sparse: note: the input changed between the passes, so this is the first"
            )
    except KeyboardInterrupt:
        return dataclasses.replace(collector.answer(k, factors), partial=True), INTERRUPTED
    return collector.answer(k, factors), 0
