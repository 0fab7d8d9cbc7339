"""The value of a --where, and the one case that needs no Arrow: whole numbers in text."""

import decimal
import math
import operator
import re
from typing import Any

import numpy as np

from ..._base.checks import show
from ..._base.messages import message_of, option
from ..._base.types import Column, Host
from ..._columns.keys.ragged import Ragged
from ..errors import OptionError
from ..spec import Filter, Spec
from ..text.lines import plain_numbers
from . import times

OPERATORS: dict[str, tuple[Any, str]] = {
    "=": (operator.eq, "equal"),
    "!=": (operator.ne, "not_equal"),
    "<": (operator.lt, "less"),
    "<=": (operator.le, "less_equal"),
    ">": (operator.gt, "greater"),
    ">=": (operator.ge, "greater_equal"),
}
NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?"


class Comparison:
    """One filter, whose value is a number, a time or else text."""

    def __init__(self, given: Filter, spec: Spec) -> None:
        self._given, self._spec, value = given, spec, given.value
        self._ordered = given.operator[0] in "<>"
        self._number = self._time = None
        if given.operator == "~":
            return
        if re.fullmatch(NUMBER, value, re.ASCII) and not given.quoted:
            self._number = decimal.Decimal(value)
        elif re.match(r"\d{4}-\d\d-\d\d|\d\d/\w{3}/\d{4}:", value):
            try:
                self._time = times.instant(value, spec)
            except ValueError as error:
                if self._ordered and not given.quoted:
                    raise OptionError(
                        option("where", given.column) + ": " + message_of(error)
                    ) from None
        elif self._ordered and not given.quoted and re.match(r"[-+]?\d|$", value):
            raise OptionError(
                option("where", f"{given.column}{given.operator}{value}")
                + f": {show(value)} is not a number; put it in quotes to compare text"
            )

    def plainly_keeps(self, column: Column) -> Host | None:
        """Which cells pass, if they are plain whole numbers."""
        if self._number is not None and isinstance(column, Ragged):
            numbers = plain_numbers(column)
            if numbers is not None and numbers.dtype.kind == "i":
                return self._compare(numbers)
        return None

    def _compare(self, numbers: Host) -> Host:
        """Which numbers pass. Integers are compared exactly."""
        assert self._number is not None
        compare, value = OPERATORS[self._given.operator][0], self._number
        if numbers.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return np.asarray(compare(numbers, float(value)))
        numbers = numbers.astype(np.int8) if numbers.dtype.kind == "b" else numbers
        if value == (below := math.floor(value)):
            return np.asarray(compare(numbers, below))
        return np.asarray(np.where(numbers > below, compare(1, 0), compare(0, 1)))
