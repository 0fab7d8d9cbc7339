"""The answers of `top` and `diff`, as a table, CSV or JSON."""

import dataclasses
import shutil
import sys
import textwrap
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from .._base.display import figures, printable, quantity, shortened, text_table
from .._core.decode.result import add_certain_cells, certain_columns, trust, verdict
from .._tabular.aggregate.findings import STATUSES, Answer, GroupLists, objects
from .._tabular.results import results_of
from .._tabular.rows import times
from .._tabular.summary import Summary, counted_rows
from .output import (
    coverage_fields,
    coverage_line,
    key_cell,
    key_label,
    key_text,
    plain,
    print_csv,
    print_json,
    rows_line,
    say,
)


def _verdict(answer: Answer) -> str:
    """How the result was reached, and what could be missing from it."""
    result = answer.result
    if result._dropped:
        return verdict(result)
    if answer.unrecorded:
        return "Nothing was recorded in this range, for one input or more."
    if answer.late_rows:
        return f"Not exact: {counted_rows(answer.late_rows)} came too late for it; see --late."
    said = trust(result)
    if result.exact and result.recorded not in (None, 1):
        said = "Exact for the rows that were recorded."
    if answer.method in ("counted", "recounted") and not (result.exact or result.unresolved):
        cause = "Rounding leaves doubt" if answer.method == "counted" else "The values are counted"
        said = (
            f"{result.status.capitalize()}. {cause}; a key not listed could reach "
            f"{quantity(result.threshold)}, but is unlikely to pass it."
        )
    if answer.method == "recounted":
        said = f"Past --memory, a sketch chose the keys and a second pass counted them. {said}"
    elif answer.method == "sketched":
        said = f"From a sketch, in one pass. {said}"
    return f"Partial: the rows read so far. {said}" if answer.partial else said


def _verdict_on_groups(answer: Answer, statuses: Counter[str]) -> str:
    count = statuses.total()
    groups = f"{count:,} group{'s' * (count != 1)}"
    if answer.late_rows:
        return _verdict(answer)
    if statuses["exact"] == count:
        said = f"Exact: these are the true top entries of {groups}."
    else:
        said = (
            f"Rounding leaves doubt in {count - statuses['exact']:,} of {groups}; JSON says which."
        )
    return f"Partial: the rows read so far. {said}" if answer.partial else said


def _table(answer: Answer) -> list[list[str]]:
    sided, result = answer.sides is not None, answer.result
    rows = [["key", "before", "after", "change", "error"] if sided else ["key", "value", "error"]]
    sides = answer.sides or [()] * len(result)
    for (key, value), error, both in zip(result, result.errors.tolist(), sides, strict=True):
        unknown = ["?", "?"] * (both is None)
        rows.append([key_label(key), *unknown, *figures([*(both or ()), value], error)])
    add_certain_cells(rows, result)
    return rows


def _columns(answer: Answer) -> dict[str, list[Any]]:
    """An answer's columns by name. A before or after that is not known is None."""
    result = answer.result
    numbers = {"value": result.values.tolist(), "error": result.errors.tolist()}
    numbers |= {name: column.tolist() for name, column in certain_columns(result).items()}
    for i, name in enumerate(("before", "after") if answer.sides is not None else ()):
        numbers[name] = [both and both[i] for both in answer.sides or ()]
    whole = {
        name: [n if n is None else plain(n) for n in column] for name, column in numbers.items()
    }
    return {"key": list(map(key_text, result.keys.tolist()))} | whole


def _period_member(answer: Answer) -> dict[str, object]:
    return {} if answer.start is None else {"start": times.written(answer.start)}


def _last_members(answer: Answer) -> dict[str, object]:
    """What JSON says of how an answer came about."""
    result = answer.result
    if_any = {
        "method": answer.method,
        "partial": answer.partial,
        "late_rows": answer.late_rows,
        "late_periods": list(map(times.written, answer.late_periods)),
        "unrecorded": answer.unrecorded,
        "unresolved": list(map(vars, result.unresolved)),
        "ranges": list(map(coverage_fields, answer.coverages)),
    }
    if_known = {
        "recorded": None if result.recorded is None else plain(result.recorded),
        "rows": answer.rows and answer.rows.as_dict(),
        "period_rows": answer.period_rows,
    }
    members: dict[str, object] = {name: value for name, value in if_any.items() if value}
    return members | {name: value for name, value in if_known.items() if value is not None}


def _document(answer: Answer) -> dict[str, object]:
    result, columns = answer.result, _columns(answer)
    items = [
        {name: cell for name, cell in zip(columns, row, strict=True) if cell is not None}
        for row in zip(*columns.values(), strict=True)
    ]
    summary: dict[str, object] = {
        "items": items,
        "exact": result.exact and not answer.partial,
        "threshold": plain(result.threshold),
        "status": result.status,
    }
    if result.ceiling is not None and result.total is not None:
        summary |= {"ceiling": plain(result.ceiling), "total": plain(result.total)}
    return _period_member(answer) | summary | _last_members(answer)


