"""The table behind `Totals`, in Python, for an installation with no compiler.

`cuda_kernels/cpu/tabular/totals.cpp` is its native twin.
"""

import dataclasses
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ..._base.types import Host
from ..._columns.keys.ragged import Ragged
from .group_order import sort_key

OVERFLOW = "a total would overflow float64; scale the weights down"
_BLOCK = 4096  # keys
_SIDE_BYTES = 300


@dataclasses.dataclass(slots=True)
class _Record:
    key: bytes
    epoch: int
    totals: list[Fraction]
    masses: list[float]  #: of the terms that may have been rounded when they were read


class PythonTable:
    """Exact sums by key, in blocks."""

    def __init__(self, sides: int, budget: int) -> None:
        self.budget = budget
        self.open = True  #: whether it takes new keys. The first that finds no room ends that.
        self.epoch = 0  #: which a new key is marked with
        self._sides = sides
        self._memory = 0
        self._by_key: dict[bytes, _Record] = {}
        self._records: list[_Record] = []

    def __len__(self) -> int:
        return len(self._records)

    def memory(self) -> int:
        """About how many bytes it takes."""
        return self._memory

    def _visit(self, keys: Ragged, missed: Host) -> Iterator[tuple[int, _Record]]:
        """The rows whose keys it has or finds room for. The others are marked as `missed`."""
        for row, key in enumerate(map(keys.item, range(len(keys)))):
            if self.open and key not in self._by_key:
                size = len(key) + _SIDE_BYTES * self._sides
                self.open = self._memory + size <= self.budget
                if self.open:
                    record = _Record(
                        key, self.epoch, [Fraction()] * self._sides, [0.0] * self._sides
                    )
                    self._by_key[key] = record
                    self._records.append(record)
                    self._memory += size
            missed[row] = key not in self._by_key
            if not missed[row]:
                yield row, self._by_key[key]

    def add(self, offsets: Host, data: Host, values: Host, side: int, missed: Host) -> int:
        """Add the rows that it can, and say how many it cannot."""
        each = np.broadcast_to(values, len(missed)).tolist()
        for row, record in self._visit(Ragged(offsets, data), missed):
            value = each[row]
            record.totals[side] += Fraction(value)
            if type(value) is float and (value % 1 or abs(value) >= 2**52):
                record.masses[side] += abs(value)
        return int(missed.sum())

    def merge(self, offsets: Host, data: Host, sums: Host, epochs: Host, missed: Host) -> int:
        """The same for the sums that `read` gave. If there are `epochs`, the keys take those."""
        for row, record in self._visit(Ragged(offsets, data), missed):
            if len(epochs):
                record.epoch = int(epochs[row])
            for side, (high, low, mass) in enumerate(sums[row].tolist()):
                record.totals[side] += Fraction(high) + Fraction(low)
                record.masses[side] += mass
        return int(missed.sum())

    def blocks(self) -> int:
        """How many blocks it has."""
        return -(-len(self) // _BLOCK)

    def read(self, block: int) -> tuple[bytes, bytes, bytes, bytes]:
        """One block's keys end to end, their lengths, their sums and their epochs."""
        return self.read_ordered(block * _BLOCK, (block + 1) * _BLOCK)

    def order_by_group(self) -> None:
        """Put grouped keys in the order of their groups. It must not be added to again."""
        self._records.sort(key=lambda record: sort_key(record.key))

    def read_ordered(self, first: int, stop: int) -> tuple[bytes, bytes, bytes, bytes]:
        """`read`, for a stretch of that order."""
        records = self._records[first:stop]
        sums = []
        for record in records:
            for total, mass in zip(record.totals, record.masses, strict=True):
                if abs(total) >= 2**1023:
                    raise OverflowError(OVERFLOW)
                high = float(total)
                sums.append((high, float(total - Fraction(high)), mass))
        return (
            b"".join(record.key for record in records),
            np.array([len(record.key) for record in records], "<u2").tobytes(),
            np.array(sums).tobytes(),
            np.array([record.epoch for record in records], "<u2").tobytes(),
        )

    def release(self, block: int) -> None:
        """Free what it can of a table that will be read to its end and then dropped."""
        self._by_key = {}
