"""What is known of the totals, what rounding and a sketch leave open, and the status of that."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from ..._columns.values import split, summing_grid, tally
from ..._core.decode.result import Recovery, Unresolved, partly_recorded
from ..._core.plan import Plan
from ..history.view import Coverage
from ..summary import Summary

UNIT = 2.0**-52  #: of a weight, for reading it and for rounding its total
SHARP = 1e-3  #: the largest share of a value that its rounding may be, in an exact list
TIE = 1e-9  #: totals that differ by a smaller share may be taken as equal
STATUSES = "exact", "approximate", "unresolved"  #: from the strongest


@dataclasses.dataclass
class Mass:
    """Sums over all the weights of one side."""

    total: Fraction = Fraction(0)
    size: float = 0.0  #: Σ |weight|
    inexact: float = 0.0  #: the part of that which may have been rounded
    least: float = math.inf  #: the smallest weight other than zero

    def add(self, values: Host, rows: int) -> None:
        """Take a value for each row, or one for all."""
        found, uses = tally(values), rows if len(values) == 1 else 1
        if found.whole and found.mass < 2**52:
            total = Fraction(int(values.sum()))
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                parts = [part.sum() for part in split(values * 1.0, summing_grid(found.mass))]
            total = sum(map(Fraction, filter(math.isfinite, parts)), Fraction(0))
            self.inexact += found.mass * uses
        self.include(Mass(total * uses, found.mass * uses, 0.0, found.least))

    def include(self, other: "Mass") -> None:
        """Take the weights of more rows."""
        self.total, self.size = self.total + other.total, self.size + other.size
        self.inexact, self.least = self.inexact + other.inexact, min(self.least, other.least)


class Scaling(NamedTuple):
    """What each side is multiplied by. The answer is the sum of the products."""

    factors: Sequence[float]
    slacks: Sequence[float]  #: the share by which each product may be off
    least: float  #: the smallest scaled weight
    blur: float  #: the most that the slacks can add to any key

    @classmethod
    def of(cls, masses: Sequence[Mass], names: Sequence[str] | None, partial: bool) -> "Scaling":
        """The last side minus any first. With `names`, each is first scaled to sum 1."""
        factors = list[float]((-1, 1)[-len(masses) :])
        slacks = [0.0] * len(masses)
        for side, (name, mass) in enumerate(zip(names or (), masses, strict=False)):
            error = UNIT * mass.inexact
            if 4 * error < mass.total < 2**1000 and mass.total > 2.0**-1000:
                factors[side] /= float(mass.total)
                slacks[side] = 4 * UNIT + error / (float(mass.total) - error)
            elif not partial:
                total = f"{float(mass.total):g}" if abs(mass.total) < 2**1023 else "too much"
                raise ValueError(
                    f"{name}: its weights add up to {total}{f' ± {error:.2g}' * bool(error)}, "
                    "which cannot be scaled to 1"
                )
        sides = list(zip(masses, map(abs, factors), slacks, strict=True))
        least = min(mass.least * factor for mass, factor, _ in sides)
        return cls(factors, slacks, least, sum(m.size * f * s for m, f, s in sides if s))


class Entry(NamedTuple):
    """One key's total."""

    key: Any
    value: float  #: a Python int where that is exact
    error: float
    sides: Sequence[float] | None = None  #: each side's total, if known to within `error` too

    @property
    def reach(self) -> float:
        """The largest size that it may have."""
        return abs(self.value) + self.error


class GroupLists(NamedTuple):
    """The lists of some groups, end to end. Group g has the rows from `edges[g]` to the next."""

    groups: Ragged
    edges: Host
    keys: Ragged  #: as `Target.as_bytes` has them
    values: Host
    errors: Host
    sides: list[Host] | None  #: in `diff`, the columns before and after
    thresholds: Host  #: for each group, like the next
    statuses: Host  #: places in `STATUSES`


@dataclasses.dataclass(frozen=True)
class Findings:
    """The largest totals that are known, and a bound on each kind of key that is not among them."""

    entries: list[Entry]
    smaller: float = 0.0  #: on known keys, none of which is larger than the k-th entry
    rounded: float = 0.0  #: on keys whose totals cannot be told from rounding
    unfound: float | None = None  #: on keys that a sketch has left unexplained, if there are any
    stands_out: bool = False  #: whether a sketch's largest entry stands clear of those
    unresolved: tuple[Unresolved, ...] = ()
    noise: float = 0.0  #: what `unfound` would be without the `unresolved` keys
    result: Recovery | None = None  #: a `TopK`'s own list, which needs no more work
    #: The totals of that list's keys on each side, where they are certain.
    sides: list[Sequence[float] | None] | None = None
    groups: Iterator[GroupLists] | None = None  #: with --by, in place of all the above

    @classmethod
    def of(cls, found: Recovery, blur: float, widening: float = 1) -> "Findings":
        """From a sketch whose keys may each be off by `blur` more than it knows."""
        errors = found.errors * (1 if found.exact else widening) + blur
        entries = list(map(Entry, found.keys.tolist(), found.values.tolist(), errors.tolist()))
        if found.exact:
            return cls(entries, found.threshold, blur)
        return cls(
            entries,
            rounded=blur,
            unfound=found.threshold + blur,
            stands_out=found.status != "unresolved",
            unresolved=found.unresolved,
            noise=found._noise + blur,
        )

    def __or__(self, other: "Findings") -> "Findings":
        """Findings about two sets of keys that do not overlap."""
        unfound = [each.unfound for each in (self, other) if each.unfound is not None]
        return Findings(
            self.entries + other.entries,
            max(self.smaller, other.smaller),
            max(self.rounded, other.rounded),
            max(unfound, default=None),
            self.stands_out or other.stands_out,
            self.unresolved + other.unresolved,
            max(self.noise, other.noise),
        )


