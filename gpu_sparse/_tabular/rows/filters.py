"""--where: which of a file's rows a filter keeps."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..._base.checks import show
from ..._base.messages import option
from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..errors import InputError
from ..runs import Rows
from ..spec import GAPS, Spec
from ..text.lines import plain_numbers
from . import times
from .comparison import Comparison

if TYPE_CHECKING:
    from .cell_tests import CellTest


class RowFilter:
    """One of `spec.where`, for one file."""

    def __init__(
        self, spec: Spec, number: int, whole_file: Callable[[], Iterable[Rows]] = tuple
    ) -> None:
        """Raises if the filter is bad. `whole_file` reads the rows again, if that can be done."""
        self._spec = spec
        self._number = number
        self._given = spec.where[number]
        self._whole_file = whole_file
        self._comparisons = [Comparison(each, spec) for each in self._given.alternatives()]
        self._kinds: set[str] = set()  # of the column's cells, while that could show a mistake
        if self._given.operator == "~":
            from .cell_tests import check_expression  # Arrow takes a while to import

            check_expression(self._comparisons[0])

    @functools.cached_property
    def _tests(self) -> list["CellTest"]:
        from .cell_tests import CellTest

        def columns() -> Iterable[list[object]]:
            return ([rows.others[self._number]] for rows in self._whole_file())

        tests = []
        for each in self._comparisons:
            is_finer = each.time is not None and not times.is_midnight(each.time, self._spec.zone)
            reader = times.TimeReader(self._spec, is_finer, {}, "cell", columns)
            tests.append(CellTest(each, self._spec, reader))
        return tests

    def _whole_numbers(self, rows: Rows) -> Host | None:
        """The column, if it and the values are plain whole numbers, which need no Arrow."""
        column = rows.others[self._number]
        if isinstance(column, Ragged) and all(c.number is not None for c in self._comparisons):
            numbers = plain_numbers(column)
            return numbers if numbers is not None and numbers.dtype.kind == "i" else None
        return None

    def keeps(self, rows: Rows) -> Host:
        """Which rows pass."""
        if (numbers := self._whole_numbers(rows)) is not None:
            results = [each.passing(numbers) for each in self._comparisons]
        else:
            results = [test.keeps(rows.others[self._number], rows) for test in self._tests]
        joined = np.logical_and if self._given.operator == "not in" else np.logical_or
        return np.asarray(functools.reduce(joined, results))

    def _misfits(self) -> list[Comparison]:
        """The comparisons that no cell so far can equal, if all are numbers or all addresses."""
        if self._kinds == {"numbers"}:
            others = [c for c in self._comparisons if c.number is None and c.time is None]
        elif self._kinds == {"addresses"}:
            others = [c for c in self._comparisons if c.addresses is None]
        else:
            return []
        return [c for c in others if not (c.given.quoted or c.given.value in GAPS)]

    def observe(self, rows: Rows) -> None:
        """Note what the column holds, before any filter has dropped rows."""
        is_settled = self._kinds and not self._misfits()
        if self._given.operator == "~" or is_settled:
            return
        if self._whole_numbers(rows) is not None:
            self._kinds.add("numbers")
            return
        from .cell_tests import kinds_in

        column = rows.others[self._number]
        is_integers = not isinstance(column, Ragged) and "int" in str(column.type)
        if is_integers and any(each.addresses for each in self._comparisons):
            self._kinds.add("other")  # they are IPv4 addresses
        self._kinds |= kinds_in(column)

    def finish(self) -> None:
        """At the end of the file, raise if the column could never have equalled a value."""
        for each in self._misfits():
            if not self._tests[self._comparisons.index(each)].met_its_text:
                (kind,) = self._kinds
                column, value = each.given.column, each.given.value
                problem = f": {show(column)} holds {kind}, and {show(value)} is not one"
                cure = f"'{column} in {value}' takes a list" if "," in value else "~ matches text"
                raise InputError(option("where", str(self._given)) + f"{problem}; {cure}")


def check_filters(spec: Spec) -> None:
    """Raise if a filter is bad."""
    for number in range(len(spec.where)):
        RowFilter(spec, number)
