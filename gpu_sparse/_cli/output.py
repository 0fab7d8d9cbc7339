"""Results as a table, CSV or JSON. In each, a key is only ever text."""

import csv
import json
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._base.display import figures, printable, quantity, text_table
from .._base.files import replacing
from .._core.decode import plot
from .._core.decode.result import Recovery, add_certain_cells, certain_columns, verdict
from .._tabular.aggregate.findings import Answer
from .._tabular.rows import times
from .._tabular.summary import Summary, counted_rows

_PLOT_TYPES = ("png", "svg", "pdf")


def say(message: str) -> None:
    """Print a line on standard error. It may quote a file, so control characters are escaped."""
    print(printable(message), file=sys.stderr)


def print_json(document: object) -> None:
    """Print ASCII JSON that is also safe to paste into HTML."""
    text = json.dumps(document, allow_nan=False)
    print(text.translate({ord(c): f"\\u{ord(c):04x}" for c in "<>&\x7f"}))


def print_csv(rows: Iterable[Sequence[object]]) -> None:
    """Print rows as CSV, in UTF-8 whatever the locale."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    csv.writer(sys.stdout, lineterminator="\n").writerows(rows)


def _plain(number: float) -> float:
    return int(number) if abs(number) <= 2**53 and number == int(number) else number


def _spreadsheet_text(key: str) -> str:
    """A key as a CSV cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    key = printable(key)
    return f"'{key}" if key.lstrip().startswith(tuple("=+-@'＝＋－＠")) else key


def _key_text(key: object) -> str:
    if isinstance(key, tuple):
        return "|".join(_key_text(part).replace("\\", "\\\\").replace("|", "\\|") for part in key)
    return key.hex() if isinstance(key, bytes) else str(key)


def rows_line(rows: Summary) -> str:
    """The rows read, counted and left out."""
    read, causes = rows.as_dict()["read"], rows.causes()
    left_out = f" Left out: {'; '.join(map(str, causes))}." if causes else ""
    return f"Rows: {read:,} read, {rows.counted:,} counted.{left_out}"


def _verdict(answer: Answer) -> str:
    """How the result was reached, and what could be missing from it."""
    if answer.unrecorded:
        return "Nothing was recorded in this range, for one input or more."
    if answer.late_rows:
        return f"Not exact: {counted_rows(answer.late_rows)} came too late for it; see --late."
    result, said = answer.result, verdict(answer.result)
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


def _table(answer: Answer) -> list[list[str]]:
    sided, result = answer.sides is not None, answer.result
    rows = [["key", "before", "after", "change", "error"] if sided else ["key", "value", "error"]]
    sides = answer.sides or [()] * len(result)
    for (key, value), error, both in zip(result, result.errors.tolist(), sides, strict=True):
        name = printable(_key_text(key) if isinstance(key, tuple) else key)
        rows.append([name, *["?", "?"] * (both is None), *figures([*(both or ()), value], error)])
    add_certain_cells(rows, result)
    return rows


def _columns(answer: Answer) -> dict[str, list[Any]]:
    """An answer's columns by name. A before or after that is not known is None."""
    result = answer.result
    numbers = {"value": result.values.tolist(), "error": result.errors.tolist()}
    numbers |= {name: column.tolist() for name, column in certain_columns(result).items()}
    for i, name in enumerate(("before", "after") if answer.sides is not None else ()):
        numbers[name] = [both and both[i] for both in answer.sides or ()]
    plain = {
        name: [n if n is None else _plain(n) for n in column] for name, column in numbers.items()
    }
    return {"key": list(map(_key_text, result.keys.tolist()))} | plain


def _document(answer: Answer) -> dict[str, object]:
    result, columns = answer.result, _columns(answer)
    items = [
        {name: cell for name, cell in zip(columns, row, strict=True) if cell is not None}
        for row in zip(*columns.values(), strict=True)
    ]
    summary = {
        "exact": result.exact and not answer.partial,
        "threshold": _plain(result.threshold),
        "status": result.status,
    }
    if result.ceiling is not None and result.total is not None:
        summary |= {"ceiling": _plain(result.ceiling), "total": _plain(result.total)}
    more = {
        "method": answer.method,
        "partial": answer.partial,
        "late_rows": answer.late_rows,
        "late_periods": list(map(times.written, answer.late_periods)),
        "unrecorded": answer.unrecorded,
        "unresolved": list(map(vars, result.unresolved)),
    }
    period = {} if answer.start is None else {"start": times.written(answer.start)}
    counts = {"rows": answer.rows and answer.rows.as_dict(), "period_rows": answer.period_rows}
    return (
        {**period, "items": items, **summary}
        | {name: value for name, value in more.items() if value}
        | {name: value for name, value in counts.items() if value is not None}
    )


