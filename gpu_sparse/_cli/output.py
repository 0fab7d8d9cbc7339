"""Text, CSV and JSON for the terminal, and plots. In each, a key is only ever text."""

import csv
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .._base.display import printable
from .._base.files import replacing
from .._core.decode import plot
from .._core.decode.result import percentage
from .._tabular.history.connection import is_history
from .._tabular.history.view import Coverage
from .._tabular.rows import times
from .._tabular.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOT_TYPES = ("png", "svg", "pdf")
_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}


def say(message: str) -> None:
    """Print a line on standard error. It may quote a file, so control characters are escaped."""
    print(printable(message), file=sys.stderr)


def json_text(document: object) -> str:
    """ASCII JSON that is also safe to paste into HTML."""
    text = json.dumps(document, allow_nan=False)
    return text.translate({ord(c): f"\\u{ord(c):04x}" for c in "<>&\x7f"})


def print_json(document: object) -> None:
    """Print a line of JSON."""
    print(json_text(document))


def print_csv(rows: Iterable[Sequence[object]]) -> None:
    """Print rows as CSV, in UTF-8 whatever the locale."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    csv.writer(sys.stdout, lineterminator="\n").writerows(rows)


def plain(number: float) -> float:
    """A whole number as an int."""
    return int(number) if abs(number) <= 2**53 and number == int(number) else number


def key_text(key: object) -> str:
    """A key as the command writes it: bytes in hexadecimal, and the parts of a tuple joined."""
    if isinstance(key, tuple):
        return "|".join(key_text(part).replace("\\", "\\\\").replace("|", "\\|") for part in key)
    return key.hex() if isinstance(key, bytes) else str(key)


def key_cell(key: object) -> str:
    """A key as a CSV cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    text = printable(key_text(key))
    is_formula = isinstance(key, str | tuple) and text.lstrip().startswith(tuple("=+-@'＝＋－＠"))
    return f"'{text}" if is_formula else text


def key_label(key: object) -> str:
    """A key for a table or a plot."""
    return printable(key_text(key) if isinstance(key, tuple) else key)


def rows_line(rows: Summary) -> str:
    """The rows read, counted and left out."""
    read, causes = rows.as_dict()["read"], rows.causes()
    left_out = f" Left out: {'; '.join(map(str, causes))}." if causes else ""
    return f"Rows: {read:,} read, {rows.counted:,} counted.{left_out}"


def time_length(micros: int) -> str:
    """A length of time, such as 1d 2h 30m."""
    parts, seconds = [], micros // 10**6
    for unit, size in _UNITS.items():
        count, seconds = divmod(seconds, size)
        if count:
            parts.append(f"{count}{unit}")
    return " ".join(parts) or "0s"


def coverage_line(coverage: Coverage, zone: str | None) -> str:
    """A history's range, and how much of it was recorded."""
    start, end = coverage.span
    if start >= end:
        return "Range: no period in it has rows."
    recorded = f"{time_length(coverage.recorded)} of {time_length(end - start)}"
    return (
        f"Range: {times.written(start, zone)} to {times.written(end, zone)}. "
        f"Recorded: {recorded} ({percentage(coverage.share)})."
    )


def coverage_fields(coverage: Coverage) -> dict[str, object]:
    """The same for JSON."""
    since, until = coverage.span
    ends = {"since": times.written(since), "until": times.written(until)} if since < until else {}
    return ends | {"recorded": plain(coverage.share), "dropped": coverage.dropped}


def check_target(path: str) -> None:
    """Refuse a place that cannot be written, before the work and not after it."""
    if Path(path).is_dir():
        raise ValueError(f"{path}: is a directory")
    if not Path(path).parent.is_dir():
        raise ValueError(f"{path}: its directory does not exist")
    if is_history(path):
        raise ValueError(f"{path}: this is a history, which the output would replace")


def check_plot(path: str) -> None:
    """Refuse a plot that cannot be written: to that place, in that type, or without matplotlib."""
    if Path(path).suffix[1:].lower() not in _PLOT_TYPES:
        raise ValueError(f"{path}: a plot's name must end in .png, .svg or .pdf")
    check_target(path)
    plot.new_axes(0, standalone=True)


def save_plot(draw: Callable[["Axes"], object], bars: int, path: str) -> None:
    """Draw into a file, on axes with room for so many bars."""
    axes = plot.new_axes(bars, standalone=True)
    draw(axes)
    with replacing(path) as file:
        axes.figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)  # type: ignore[union-attr]
