"""What to read from a file, and what to do about rows that cannot be read."""

import dataclasses
import re
from typing import NamedTuple

from .._base.checks import show
from .._base.messages import Text, option
from .errors import InputError, OptionError
from .summary import Cause, Summary

WHITESPACE = "whitespace"  #: as a delimiter: any run of spaces and tabs
GAPS = ("", "NA", "N/A", "n/a", "#N/A", "\\N", "-", "NULL", "null")  #: in place of a number
#: The values of the options that have a few. Those of `input_format` are in `formats.FORMATS`.
CHOICES = {
    "decimal": (".", ","),
    "quotes": ("auto", "csv", "none"),
    "bad_rows": ("error", "skip"),
    "odd_rows": ("error", "skip", "keep"),
    "empty": ("error", "skip", "keep", "zero"),
    "time_unit": ("s", "ms", "us", "ns"),
}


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
            raise OptionError(
                option("where")
                + f" takes a column, one of = != < <= > >= ~, and a value; got {show(text)}"
            )
        column, operator, value = found.groups()
        if quoted := re.fullmatch(r"""(['"])((?:(?!\1).)*)\1""", value):
            return cls(column, operator, quoted[2], True)
        if operator != "~" and re.search(r"(?i)(\s(and|or)\s|&&|\|\||,)\s*[\w.]+\s*[!=<>~]", value):
            problem = option("where") + f" takes one comparison, got {show(text)}"
            advice = "; repeat " + option("where") + " for more, or put a value in quotes"
            raise OptionError(problem + advice)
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
    #: For each key column, the `typed.kind_of` that some input has, whose form text then takes.
    kinds: tuple[str, ...] = ()

    @property
    def others(self) -> tuple[str, ...]:
        """The columns that choose rows: those of the filters, and then the time."""
        return (*(each.column for each in self.where), *filter(None, [self.time]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The key columns, the weight columns and the others."""
        return (*self.key, *self.weight, *self.others)

    def bad_row(self, summary: Summary, problem: Text, count: int = 1) -> None:
        """Count a row that cannot be read, or stop at it."""
        if self.bad_rows != "skip":
            raise InputError(problem + "; see " + option("bad_rows"))
        summary.skipped[Cause.BAD] += count
        summary.first_fault = summary.first_fault or problem

    def keeps_odd_row(self, summary: Summary, ambiguity: Text, cause: Cause = Cause.ODD) -> bool:
        """Whether to count a row that can be read in two ways. Raises if the user has not said."""
        if self.odd_rows == "keep":
            return True
        if "skip" not in (self.odd_rows, self.bad_rows):
            skip = option("odd_rows", "skip") + " leaves such rows out"
            keep = option("odd_rows", "keep") + " counts them as they stand"
            raise InputError(ambiguity + "; " + skip + ", and " + keep)
        summary.skipped[cause] += 1
        summary.first_fault = summary.first_fault or ambiguity
        return False
