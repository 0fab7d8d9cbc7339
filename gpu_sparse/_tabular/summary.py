"""The account of a file's rows: each is counted, or left out for a cause."""

import copy
import dataclasses
import enum
from collections import Counter
from typing import Any

from .._base.messages import Text, option


class Cause(enum.Enum):
    """Why a row is left out. JSON has the name, in lower case, and a table has the phrase."""

    TITLE = "above the header"
    COMMENT = "with a comment"
    HEADER = "with the header again"
    EMPTY = "with an empty key or weight"  # or time
    PARTLY_EMPTY = (
        "with an empty weight beside others, which " + option("empty", "zero") + " would count"
    )
    BAD = "that could not be read"
    ODD = "unlike the rest"
    FILTERED = "that " + option("where") + " does not keep"
    OUT_OF_RANGE = "outside " + option("since") + " and " + option("until")
    BEFORE_WINDOW = "before the window"
    AHEAD = "with a time far ahead of the others"
    LATE = "too late for a closed period (see --late)"


_UNREAD = (Cause.EMPTY, Cause.PARTLY_EMPTY, Cause.BAD, Cause.ODD)
_UNWANTED = (Cause.FILTERED, Cause.OUT_OF_RANGE, Cause.BEFORE_WINDOW, Cause.LATE)


def counted_rows(count: int) -> str:
    """A number of rows, in words."""
    return f"{count:,} row{'s' * (count != 1)}"


@dataclasses.dataclass
class Summary:
    """What reading a file found, besides the updates."""

    counted: int = 0
    skipped: Counter[Cause] = dataclasses.field(default_factory=Counter)
    notes: list[Text] = dataclasses.field(default_factory=list)  #: how it was read
    first_fault: Text = ""  #: the first one that was skipped
    #: What was inferred from the rows as they came. Pieces of one file must agree on it.
    inferred: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: Each key column's number with each `typed.kind_of` that it had.
    kinds: set[tuple[int, str]] = dataclasses.field(default_factory=set)
    #: Each key column's number, with whether --prefix found addresses in it.
    prefixed: set[tuple[int, bool]] = dataclasses.field(default_factory=set)

    def snapshot(self) -> "Summary":
        """A copy that later reading leaves alone."""
        return Summary(*map(copy.copy, vars(self).values()))

    def include(self, other: "Summary") -> None:
        """Add the account of more rows."""
        self.counted += other.counted
        self.skipped += other.skipped
        self.notes += [note for note in other.notes if note not in self.notes]
        self.first_fault = self.first_fault or other.first_fault
        self.kinds |= other.kinds
        self.prefixed |= other.prefixed

    @property
    def unreadable(self) -> bool:
        """Whether there were rows, and not one could be read."""
        read = self.counted or any(self.skipped[cause] for cause in _UNWANTED)
        return not read and any(self.skipped[cause] for cause in _UNREAD)

    def why_unreadable(self) -> Text:
        """The error for rows of which not one could be read."""
        return "no row could be read; " + (self.first_fault or self.causes()[0])

    @property
    def has_rows(self) -> bool:
        """Whether there was anything but titles, comments and headers."""
        return bool(self.counted) or any(self.skipped[cause] for cause in (*_UNWANTED, *_UNREAD))

    def causes(self, faults: bool = False) -> list[Text]:
        """How many rows were left out for each cause, in words.

        With `faults`, only for the causes that the user did not choose.
        """
        chosen = (*_UNWANTED, Cause.TITLE) if faults else ()
        shown = [cause for cause in Cause if self.skipped[cause] and cause not in chosen]
        return [f"{counted_rows(self.skipped[cause])} " + cause.value for cause in shown]

    def less(self, dropped: Counter[Cause]) -> "Summary":
        """The account after some of the counted rows were left out after all."""
        counted = self.counted - sum(dropped.values())
        return dataclasses.replace(self, counted=counted, skipped=self.skipped + dropped)

    def as_dict(self) -> dict[str, Any]:
        """The rows read, counted and left out, as JSON and `Recovery.rows` give them."""
        left_out = {cause.name.lower(): n for cause in Cause if (n := self.skipped[cause])}
        read = self.counted + sum(left_out.values())
        return {"read": read, "counted": self.counted, "left_out": left_out}
