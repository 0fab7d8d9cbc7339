"""`Rows`, the run of rows that every reader hands back."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._base.messages import Text
from .._base.types import Column, Host
from .._columns.columns import Parts, is_arrow
from .._columns.keys.ragged import Ragged
from .spec import Spec

BATCH_ROWS = 2**18

#: A function from a row's number in its run to its place in the file, such as "line 7".
Places = Callable[[int], str]


def take(column: Column, rows: Host) -> Column:
    """A copy of some rows of any kind of column."""
    if isinstance(column, Parts):
        return Parts([take(part, rows) for part in column.columns])
    if isinstance(column, list):
        return [column[row] for row in rows.tolist()]
    return column.take(rows) if isinstance(column, Ragged) or is_arrow(column) else column[rows]


@dataclasses.dataclass(frozen=True)
class Rows:
    """A run of rows. A column is an Arrow array of the file's type, or trimmed text as `Ragged`."""

    keys: list[Column]
    weights: list[Column]  #: none if every row counts once
    others: list[Column]  #: for `Spec.others`
    where: Places
    point_is_usual: bool = True  #: whether 1.234 can be taken as a fraction without evidence
    dash_is_empty: bool = False  #: as in a log
    #: For each row, None or why its key, weight or time is unreadable. A filter may yet drop it.
    faults: Host | None = None
    ends_block: bool = True  #: whether it is the last of the runs that were read together

    @classmethod
    def of(
        cls, spec: Spec, columns: list[Column], where: Places, point_is_usual: bool = True
    ) -> "Rows":
        """Rows from the columns of `spec.columns`, in that order."""
        keys_end = max(1, len(spec.key))
        weights_end = len(columns) - len(spec.others)
        keys, weights = columns[:keys_end], columns[keys_end:weights_end]
        return cls(keys, weights, columns[weights_end:], where, point_is_usual)

    def with_faults(self, faults: Sequence[Text | None]) -> "Rows":
        """The same rows, given each one's fault or None."""
        if not any(faults):
            return self
        return dataclasses.replace(self, faults=np.fromiter(faults, object, len(faults)))

    def __len__(self) -> int:
        return len(self.keys[0])

    def kept(self, mask: Host) -> "Rows":
        """The rows where `mask` is true."""
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def take(self, rows: Host) -> "Rows":
        """The rows with these numbers. They keep their places in the file."""
        where = self.where
        return dataclasses.replace(
            self,
            keys=[take(column, rows) for column in self.keys],
            weights=[take(column, rows) for column in self.weights],
            others=[take(column, rows) for column in self.others],
            where=lambda row: where(int(rows[row])),
            faults=None if self.faults is None else self.faults[rows],
        )


@dataclasses.dataclass
class Continuation:
    """Where a span lies in a file that may still grow. The reader brings it up to date."""

    line: int  #: the number of the span's first line
    names: list[str] | None  #: the columns from there on, if a later header has changed them
    is_first: bool  #: whether a column that no row of the span has must be a mistake
    is_last: bool  #: whether the file ends with the span
    unread_lines: int = 0  #: at the span's end, of a row that is not finished


def counting(unit: str, first: int) -> Places:
    """Places that are numbered from `first`."""
    return lambda row: f"{unit} {first + row}"


def listed(lines: Sequence[int] | Host, first: int = 0) -> Places:
    """Places on these lines, counted from `first`."""
    return lambda row: f"line {first + int(lines[row])}"