def _answers_of(answer: Answer, lists: GroupLists, keys: list[object]) -> Iterator[Answer]:
    """An answer for each of some groups."""
    for number, result in enumerate(results_of(answer, answer.result, lists, objects(keys))):
        sides: list[Sequence[float] | None] | None = None
        if result.before is not None and result.after is not None:
            sides = list(zip(result.before.tolist(), result.after.tolist(), strict=True))
        group = lists.groups.item(number).decode()
        yield dataclasses.replace(answer, result=result, sides=sides, groups=None, group=group)


class Screen:
    """Prints answers. `live` ones are redrawn on a terminal, and are JSON lines elsewhere."""

    def __init__(self, style: str, live: bool, zone: str | None) -> None:
        self._zone = zone
        self._rows: Summary | None = None  # of all the lists so far, if there are many
        self._redrawn = live and style == "table" and sys.stdout.isatty()
        self._style = "json" if live and not self._redrawn else style
        self._begun = False

    def show(self, answer: Answer, last: bool) -> None:
        """Print an answer, and say how far it can be trusted."""
        if answer.start is not None or answer.groups is not None:
            self._rows = answer.rows
        if answer.groups is not None:
            self._groups(answer, answer.groups)
        elif self._style == "json":
            print_json(_document(answer))
        elif self._style == "csv":
            self._csv(answer)
        elif self._redrawn:
            self._redraw(answer, last)
        else:
            self._print_table(answer)
        sys.stdout.flush()

    def finish(self) -> None:
        """After the last period or group, account for the rows of them all."""
        if self._rows and self._style == "table":
            print("\n" + rows_line(self._rows))
        elif self._rows and self._style == "csv":
            say(rows_line(self._rows))

    def _footer(self, answer: Answer) -> list[str]:
        """What a list was made from."""
        is_one_of_many = answer.start is not None or answer.group is not None
        rows = [rows_line(answer.rows)] if answer.rows and not is_one_of_many else []
        shown = [each for each in answer.coverages if each.share < 1 or not is_one_of_many]
        return [*rows, *(coverage_line(each, self._zone) for each in shown)]

    def _heading(self, answer: Answer) -> str:
        parts = [] if answer.start is None else [times.written(answer.start, self._zone)]
        if answer.group is not None:
            parts.append(printable(answer.group) or "(empty)")
        elif answer.period_rows is not None:
            parts.append(f"({counted_rows(answer.period_rows)})")
        return "  ".join(parts)

    def _print_table(self, answer: Answer) -> None:
        heading = self._heading(answer)
        above = ["\n" * self._begun + heading] if heading else []
        print(
            "\n".join([*above, text_table(_table(answer)), *self._footer(answer), _verdict(answer)])
        )
        self._begun = True

    def _csv(self, answer: Answer) -> None:
        columns = _columns(answer) | {"key": list(map(key_cell, answer.result.keys.tolist()))}
        if answer.start is not None:
            columns = {"start": [times.written(answer.start)] * len(answer.result)} | columns
        print_csv([*[list(columns)] * (not self._begun), *zip(*columns.values(), strict=True)])
        self._begun = True
        for line in self._footer(answer):
            say(line)
        self._say_of_period(answer, _verdict(answer))

    def _say_of_period(self, answer: Answer, line: str) -> None:
        start = "" if answer.start is None else times.written(answer.start, self._zone) + ": "
        say(start + line)

    def _groups(self, answer: Answer, groups: Iterator[GroupLists]) -> None:
        from . import group_output  # Arrow takes a while to import

        period = _period_member(answer)
        if self._style == "csv" and not self._begun:
            print_csv([[*period, "group", *_columns(answer)]])
            self._begun = True
        statuses = Counter[str]()
        for lists in groups:
            statuses.update(map(STATUSES.__getitem__, answer.statuses_of(lists).tolist()))
            if self._style == "json":
                sys.stdout.write(
                    group_output.json_lines(answer, lists, period, _last_members(answer))
                )
            elif self._style == "csv":
                first = "".join(f"{start}," for start in period.values())
                sys.stdout.write(group_output.csv_lines(answer, lists, first))
            else:
                for each in _answers_of(answer, lists, group_output.decoded_keys(answer, lists)):
                    self._print_table(each)
        if self._style == "csv":
            self._say_of_period(answer, _verdict_on_groups(answer, statuses))

    def _redraw(self, answer: Answer, last: bool) -> None:
        """Overwrite the screen line by line, which does not flicker. All but the last fit."""
        (width, height), rows = shutil.get_terminal_size(), _table(answer)
        said = f"{rows_line(answer.rows)} " if answer.rows else ""
        footer = textwrap.wrap(
            f"{time.strftime('%H:%M:%S')}  {said}{_verdict(answer)}", max(width - 1, 1)
        )
        if not last:
            rows = rows[: max(2, height - len(footer) - 1)]
            numbers_width = len(text_table([["", *row[1:]] for row in rows]).split("\n")[0])
            room = max(8, min(80, width - 1 - numbers_width))
            rows = [[shortened(key, room), *rest] for key, *rest in rows]
        start = "\x1b[H" if self._begun else "\x1b[2J\x1b[H"
        lines = "".join(f"{line}\x1b[K\n" for line in [*text_table(rows).split("\n"), *footer])
        sys.stdout.write(f"{start}{lines}\x1b[J")
        self._begun = True
