"""Weights written as text, with either decimal mark and with thousands separators."""

import decimal
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .._support.checks import show
from .._support.columns import BadValue

_SPACERS = " \u00a0\u202f\u2009'’"
_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str) -> str:
    other = "," if mark == "." else r"\."
    groups = "|".join(rf"[1-9]\d{{0,2}}({s}\d{{3}})+" for s in (other, f"[{_SPACERS}]"))
    return rf"^[+-]?(({groups}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,3}})?$"


def first_true(mask: Any) -> int:
    """The position of the first true element of an Arrow array, or -1."""
    return int(pc.index(mask, True).as_py())


class NumberParser:
    """Parses one file's weights. The decimal mark is given, or shown by the file; never guessed."""

    def __init__(self, mark: str | None, integral: bool) -> None:
        self._mark, self._integral, self._fractions = mark, integral, False

    def parse(self, cells: Any, point_is_usual: bool) -> Any:
        """Trimmed, non-empty cells as a column that `Sketch.update` takes."""
        if not self._fractions:
            try:
                return cells.cast(pa.int64())
            except pa.ArrowInvalid:
                self._fractions = True  # a failed cast is slow, so do not try it on every block
        if not self._integral and (self._mark == "." or (self._mark is None and point_is_usual)):
            try:
                numbers = cells.cast(pa.float64())
            except pa.ArrowInvalid:
                pass
            else:
                if self._mark is None and pc.any(pc.match_substring(cells, ".")).as_py():
                    self._mark = "."
                return numbers
        plain = self._normalise(pc.replace_substring(cells, "−", "-"), point_is_usual)
        if self._integral:
            return [decimal.Decimal(text) for text in plain.to_pylist()]
        return plain.cast(pa.float64())

    def _normalise(self, cells: Any, point_is_usual: bool) -> Any:
        fits = {mark: pc.match_substring_regex(cells, _pattern(mark)) for mark in _NAMES}

        def refuse(mask: Any, problem: str) -> None:
            if (row := first_true(mask)) >= 0:
                raise BadValue(f"the weight {show(cells[row].as_py())} {problem}", row)

        refuse(pc.invert(pc.or_(*fits.values())), "is not a number")
        if self._mark is None:
            shown = [(first_true(pc.and_not(fits[a], fits[b])), a) for a, b in (".,", ",.")]
            self._mark = min((pair for pair in shown if pair[0] >= 0), default=(0, None))[1]
        mark = self._mark or "."
        if self._mark is None:
            advice = "say which is the decimal mark with --decimal . or --decimal ,"
            doubtful = pc.match_substring_regex(cells, "," if point_is_usual else "[.,]")
            refuse(doubtful, f"can be read in two ways; {advice}")
            self._mark = "." if pc.any(pc.match_substring(cells, ".")).as_py() else None
        refuse(
            pc.invert(fits[mark]), f"is not a number with a decimal {_NAMES[mark]}; see --decimal"
        )
        separators = f"[{',' if mark == '.' else '.'}{_SPACERS}]"
        return pc.replace_substring(pc.replace_substring_regex(cells, separators, ""), mark, ".")
