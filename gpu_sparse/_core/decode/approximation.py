"""The running x̂ of a recovery, and its residual."""

import abc

import numpy as np

from ..._base.types import Array, Host
from ..backends.protocol import Entries, Kernels, Survey
from ..matrix import Block
from .rows import find_rows

_LARGEST_INT = float(2**63 - 1024)
_EXACT_MEAN = 2.0**46  # below this, the sum of 64 integer lanes is exact in float64


def point_estimates(kernels: Kernels, block: Block, y: Array, limbs: Host, whole: bool) -> Host:
    """Each key's estimate from its cells, rounded if x is known to be `whole`.

    The result is int64 for an int64 `y`, and otherwise float64.
    """
    dtype = np.int64 if y.dtype == np.int64 else np.float64
    rough = kernels.estimate(block, y, limbs, np.zeros(len(limbs), dtype)).values
    if not whole:
        return rough
    values = np.rint(rough).clip(-_LARGEST_INT, _LARGEST_INT).astype(dtype)
    if (huge := abs(rough) >= _EXACT_MEAN).any():  # fetch the low bits that float64 dropped
        rest = kernels.estimate(block, y, limbs[huge], -values[huge]).values
        values[huge] += np.rint(rest).clip(-_LARGEST_INT, _LARGEST_INT).astype(dtype)
    return values


class Found(abc.ABC):
    """What the rounds must know of x̂, wherever it is kept."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def entries(self) -> tuple[Host, Host]:
        """x̂'s limbs and values on the host, in the order of the rounds that found them."""

    @abc.abstractmethod
    def kth_largest(self, k: int) -> float:
        """The size that an entry must have to be among the k largest."""

    @abc.abstractmethod
    def beyond_top(self, k: int) -> float:
        """The mass outside the k largest entries."""


class Approximation(Found):
    """x̂, as limbs and values, with the residual μ = y - Φx̂ of Algorithm 3."""

    def __init__(self, kernels: Kernels, blocks: tuple[Block, ...], y: Array, whole: bool) -> None:
        """Takes `y`, float64 or int64, as its own."""
        self.kernels, self.blocks, self.residual, self.whole = kernels, blocks, y, whole
        self.limbs = np.zeros((0, -(-blocks[0].key_bits // 64)), np.uint64)
        self.values = np.zeros(0, y.dtype)
        self.moves = 0  #: how many times the residual has changed
        self.noise = np.zeros(0)  #: the half-width of each value's interval, rounding aside

    def __len__(self) -> int:
        return len(self.limbs)

    def entries(self) -> tuple[Host, Host]:
        return self.limbs, self.values

    def estimate(self, limbs: Host, block: Block | None = None) -> Host:
        """What the residual holds of these keys, by default in the first block."""
        block = block or self.blocks[0]
        return point_estimates(self.kernels, block, self.residual, limbs, self.whole)

    def kth_largest(self, k: int) -> float:
        return float(np.partition(abs(self.values), -k)[-k]) if 0 < k <= len(self.values) else 0.0

    def beyond_top(self, k: int) -> float:
        return float(np.sort(abs(self.values))[::-1][k:].sum(dtype=np.float64))

    def include(self, limbs: Host) -> Host:
        """Give these distinct keys a place in x̂, and return the places."""
        index = find_rows(limbs, self.limbs)
        new = index < 0
        index[new] = len(self.limbs) + np.arange(new.sum())
        self.limbs = np.concatenate([self.limbs, limbs[new]])
        self.values = np.pad(self.values, (0, new.sum()))
        self.noise = np.pad(self.noise, (0, new.sum()))
        return index

    def move(self, index: Host, amounts: Host) -> None:
        """x̂ ← x̂ + x' and μ ← μ - Φx'."""
        before = self.values[index]
        self.values[index] += amounts
        amounts = self.values[index] - before  # what rounding let through
        index, amounts = index[amounts != 0], amounts[amounts != 0]
        self.moves += bool(len(index))
        cells = sum(block.cells_per_key for block in self.blocks)
        step = max(1, self.kernels.backend.batch_cells // cells)
        for start in range(0, len(index), step):
            part = slice(start, start + step)
            entries = Entries(self.limbs[index[part]], -amounts[part])
            self.kernels.accumulate(self.blocks, self.residual, entries)

    def drop(self, unwanted: Host) -> None:
        """Take the masked keys out of x̂ and give their values back to the residual."""
        self.move(np.flatnonzero(unwanted), -self.values[unwanted])
        kept = ~unwanted
        self.limbs, self.values = self.limbs[kept], self.values[kept]
        self.noise = self.noise[kept]

    def survey(self, floor: float) -> Survey:
        """The sizes of the residual's cells, over all blocks."""
        parts = [self.kernels.backend.survey(block, self.residual, floor) for block in self.blocks]
        return Survey(np.concatenate([p.peaks for p in parts]), sum(p.empty for p in parts))
