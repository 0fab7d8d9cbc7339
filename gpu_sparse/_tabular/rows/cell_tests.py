"""One comparison of a --where, on a column of any type. Cells are read as keys and weights are."""

import decimal
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.checks import show
from ..._base.messages import option
from ..._base.types import ArrowArray, Host
from ..._columns.columns import BadItem
from ..errors import BadRows, InputError, OptionError
from ..runs import Rows
from ..spec import GAPS, Spec
from . import networks, typed
from .arrow_columns import as_mask, tidy
from .comparison import OPERATORS, Comparison
from .times import TimeReader
from .weights import NumberParser, are_numbers

_TRUTHS = {"false": "0", "true": "1"}


def check_expression(comparison: Comparison) -> None:
    """Raise if a regular expression is bad."""
    try:
        pc.match_substring_regex(pa.array([""]), comparison.given.value)
    except pa.ArrowInvalid as error:
        raise OptionError(option("where", str(comparison.given)) + f": {error}") from None


def kinds_in(column: ArrowArray) -> set[str]:
    """Which of "numbers", "addresses" and "other" a column's cells are, but for empty ones."""
    column = tidy(column, True)
    first = column[0].as_py() if len(column) and pa.types.is_string(column.type) else None
    if first and first not in GAPS and not re.search(r"(?i)[\d:]|inf", first):
        return {"other"}
    cells = column.filter(_present(column))
    if not len(cells):
        return set()
    if not pa.types.is_string(cells.type):
        return {"numbers" if typed.kind_of(cells.type) in ("integer", "decimal") else "other"}
    for part in cells[:16], cells:  # a few usually show that it is text
        kind = "numbers" if are_numbers(part).all() else "addresses"
        if kind == "addresses" and not networks.addresses_of(part)[1].all():
            return {"other"}
    return {kind}


def _present(column: ArrowArray) -> Host:
    """Which cells are not empty, in a column of numbers, addresses or times."""
    if pa.types.is_string(column.type):
        return ~as_mask(pc.is_in(column.fill_null(""), pa.array(GAPS)))
    return ~as_mask(column.is_null(nan_is_null=True))


def _in_decimal(text: ArrowArray) -> ArrowArray:
    """The cells with hexadecimal numbers in decimal, and with false and true as 0 and 1."""
    special = pc.match_substring_regex(text, "(?i)^(false|true|0x[0-9a-f]{1,16})$")
    if not pc.any(special).as_py():
        return text
    known = pc.utf8_lower(text.filter(special)).dictionary_encode()
    numbers = [_TRUTHS.get(cell) or str(int(cell, 16)) for cell in known.dictionary.to_pylist()]
    return pc.replace_with_mask(text, special, pa.array(numbers).take(known.indices))


