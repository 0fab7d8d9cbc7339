"""What a floating-point sketch remembers of its updates, to know what rounding may have cost."""

import dataclasses
import math
import sys

import numpy as np

from .._decode import Precision
from .._support.values import Tally

_MOST = sys.float_info.max
_KEYS_PER_STEP = 2**15  # a key is added to its cells about once for this many updates in a batch


@dataclasses.dataclass(frozen=True)
class History:
    """Four numbers that say nothing about any key."""

    mass: float = 0.0  #: Σ |value| over all updates: no cell was ever larger
    least: float = _MOST  #: the smallest update other than zero
    whole: bool = True  #: whether every update was an integer
    steps: int = 0  #: about how many roundings a heavy key's cells have been through

    @classmethod
    def of_batch(cls, tally: Tally, count: int) -> "History":
        """The history of one batch alone."""
        steps = -(-count // _KEYS_PER_STEP)
        return cls(min(tally.mass, _MOST), min(tally.least, _MOST), tally.whole, steps)

    def __add__(self, other: "History") -> "History":
        return History(
            min(self.mass + other.mass, _MOST),
            min(self.least, other.least),
            self.whole and other.whole,
            self.steps + other.steps,
        )

    def scaled(self, factor: float) -> "History":
        """The history after every update is multiplied by `factor`."""
        if factor == 0 or self.mass == 0:
            return History()
        mass, least = (min(size * abs(factor), _MOST) for size in (self.mass, self.least))
        return History(mass, least, self.whole and factor.is_integer(), self.steps + 1)

    def precision(self, dtype: str) -> Precision:
        """How far measurements of this dtype can be trusted."""
        if dtype == "int64":
            return Precision()
        limits = np.finfo(dtype)
        epsilon = float(limits.eps)
        if self.whole and self.mass < 2 / epsilon:
            return Precision()
        rounding = epsilon * self.mass + float(limits.smallest_subnormal)
        # An update smaller than the rounding may still have survived, so never hide one.
        floor = min(4 * rounding * math.sqrt(self.steps), self.least / 4)
        return Precision(False, rounding, epsilon / 2 * self.steps, self.least, floor)
