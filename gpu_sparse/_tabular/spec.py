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


_OPERATOR = re.compile(r"[!<>]?=|[<>~!]|(?<=\s)(?:not in|in)(?=[\s(])", re.IGNORECASE)
_SIGN = re.compile(r"[!<>]?=|[<>~!]")
_ITEM = re.compile(r"""\s*+(?:"([^"]*)"|'([^']*)'|([^,]*+))\s*+(,|\Z)""")
_JOINED = re.compile(r"(\s(and|or)\s|&&|\|\||,)\s*+[\w.]++\s*+[!=<>~]", re.IGNORECASE)


class Filter(NamedTuple):
    """One --where."""

    column: str
    operator: str
    value: str
    quoted: bool  #: whether the value was in quotes, which make it text

    @classmethod
    def parse(cls, text: str) -> "Filter":
        """From a text such as status>=500."""
        # A column may have the word "in" in its name, so a sign outside quotes comes first.
        found = _SIGN.search(re.split("""['"]""", text)[0]) or _OPERATOR.search(text)
        column, operator, value = "", "!", ""
        if found:
            column, operator = text[: found.start()].strip(), found[0].lower()
            value = text[found.end() :].strip()
        if not column or operator == "!" or (operator != "~" and value.startswith(tuple("=<>~"))):
            raise OptionError(
                option("where")
                + f" takes a column, one of = != < <= > >= ~ in, and a value; got {show(text)}"
            )
        if operator.endswith("in"):
            return cls(column, operator, value, False)
        if len(value) > 1 and value[0] == value[-1] in "'\"" and value[0] not in value[1:-1]:
            return cls(column, operator, value[1:-1], True)
        if operator != "~" and _JOINED.search(value):
            problem = option("where") + f" takes one comparison, got {show(text)}"
            advice = "; repeat " + option("where") + " for more, or put a value in quotes"
            raise OptionError(problem + advice)
        return cls(column, operator, value, False)

    def alternatives(self) -> list["Filter"]:
        """Itself, or for a list a comparison with each item."""
        if not self.operator.endswith("in"):
            return [self]
        listed = self.value[1:-1] if self.value[:1] + self.value[-1:] == "()" else self.value
        if not listed.strip():
            raise OptionError(option("where", str(self)) + ": the list is empty")
        operator, items, at = "=" if self.operator == "in" else "!=", [], 0
        while found := _ITEM.match(listed, at):
            bare, quoted = found[3], found[1] or found[2] or ""
            value = quoted if bare is None else bare.strip()
            items.append(Filter(self.column, operator, value, bare is None))
            if not found[4]:
                return items
            at = found.end()
        raise OptionError(option("where", str(self)) + ": commas must part the list's items")

    def __str__(self) -> str:
        operator = f" {self.operator} " if self.operator.endswith("in") else self.operator
        return f"{self.column}{operator}{repr(self.value) if self.quoted else self.value}"


@dataclasses.dataclass(frozen=True)
class Spec:
    """The command's reading options. They apply alike to every file."""

    key: tuple[str, ...] = ()  #: the key's own columns, and then those of its group
    groups: int = 0  #: how many of those are the group's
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
    time: tuple[str, ...] = ()  #: one column, or those of a date and a time of day
    time_format: str | None = None
    time_unit: str | None = None
    zone: str | None = None
    since: int | None = None  #: like every time here, in microseconds from 1970 in UTC
    until: int | None = None
    daily: bool = False  #: whether only the day of a time matters
    needs_clock: bool = False  #: whether a date alone would not say which period or range it is in
    #: Whether to stop for a bad row only once the good rows that came with it have been read.
    keeps_good_rows: bool = False
    #: For each key column, the `typed.kind_of` that some input has, whose form text then takes.
    kinds: tuple[str, ...] = ()

    @property
    def own_key(self) -> tuple[str, ...]:
        """The columns of the key, without those of its group."""
        return self.key[: len(self.key) - self.groups]

    def grouped_by(self, by: tuple[str, ...]) -> "Spec":
        """The same, with a list for each value of these columns."""
        if by and not self.key:
            raise OptionError(option("by") + " needs " + option("key") + ", the keys to list")
        return dataclasses.replace(self, key=self.key + by, groups=len(by))

    @property
    def others(self) -> tuple[str, ...]:
        """The columns that choose rows: those of the filters, and then the time."""
        return (*(each.column for each in self.where), *self.time)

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

    def stop_if_unwanted_skips(self, summary: Summary) -> None:
        """With `keeps_good_rows`, raise for the rows that were skipped only to go on reading."""
        if not self.keeps_good_rows:
            return
        unwanted = [Cause.BAD]
        unwanted += [Cause.EMPTY, Cause.PARTLY_EMPTY] * (self.empty != "skip")
        unwanted += [Cause.ODD] * (self.odd_rows != "skip")
        if any(summary.skipped[cause] for cause in unwanted):
            raise InputError(summary.first_fault + "; see " + option("bad_rows"))
        summary.first_fault = ""  # the user chose to skip it, so a later error must not quote it


def mixed_addresses(spec: Spec, column: int) -> Text:
    """Why --prefix refuses a key column that has addresses in only some rows."""
    problem = f" found addresses in only some rows of {show(spec.key[column])}"
    return option("prefix") + problem + "; leave the others out with " + option("where")
