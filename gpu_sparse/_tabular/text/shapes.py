"""Rows that can be read in two ways: banners, rule lines, and cells that have shifted.

Where blanks separate the cells, a blank inside one shifts those after it. That shows in a row's
*shape*, which has a letter for each cell:

    q  in quotes        b  opens a bracket    d  a date or a time of day
    n  a number         -  a dash             ,  a digit and then a comma, as in a list
    w  any other word   B, K, M, G, T, P  a unit of that size

`cuda_kernels/cpu/tabular/tables.cpp` finds the same letters, and passes on rows that fit the usual shape.
"""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

from .records import Record

_FILE_BANNER = re.compile(r"==> .* <==")
_BANNER = re.compile(r"\(\d+ rows?( affected)?\)|--|(-{2,}|={2,}|\*{3,}) .* \1")
_RULE = re.compile(r"(?=.{0,9}---|==|__|\*\*)(?=.*([-=_*])\1\1)[-=_*+|][-=_*+|:,;\t ]*")
_CLASSES = re.compile(
    r"(?P<b>\[.*)|(?P<d>\d{4}[-/]\d\d[-/].*|\d\d:\d\d.*)|(?P<n>[-+]?\d+(\.\d*)?)"
    r"|(?P<list>.*\d,)|(?P<unit>[kKMGTP]i?[Bb]?|B)|(?P<dash>-)",
    re.ASCII,
)
_UNITS, _ANCHORS = "BKMGTP", "qbd"


def banner(line: str, only_column: bool) -> str | None:
    """What a line is, if it looks like no row. In a table's `only_column`, dashes may be a key."""
    line = line.strip()
    if _FILE_BANNER.fullmatch(line) or (not only_column and _BANNER.fullmatch(line)):
        return "a banner"
    if only_column:
        return "a banner" if line.startswith("(") and _BANNER.fullmatch(line) else None
    return "a rule line" if _RULE.fullmatch(line) else None


def shape_of(record: Record) -> str:
    """A letter for each cell."""

    def letter(cell: str) -> str:
        kind = found.lastgroup if (found := _CLASSES.fullmatch(cell)) else "w"
        return {"list": ",", "dash": "-", "unit": cell[:1].upper()}.get(str(kind), str(kind))

    return "".join("q" if i in record.quoted else letter(c) for i, c in enumerate(record.cells))


def _clashes(usual: str, letter: str) -> bool:
    if usual in ("?", letter) or (letter == "-" and usual not in "qb"):
        return False
    return not (usual in "w-" and letter in _UNITS + "w") and not (usual == "-" and letter == "n")


def _agreed(letters: Sequence[str]) -> str:
    """What a column has in every row, or "?". Units that differ stay, since they must clash."""
    seen = set(letters) - {"-"} or {"-"}
    if seen <= set(_UNITS) or len(seen) == 1:
        return min(seen)
    return "w" if seen <= set(_UNITS + "w") else "?"


@dataclasses.dataclass(frozen=True)
class Usual:
    """The shape that a file's first rows have, and the cells that are wanted of it."""

    shape: str
    keys: tuple[int, ...]
    weights: tuple[int, ...]
    last: int  #: the last wanted cell of any kind
    steady: bool  #: whether most rows have just this many cells
    named: bool  #: whether a header names just this many

    @classmethod
    def of(
        cls, shapes: list[str], positions: list[int], keys: int, weights: int, names: int
    ) -> "Usual":
        """From the first rows' shapes. `positions` has the keys first, and then the weights."""
        widths = Counter(map(len, shapes))
        marked = {len(shape) for shape in shapes if set(shape) & set(_ANCHORS)}
        width = max(
            widths, key=lambda w: (widths[w] + (w == names), w in marked, w > max(positions), -w)
        )
        shape = "".join(map(_agreed, zip(*(s for s in shapes if len(s) == width), strict=True)))
        # Only a mark that most rows have can show where a row's cells belong.
        shape = "".join(
            "?" if c in _ANCHORS and 2 * sum(c in s for s in shapes) <= len(shapes) else c
            for c in shape
        )
        steady = 2 * (widths[width] + (width == names)) > len(shapes)
        parts = tuple(positions[:keys]), tuple(positions[keys : keys + weights])
        return cls(shape, *parts, max(positions), steady, width == names)

    @property
    def watched(self) -> str:
        """The start of the shape: a row that fits it, and `width`, needs no more thought.

        "x" stands for anything but a unit.
        """
        anchor = next((i for i, c in enumerate(self.shape) if c in _ANCHORS), 0)
        start = self.shape.ljust(self.last + 2, "?")[: max(self.last + 2, anchor + 1)]
        after = {i + 1 for i in self.weights if self.shape[i + 1 : i + 2] != "?"}
        return "".join("x" if i in after and c in "?-" else c for i, c in enumerate(start))

    @property
    def width(self) -> int:
        """The cells of such a row, or 0 if their number shows nothing."""
        marked = any(c in "qb" for c in self.shape[self.last :] if self.shape[-1] != "w")
        telling = self.named or self.shape[-1] == "n" or self.last == len(self.shape) - 1
        return len(self.shape) * (self.steady and telling and self.last > 0 and not marked)

    def doubt(self, row: str) -> str | None:
        """Why the wanted cells of a row of this shape may not be what they seem."""
        usual, extra = self.shape, len(row) - len(self.shape)
        for after in (i + 1 for i in self.weights if row[i + 1 : i + 2] in tuple(_UNITS)):
            if usual[after : after + 1] not in ("w", "?", row[after]):
                return "a unit such as M or G follows the weight, and is not applied to it"
        cut = self.watched[len(row) :].strip("?x")
        clash = any(map(_clashes, self.watched.replace("x", "?"), row))
        if not (extra and (self.width or cut or clash)):
            return None
        anchors = [(usual.index(c), row.find(c)) for c in _ANCHORS if c in usual]
        if anchors and all(found < 0 for _, found in anchors):
            return (
                "this looks unlike the other rows" if extra > 0 or not self._is_start(row) else None
            )
        listed = any(row[i] == "," != usual[i : i + 1] for i in self.keys) and extra > 0
        moved = any(
            0 <= found != at <= self.last + 1 and row[at : at + 1] != usual[at]
            for at, found in anchors
        )
        if listed or moved or (self.steady and self._explains(row, extra)):
            return (
                f"this has {len(row)} cells where other rows have {len(usual)}, so a blank in a "
                "cell, or a missing one, may have shifted the columns"
            )
        return None

    def _is_start(self, row: str) -> bool:
        """Whether a row is a usual one that was cut after its wanted cells."""
        return len(row) > self.last + 2 and not any(map(_clashes, self.shape, row))

    def _explains(self, row: str, extra: int) -> bool:
        """Whether the row fits with cells added or lost among the wanted ones."""
        usual, last = self.shape, self.last
        if extra > 0 and last == len(usual) - 1 and last in self.keys and (last or self.named):
            return True  # the key may go on
        fits = not any(map(_clashes, usual, row))
        if fits and not (self.width and (self.named or usual[-1] == "n")):
            return False
        if extra > 0:
            ends = range(1, last + 1 + (last in self.keys))
            readings = [(usual, row[:at] + row[at + extra :]) for at in ends]
        else:
            readings = [(usual[:at] + usual[at - extra :], row) for at in range(last + 1)]
        return any(len(a) == len(b) and not any(map(_clashes, a, b)) for a, b in readings)
