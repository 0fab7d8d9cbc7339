"""The ledger: exact counts of some keys, and certain bounds on all. docs/topk.md has the proof.

It is the algorithm of Misra and Gries, with signs and an interval for each key. A key's total is
its *pending* count plus its *rest*, which is in the sketch. This module defines every step in
NumPy. `cuda_kernels/cpu/ledger/` takes updates and prunes the same way, row by row.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..._base.types import Host
from ..._columns.keys import encoded
from ..._columns.keys.encoded import EncodedKeys
from ..._columns.values import split, summing_grid
from .outward import add_down, add_up, scaled, two_sum


class Accounts(NamedTuple):
    """What a ledger knows of some keys. Each total is pending + carry + a rest within the ends."""

    pending: Host
    carry: Host  #: what rounding took from `pending`
    lower: Host
    upper: Host

    def take(self, rows: Host) -> "Accounts":
        """Those of some of the keys."""
        return Accounts(*(column[rows] for column in self))

    @property
    def counted(self) -> Host:
        """The part of each total that is not in the sketch, as one number."""
        return np.asarray(self.pending + self.carry)

    def bounds(self) -> tuple[Host, Host]:
        """The least and the greatest that each total can be."""
        least = add_down(self.pending, add_down(self.carry, self.lower))
        return least, add_up(self.pending, add_up(self.carry, self.upper))

    def plus(self, other: "Accounts") -> "Accounts":
        """The entries of the same keys in the sum of two ledgers."""
        pending, spilt = two_sum(self.pending, other.pending)
        carry = self.carry
        lower = add_down(self.lower, other.lower)
        upper = add_up(self.upper, other.upper)
        for term in other.carry, spilt:
            if term.any():
                carry, lost = two_sum(carry, term)
                lower = add_down(lower, lost)
                upper = add_up(upper, lost)
        return Accounts(pending, carry, lower, upper)


@dataclasses.dataclass(frozen=True)
class Ledger:
    """Distinct keys with their entries. Any other key's total is from -below to above."""

    keys: EncodedKeys
    entries: Accounts
    below: float = 0
    above: float = 0

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def empty(cls, width: int, dtype: DTypeLike) -> "Ledger":
        """A ledger for keys of so many limbs, or with 0 for byte strings."""
        return cls(encoded.from_buffers(width, b"", b""), Accounts(*np.zeros((4, 0), dtype)))

    @classmethod
    def of_batch(cls, keys: EncodedKeys, values: Host) -> "Ledger":
        """The totals of a batch, which has a value for each key or one for all."""
        numbers, firsts = encoded.numbered(keys)
        values = np.broadcast_to(values, len(numbers))

        def totals(terms: Host) -> Host:
            sums = np.zeros(len(firsts), terms.dtype)
            np.add.at(sums, numbers, terms)
            return sums

        zeros = np.zeros(len(firsts), values.dtype)
        entries = Accounts(zeros, zeros, zeros, zeros)
        if values.dtype.kind == "i":
            return cls(encoded.selected(keys, firsts), entries._replace(pending=totals(values)))
        # The high parts add up exactly. Each sum of low parts loses at most a unit of their mass.
        high, low = split(values, summing_grid(float(abs(values).sum())))
        sums_of_low = np.maximum(totals((low != 0).astype(np.float64)) - 1, 0)
        slack = sums_of_low * np.spacing(2 * totals(abs(low)))
        pending, carry = two_sum(totals(high), totals(low))
        return cls(encoded.selected(keys, firsts), Accounts(pending, carry, 0 - slack, slack))

    def _at(self, places: Host) -> Accounts:
        """The entries at these places, where `len(self)` or more stands for a key that has none."""
        absent = 0, 0, 0 - self.below, self.above
        columns = zip(self.entries, absent, strict=True)
        padded = (np.append(column, np.array([last], column.dtype)) for column, last in columns)
        return Accounts(*(column.take(places, mode="clip") for column in padded))

    def look_up(self, keys: EncodedKeys) -> Accounts:
        """What it knows of any keys."""
        numbers, _ = encoded.numbered(encoded.concatenated([self.keys, keys]))
        return self._at(numbers[len(self) :])

    def including(self, keys: EncodedKeys) -> "Ledger":
        """The same ledger, with an entry for each of these keys too."""
        both = encoded.concatenated([self.keys, keys])
        _, firsts = encoded.numbered(both)
        entries = self._at(np.arange(len(firsts)))
        return Ledger(encoded.selected(both, firsts), entries, self.below, self.above)

    def __add__(self, other: "Ledger") -> "Ledger":
        both = encoded.concatenated([self.keys, other.keys])
        numbers, firsts = encoded.numbered(both)
        in_other = np.full(len(firsts), len(other))
        in_other[numbers[len(self) :]] = np.arange(len(other))
        entries = self._at(np.arange(len(firsts))).plus(other._at(in_other))
        below, above = add_up(self._floors(), other._floors()).tolist()
        return Ledger(encoded.selected(both, firsts), entries, below, above)

    def _floors(self) -> Host:
        return np.array([self.below, self.above], self.entries.pending.dtype)

    def __neg__(self) -> "Ledger":
        pending, carry, lower, upper = self.entries
        entries = Accounts(0 - pending, 0 - carry, 0 - upper, 0 - lower)
        return Ledger(self.keys, entries, below=self.above, above=self.below)

    def scaled(self, factor: float, divide: bool) -> tuple["Ledger", float]:
        """The ledger times or over a positive factor, and the most that a count was rounded by."""
        pending, pending_slack = scaled(self.entries.pending, factor, divide)
        carry, carry_slack = scaled(self.entries.carry, factor, divide)
        lower, lower_slack = scaled(self.entries.lower, factor, divide)
        upper, upper_slack = scaled(self.entries.upper, factor, divide)
        slack = add_up(pending_slack, carry_slack)
        lower = add_down(lower, -add_up(slack, lower_slack))
        upper = add_up(upper, add_up(slack, upper_slack))
        below, above = add_up(*scaled(self._floors(), factor, divide)).tolist()
        ledger = Ledger(self.keys, Accounts(pending, carry, lower, upper), below, above)
        return ledger, float(slack.max(initial=0))

    def pruned(self, room: int) -> tuple["Ledger", EncodedKeys, Host]:
        """A ledger with an eighth of this room free, and the keys and counts that it lets go.

        It raises `above` and `below` until at most half the room's keys pass each, or if need be a
        quarter. Where enough keys have cancelled, it raises neither.
        """
        least, ups = self.entries.bounds()
        downs = -least
        below, above = self.below, self.above
        for h in room // 2, room // 4:
            if np.count_nonzero((ups > above) | (downs > below)) <= room - room // 8:
                break
            above = max(self.above, np.partition(ups, -h - 1)[-h - 1].item())
            below = max(self.below, np.partition(downs, -h - 1)[-h - 1].item())
        passes = (ups > above) | (downs > below)
        counted = self.entries.counted
        kept = np.flatnonzero(passes)
        leaving = np.flatnonzero(~passes & (counted != 0))
        ledger = Ledger(encoded.selected(self.keys, kept), self.entries.take(kept), below, above)
        return ledger, encoded.selected(self.keys, leaving), counted[leaving]
