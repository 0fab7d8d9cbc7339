"""`series`: some keys' totals in a history, period by period."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._base.display import outward, quantity, shortened, text_table
from .._base.types import Column
from .._columns.columns import BadItem
from .._columns.keys import parts_of
from .._columns.keys.ragged import Ragged
from .._core.decode.plot import LABEL_LENGTH
from .._core.decode.result import NOTHING_KEPT, percentage
from .._tabular.history.series import Series, series_of
from .._tabular.history.view import Coverage, View
from .._tabular.ranges import timed
from .._tabular.results import split_key
from .._tabular.rows import times
from .._tabular.runs import Rows
from .._tabular.saved_inputs import latest_end, open_view
from .._tabular.spec import Spec
from .._tabular.summary import Summary
from . import output
from .flags import note, query_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOT_BARS = 10  # the plot is as tall as one of so many bars
_MARKED_PERIODS = 100  # more than these get no dots, but for those that stand alone


class _Point(NamedTuple):
    """One key's total in one period."""

    start: int
    key: object
    value: float
    lower: float
    upper: float
    recorded: float


def run(arguments: Namespace) -> None:
    """Print the totals, and perhaps draw them."""
    if arguments.plot:
        output.check_plot(arguments.plot)
    query = query_of(arguments)
    with contextlib.ExitStack() as stack:
        view = open_view(arguments.history, query.device, stack)
        query = timed(query, view.tiers[0].periods.zone, lambda: latest_end([view], note))
        spec = query.spec
        found = series_of(view, _keys(view, arguments.names), spec.since, spec.until, query.periods)
        coverage = view.coverage(spec.since, spec.until)
    if arguments.plot:
        output.save_plot(lambda axes: _draw(axes, found, spec.zone), _PLOT_BARS, arguments.plot)
    _PRINTERS[arguments.format](found, coverage, spec.zone)


def _keys(view: View, texts: list[str]) -> Column:
    """Keys as `top` writes them, in the history's type."""
    from .._tabular.rows.arrow_columns import ArrowConverter, tidy  # Arrow takes a while to import

    tables = view.tables
    types = tables.template.plan.keys
    count = len(parts_of(types))
    rows = [split_key(text) if count > 1 else [text] for text in texts]
    for text, parts in zip(texts, rows, strict=True):
        if len(parts) != count:
            raise ValueError(f"a key of {tables.path} has {count} parts, joined by |; got {text!r}")
    cells = (
        [part.encode(errors="replace") for part in column] for column in zip(*rows, strict=True)
    )
    columns = [tidy(Ragged.of_items(column), trim=False) for column in cells]
    spec = Spec(ignore_case=(tables.fact("question") or {}).get("ignore_case", False))
    try:
        keys = ArrowConverter(spec, types, False, Summary()).keys(Rows(columns, [], [], str))
        tables.template._encoded(keys)
    except BadItem as error:
        raise ValueError(f"{tables.path}: {error.problem!s}") from None
    return keys


def _points(found: Series) -> Iterator[_Point]:
    for row, (start, coverage) in enumerate(zip(found.starts, found.coverages, strict=True)):
        numbers = (each[row].tolist() for each in (found.values, found.lower, found.upper))
        for key, *own in zip(found.keys.tolist(), *numbers, strict=True):
            value, lower, upper = map(output.plain, own)
            yield _Point(start, key, value, lower, upper, output.plain(coverage.share))


def _footer(found: Series, coverage: Coverage, zone: str | None) -> list[str]:
    lines = [output.coverage_line(coverage, zone)]
    if not found.starts:
        return [*lines, NOTHING_KEPT if coverage.dropped else "Nothing was recorded in this range."]
    if coverage.dropped:
        lines.append("Part of the range is no longer kept.")
    return [*lines, "The bounds are certain. A period in which nothing was recorded has no row."]


def _print_table(found: Series, coverage: Coverage, zone: str | None) -> None:
    rows = [["start", "key", "value", "at least", "at most", "recorded"]]
    for start, key, value, lower, upper, recorded in _points(found):
        numbers = quantity(value), outward(lower, up=False), outward(upper, up=True)
        rows.append(
            [times.written(start, zone), output.key_label(key), *numbers, percentage(recorded)]
        )
    print("\n".join([text_table(rows), *_footer(found, coverage, zone)]))


def _print_csv(found: Series, coverage: Coverage, zone: str | None) -> None:
    output.print_csv([_Point._fields])
    output.print_csv(
        (times.written(start), output.key_cell(key), *rest) for start, key, *rest in _points(found)
    )
    for line in _footer(found, coverage, zone):
        output.say(line)


def _print_json(found: Series, coverage: Coverage, zone: str | None) -> None:
    items = [
        point._asdict() | {"start": times.written(point.start), "key": output.key_text(point.key)}
        for point in _points(found)
    ]
    ranges = {
        "ranges": [output.coverage_fields(coverage)],
        "recorded": output.plain(coverage.share),
    }
    output.print_json({"per": str(found.per), "items": items} | ranges)


_PRINTERS = {"table": _print_table, "csv": _print_csv, "json": _print_json}


def _draw(axes: "Axes", found: Series, zone: str | None) -> None:
    """A line for each key, within its bounds. It breaks where nothing was recorded."""
    import matplotlib.dates

    starts = np.array(found.starts, np.int64)
    ends = np.array(list(map(found.per.after, found.starts)), np.int64)
    breaks = np.flatnonzero(starts[1:] > ends[:-1]) + 1
    when = np.insert(starts, breaks, ends[breaks - 1]).astype("M8[us]")
    is_partial = np.insert(
        np.array([each.share < 1 for each in found.coverages], bool), breaks, False
    )
    lines = []
    for column in range(len(found.keys)):
        value, lower, upper = (
            np.insert(each[:, column].astype(float), breaks, np.nan)
            for each in (found.values, found.lower, found.upper)
        )
        (line,) = axes.plot(when, value, marker="o", ms=4 if len(when) <= _MARKED_PERIODS else 1)
        axes.fill_between(when, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
        hollow = {"color": line.get_color(), "markerfacecolor": "white", "markersize": 5}
        axes.plot(when[is_partial], value[is_partial], "o", **hollow)  # type: ignore[arg-type]
        lines.append(line)
    legend = axes.legend(lines, ["key"] * len(lines), frameon=False)
    for text, key in zip(legend.get_texts(), found.keys.tolist(), strict=True):
        label = shortened(output.key_label(key), LABEL_LENGTH)
        text.set(text=label, parse_math=False, usetex=False)
    locator = matplotlib.dates.AutoDateLocator(tz=zone or "UTC")  # type: ignore[no-untyped-call]
    formatter = matplotlib.dates.ConciseDateFormatter(locator, tz=zone or "UTC")  # type: ignore[no-untyped-call]
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.set(xlabel=f"start of period ({zone or 'UTC'})", ylabel=f"total per {found.per}")
    if (found.lower >= 0).all():
        axes.set_ylim(bottom=0)
    partly = "; a hollow dot is a partly recorded period" * bool(is_partial.any())
    axes.set_title(f"Shading shows the certain bounds{partly}", fontsize="medium")
