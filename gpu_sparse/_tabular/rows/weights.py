"""Weights written as text, with either decimal mark, thousands separators and currency signs."""

import contextlib
import decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.checks import show
from ..._base.messages import Text, option
from ..._base.types import ArrowArray, ArrowType, Host
from ..._columns.columns import BadValue
from ..errors import Ambiguous, BadRows

_SPACERS = " \u00a0\u202f\u2009'’"
_CURRENCY = r"[A-Z]{0,2}\p{Sc}"
_GAP = "[ \u00a0\u202f]*"
_ADORNMENTS = (
    (rf"^([-+(]?){_GAP}{_CURRENCY}{_GAP}", r"\1"),
    (rf"{_GAP}{_CURRENCY}([-)]?)$", r"\1"),
    (rf"^\({_GAP}([\d.,][^()]*?){_GAP}\)$", r"-\1"),
    (r"^([\d.,][^-]*)-$", r"-\1"),
)
_NAMES = {".": "point", ",": "comma"}


def _pattern(mark: str) -> str:
    other = "," if mark == "." else r"\."
    groups = "|".join(rf"[1-9]\d{{0,2}}({s}\d{{3}})+" for s in (other, f"[{_SPACERS}]"))
    return rf"^[+-]?(({groups}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,3}})?$"


def _without_adornments(cells: ArrowArray) -> ArrowArray:
    """The cells without currency signs. Brackets, or a minus behind, become one in front."""
    cells = pc.replace_substring(cells, "−", "-")
    for pattern, plain in _ADORNMENTS:
        cells = pc.replace_substring_regex(cells, pattern, plain, max_replacements=1)
    return cells


def are_numbers(cells: ArrowArray) -> Host:
    """Which cells of text a weight could be, with one decimal mark or the other."""
    written = rf"{_pattern('.')}|{_pattern(',')}|^[-+]?(?i:inf|infinity)$"

    def fitting(some: ArrowArray) -> Host:
        return np.array(pc.match_substring_regex(some, written).to_numpy(zero_copy_only=False))

    numbers = fitting(cells)
    adorned = pc.match_substring_regex(cells, r"[\p{Sc}(−]|\d-$").to_numpy(zero_copy_only=False)
    if len(rows := np.flatnonzero(adorned & ~numbers)):
        numbers[rows] = fitting(_without_adornments(cells.take(rows)))
    return numbers


def first_true(mask: ArrowArray) -> int:
    """The position of the first true element of an Arrow array, or -1."""
    return int(pc.index(mask, True).as_py())


def as_integers(cells: ArrowArray, kind: ArrowType) -> ArrowArray:
    """Text as Arrow integers. Arrow would read 0xFFFFFFFFFFFFFFFF as -1, which this refuses."""
    numbers = cells.cast(kind)
    if kind == pa.int64():
        wrapped = pc.and_not(pc.less(numbers, 0), pc.starts_with(cells, "-"))
        if (row := first_true(wrapped)) >= 0:
            raise BadValue(
                f"{show(cells[row].as_py())} is beyond int64, or a negative number in hexadecimal",
                row,
            )
    return numbers


def _unrounded(cells: ArrowArray, numbers: ArrowArray) -> ArrowArray:
    """Move each fraction that was rounded to a whole number one float away from that.

    A whole float would otherwise be taken as exact.
    """
    if (pc.max(pc.binary_length(cells)).as_py() or 0) < 17:
        return numbers
    values = numbers.to_numpy().copy()
    long = pc.binary_length(cells).to_numpy() >= 17
    for row in np.flatnonzero(long & (np.rint(values) == values) & (abs(values) < 2**52)).tolist():
        if (exact := decimal.Decimal(cells[row].as_py())) != (whole := int(values[row])):
            values[row] = np.nextafter(values[row], np.inf if exact > whole else -np.inf)
    return pa.array(values)


