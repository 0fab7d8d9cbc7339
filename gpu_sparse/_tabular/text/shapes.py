"""Rows that can be read in two ways: banners, rule lines, and cells that have shifted.

Where blanks separate the cells, a blank inside one shifts those after it. That shows in a row's
*shape*, which has a letter for each cell:

    q  in quotes        b  opens a bracket    d  a date or a time of day
    n  a number         -  a dash             ,  a digit and then a comma, as in a list
    w  any other word   B, K, M, G, T, P  a unit of that size

The *usual* shape has two more: "?" for a column that varies, and "x" for anything but a unit.

`cuda_kernels/cpu/tabular/tables.cpp` finds the same letters, and takes the rows that fit.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

from .records import Record

_FILE_BANNER = re.compile(r"==> .* <==")
_BANNER = re.compile(r"\(\d+ rows?( affected)?\)|--|(-{2,}|={2,}|\*{3,}) .* \1")
_RULE = re.compile(r"(?=.{0,9}---|==|__|\*\*)(?=.*([-=_*])\1\1)[-=_*+|][-=_*+|:,;\t ]*")
#: Each letter with the cells that get it. The first that matches counts.
_LETTERS = {
    "b": re.compile(r"\[.*"),
    "d": re.compile(r"\d{4}[-/]\d\d[-/].*|\d\d:\d\d.*", re.ASCII),
    "n": re.compile(r"[-+]?\d+(\.\d*)?", re.ASCII),
    ",": re.compile(r".*\d,", re.ASCII),
    "-": re.compile("-"),
}
_UNIT = re.compile(r"[kKMGTP]i?[Bb]?|B")
_UNITS = "BKMGTP"
_ANCHORS = "qbd"  # the letters that are rare enough to show where a row's cells belong


def banner(line: str, only_column: bool) -> str | None:
    """What a line is, if it looks like no row. In a table's `only_column`, dashes may be a key."""
    line = line.strip()
    if _FILE_BANNER.fullmatch(line):
        return "a banner"
    if _BANNER.fullmatch(line) and (line.startswith("(") or not only_column):
        return "a banner"
    if not only_column and _RULE.fullmatch(line):
        return "a rule line"
    return None


def _letter(cell: str) -> str:
    """The letter of a cell that was not in quotes."""
    for letter, pattern in _LETTERS.items():
        if pattern.fullmatch(cell):
            return letter
    return cell[0].upper() if _UNIT.fullmatch(cell) else "w"


def shape_of(record: Record) -> str:
    """A letter for each cell."""
    cells = enumerate(record.cells)
    return "".join("q" if i in record.quoted else _letter(cell) for i, cell in cells)


def _clashes(usual: str, letter: str) -> bool:
    """Whether a cell with this letter is out of place in a column that usually has another."""
    if usual in ("?", letter):
        return False
    if letter == "-":  # a dash stands for a missing value, which would keep its quotes or brackets
        return usual in "qb"
    if letter == "w" or letter in _UNITS:
        return usual not in "w-"
    return not (usual == "-" and letter == "n")


def _fits(usual: str, row: str) -> bool:
    """Whether no cell clashes, as far as both shapes go."""
    return not any(map(_clashes, usual, row))


def _common_letter(letters: Sequence[str]) -> str:
    """The letter that a column has in every row, or "?".

    Of several units it is one, so that rows with the others clash.
    """
    seen = set(letters) - {"-"} or {"-"}
    if seen <= set(_UNITS) or len(seen) == 1:
        return min(seen)
    return "w" if seen <= set(_UNITS + "w") else "?"


