"""What a backend does: the per-key and per-bucket work, on arrays that it owns."""

import abc
import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from .._matrix import Block, KeyWords, WordBlock
from .._support.types import Array, Host

_COPY_ROWS = 2**22  # between chances for Ctrl-C


class Decoded(NamedTuple):
    """Inner-decoded first-layer buckets, on the host."""

    repetitions: Host
    buckets: Host
    sizes: Host  #: |median| of the bucket's cell sums, in the units of `rank_scale`
    messages: Host  #: (count, blocks·symbols) message symbols


class Estimates(NamedTuple):
    """Estimates of a batch of keys, on the host."""

    medians: Host  #: in Algorithm 1: over the key's cells, of the mean of a cell's signed lanes
    positive: Host  #: how many of those lanes are above zero
    negative: Host


class Survey(NamedTuple):
    """How large the cells of a block are. A cell's size is the mean magnitude of its lanes."""

    peaks: Host  #: the largest size in each table
    empty: int  #: the cells no larger than the floor


def rank_scale(peak: float) -> float:
    """A power of two that brings cells of size up to `peak` well inside float32's range."""
    return math.ldexp(1.0, min(1000, 100 - math.frexp(peak)[1]))


def split_ranks(ranks: Host) -> tuple[Host, Host]:
    """The buckets and medians in ranks; see `Backend.heavy_buckets`."""
    bits = (ranks >> 33 | ranks << 31 & 1 << 31).astype(np.uint32)
    return ~(ranks >> 1).astype(np.uint32), bits.view(np.float32)


class Kernels(abc.ABC):
    """What every layout of Φ needs. `y` is always all the measurements, flat.

    Words and values may be host arrays or the backend's own. Values are int64 for an int64 `y`
    and float64 otherwise. Integer arithmetic wraps; callers guard against overflow.
    """

    @abc.abstractmethod
    def accumulate(
        self,
        blocks: tuple[Block, ...],
        y: Array,
        words: Array,
        values: Array,
        repeats: bool,
        grid: float = 0.0,
    ) -> int:
        """y += Φ·x. One value stands for all keys. `repeats` is false if no key comes twice.

        With a `grid` from `summing_grid`, the repeats of a key are summed without error before they
        are rounded, and the result bounds how many times any one key was then added to y.
        """

    @abc.abstractmethod
    def survey(self, block: Block, y: Array, floor: float) -> Survey:
        """The sizes of the block's cells."""

    @abc.abstractmethod
    def estimate(self, block: Block, y: Array, words: Host, bias: Host) -> Estimates:
        """Estimate the keys, with `bias` (of the values' type) first added to each lane."""


class WordKernels(Kernels):
    """The kernels of cells that hold a whole word."""

    @abc.abstractmethod
    def read(self, block: KeyWords, y: Array, scale: float, floor: float) -> Host:
        """The words of the keys that cells spell, in the order of the cells.

        A cell is passed over if more of its lanes are up to `floor` than decoding may flip.
        """

    @abc.abstractmethod
    def weigh(self, block: Block, y: Array, words: Host, bias: Host) -> tuple[Host, Host]:
        """The keys' values, and each one's (tables, 2) lanes above and below zero.

        A cell's estimate is the mean of its sign-corrected lanes, each plus `bias`. Its weight is
        the inverse square of their mean distance from that, so a cell with one key decides alone.
        """

    def estimate(self, block: Block, y: Array, words: Host, bias: Host) -> Estimates:
        values, votes = self.weigh(block, y, words, bias)
        return Estimates(values, *votes.sum(axis=1).T)


class Backend(Kernels):
    """A device's arrays, with the kernels of two-layer blocks and those of words."""

    words: WordKernels
    device: str  #: the name that `Sketch(device=...)` takes
    xp: Any = np  #: the array module
    batch_cells: int  #: cell updates in one call that still let Ctrl-C through promptly
    batch_words = 2**22  #: 8-byte words in one call, counting three for a key besides its own

    def kernels(self, block: Block) -> Kernels:
        """The kernels for this block's layout."""
        return self.words if isinstance(block, WordBlock) else self

    def session(self) -> contextlib.AbstractContextManager[object]:
        """The context in which this backend's arrays may be used."""
        return contextlib.nullcontext()

    def zeros(self, count: int, dtype: Any) -> Array:
        """A new array that starts on a cache line, so that no cell straddles two."""
        size = count * np.dtype(dtype).itemsize
        memory = np.zeros(size + 64, np.uint8)
        start = -memory.ctypes.data % 64
        return memory[start : start + size].view(dtype)

    def copy(self, array: Array, dtype: Any) -> Array:
        """A copy of a flat array from any device, as `dtype`."""
        result = self.zeros(len(array), dtype)
        for start in range(0, len(array), _COPY_ROWS):
            result[start : start + _COPY_ROWS] = self.take(array[start : start + _COPY_ROWS])
        return result

    def take(self, array: Array) -> Array:
        """An array from any device as one of this backend's, without a copy if it is one."""
        return to_host(array)

    def sparse(self) -> Any:
        """The sparse matrix module."""
        import scipy.sparse

        return scipy.sparse

    def places(self, block: Block, words: Host) -> tuple[Host, Host]:
        """`block.first_layer`, on the host."""
        return block.first_layer(words)

    def nodes(self, block: Block, words: Array) -> tuple[Array, Array, Array]:
        """`block.nodes`, in this backend's arrays."""
        return block.nodes(words)

    @abc.abstractmethod
    def heavy_buckets(self, block: Block, y: Array, scale: float, count: int) -> Array:
        """The `count` ≤ B1 largest ranks of each repetition, as (d1, count), in any order.

        A bucket's rank is a uint64 made from the float32 median of its signed cell sums times
        `scale`: the magnitude's 31 bits, then the bucket's 32 bits inverted, then the sign.
        """

    @abc.abstractmethod
    def decode_buckets(
        self, block: Block, y: Array, scale: float, floor: float, ranks: Array
    ) -> Decoded:
        """Bit and inner decoding of the ranked buckets whose median is above `floor`."""


def to_host(array: Array) -> Host:
    """A NumPy or CuPy array as a NumPy array."""
    return array if isinstance(array, np.ndarray) else np.asarray(array.get())


def collect(ranks: Array, messages: Array, decoded: Array) -> Decoded:
    """Bring the buckets that decoded to the host. The arguments have a row for each repetition."""
    repetitions = to_host(decoded.nonzero()[0])
    buckets, medians = split_ranks(to_host(ranks[decoded]))
    order = np.lexsort((buckets, repetitions))
    return Decoded(
        repetitions[order], buckets[order], abs(medians[order]), to_host(messages[decoded])[order]
    )