class NumberParser:
    """Parses one file's weights. The decimal mark is given, or shown by the file; never guessed."""

    def __init__(self, inferred: dict[str, Any], integral: bool, noun: str = "weight") -> None:
        """Keeps the decimal mark and the currency in `inferred`. Errors call a cell the `noun`."""
        self._inferred = inferred
        self._integral = integral
        self._noun = noun
        self._fractions = False  # whether a large block has failed as integers

    @property
    def _mark(self) -> str | None:
        mark: str | None = self._inferred.get("mark")
        return mark

    @_mark.setter
    def _mark(self, mark: str | None) -> None:
        if mark:
            self._inferred["mark"] = mark

    def parse(self, cells: ArrowArray, point_is_usual: bool) -> ArrowArray:
        """Trimmed, non-empty cells as a column that `Sketch.update` takes."""
        if not self._fractions:
            try:
                return as_integers(cells, pa.int64())
            except pa.ArrowInvalid:
                self._fractions = len(cells) > 1000  # a failed cast is slow on a large block
        if not self._integral and (self._mark == "." or (self._mark is None and point_is_usual)):
            try:
                numbers = cells.cast(pa.float64())
            except pa.ArrowInvalid:
                pass
            else:
                if self._mark is None and pc.any(pc.match_substring(cells, ".")).as_py():
                    self._mark = "."
                return _unrounded(cells, numbers)
        plain = self.plain(cells, point_is_usual)
        with contextlib.suppress(pa.ArrowInvalid):
            return pc.utf8_ltrim(plain, "+").cast(pa.int64())
        if self._integral:
            return [decimal.Decimal(text) for text in plain.to_pylist()]
        return _unrounded(plain, plain.cast(pa.float64()))

    def plain(self, cells: ArrowArray, point_is_usual: bool) -> ArrowArray:
        """The cells as Python writes numbers, with all their digits."""
        signs = pc.struct_field(pc.extract_regex(cells, f"(?P<sign>{_CURRENCY})"), [0])
        for sign in pc.unique(signs.drop_null()).to_pylist():
            if (first := self._inferred.setdefault("currency", sign)) != sign:
                problem = f"a {self._noun} in {sign} cannot be added to those in {first}"
                raise Ambiguous(problem, first_true(pc.equal(signs, sign)))
        return self._normalise(cells, _without_adornments(cells), point_is_usual)

    def _normalise(
        self, written: ArrowArray, cells: ArrowArray, point_is_usual: bool
    ) -> ArrowArray:
        fits = {mark: pc.match_substring_regex(cells, _pattern(mark)) for mark in _NAMES}

        def refuse(mask: ArrowArray, problem: Text) -> None:
            if (row := first_true(mask)) >= 0:
                raise Ambiguous(f"the {self._noun} {show(written[row].as_py())} " + problem, row)

        if (others := ~pc.or_(*fits.values()).to_numpy(zero_copy_only=False)).any():
            raise BadRows.among(
                others, lambda row: f"the {self._noun} {show(written[row].as_py())} is not a number"
            )
        if self._mark is None:
            shown = [(first_true(pc.and_not(fits[a], fits[b])), a) for a, b in (".,", ",.")]
            self._mark = min((pair for pair in shown if pair[0] >= 0), default=(0, None))[1]
        mark = self._mark or "."
        if self._mark is None:
            choices = option("decimal", ".") + " or " + option("decimal", ",")
            ambiguous = pc.match_substring_regex(cells, "," if point_is_usual else "[.,]")
            refuse(
                ambiguous, "can be read in two ways; say which is the decimal mark with " + choices
            )
            self._mark = "." if pc.any(pc.match_substring(cells, ".")).as_py() else None
        problem = f"is not a number with a decimal {_NAMES[mark]}; see " + option("decimal")
        refuse(pc.invert(fits[mark]), problem)
        separators = f"[{',' if mark == '.' else '.'}{_SPACERS}]"
        return pc.replace_substring(pc.replace_substring_regex(cells, separators, ""), mark, ".")