class CellTest:
    """One comparison, for one file. As in SQL, an empty cell passes none with a value."""

    def __init__(self, comparison: Comparison, spec: Spec, times: TimeReader) -> None:
        self._comparison = comparison
        self._given = comparison.given
        self._compare = OPERATORS.get(self._given.operator, OPERATORS["="])[0]  # ~ uses none
        self._spec = spec
        self._times = times
        known = {"mark": spec.decimal, "currency": comparison.currency}
        self._parser = NumberParser({k: v for k, v in known.items() if v}, False, "cell")
        self.met_its_text = False  #: whether a cell has held the value as it was written

    def keeps(self, column: ArrowArray, rows: Rows) -> Host:
        """Which cells of one of these rows' columns pass."""
        comparison, column = self._comparison, tidy(column, not self._spec.keep_spaces)
        is_typed = typed.kind_of(column.type) != "text"
        if comparison.number is not None:
            return self._numbers(column, rows.point_is_usual)
        if comparison.addresses and (not is_typed or pa.types.is_integer(column.type)):
            return self._among(column, _present(column), self._addresses)
        if comparison.time is not None and pa.types.is_temporal(column.type):
            return self._among(column, _present(column), self._instants)
        if comparison.time is not None and (comparison.is_ordered or not self._given.quoted):
            return self._among(column, _present(column), self._instants)
        return self._text(column, rows.dash_is_empty)

    def _text(self, column: ArrowArray, dash_is_empty: bool) -> Host:
        given, kind = self._given, typed.kind_of(column.type)
        text, value = typed.to_text(column), given.value
        if given.operator == "~":
            return as_mask(pc.match_substring_regex(text, value))
        reads_as_text = kind in ("text", "boolean") or pa.types.is_integer(column.type)
        if value and not reads_as_text:
            raise self._mismatch(column, f"the text {show(value)}")
        if value.lower() in ("true", "false") and (kind == "boolean" or not given.quoted):
            text, value = pc.utf8_lower(text), value.lower()
        if given.operator == "=" and value:
            equal = as_mask(pc.equal(text, value))
            self.met_its_text |= bool(equal.any())
            return equal
        empty = as_mask(pc.equal(text, ""))
        if dash_is_empty and value != "-":
            empty = empty | as_mask(pc.equal(text, "-"))
        if not value and not self._comparison.is_ordered:
            return empty if given.operator == "=" else ~empty
        self.met_its_text = self.met_its_text or bool(pc.any(pc.equal(text, value)).as_py())
        passed = as_mask(pc.call_function(OPERATORS[given.operator][1], [text, pa.scalar(value)]))
        return passed & ~empty if value else passed

    def _mismatch(self, column: ArrowArray, value: str) -> InputError:
        """The error for a value that a column's type cannot be compared with."""
        what = f"{show(self._given.column)}, a column of {column.type}"
        return InputError(option("where") + f" compares {what}, with {value}")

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

    def _equality(self, cells: ArrowArray, equal: Host) -> Host:
        """The result of = or !=. A cell that holds the value's own text is equal too."""
        if pa.types.is_string(cells.type):
            equal = equal | as_mask(pc.equal(cells, self._given.value))
        return equal if self._given.operator == "=" else ~equal

    def _instants(self, cells: ArrowArray) -> Host:
        is_ordered, time = self._comparison.is_ordered, self._comparison.time
        micros, is_time = self._times.instants([cells], lenient=not is_ordered)
        if is_ordered:
            return np.asarray(self._compare(micros, time))
        return self._equality(cells, is_time & (micros == time))

    def _addresses(self, cells: ArrowArray) -> Host:
        assert self._comparison.addresses
        limbs, is_address = networks.addresses_of(cells)
        first, last = self._comparison.addresses
        side = networks.exceed(limbs, last).astype(np.int8) - ~networks.exceed(limbs, first - 1)
        if not self._comparison.is_ordered:
            return self._equality(cells, is_address & (side == 0))
        if not is_address.all():
            raise BadRows.among(
                ~is_address, lambda row: f"the cell {show(cells[row].as_py())} is not an address"
            )
        return np.asarray(self._compare(side, 0))

    def _numbers(self, column: ArrowArray, point_is_usual: bool) -> Host:
        if pa.types.is_temporal(column.type) or pa.types.is_nested(column.type):
            raise self._mismatch(column, "a number")
        present, is_decimal = _present(column), pa.types.is_decimal(column.type)
        if typed.kind_of(column.type) != "text" and not is_decimal:
            passing = self._comparison.passing
            return self._among(
                column, present, lambda cells: passing(cells.to_numpy(zero_copy_only=False))
            )
        parser = NumberParser({"mark": "."}, False, "cell") if is_decimal else self._parser
        text = _in_decimal(typed.to_text(column))
        present &= ~as_mask(pc.is_in(text, pa.array(["NaN", "nan"])))
        numeric = present if self._comparison.is_ordered else are_numbers(text)
        passed = self._among(
            text, numeric, lambda cells: self._parsed(cells, parser, point_is_usual)
        )
        return passed | (present & ~numeric & (self._given.operator == "!="))  # a word is unequal

    def _parsed(self, cells: ArrowArray, parser: NumberParser, point_is_usual: bool) -> Host:
        value = self._comparison.number
        assert value is not None
        numbers = np.asarray(parser.parse(cells, point_is_usual))
        passed = self._comparison.passing(numbers)
        if (
            numbers.dtype.kind == "f"
        ):  # floats cannot tell all numbers apart, so digits settle a tie
            is_finer = as_mask(pc.match_substring_regex(cells, r"^.{16}|\d[eE]"))
            is_finer |= len(str(value)) > 15 or "E" in str(value)
            ties = np.flatnonzero(is_finer & np.isclose(numbers, float(value), 1e-15, 0))
            ties = ties[~as_mask(pc.match_substring_regex(cells.take(ties), "[iI]"))]
            digits = parser.plain(cells.take(ties), point_is_usual).to_pylist()
            passed[ties] = [self._compare(decimal.Decimal(each), value) for each in digits]
        return passed
