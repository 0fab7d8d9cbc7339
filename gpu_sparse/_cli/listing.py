"""`top` and `diff`."""

from argparse import Namespace

from .._tabular.aggregate.findings import Answer
from .._tabular.inputs import Inputs
from .._tabular.query import Query
from .._tabular.ranges import compared
from .._tabular.timeline import list_answers
from . import output
from .flags import note, query_of
from .screen import Screen


def top(arguments: Namespace) -> None:
    """List the largest totals."""
    if arguments.per and arguments.every:
        raise ValueError("--per prints each period when it closes, so it needs no --every")
    _list(arguments, query_of(arguments), [arguments.files], changes=False)


def diff(arguments: Namespace) -> None:
    """List the largest changes: between two inputs, two ranges, or each period and the next."""
    query, sides = compared(query_of(arguments), [[path] for path in arguments.files])
    _list(arguments, query, sides, changes=True)


def _list(arguments: Namespace, query: Query, sides: list[list[str]], changes: bool) -> None:
    if arguments.plot and arguments.per:
        raise ValueError("--per gives many lists, so it goes with neither --window nor --plot")
    if arguments.plot and arguments.by:
        raise ValueError("--by gives many lists, so it does not go with --plot")
    if arguments.plot:
        output.check_plot(arguments.plot)
    with Inputs(query, sides, note) as inputs:
        screen = Screen(arguments.format, bool(query.every), inputs.query.spec.zone)

        def show(answer: Answer, last: bool) -> None:
            if last and arguments.plot:
                output.save_plot(answer.result.plot, len(answer.result), arguments.plot)
            screen.show(answer, last)

        list_answers(inputs, changes, show)
        screen.finish()
