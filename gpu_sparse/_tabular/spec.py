"""What to read from a file, and the pieces that readers hand back."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import show
from .._base.types import Host
from .._columns.columns import BadValue, Parts, is_arrow
from .._columns.keys.ragged import Ragged
from .summary import Cause, Summary

FORMATS = ("csv", "tsv", "parquet", "jsonl", "npy", "lines", "arrow")
WHITESPACE = "whitespace"  #: as a delimiter: any run of spaces and tabs
BATCH_ROWS = 2**18
GAPS = ("", "NA", "N/A", "n/a", "#N/A", "\\N", "-", "NULL", "null")  #: in place of a number
MIXED_ZONES = "some keys are times with a zone and some are without, so they cannot be matched"
#: The values of the options that have a few.
CHOICES = {
    "input_format": FORMATS,
    "decimal": (".", ","),
    "quotes": ("auto", "csv", "none"),
    "bad_rows": ("error", "skip"),
    "odd_rows": ("error", "skip", "keep"),
    "empty": ("error", "skip", "keep", "zero"),
    "time_unit": ("s", "ms", "us", "ns"),
}


class InputError(ValueError):
    """A fault in a user's file. The message says where and why."""


class Ambiguous(BadValue):
    """A cell that shows a fault in how the whole file is read, so that skipping it is no cure."""


class BadRows(BadValue):
    """Cells with one fault, all found at once."""

    rows: Host

    @classmethod
    def among(cls, mask: Host, problem: Callable[[int], str]) -> "BadRows":
        """For the rows in `mask`. The message is about the first."""
        rows = np.flatnonzero(mask)
        error = cls(problem(int(rows[0])), int(rows[0]))
        error.rows = rows
        return error


class EmptyFile(InputError):
    """A file with nothing in it, not even a header."""


class Filter(NamedTuple):
    """One --where."""

    column: str
    operator: str
    value: str
    quoted: bool  #: whether the value was in quotes, which make it text

    @classmethod
    def parse(cls, text: str) -> "Filter":
        """From a text such as status>=500."""
        found = re.fullmatch(r"\s*([^!=<>~]+?)\s*([!<>]?=|[<>~])\s*(.*?)\s*", text, re.DOTALL)
        if not found or (found[2] != "~" and found[3].startswith(tuple("=<>~"))):
            raise ValueError(
                f"--where takes a column, one of = != < <= > >= ~, and a value; got {show(text)}"
            )
        column, operator, value = found.groups()
        if quoted := re.fullmatch(r"""(['"])((?:(?!\1).)*)\1""", value):
            return cls(column, operator, quoted[2], True)
        if operator != "~" and re.search(r"(?i)(\s(and|or)\s|&&|\|\||,)\s*[\w.]+\s*[!=<>~]", value):
            raise ValueError(
                f"--where takes one comparison, got {show(text)}; repeat --where for more, "
                "or put a value in quotes"
            )
        return cls(column, operator, value, False)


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
    odd_rows: str = "error"
    where: tuple[Filter, ...] = ()
    prefix: tuple[int, int] | None = None  #: the bits of a network, for IPv4 and IPv6
    time: str | None = None
    time_unit: str | None = None
    zone: str | None = None
    since: int | None = None  #: like every time here, in microseconds from 1970 in UTC
    until: int | None = None
    daily: bool = False  #: whether only the day of a time matters
    #: For each key column, the `typed.kind_of` that some input has, which text is respelled as.
    kinds: tuple[str, ...] = ()

    @property
    def others(self) -> tuple[str, ...]:
        """The columns that choose rows: those of the filters, and then the time."""
        return (*(each.column for each in self.where), *filter(None, [self.time]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The key columns, the weight columns and the others."""
        return (*self.key, *self.weight, *self.others)

    def bad_row(self, summary: Summary, problem: str, count: int = 1) -> None:
        """Count a row that cannot be read, or stop at it."""
        if self.bad_rows != "skip":
            raise InputError(f"{problem}; see --bad-rows")
        summary.skipped[Cause.BAD] += count
        summary.first_fault = summary.first_fault or problem

    def keeps_odd_row(self, summary: Summary, doubt: str, cause: Cause = Cause.ODD) -> bool:
        """Whether to count a row that can be read in two ways. The user must have said."""
        if self.odd_rows == "keep":
            return True
        if "skip" not in (self.odd_rows, self.bad_rows):
            raise InputError(
                f"{doubt}; --odd-rows skip leaves such rows out, and --odd-rows keep counts them "
                "as they stand"
            )
        summary.skipped[cause] += 1
        summary.first_fault = summary.first_fault or doubt
        return False


def take(column: Any, rows: Host) -> Any:
    """A copy of some rows of any kind of column."""
    if isinstance(column, Parts):
        return Parts([take(part, rows) for part in column.columns])
    if isinstance(column, list):
        return [column[row] for row in rows.tolist()]
    return column.take(rows) if isinstance(column, Ragged) or is_arrow(column) else column[rows]


@dataclasses.dataclass(frozen=True)
class Rows:
    """A run of rows. A column is an Arrow array of the file's type, or trimmed text as `Ragged`."""

    keys: list[Any]
    weights: list[Any]  #: none if every row counts once
    others: list[Any]  #: for `Spec.others`
    where: Callable[[int], str]  #: a row's place in the file, such as "line 7"
    point_is_usual: bool = True  #: whether 1.234 can be taken as a fraction without evidence

    @classmethod
    def of(
        cls, spec: Spec, columns: list[Any], where: Callable[[int], str], **more: bool
    ) -> "Rows":
        """From the columns of `spec.columns`."""
        keys, others = max(1, len(spec.key)), len(columns) - len(spec.others)
        return cls(columns[:keys], columns[keys:others], columns[others:], where, **more)

    def __len__(self) -> int:
        return len(self.keys[0])

    def kept(self, mask: Host) -> "Rows":
        """Those where `mask` is true."""
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, rows: Host) -> "Rows":
        """Some of them."""
        groups = self.keys, self.weights, self.others
        keys, weights, others = ([take(column, rows) for column in group] for group in groups)
        where = self.where
        return Rows(keys, weights, others, lambda row: where(int(rows[row])), self.point_is_usual)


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


def describe_row(names: Sequence[str], cells: Sequence[Any]) -> str:
    """A row with each column's number and name, for a message."""
    labels = [f"{i} {name}" if name != str(i) else name for i, name in enumerate(names[:30], 1)]
    return ", ".join(f"{label} = {show(cell)}" for label, cell in zip(labels, cells, strict=False))


def find_columns(spec: Spec, names: Sequence[str], place: str = "", first: str = "") -> list[int]:
    """The position of each of `spec.columns` among `names`. An error shows the `first` row."""
    known = ", ".join(map(show, names[:30])) + ", ..." * (len(names) > 30)
    known += f"; the first row has {first}" * bool(first)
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
