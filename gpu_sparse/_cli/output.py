"""Results as a table, CSV or JSON. In each, a key is only ever text."""

import csv
import json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .._decode.result import Recovery, table_rows, verdict
from .._support import plot
from .._support.display import printable, text_table
from .._support.files import replacing

_PLOT_TYPES = ("png", "svg", "pdf")


def say(message: str) -> None:
    """Print a line on standard error. It may quote a file, so control characters are escaped."""
    print(printable(message), file=sys.stderr)


def print_json(document: Any) -> None:
    """Print ASCII JSON that is also safe to paste into HTML."""
    text = json.dumps(document, allow_nan=False)
    print(text.translate({ord(c): f"\\u{ord(c):04x}" for c in "<>&\x7f"}))


def print_csv(rows: Iterable[Sequence[Any]]) -> None:
    """Print rows as CSV, in UTF-8 whatever the locale."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    csv.writer(sys.stdout, lineterminator="\n").writerows(rows)


def _plain(number: float) -> float:
    return int(number) if abs(number) <= 2**53 and number == int(number) else number


def _spreadsheet_text(key: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a key as a formula."""
    key = printable(key)
    return f"'{key}" if key.lstrip().startswith(tuple("=+-@'＝＋－＠")) else key


def print_result(result: Recovery, style: str) -> None:
    """Print a result, and say whether it is exact, approximate or unresolved."""
    if style == "table":
        print(text_table(table_rows(result, len(result))) + "\n" + verdict(result))
        return
    keys = [key.hex() if isinstance(key, bytes) else str(key) for key in result.keys.tolist()]
    numbers = [map(_plain, column.tolist()) for column in (result.values, result.errors)]
    names = ("key", "value", "error")
    if style == "json":
        items = [dict(zip(names, row, strict=True)) for row in zip(keys, *numbers, strict=True)]
        summary = {"exact": result.exact, "threshold": _plain(result.threshold)}
        print_json({"items": items, **summary, "status": result.status})
    else:
        safe = map(_spreadsheet_text, keys) if result.plan.keys == "text" else keys
        print_csv([names, *zip(safe, *numbers, strict=True)])
        say(verdict(result))


def check_target(path: str) -> None:
    """Refuse a place that cannot be written, before the work and not after it."""
    if Path(path).is_dir():
        raise ValueError(f"{path}: is a directory")
    if not Path(path).parent.is_dir():
        raise ValueError(f"{path}: its directory does not exist")


def check_plot(path: str) -> None:
    """The same for a plot, which also needs a known type and matplotlib."""
    if Path(path).suffix[1:].lower() not in _PLOT_TYPES:
        raise ValueError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    check_target(path)
    plot.new_axes(0, standalone=True)


def save_plot(result: Recovery, path: str) -> None:
    """Draw a result into a file."""
    figure = result.plot(plot.new_axes(len(result), standalone=True)).figure
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
