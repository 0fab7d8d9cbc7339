"""What to read from a file, and the pieces that readers hand back."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from .._support.checks import show
from .._support.columns import BadValue

FORMATS = ("csv", "tsv", "parquet", "jsonl", "npy", "lines", "arrow")
WHITESPACE = "whitespace"  #: as a delimiter: any run of spaces and tabs
EMPTY = "with an empty key or weight"  #: why some rows are left out
BATCH_ROWS = 2**18


class InputError(ValueError):
    """A fault in a user's file. The message says where and why."""


class Ambiguous(BadValue):
    """A cell that shows a fault in how the whole file is read, so that skipping it is no cure."""


class EmptyFile(InputError):
    """A file with nothing in it, not even a header."""


@dataclasses.dataclass
class Summary:
    """What reading a file found, besides the updates."""

    total: float = 0.0  #: the sum of the weights
    notes: list[str] = dataclasses.field(default_factory=list)  #: how it was read
    skipped: Counter[str] = dataclasses.field(default_factory=Counter)  #: rows, by why
    #: What was inferred from the rows as they came. Pieces of one file must agree on it.
    inferred: dict[str, Any] = dataclasses.field(default_factory=dict)

    def remarks(self) -> list[str]:
        """The notes, and how many rows were left out."""
        counted = (
            f"left out {count:,} row{'s' * (count > 1)} {why}"
            for why, count in self.skipped.items()
            if count
        )
        return [*self.notes, *counted]


@dataclasses.dataclass(frozen=True)
class Spec:
    """The command's reading options. They apply alike to every file."""

    key: tuple[str, ...] = ()
    weight: tuple[str, ...] = ()
    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    no_header: bool = False
    keep_spaces: bool = False
    empty: str = "error"
    dense: bool = False
    comment: str | None = None
    ignore_case: bool = False
    bad_rows: str = "error"
    quotes: str = "auto"
    header_line: int | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The key columns, then the weight columns."""
        return (*self.key, *self.weight)

    def bad_row(self, summary: Summary, problem: str) -> None:
        """Count a row that cannot be read, or stop at it."""
        if self.bad_rows != "skip":
            raise InputError(f"{problem}; see --bad-rows")
        summary.skipped["that could not be read"] += 1


@dataclasses.dataclass(frozen=True)
class Rows:
    """A run of rows. A column is an Arrow array of the file's type, or trimmed text as `Ragged`."""

    keys: list[Any]
    weights: list[Any]  #: none if every row counts once
    where: Callable[[int], str]  #: a row's place in the file, such as "line 7"
    point_is_usual: bool = True  #: whether 1.234 can be taken as a fraction without evidence

    @classmethod
    def of(
        cls, spec: Spec, columns: list[Any], where: Callable[[int], str], **more: bool
    ) -> "Rows":
        """From the columns of `spec.columns`."""
        keys = max(1, len(spec.key))
        return cls(columns[:keys], columns[keys:], where, **more)

    def part(self, start: int, stop: int) -> "Rows":
        """Some of them."""
        keys, weights = (
            [column[start:stop] for column in both] for both in (self.keys, self.weights)
        )
        return Rows(keys, weights, lambda row: self.where(start + row), self.point_is_usual)


def counting(unit: str, first: int) -> Callable[[int], str]:
    """Places that are numbered from `first`."""
    return lambda row: f"{unit} {first + row}"


def listed(lines: Any, first: int = 0) -> Callable[[int], str]:
    """Places on these lines, counted from `first`."""
    return lambda row: f"line {first + int(lines[row])}"


def loose(name: str) -> str:
    """A column's name, apart from case and spaces."""
    return " ".join(name.removeprefix("\ufeff").split()).casefold()


def match_column(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns with this name: exactly, or else apart from case and spaces."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if loose(name) == loose(wanted)]


def find_columns(spec: Spec, names: Sequence[str], place: str = "") -> list[int]:
    """The position of each of `spec.columns` among `names`."""
    known = ", ".join(map(show, names[:30])) + ", ..." * (len(names) > 30)
    if not spec.key:
        raise InputError(f"{place}say which column holds the keys with --key; there are {known}")
    positions = []
    for wanted in spec.columns:
        found = match_column(wanted, names)
        if not found:
            raise InputError(f"{place}there is no column {show(wanted)}; there are {known}")
        if len(found) > 1:
            raise InputError(f"{place}{len(found)} columns are named {show(wanted)}")
        positions += found
    return positions


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [str(i + 1) for i in range(count)]
