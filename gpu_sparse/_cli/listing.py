"""`top` and `diff`."""

from argparse import Namespace

from .._tabular.aggregate.findings import Answer
from .._tabular.answers import list_all
from .._tabular.timeline import list_periods, list_window
from . import output
from .flags import inputs_of


def top(arguments: Namespace) -> None:
    """List the largest totals."""
    if arguments.per and arguments.every:
        raise ValueError("--per prints each period when it closes, so it needs no --every")
    _list(arguments, [arguments.files], changes=False)


def diff(arguments: Namespace) -> None:
    """List the largest changes: between two inputs, or from each period to the next."""
    if len(arguments.files) != (1 if arguments.per else 2):
        raise ValueError("diff takes two inputs, or one with --per")
    _list(arguments, [[path] for path in arguments.files], changes=True)


def _list(arguments: Namespace, sides: list[list[str]], changes: bool) -> None:
    if arguments.plot:
        output.check_plot(arguments.plot)
    with inputs_of(arguments, sides) as inputs:
        query = inputs.query
        screen = output.Screen(arguments.format, bool(query.every), query.spec.zone)

        def show(answer: Answer, last: bool) -> None:
            if last and arguments.plot:
                output.save_plot(answer.result, arguments.plot)
            screen.show(answer, last)

        if query.periods:
            list_periods(inputs, query.periods, changes, show)
            screen.finish()
        elif query.window and query.spec.time:
            list_window(inputs, show)
        else:
            list_all(inputs, show)
