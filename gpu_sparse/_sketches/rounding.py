"""What a floating-point sketch remembers of its updates, to know what rounding may have cost."""

import dataclasses
import math
import sys

import numpy as np

from .._columns.values import Tally
from .._core.decode import Precision

_MOST = sys.float_info.max
_FLOAT64_UNITS = 6


@dataclasses.dataclass(frozen=True)
class RoundingRecord:
    """Four numbers that bound the rounding in y. A saved file has them as its "history"."""

    mass: float = 0.0  #: Σ |value| over all updates: no cell was ever larger
    least: float = _MOST  #: the smallest update other than zero
    whole: bool = True  #: whether every update was an integer
    steps: int = 0  #: the most roundings that one key's part of a cell has been through

    def after(self, tally: Tally, steps: int) -> "RoundingRecord":
        """The record once a batch has been added, in that many roundings for any one key."""
        batch = RoundingRecord(tally.mass, tally.least, tally.whole)
        return dataclasses.replace(self + batch, steps=self.steps + steps)

    def __add__(self, other: "RoundingRecord") -> "RoundingRecord":
        return RoundingRecord(
            min(self.mass + other.mass, _MOST),
            min(self.least, other.least),
            self.whole and other.whole,
            max(self.steps, other.steps) + bool(self.mass and other.mass),
        )

    def is_exact(self, dtype: str) -> bool:
        """Whether nothing at all can have been rounded."""
        return dtype == "int64" or (self.whole and self.mass < 2 / float(np.finfo(dtype).eps))

    def scaled(self, factor: float, divide: bool) -> "RoundingRecord":
        """The record after every update is multiplied or divided by `factor`."""
        if factor == 0 or self.mass == 0:
            return RoundingRecord()
        size = abs(factor)
        mass, least = (
            min(s / size if divide else s * size, _MOST) for s in (self.mass, self.least)
        )
        whole = self.whole and (size == 1 if divide else size.is_integer())
        # A product that underflows to zero must not look like an empty sketch.
        return RoundingRecord(max(mass, math.ulp(0.0)), least, whole, self.steps + 1)

    def precision(self, dtype: str) -> Precision:
        """How far measurements of this dtype can be trusted."""
        if self.is_exact(dtype):
            return Precision()
        limits = np.finfo(dtype)
        unit, tiny = float(limits.eps) / 2, float(limits.smallest_subnormal)
        # Each step loses at most one unit of a cell's size. Making the values into this dtype is
        # one more, and reading, summing and decoding them in float64 a few of its units.
        lost = (self.steps + 1) * (unit * self.mass + tiny) + _FLOAT64_UNITS * 2.0**-53 * self.mass
        # An update smaller than the rounding may still have survived, so never hide one.
        floor = min(lost, self.least / 4)
        typical = 2 * unit * self.mass + tiny
        return Precision(
            whole=False,
            lost=lost,
            rounding=typical,
            drift=unit * self.steps,
            mass=self.mass,
            least=self.least,
            floor=floor,
        )
