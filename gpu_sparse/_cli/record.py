"""`record`: logs into a history."""

import contextlib
import dataclasses
from argparse import Namespace

from .._tabular.record.destination import Destination
from .._tabular.record.recorder import Recorder
from . import output
from .flags import note, query_of


def run(arguments: Namespace) -> None:
    """Record what is new in some logs, and say how many rows that was."""
    if not arguments.time:
        raise ValueError("record needs --time, the column of the rows' times")
    query = query_of(arguments)
    query = dataclasses.replace(query, spec=dataclasses.replace(query.spec, keeps_good_rows=False))
    with contextlib.closing(Destination(arguments.output, query, arguments.keep)) as destination:
        try:
            Recorder(destination, arguments.files, arguments.follow, note).run()
        except BaseException:
            if destination.committed.has_rows:
                _report(destination)
            raise
        _report(destination)


def _report(destination: Destination) -> None:
    rows = destination.committed
    if rows.has_rows:
        output.say(f"Recorded in {destination.path}. {output.rows_line(rows)}")
    else:
        output.say(f"Nothing new for {destination.path}.")
    if rows.first_fault:
        note("the first row that was left out: " + rows.first_fault)