class Screen:
    """Prints answers. `live` ones are redrawn on a terminal, and are JSON lines elsewhere."""

    def __init__(self, style: str, live: bool, zone: str | None) -> None:
        self._zone = zone
        self._rows: Summary | None = None  # of the periods so far
        self._redrawn = live and style == "table" and sys.stdout.isatty()
        self._style, self._begun = "json" if live and not self._redrawn else style, False

    def show(self, answer: Answer, last: bool) -> None:
        """Print an answer, and say how far it can be trusted."""
        periodic, self._rows = answer.start is not None, answer.rows
        start = "" if answer.start is None else times.written(answer.start, self._zone)
        footer = [rows_line(answer.rows)] if answer.rows and not periodic else []
        if self._style == "json":
            print_json(_document(answer))
        elif self._style == "csv":
            self._csv(answer)
            for line in [*footer, f"{start}: " * periodic + _verdict(answer)]:
                say(line)
        elif self._redrawn:
            self._redraw(answer, last)
        else:
            count = "" if answer.period_rows is None else f"  ({counted_rows(answer.period_rows)})"
            heading = ["\n" * self._begun + start + count] * periodic
            print("\n".join([*heading, text_table(_table(answer)), *footer, _verdict(answer)]))
        self._begun = True
        sys.stdout.flush()

    def finish(self) -> None:
        """After the last period, account for the rows of them all."""
        if self._rows and self._style == "table":
            print("\n" + rows_line(self._rows))
        elif self._rows and self._style == "csv":
            say(rows_line(self._rows))

    def _csv(self, answer: Answer) -> None:
        columns = _columns(answer)
        keys = zip(columns["key"], answer.result.keys.tolist(), strict=True)
        columns["key"] = [
            _spreadsheet_text(text) if isinstance(key, str | tuple) else text for text, key in keys
        ]
        if answer.start is not None:
            columns = {"start": [times.written(answer.start)] * len(answer.result)} | columns
        print_csv([*[list(columns)] * (not self._begun), *zip(*columns.values(), strict=True)])

    def _redraw(self, answer: Answer, last: bool) -> None:
        """Overwrite the screen line by line, which does not flicker. All but the last fit."""
        (width, height), rows = shutil.get_terminal_size(), _table(answer)
        said = f"{rows_line(answer.rows)} " if answer.rows else ""
        footer = textwrap.wrap(
            f"{time.strftime('%H:%M:%S')}  {said}{_verdict(answer)}", max(width - 1, 1)
        )
        if not last:
            rows = rows[: max(2, height - len(footer) - 1)]
            room = max(
                8,
                min(
                    80, width - 1 - len(text_table([["", *row[1:]] for row in rows]).split("\n")[0])
                ),
            )
            rows = [
                [key if len(key) <= room else key[: room - 1] + "…", *rest] for key, *rest in rows
            ]
        start = "\x1b[H" if self._begun else "\x1b[2J\x1b[H"
        lines = "".join(f"{line}\x1b[K\n" for line in [*text_table(rows).split("\n"), *footer])
        sys.stdout.write(f"{start}{lines}\x1b[J")


def check_target(path: str) -> None:
    """Refuse a place that cannot be written, before the work and not after it."""
    if Path(path).is_dir():
        raise ValueError(f"{path}: is a directory")
    if not Path(path).parent.is_dir():
        raise ValueError(f"{path}: its directory does not exist")


def check_plot(path: str) -> None:
    """Refuse a plot that cannot be written: to that place, in that type, or without matplotlib."""
    if Path(path).suffix[1:].lower() not in _PLOT_TYPES:
        raise ValueError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    check_target(path)
    plot.new_axes(0, standalone=True)


def save_plot(result: Recovery, path: str) -> None:
    """Draw a result into a file."""
    figure = result.plot(plot.new_axes(len(result), standalone=True)).figure
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
