"""The weak recovery system (Algorithm 1), and the running x̂ and residual that it updates."""

import numpy as np

from .._backends.protocol import Backend, Survey
from .._matrix import Block
from .._support.types import Array, Host
from .rows import find_rows

_LARGEST_INT = float(2**63 - 1024)
_EXACT_MEAN = 2.0**46  # below this, the sum of 64 integer lanes is exact in float64


def point_estimates(backend: Backend, block: Block, y: Array, words: Host, whole: bool) -> Host:
    """Each key's median over its cells, rounded if x is known to be `whole`.

    The result is int64 for an int64 `y`, and otherwise float64.
    """
    dtype = np.int64 if y.dtype == np.int64 else np.float64
    medians = backend.kernels(block).estimate(block, y, words, np.zeros(len(words), dtype)).medians
    if not whole:
        return medians
    values = np.rint(medians).clip(-_LARGEST_INT, _LARGEST_INT).astype(dtype)
    if (huge := abs(medians) >= _EXACT_MEAN).any():  # fetch the low bits that float64 dropped
        rest = backend.kernels(block).estimate(block, y, words[huge], -values[huge]).medians
        values[huge] += np.rint(rest).clip(-_LARGEST_INT, _LARGEST_INT).astype(dtype)
    return values


class Approximation:
    """x̂, as words and values, with the residual μ = y - Φx̂ of Algorithm 3."""

    def __init__(self, backend: Backend, blocks: tuple[Block, ...], y: Array, whole: bool) -> None:
        """Takes `y`, float64 or int64, as its own."""
        self.backend, self.blocks, self.residual, self.whole = backend, blocks, y, whole
        self.words = np.zeros((0, -(-blocks[0].key_bits // 64)), np.uint64)
        self.values = np.zeros(0, y.dtype)
        self.moves = 0  #: how many times the residual has changed
        self.noise = np.zeros(0)  #: the half-width of each value's interval, rounding aside

    def estimate(self, source: int, words: Host) -> Host:
        """What the residual holds of these keys, by block number `source`."""
        return point_estimates(self.backend, self.blocks[source], self.residual, words, self.whole)

    def kth_largest(self, k: int) -> float:
        """The size that an entry must have to be among the k largest of x̂."""
        return float(np.partition(abs(self.values), -k)[-k]) if 0 < k <= len(self.values) else 0.0

    def include(self, words: Host) -> Host:
        """Give these distinct keys a place in x̂, and return the places."""
        index = find_rows(words, self.words)
        new = index < 0
        index[new] = len(self.words) + np.arange(new.sum())
        self.words = np.concatenate([self.words, words[new]])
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
        cells = sum(block.stage.d1 * block.stage.d2 for block in self.blocks)
        step = max(1, self.backend.batch_cells // cells)
        for start in range(0, len(index), step):
            part = slice(start, start + step)
            words = self.words[index[part]]
            self.backend.kernels(self.blocks[0]).accumulate(
                self.blocks, self.residual, words, -amounts[part], False
            )

    def drop(self, unwanted: Host) -> None:
        """Take the masked keys out of x̂ and give their values back to the residual."""
        self.move(np.flatnonzero(unwanted), -self.values[unwanted])
        kept = ~unwanted
        self.words, self.values = self.words[kept], self.values[kept]
        self.noise = self.noise[kept]

    def survey(self, floor: float) -> Survey:
        """The sizes of the residual's cells, over all blocks."""
        parts = [
            self.backend.kernels(block).survey(block, self.residual, floor) for block in self.blocks
        ]
        return Survey(np.concatenate([p.peaks for p in parts]), sum(p.empty for p in parts))
