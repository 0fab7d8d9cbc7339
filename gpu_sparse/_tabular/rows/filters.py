"""--where: which rows a comparison keeps. As in SQL, an empty cell passes none with a value."""

import decimal
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.checks import show
from ..._base.messages import option
from ..._base.types import ArrowArray, Host
from ..._columns.columns import BadItem
from ..errors import BadRows, InputError, OptionError
from ..spec import GAPS, Filter, Spec
from . import times, typed
from .arrow_columns import as_mask, tidy
from .comparison import NUMBER, OPERATORS, Comparison
from .weights import NumberParser


class ArrowComparison(Comparison):
    """One filter, for any column of one file."""

    def __init__(self, given: Filter, spec: Spec) -> None:
        super().__init__(given, spec)
        self._parser = NumberParser({"mark": spec.decimal} if spec.decimal else {}, False, "cell")
        if given.operator == "~":
            try:
                pc.match_substring_regex(pa.array([""]), given.value)
            except pa.ArrowInvalid as error:
                named = option("where", f"{given.column}~{given.value}")
                raise OptionError(named + f": {error}") from None

    def keeps(self, column: ArrowArray, point_is_usual: bool) -> Host:
        """Which cells pass."""
        given = self._given
        column = tidy(column, False)
        if self._number is not None:
            return self._numbers(column, point_is_usual)
        if self._time is not None and (self._ordered or pa.types.is_temporal(column.type)):
            return self._among(column, self._present(column), self._times)
        kind = typed.kind_of(column.type)
        if kind not in ("text", "boolean") and given.operator != "~" and given.value:
            raise self._mismatch(column, f"the text {show(given.value)}")
        text, value = (
            typed.to_text(column),
            given.value.lower() if kind == "boolean" else given.value,
        )
        if given.operator == "~":
            return as_mask(pc.match_substring_regex(text, given.value))
        passed = pc.call_function(OPERATORS[given.operator][1], [text, pa.scalar(value)])
        return as_mask(pc.and_(passed, pc.not_equal(text, "")) if value else passed)

    def _mismatch(self, column: ArrowArray, value: str) -> InputError:
        """The error for a value that a column's type cannot be compared with."""
        what = f"{show(self._given.column)}, a column of {column.type}"
        return InputError(option("where") + f" compares {what}, with {value}")

    def _present(self, column: ArrowArray) -> Host:
        if pa.types.is_string(column.type):
            return ~as_mask(pc.is_in(column.fill_null(""), pa.array(GAPS)))
        return ~as_mask(column.is_null(nan_is_null=True))

    def _among(self, column: ArrowArray, mask: Host, test: Callable[[ArrowArray], Host]) -> Host:
        """The result of `test` on the cells in `mask`, and false elsewhere."""
        passed, rows = np.zeros(len(column), bool), np.flatnonzero(mask)
        try:
            passed[rows] = test(column.take(rows)) if len(rows) else False
        except BadItem as error:
            problem = option("where", self._given.column) + ": " + error.problem
            if isinstance(error, BadRows):
                passed[rows[error.rows]] = True
                raise BadRows.among(passed, lambda _: problem) from None
            raise type(error)(problem, int(rows[error.position or 0])) from None
        return passed

    def _times(self, column: ArrowArray) -> Host:
        compare = OPERATORS[self._given.operator][0]
        return np.asarray(compare(times.instants(column, self._spec, "cell"), self._time))

    def _numbers(self, column: ArrowArray, point_is_usual: bool) -> Host:
        if pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
            raise self._mismatch(column, "a number")
        present = self._present(column)
        if typed.kind_of(column.type) != "text" and not pa.types.is_decimal(column.type):
            return self._among(
                column, present, lambda cells: self._compare(cells.to_numpy(zero_copy_only=False))
            )
        parser = (
            NumberParser({"mark": "."}, False, "cell")
            if pa.types.is_decimal(column.type)
            else self._parser
        )
        text, numeric = typed.to_text(column), present
        if not self._ordered:  # then a word is simply not equal
            numeric = as_mask(
                pc.match_substring_regex(text, rf"^({NUMBER}|[-+]?\d[\d.]*,[\d.,]+)$")
            )

        def test(cells: ArrowArray) -> Host:
            numbers = np.asarray(parser.parse(cells, point_is_usual))
            passed = self._compare(numbers)
            # Floats cannot tell long numbers apart, so the digits settle a tie.
            assert self._number is not None
            long = as_mask(pc.match_substring_regex(cells, r"^[-+]?[\d.]{16,}$"))
            for row in np.flatnonzero(long & np.isclose(numbers, float(self._number), 1e-15, 0)):
                compare = OPERATORS[self._given.operator][0]
                passed[row] = compare(decimal.Decimal(cells[row].as_py()), self._number)
            return passed

        return self._among(text, numeric, test) | (
            present & ~numeric & (self._given.operator == "!=")
        )
