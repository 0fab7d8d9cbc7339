"""What a backend does: the per-key and per-bucket work, on arrays that it owns."""

import abc
import contextlib
import math
from typing import Any, NamedTuple

import numpy as np

from .._keys.ragged import Ragged
from .._matrix import Block, KeyWords, WordBlock
from .._matrix.spelling import Spelled, spell
from .._support.device_text import DeviceText
from .._support.types import Array, Host
from .._support.values import Tally, widened

Entries = tuple[Array, Array]  #: words and their values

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


class Inspection(NamedTuple):
    """What a device found in a batch of its own arrays."""

    good: bool  #: whether the sketch can take every key and value
    tally: Tally
    longest: int  #: bytes in the longest string
    size: int  #: and in all of them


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

    counting_batches = 1  #: how many batches it can take at once, if all keys share one value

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


class PeelingRules(NamedTuple):
    """What a `Peeler` must know of its recovery."""

    k: int
    whole: bool  #: whether estimates are rounded to integers
    floor: float  #: sizes up to this are nothing
    evidence: Host  #: a cell's bits of it, by the lanes that agree and disagree with a key


class Peeled(NamedTuple):
    """All that the host learns of one step of a `Peeler`."""

    cells: int  #: that spelled a key
    candidates: int  #: distinct keys among those
    new: int  #: keys that joined x̂
    largest_new: float
    keys: int  #: in x̂
    kth_largest: float
    survey: Survey


class Peeler(abc.ABC):
    """The steps of `lean`'s loop, on a device."""

    @abc.abstractmethod
    def step(self, scale: float | None, bits: float) -> Peeled:
        """With a `scale`, read new keys. Estimate all, and keep those with `bits` of evidence."""

    @abc.abstractmethod
    def beyond_top(self) -> float:
        """The mass of x̂ outside its k largest entries."""

    @abc.abstractmethod
    def entries(self) -> Entries:
        """x̂ on the host, in the order that the host's loop would have left it."""


class WordKernels(Kernels):
    """The kernels of cells that hold a whole word."""

    def accumulate_strings(
        self, blocks: tuple[Block, ...], y: Array, keys: Any, values: Array, grid: float
    ) -> int:
        """`accumulate` for long keys, spelled or not, into a head and a body."""
        spelled: Spelled = spell(blocks[1], keys) if isinstance(keys, Ragged) else keys
        amounts = to_host(values).repeat(spelled.sizes) if len(values) > 1 else values
        return self._head_and_body(
            blocks, y, (spelled.prints, values), (spelled.chunks, amounts), grid
        )

    def _head_and_body(
        self, blocks: tuple[Block, ...], y: Array, head: Entries, body: Entries, grid: float
    ) -> int:
        steps = self.accumulate(blocks[:1], y, *head, True, grid)
        try:
            return max(steps, self.accumulate(blocks[1:], y, *body, True, grid))
        except MemoryError:
            self.accumulate(blocks[:1], y, head[0], -head[1], False)
            raise

    def peeler(self, block: KeyWords, y: Array, rules: PeelingRules) -> Peeler | None:
        """For a backend that keeps x̂ on its device while it peels the residual `y`."""
        return None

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
    chosen = False  #: set on a CPU that was asked for by name, which a pickle remembers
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

    def borrow(self, array: Array) -> Array:
        """`take` for a user's array, which must outlive the work that reads it."""
        return self.take(array)

    def keep(self, array: Array) -> None:
        """Have one of our own arrays outlive the kernels that are queued to use it."""

    def can_inspect(self, column: Any) -> bool:
        """Whether this is a column for `inspect`."""
        return False

    def inspect(
        self, batches: list[tuple[Any, Any]], limits: tuple[int, int], integral: bool
    ) -> list[Inspection]:
        """Check batches of keys and values, where either may be `None`, and wait only once."""
        raise NotImplementedError

    def padded(self, keys: DeviceText, width: int) -> Array:
        """Inspected strings as the words of `TextCodec` or `BytesCodec`."""
        raise NotImplementedError

    def dense_batch(self, blocks: tuple[Block, ...]) -> int:
        """Entries of a vector on the device that are worth taking at once, if that is very many."""
        return 0

    def accumulate_range(
        self, blocks: tuple[Block, ...], y: Array, keys: range, values: Array
    ) -> int:
        """`accumulate` for consecutive keys of one word, whose values may also be float32."""
        words, values = self._nonzero(keys, values)
        values = widened(values, y.dtype == np.int64)
        return self.kernels(blocks[0]).accumulate(blocks, y, words, values, False)

    def _nonzero(self, keys: range, values: Array) -> Entries:
        nonzero = values != 0
        if np.count_nonzero(nonzero) >= 0.8 * len(values):
            return np.arange(keys.start, keys.stop).view(np.uint64)[:, None], values
        index = np.flatnonzero(nonzero)
        return (index + keys.start).view(np.uint64)[:, None], values.take(index)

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

    def heavy_buckets_near(
        self, block: Block, y: Array, scale: float, count: int, guess: float
    ) -> Array:
        """The same, and sooner if the medians of all those buckets are at least `guess`."""
        return self.heavy_buckets(block, y, scale, count)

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