@dataclasses.dataclass(frozen=True)
class UsualShape:
    """The shape that a file's first rows have, and the cells that are wanted of it."""

    shape: str
    keys: tuple[int, ...]  #: the positions of the key's cells
    weights: tuple[int, ...]  #: and of the weight's
    last: int  #: the last wanted cell of any kind
    steady: bool  #: whether most rows have just this many cells
    named: bool  #: whether a header names just this many

    @classmethod
    def of(
        cls, shapes: list[str], positions: list[int], keys: int, weights: int, names: int
    ) -> "UsualShape":
        """The usual one among the first rows' shapes.

        `positions` has those of so many `keys` first, and then those of the `weights`. The header
        has so many `names`.
        """
        votes = Counter(map(len, shapes))
        if names in votes:
            votes[names] += 1
        anchored = {len(shape) for shape in shapes if set(shape) & set(_ANCHORS)}

        def merit(width: int) -> tuple[int, ...]:
            return votes[width], width in anchored, width > max(positions), -width

        width = max(votes, key=merit)
        columns = zip(*(shape for shape in shapes if len(shape) == width), strict=True)
        usual = "".join(map(_common_letter, columns))
        for anchor in _ANCHORS:
            if 2 * sum(anchor in shape for shape in shapes) <= len(shapes):
                usual = usual.replace(anchor, "?")  # most rows lack it, so it shows nothing
        return cls(
            shape=usual,
            keys=tuple(positions[:keys]),
            weights=tuple(positions[keys : keys + weights]),
            last=max(positions),
            steady=2 * votes[width] > len(shapes),
            named=width == names,
        )

    @property
    def watched(self) -> str:
        """The start of the shape that a row must fit to be taken without a closer look.

        It reaches one cell past the wanted ones, and as far as the first anchor.
        """
        first_anchor = next((i for i, c in enumerate(self.shape) if c in _ANCHORS), 0)
        length = max(self.last + 2, first_anchor + 1)
        letters = list(self.shape.ljust(length, "?")[:length])
        for weight in self.weights:
            if self.shape[weight + 1 : weight + 2] in ("", "-"):
                letters[weight + 1] = "x"
        return "".join(letters)

    @property
    def width(self) -> int:
        """The number of cells that such a row must also have, or 0 if the number shows nothing."""
        shape = self.shape
        anchored_later = shape[-1] != "w" and any(c in "qb" for c in shape[self.last :])
        end_is_known = self.named or shape[-1] == "n" or self.last == len(shape) - 1
        if self.steady and end_is_known and self.last > 0 and not anchored_later:
            return len(shape)
        return 0

    def ambiguity(self, row: str) -> str | None:
        """Why the wanted cells of a row of this shape may not be what they seem."""
        if self._has_unit_after_weight(row):
            return "a unit such as M or G follows the weight, and is not applied to it"
        if len(row) == len(self.shape) or self._fits_watched(row):
            return None
        anchors = [letter for letter in _ANCHORS if letter in self.shape]
        if anchors and not any(letter in row for letter in anchors):
            return None if self._is_cut_short(row) else "this looks unlike the other rows"
        if self._key_starts_list(row) or self._anchor_moved(row) or self._shift_explains(row):
            return (
                f"this has {len(row)} cells where other rows have {len(self.shape)}, so a blank "
                "in a cell, or a missing one, may have shifted the columns"
            )
        return None

    def _has_unit_after_weight(self, row: str) -> bool:
        """Whether a unit follows a weight, where other rows have no word and not that unit."""
        for weight in self.weights:
            after = slice(weight + 1, weight + 2)
            if row[after] in tuple(_UNITS) and self.shape[after] not in ("w", "?", row[after]):
                return True
        return False

    def _fits_watched(self, row: str) -> bool:
        """Whether a row of another length has all the watched cells, and that is enough."""
        missing = self.watched[len(row) :].strip("?x")
        return not self.width and not missing and _fits(self.watched.replace("x", "?"), row)

    def _is_cut_short(self, row: str) -> bool:
        """Whether a row is a usual one that was cut after its wanted cells."""
        return self.last + 2 < len(row) < len(self.shape) and _fits(self.shape, row)

    def _key_starts_list(self, row: str) -> bool:
        """Whether a longer row has a key that ends in a comma, as other rows' do not."""
        longer = len(row) > len(self.shape)
        return longer and any(row[i] == "," and self.shape[i : i + 1] != "," for i in self.keys)

    def _anchor_moved(self, row: str) -> bool:
        """Whether an anchor among the wanted cells, or just after them, is elsewhere in the row."""
        for letter in _ANCHORS:
            usual_place = self.shape.find(letter)
            nearby = 0 <= usual_place <= self.last + 1
            if nearby and letter in row and row[usual_place : usual_place + 1] != letter:
                return True
        return False

    def _shift_explains(self, row: str) -> bool:
        """Whether the row would fit if cells were added or lost among the wanted ones."""
        if not self.steady:
            return False
        usual, last = self.shape, self.last
        extra = len(row) - len(usual)
        ends_with_key = last == len(usual) - 1 and last in self.keys
        if extra > 0 and ends_with_key and (last or self.named):
            return True  # the key may go on
        end_is_known = self.width and (self.named or usual[-1] == "n")
        if _fits(usual, row) and not end_is_known:
            return False
        if extra > 0:
            places = range(1, last + 2 if last in self.keys else last + 1)
            readings = [(usual, row[:at] + row[at + extra :]) for at in places]
        else:
            readings = [(usual[:at] + usual[at - extra :], row) for at in range(last + 1)]
        return any(len(shape) == len(cells) and _fits(shape, cells) for shape, cells in readings)