@dataclasses.dataclass(frozen=True)
class Answer:
    """A result, and how it came about."""

    result: Recovery
    #: "counted": every key, exactly. "recounted": a sketch's candidates, exactly. Or "sketched".
    method: str = ""
    sides: list[Sequence[float] | None] | None = None  #: in `diff`, each key's before and after
    partial: bool = False  #: whether there was more to read
    rows: Summary | None = None  #: of all the data files, if there are any
    start: int | None = None  #: of its period
    period_rows: int | None = None
    late_rows: int = 0  #: that it lacks, because they came after its period had closed
    late_periods: tuple[int, ...] = ()  #: the starts of all the periods so far that lack some
    unrecorded: bool = False  #: whether a folder or a history has nothing for the range
    coverages: tuple[Coverage, ...] = ()  #: of each history's range
    #: With --by, the lists, which can be read once. `result` then has no entries, and no group's
    #: status is stronger than its own.
    groups: Iterator[GroupLists] | None = None
    decode: Callable[[bytes], object] | None = None  #: for those lists' keys, unless they are text
    group: str | None = None  #: if it is one of those lists

    def covering(self, sides: Sequence[Sequence[Coverage]]) -> "Answer":
        """The same list, given the coverage of each history on the sides that have only those."""
        result = self.result
        for side in sides:
            dropped = any(each.dropped for each in side)
            result = partly_recorded(result, max(each.share for each in side), dropped)
        coverages = tuple(each for side in sides for each in side)
        unrecorded = self.unrecorded or result.recorded == 0
        return dataclasses.replace(self, result=result, coverages=coverages, unrecorded=unrecorded)

    def statuses_of(self, lists: GroupLists) -> Host:
        """Some groups' statuses, as places in `STATUSES`."""
        return np.asarray(np.maximum(lists.statuses, STATUSES.index(self.result.status)))

    def lacking(self, late_rows: int = 0, unrecorded: bool = False) -> "Answer":
        """The same list, known to miss some rows, and so not exact."""
        is_void = unrecorded or self.result.status == "unresolved"
        result = dataclasses.replace(self.result, status="unresolved" if is_void else "approximate")
        return dataclasses.replace(self, result=result, late_rows=late_rows, unrecorded=unrecorded)


def least_of_top(entries: Sequence[Entry], k: int) -> float:
    """A size that k of these entries are sure to have, or 0."""
    sizes = sorted((abs(entry.value) - entry.error for entry in entries), reverse=True)
    return max(sizes[k - 1], 0) if 0 < k <= len(sizes) else 0


def objects(items: Sequence[object]) -> Host:
    """An array of Python objects, even if they are tuples."""
    return np.fromiter(items, object, len(items))


def conclude(
    found: Findings, k: int, least: float, plan: Plan, decode: Callable[[Any], Any]
) -> tuple[Recovery, list[Entry]]:
    """The k largest entries, with the strongest status that the findings support."""
    if found.result is not None:
        return found.result, []
    ranked = sorted(
        (entry._replace(key=decode(entry.key)) for entry in found.entries),
        key=lambda entry: (-abs(entry.value), entry.key),
    )
    listed, rest = ranked[:k], ranked[k:]
    cut = abs(listed[-1].value) if 0 < k == len(listed) else 0
    unknown = max(found.rounded, found.unfound or 0)
    unresolved = tuple(key for key in found.unresolved if abs(key.value) > cut)
    exact = (
        found.unfound is None
        and all(entry.error <= SHARP * abs(entry.value) for entry in listed)
        # What rounding hides must be too small for the list, or for any row to have made it.
        and (4 * found.rounded < (cut or least) or not found.rounded)
        and not (cut and _overlap(listed, rest))
    )
    clear = found.stands_out or any(abs(e.value) - e.error > unknown for e in listed)
    result = Recovery(
        keys=objects([entry.key for entry in listed]),
        values=objects([entry.value for entry in listed]),
        errors=np.array([entry.error for entry in listed], float),
        threshold=max([unknown, found.smaller, *(abs(e.value) + e.error for e in rest)]),
        status="exact" if exact else "approximate" if clear else "unresolved",
        trace=(),
        plan=plan,
        unresolved=unresolved,
    )
    return result, listed


def _overlap(listed: list[Entry], rest: list[Entry]) -> bool:
    """Whether a key that is left out could be larger than one that is listed."""
    floor = min(abs(entry.value) - entry.error for entry in listed)
    return any(abs(entry.value) + entry.error > floor * (1 + TIE) for entry in rest)
