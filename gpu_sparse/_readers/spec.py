"""What to read from a file, and the pieces that readers hand back."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from .._support.checks import show

FORMATS = ("csv", "tsv", "parquet", "jsonl", "npy", "lines")
BATCH_ROWS = 2**18


class InputError(ValueError):
    """A fault in a user's file. The message says where and why."""


@dataclasses.dataclass(frozen=True)
class Spec:
    """The command's reading options. They apply alike to every file."""

    key: tuple[str, ...] = ()
    weight: str | None = None
    input_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    no_header: bool = False
    keep_spaces: bool = False
    empty: str = "error"
    dense: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        """The key columns, then the weight column if there is one."""
        return self.key if self.weight is None else (*self.key, self.weight)


@dataclasses.dataclass(frozen=True)
class Rows:
    """A run of rows, with each column as an Arrow array of the type that the file gave it."""

    keys: list[Any]
    weights: Any  #: None if every row counts once
    where: Callable[[int], str]  #: a row's place in the file, such as "line 7"
    point_is_usual: bool = True  #: whether 1.234 can be taken as a fraction without evidence

    @classmethod
    def of(
        cls, spec: Spec, columns: list[Any], where: Callable[[int], str], **more: bool
    ) -> "Rows":
        """From the columns of `spec.columns`."""
        weights = None if spec.weight is None else columns[-1]
        return cls(columns[: len(spec.key)], weights, where, **more)


def counting(unit: str, first: int) -> Callable[[int], str]:
    """Places that are numbered from `first`."""
    return lambda row: f"{unit} {first + row}"


def listed(lines: Sequence[int]) -> Callable[[int], str]:
    """Places on these lines."""
    return lambda row: f"line {lines[row]}"


def _loose(name: str) -> str:
    return " ".join(name.split()).casefold()


def match_column(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns with this name: exactly, or else apart from case and spaces."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    return exact or [i for i, name in enumerate(names) if _loose(name) == _loose(wanted)]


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
